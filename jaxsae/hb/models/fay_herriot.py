"""y ~ N(theta, psi), theta ~ N(x beta, sigma2_v), with a flat prior on beta."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro

from ..priors import Flat, VariancePrior, variance
from .normal_effects import Normals


class AreaData(NamedTuple):
    x: Any
    y: Any
    precision: Any  # 1 / psi, or 0 where there is no direct estimate
    typical: Any = 1.0  # a rough sigma2_v, which only centres the sampler


def fay_herriot(data: AreaData, prior: VariancePrior = Flat(), predict: bool = False) -> None:
    """With ``predict``, theta is ``x @ beta + effect``."""
    sigma2 = variance("sigma2_v", prior, data.typical)
    normals = Normals(data.x, data.y, data.precision, jnp.zeros((data.x.shape[1] + 1,) * 2))
    numpyro.factor("y", normals.regression(sigma2)[2])
    if predict:
        normals.draw(sigma2)
