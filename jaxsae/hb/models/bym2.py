"""The Fay-Herriot model with BYM2 effects (Riebler and others, 2016).

The effects' covariance is sigma2_v ((1 - phi) I + phi R), where R is that of an intrinsic
autoregression, scaled to a typical variance of 1. The spatial share phi has a uniform prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro

from ...arrays import Floats
from ..priors import Flat, VariancePrior, free, variance
from .fay_herriot import AreaData
from .normal_effects import Normals


class SpatialData(NamedTuple):
    areas: AreaData
    patterns: Floats  # R's eigenvectors, as columns
    spectrum: Floats  # its eigenvalues
    rough: Floats  # how much of each pattern the data show, which only centres the sampler


def bym2(data: SpatialData, prior: VariancePrior = Flat(), predict: bool = False) -> None:
    """With ``predict``, theta is ``x @ beta + spatial + effect``."""
    x, y, precision, typical = data.areas
    sigma2 = variance("sigma2_v", prior, typical)
    phi = jnp.asarray(numpyro.deterministic("phi", jax.nn.sigmoid(free("phi_raw"))))
    numpyro.factor("phi_prior", jnp.log(phi * (1 - phi)))
    independent = sigma2 * (1 - phi)

    # If all areas were equally precise, these coordinates would be standard normal.
    prior_sd = jnp.sqrt(sigma2 * phi * data.spectrum)
    mean_precision = jnp.mean(precision / (1 + independent * precision))
    kept = 1 / (1 + prior_sd**2 * mean_precision)
    amounts = kept * prior_sd * mean_precision * data.rough
    amounts += jnp.sqrt(kept) * free("spatial_raw", data.spectrum.shape)
    numpyro.factor("spatial_prior", jnp.sum(jnp.log(kept) - amounts**2) / 2)
    spatial = numpyro.deterministic("spatial", data.patterns @ (prior_sd * amounts))

    normals = Normals(x, y - spatial, precision, jnp.zeros((x.shape[1] + 1,) * 2))
    numpyro.factor("y", normals.regression(independent)[2])
    if predict:
        normals.draw(independent)
