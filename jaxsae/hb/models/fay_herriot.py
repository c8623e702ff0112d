"""y ~ N(theta, psi), theta ~ N(x beta, sigma2_v), with a flat prior on beta."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
from jax import Array

from ..priors import Flat, VariancePrior, free, variance
from .normal_effects import Normals, Values


class AreaData(NamedTuple):
    x: Values
    y: Values
    precision: Values  # 1 / psi, or 0 where there is no direct estimate
    typical: float = 1.0  # a rough sigma2_v, which only centres the sampler
    variance_df: Values | None = None  # if the sampling variances are estimates
    effect_df: float | None = None  # if the effects follow Student's law


def _log_chi_square(name: str, freedom: Values | float, shape: tuple[int, ...]) -> Array:
    """Sample the logs of chi-square variables over their degrees of freedom."""
    logs = free(name, shape) * jnp.sqrt(2 / freedom)
    numpyro.factor(f"{name}_prior", jnp.sum(freedom / 2 * (logs - jnp.exp(logs))))
    return logs


def sampling_precision(data: AreaData) -> Values:
    """An estimated variance is a scaled chi-square. The true one has a prior flat in its log."""
    if data.variance_df is None:
        return data.precision
    logs = _log_chi_square("precision_raw", data.variance_df, data.y.shape)
    numpyro.factor("precision", jnp.sum((data.precision > 0) * logs) / 2)
    return data.precision * jnp.exp(logs)


def effect_variances(data: AreaData, sigma2: Array) -> Array:
    """Student's law is a normal one whose variance is drawn afresh for each area."""
    if data.effect_df is None:
        return sigma2
    return sigma2 * jnp.exp(-_log_chi_square("tail_raw", data.effect_df, data.y.shape))


def fay_herriot(data: AreaData, prior: VariancePrior = Flat(), predict: bool = False) -> None:
    """With ``predict``, theta is ``x @ beta + effect``."""
    sigma2 = effect_variances(data, variance("sigma2_v", prior, data.typical))
    within = jnp.zeros((data.x.shape[1] + 1,) * 2)
    normals = Normals(data.x, data.y, sampling_precision(data), within)
    numpyro.factor("y", normals.regression(sigma2)[2])
    if predict:
        normals.draw(sigma2)
