"""Coefficients and area effects under a normal likelihood, given the effects' variance.

Where that likelihood is exact, they are integrated out. Where it is an approximation, it tells
NUTS their centre and scale at every variance, which removes the funnel.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from ..priors import VariancePrior, free, variance
from .spatial_effects import Map, spatial_effects, spatial_share

Values: TypeAlias = Array | np.ndarray  # NumPy arrays on the way in, and traced ones inside

# The sd of the coefficients' prior on a log or logit scale, for covariates of unit variance.
COEFFICIENT_SD = 10.0


class Normals(NamedTuple):
    """Area means ``y ~ N(x beta + v, 1 / precision)``, and what else is known of beta."""

    x: Values
    y: Values
    precision: Values  # 0 for an area with no data
    within: Values  # sums of products of (x, y) about the areas' means, over the error variance

    def regression(self, sigma2: Array) -> tuple[Array, Array, Array]:
        """Return beta's mean, the Cholesky factor of its precision, and the marginal log
        likelihood.
        """
        columns = jnp.column_stack([self.x, self.y])
        products = (
            self.within + columns.T * (self.precision / (1 + sigma2 * self.precision)) @ columns
        )
        factor = jnp.linalg.cholesky(products[:-1, :-1])
        beta = cho_solve((factor, True), products[:-1, -1])
        deviance = (
            products[-1, -1] - beta @ products[:-1, -1] + jnp.log1p(sigma2 * self.precision).sum()
        )
        return beta, factor, -deviance / 2 - jnp.log(jnp.diagonal(factor)).sum()

    def effects(self, sigma2: Array, beta: Array) -> tuple[Array, Array]:
        """Return the mean and sd of the area effects."""
        spread = sigma2 / (1 + sigma2 * self.precision)
        return spread * self.precision * (self.y - self.x @ beta), jnp.sqrt(spread)

    def draw(self, sigma2: Array) -> None:
        """Draw the sites ``beta`` and ``effect`` from their exact conditional laws."""
        centre, factor, _ = self.regression(sigma2)
        noise = numpyro.sample("beta_noise", dist.Normal().expand(centre.shape).to_event())
        beta = numpyro.deterministic("beta", centre + solve_triangular(factor.T, noise))
        numpyro.sample("effect", dist.Normal(*self.effects(sigma2, jnp.asarray(beta))).to_event())


def standardised_effects(
    near: Normals,
    typical: float,
    prior: VariancePrior,
    beta_sd: ArrayLike = COEFFICIENT_SD,
    layout: Map | None = None,
) -> tuple[Array, Array]:
    """Sample sigma2_v, beta and the effects from their priors, in coordinates that ``near``
    suggests.
    """
    shrinkage = typical * near.precision / (1 + typical * near.precision)
    sigma2 = variance("sigma2_v", prior, typical, 2 * shrinkage @ shrinkage)
    spatial = jnp.zeros(())
    if layout is not None:
        phi = spatial_share()
        shared, sigma2 = sigma2 * phi, sigma2 * (1 - phi)
        spatial = spatial_effects(layout, shared, near.precision / (1 + sigma2 * near.precision))
        near = near._replace(y=near.y - spatial)
    centre, factor, _ = near.regression(sigma2)
    beta = centre + solve_triangular(factor.T, free("beta_raw", centre.shape))
    mean, sd = near.effects(sigma2, beta)
    effect = mean + sd * free("effect_raw", mean.shape)
    log_prior = dist.Normal(0, beta_sd).log_prob(beta).sum()
    log_prior += dist.Normal(0, jnp.sqrt(sigma2)).log_prob(effect).sum()
    numpyro.factor(
        "effects_prior", log_prior + jnp.log(sd).sum() - jnp.log(jnp.diagonal(factor)).sum()
    )
    numpyro.deterministic("beta", beta)
    return beta, jnp.asarray(numpyro.deterministic("effect", spatial + effect))
