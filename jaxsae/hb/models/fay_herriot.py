"""y ~ N(theta, psi), theta ~ N(x beta, sigma2_v), with a flat prior on beta."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro

from ..priors import Flat, VariancePrior, variance
from .normal_effects import Normals, Values


class AreaData(NamedTuple):
    x: Values
    y: Values
    precision: Values  # 1 / psi, or 0 where there is no direct estimate
    typical: float = 1.0  # a rough sigma2_v, which only centres the sampler


def fay_herriot(data: AreaData, prior: VariancePrior = Flat(), predict: bool = False) -> None:
    """With ``predict``, theta is ``x @ beta + effect``."""
    sigma2 = variance("sigma2_v", prior, data.typical)
    normals = Normals(data.x, data.y, data.precision, jnp.zeros((data.x.shape[1] + 1,) * 2))
    numpyro.factor("y", normals.regression(sigma2)[2])
    if predict:
        normals.draw(sigma2)
