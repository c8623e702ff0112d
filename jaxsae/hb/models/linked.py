"""Direct estimates of ``scale * inverse_link(offset + x beta + v)``, with unmatched sampling
models.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from ..priors import HalfNormal, VariancePrior
from .normal_effects import Normals, Values, standardised_effects
from .spatial_effects import Map
from .special import log_gamma

INVERSE_LINKS = {
    "log": jnp.exp,
    "logit": jax.nn.sigmoid,
    # Y / C, from the log of Y / (Y + C). The cap keeps that rate below 1.
    "undercount": lambda eta: 1 / jnp.expm1(jnp.maximum(-eta, 1e-3)),
}


class LinkedData(NamedTuple):
    y: Values
    spread: Values  # the variance, the squared CV, deff / n or 1 / exposure, as ``sampling`` says
    scale: Values
    offset: float
    seen: Values
    edge: Values  # proportions of 0 or 1, which get the binomial chance of that
    near: Normals  # a normal approximation, which holds x
    typical: float = 1.0
    layout: Map | None = None  # for BYM2 effects


def sampling_variance(sampling: str, mean: Values, spread: Values) -> Values:
    return spread * {"known": 1, "cv": mean**2, "poisson": mean}.get(sampling, mean * (1 - mean))


def linked(
    data: LinkedData,
    link: str = "logit",
    sampling: str = "known",
    prior: VariancePrior = HalfNormal(1),
    predict: bool = False,
) -> None:
    """``sampling`` is normal with a ``"known"``, ``"cv"`` or ``"binomial"`` variance, or
    ``"beta"``, or ``"poisson"``.
    """
    beta, effect = standardised_effects(data.near, data.typical, prior, layout=data.layout)
    eta = data.offset + data.near.x @ beta + effect
    numpyro.deterministic("theta", data.scale * INVERSE_LINKS[link](eta))
    # Areas that a term leaves out get harmless values, so that its gradient stays finite.
    ordinary = data.seen & ~data.edge
    safe: Array = jnp.where(ordinary, eta, -1)
    mean = data.scale * INVERSE_LINKS[link](safe)
    y = jnp.where(ordinary, data.y, 0.5)
    spread = jnp.where(ordinary, data.spread, 0.5)
    if sampling == "beta":
        a = mean * (1 / spread - 1)
        b = jax.nn.sigmoid(-safe) * (1 / spread - 1)
        density = (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)
        density += log_gamma(1 / spread - 1) - log_gamma(a) - log_gamma(b)
        numpyro.factor("y", jnp.where(ordinary, density, 0).sum())
    elif sampling == "poisson":
        count, expected = y / spread, mean / spread
        density = count * jnp.log(expected) - expected - log_gamma(count + 1)
        numpyro.factor("y", jnp.where(ordinary, density, 0).sum())
    else:
        sd = jnp.sqrt(sampling_variance(sampling, mean, spread))
        law = dist.Normal(mean, sd, validate_args=False)
        numpyro.sample("y", law.mask(ordinary).to_event(), obs=y)
    all_alike = jax.nn.log_sigmoid(jnp.where(data.y > 0, eta, -eta)) / data.spread
    numpyro.factor("edge", jnp.where(data.edge, all_alike, 0).sum())
