"""Means, rates and gaps of one unit whose t is normal, by closed forms and by quadrature."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr as jax_ndtr
from jax.sharding import Mesh
from scipy.special import ndtr

from ...arrays import Floats
from ...indicators.contract import Average
from ...sampling.streams import run_jobs
from .transformation import Transformation, base_of

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_REACH = 6.0  # in sds; the normal law has 1e-9 beyond
_MOST_TILT = 4.0  # a lognormal's mean square comes from up to two sds of t further out
_TILE = 2048


def partial_moments(state: tuple, given: Array, effort: tuple, plan: None) -> tuple[tuple, Array]:
    """E[u^k; t < cut] for k from 1 to 4, where u = intercept + slope · b(t).

    Gauss and Legendre's rule covers the stretch where t is within its limits, and what lies beyond
    either end has that end's value.
    """
    centre, sd, power, low, high, cut, intercept, slope = given
    low, high, cut = ((limit - centre) / sd for limit in (low, high, cut))
    start = jnp.minimum(jnp.maximum(jnp.clip(cut, -_REACH, 0) - _REACH, low), high)
    stop = jnp.minimum(jnp.minimum(cut, high), _REACH + jnp.minimum(2 * sd, _MOST_TILT))
    stop = jnp.maximum(stop, start)

    half = (stop - start) / 2
    z = start + half * (1 + _NODES[:, None])
    chance = half * _WEIGHTS[:, None] * jnp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    ends = [jax_ndtr(jnp.minimum(start, cut)), jnp.maximum(jax_ndtr(-stop) - jax_ndtr(-cut), 0)]
    z = jnp.vstack([z, start, stop])
    chance = jnp.vstack([chance, *ends])
    u = intercept + slope * base_of(centre + sd * z, power, jnp)
    return state, jnp.stack([jnp.sum(chance * u**k, axis=0) for k in (1, 2, 3, 4)])


def _powers(
    average: Average, centre: Floats, sd: Floats, scale: Transformation, mesh: Mesh | None
) -> Floats:
    power, shift, unit, low, high = (field[:, None] for field in scale)
    line = average.intercept - average.slope * shift, average.slope * unit
    fields = centre, sd, power, low, high, scale.forward(average.below), *line
    given = np.stack(np.broadcast_arrays(*fields)).reshape(len(fields), -1)
    given = np.pad(given, ((0, 0), (0, -centre.size % _TILE)), "edge")
    tiles = np.split(given, given.shape[1] // _TILE, axis=1)
    found = np.hstack(list(run_jobs(partial_moments, None, tiles, mesh)))
    return found[:, : centre.size].reshape(-1, *centre.shape)


def unit_moments(
    averages: Sequence[Average],
    centre: Floats,
    sd: Floats,
    scale: Transformation,
    mesh: Mesh | None,
) -> tuple[Floats, Floats]:
    """Return each (average, law, cell) mean and variance, where t is N(centre, sd²)."""
    powers: dict[Average, Floats] = {}
    moments = []
    for average in averages:
        if average.power == 0:
            above = ndtr((scale.forward(average.above) - centre) / sd)
            chance = np.maximum(ndtr((scale.forward(average.below) - centre) / sd) - above, 0)
            moments.append(np.array([chance, chance]))
            continue
        key = average._replace(power=1)  # a gap and its square come from one integral
        if key not in powers:
            powers[key] = _powers(key, centre, sd, scale, mesh)
        moments.append(powers[key][[average.power - 1, 2 * average.power - 1]])
    mean, square = np.swapaxes(moments, 0, 1)
    return mean, np.maximum(square - mean**2, 0)
