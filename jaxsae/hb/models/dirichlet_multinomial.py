"""Nandram and Sayit's model: counts ~ Multinomial(pi), pi ~ Dirichlet(mu tau).

mu is uniform and tau has density 1 / (1 + tau)^2. With two categories it is the beta-binomial.
Log odds are taken against the last category.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from ...sampling.newton import solve
from ..priors import free
from .normal_effects import Values
from .special import log_beta

# The areas are as good as equal by here, and the prior leaves a chance of 1e-10 for more. Far
# beyond, rounding in the log beta functions makes false modes, which a chain never leaves.
_GREATEST_TAU = 1e10


class CountData(NamedTuple):
    counts: Values  # (areas, categories)
    weights: Values  # the overall shares are weights @ pi
    overall: Values | None = None  # their fixed value, or the concentration of their prior


def _log_shares(log_odds: Array) -> Array:
    return jax.nn.log_softmax(jnp.concatenate([log_odds, 0 * log_odds[..., :1]], axis=-1))


def _log_odds_moments(shapes: Array) -> tuple[Array, Array]:
    """Roughly the mean and sd of a Dirichlet's log odds.

    They only set the sampler's coordinates.
    """
    mean = jnp.log(shapes + 0.5) - 1 / shapes
    variance = 1 / (shapes + 0.5) + shapes**-2
    return mean[..., :-1] - mean[..., -1:], jnp.sqrt(variance[..., :-1] + variance[..., -1:])


def dirichlet_multinomial(data: CountData, overall: str = "free", predict: bool = False) -> None:
    """``overall`` is ``"free"``, ``"fixed"`` or ``"prior"``."""
    counts = jnp.asarray(data.counts)
    known = jnp.asarray(0.0 if data.overall is None else data.overall)
    n = counts.sum(axis=1)
    log_tau = jnp.log(20) + free("tau_raw")
    numpyro.factor("tau_prior", log_tau - 2 * jax.nn.softplus(log_tau))
    tau = jnp.exp(jnp.minimum(log_tau, jnp.log(_GREATEST_TAU)))
    numpyro.deterministic("tau", tau)
    rough = 1 + ((tau + 1) / (tau + n)) @ counts  # what the areas say of mu, at this tau
    centre, mu_sd = _log_odds_moments(rough)
    raw = free("mu_raw", centre.shape)
    if overall == "free":
        log_mu = _log_shares(centre + mu_sd * raw)
        shapes = counts + jnp.exp(log_mu) * tau
        evidence = log_beta(shapes).sum() - len(n) * log_beta(jnp.exp(log_mu) * tau)
        numpyro.factor("counts", evidence + log_mu.sum() + jnp.log(mu_sd).sum())
        numpyro.deterministic("mu", jnp.exp(log_mu))
        if predict:
            numpyro.sample("pi", dist.Dirichlet(shapes).to_event())
        return

    if overall == "fixed":
        target = jnp.log(known[:-1] / known[-1])
    else:
        middle, sd = _log_odds_moments(known + counts.sum(axis=0))
        target = middle + sd * free("overall_raw", centre.shape)
        numpyro.factor("overall_prior", (known - 1) @ _log_shares(target))
    typical = counts + tau * rough / rough.sum()
    pi_sd = _log_odds_moments(typical)[1]

    def unpack(z: Array) -> tuple[Array, Array]:
        log_mu = _log_shares(centre + mu_sd * z[0])
        return log_mu, _log_shares(
            _log_odds_moments(counts + jnp.exp(log_mu) * tau)[0] + pi_sd * z[1:]
        )

    # Slide the standard coordinates along their steepest direction until the overall shares hold.
    # The part of them that lay along it is then unused, and gets a normal law of its own.
    borrowed = data.weights @ (tau / (tau + n))
    direction = jnp.vstack([borrowed * mu_sd, (data.weights[:, None] + 1e-3 / len(n)) * pi_sd])
    direction /= jnp.linalg.norm(direction, axis=0)
    z = jnp.vstack([raw, free("pi_raw", pi_sd.shape)])
    unused = jnp.sum(direction * z, axis=0)

    def miss(slide: Array) -> tuple[Array, Array]:
        shares = data.weights @ jnp.exp(unpack(z + direction * (slide - unused))[1])
        gap = jnp.log(shares[:-1] / shares[-1]) - target
        return gap, gap

    def newton(slide: Array) -> tuple[Array, Array]:
        slope, gap = jax.jacfwd(miss, has_aux=True)(slide)
        step, log_det = solve(slope, gap)
        return slide - step, log_det

    near = lax.fori_loop(
        0, 7, lambda _, slide: lax.stop_gradient(newton(slide)[0]), 0 * lax.stop_gradient(unused)
    )
    slide = newton(lax.stop_gradient(near))[0]  # one more step carries the gradient
    log_mu, log_pi = unpack(z + direction * (slide - unused))
    prior_shapes = jnp.exp(log_mu) * tau
    density = (
        jnp.sum((counts + prior_shapes) * log_pi) - len(n) * log_beta(prior_shapes) + log_mu.sum()
    )
    density += jnp.log(mu_sd).sum() + jnp.log(pi_sd).sum() - newton(slide)[1] - unused @ unused / 2
    numpyro.factor("counts", jnp.where(jnp.abs(miss(slide)[0]).max() < 1e-10, density, -jnp.inf))
    numpyro.deterministic("mu", jnp.exp(log_mu))
    numpyro.deterministic("pi", jnp.exp(log_pi))
