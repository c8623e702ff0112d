"""The Fay-Herriot model with BYM2 effects (Riebler and others, 2016).

The effects' covariance is sigma2_v ((1 - phi) I + phi R), where R is that of an intrinsic
autoregression, scaled to a typical variance of 1. The spatial share phi has a uniform prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro

from ...arrays import Floats
from ..priors import Flat, VariancePrior, variance
from .fay_herriot import AreaData, effect_variances, sampling_precision
from .normal_effects import Normals
from .spatial_effects import Map, Remainder, spatial_effects, spatial_share


class SpatialData(NamedTuple):
    areas: AreaData
    patterns: Floats  # R's eigenvectors, as columns
    spectrum: Floats  # its eigenvalues
    rough: Floats  # how much of each pattern the data show, which only centres the sampler
    remainder: Remainder | None = None  # of R, if those are not all its patterns


def bym2(data: SpatialData, prior: VariancePrior = Flat(), predict: bool = False) -> None:
    """With ``predict``, theta is ``x @ beta + spatial + effect``."""
    areas = data.areas
    sigma2 = variance("sigma2_v", prior, areas.typical)
    phi = spatial_share()
    precision = sampling_precision(areas)
    independent = effect_variances(areas, sigma2 * (1 - phi))
    noisy = precision / (1 + independent * precision)
    spatial = spatial_effects(Map(*data[1:]), sigma2 * phi, noisy)
    normals = Normals(areas.x, areas.y - spatial, precision, jnp.zeros((areas.x.shape[1] + 1,) * 2))
    numpyro.factor("y", normals.regression(independent)[2])
    if predict:
        normals.draw(independent)
