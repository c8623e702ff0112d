"""BYM2 effects (Riebler and others, 2016): a share phi of the areas' variance is spatial.

The spatial part is an intrinsic autoregression, scaled to a typical variance of 1. Its smoothest
patterns are sampled one by one, since their variances are vast and unlike. On a small map they are
all of it. On a large one, the remainder is sampled by area, and has a density that needs only the
differences between neighbours.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array

from ...arrays import Floats, Indices
from ..priors import free

_LOG_TAU = 1.8378770664093453  # log(2 pi)


class Remainder(NamedTuple):
    first: Indices  # of each pair of neighbours
    second: Indices
    pair_precision: Floats
    part: Indices  # of the map, which sums to zero
    share: Floats  # each area's, of its part; 0 for an island, which has an independent effect
    rough: Floats  # what the data show of it, which only centres the sampler
    variance: float  # of a typical pattern in it
    patterns: float  # their number
    log_precision: float  # the sum over them


class Map(NamedTuple):
    patterns: Floats  # eigenvectors of the spatial covariance, as columns
    spectrum: Floats  # their eigenvalues
    rough: Floats  # how much of each the data show
    remainder: Remainder | None = None


def spatial_share() -> Array:
    """It has a uniform prior."""
    phi = jnp.asarray(numpyro.deterministic("phi", jax.nn.sigmoid(free("phi_raw"))))
    numpyro.factor("phi_prior", jnp.log(phi * (1 - phi)))
    return phi


def _remainder(rest: Remainder, patterns: Floats, variance: Array, precision: Array) -> Array:
    raw = free("remainder_raw", rest.share.shape)
    used = raw - rest.share * jax.ops.segment_sum(raw, rest.part, len(raw))[rest.part]
    used -= patterns @ (raw @ patterns)
    kept = rest.variance / (1 + variance * rest.variance * precision)
    field = kept * jnp.sqrt(variance) * precision * rest.rough + jnp.sqrt(kept) * used
    squares = rest.pair_precision @ (field[rest.first] - field[rest.second]) ** 2
    squares += jnp.sum((rest.share == 0) * field**2)
    squares += jnp.sum((raw - used) ** 2)  # what is unused gets a normal law of its own
    scale = rest.patterns * jnp.log(kept) + rest.log_precision - len(raw) * _LOG_TAU
    numpyro.factor("remainder_prior", (scale - squares) / 2)
    return jnp.sqrt(variance) * field


def spatial_effects(layout: Map, variance: Array, precision: Array | Floats) -> Array:
    """``precision`` is that of each area's data, with its independent effect counted as noise."""
    # If all areas were equally precise, these coordinates would be standard normal.
    typical = jnp.mean(precision)
    prior_sd = jnp.sqrt(variance * layout.spectrum)
    kept = 1 / (1 + prior_sd**2 * typical)
    amounts = kept * prior_sd * typical * layout.rough
    amounts += jnp.sqrt(kept) * free("spatial_raw", layout.spectrum.shape)
    numpyro.factor("spatial_prior", jnp.sum(jnp.log(kept) - amounts**2 - _LOG_TAU) / 2)
    field = layout.patterns @ (prior_sd * amounts)
    if layout.remainder is not None:
        field += _remainder(layout.remainder, layout.patterns, variance, typical)
    return jnp.asarray(numpyro.deterministic("spatial", field))
