"""y = x beta + v + e for each unit, with a flat prior on beta."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro

from ..priors import Flat, InverseGamma, VariancePrior, variance
from .normal_effects import Normals, Values


class UnitSums(NamedTuple):
    n: Values
    means: Values  # of (x, y) in each area
    within: Values  # sums of products of (x, y) about those means
    typical_v: float = 1.0  # rough variances, which only centre the sampler
    typical_e: float = 1.0


def nested_error(data: UnitSums, prior: VariancePrior = Flat(), predict: bool = False) -> None:
    """An inverse-gamma prior applies to both variances. Otherwise sigma2_e is flat in its log."""
    sigma2_v = variance("sigma2_v", prior, data.typical_v)
    sigma2_e = variance(
        "sigma2_e", prior if isinstance(prior, InverseGamma) else None, data.typical_e
    )
    normals = Normals(
        data.means[:, :-1], data.means[:, -1], data.n / sigma2_e, data.within / sigma2_e
    )
    numpyro.factor("y", normals.regression(sigma2_v)[2] - data.n.sum() * jnp.log(sigma2_e) / 2)
    if predict:
        normals.draw(sigma2_v)
