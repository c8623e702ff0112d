"""Inequalities: targets drawn for those that bind, and a test for those that seldom do."""

import jax
import jax.numpy as jnp
from jax import Array

from . import random
from .model import Bounds


def _inverse_scale(bounds: Bounds, precision: Array) -> Array:
    """A logistic law is close to a normal one in the middle and an exponential one in the tail."""
    return jnp.sqrt(2.5 * precision + (precision * bounds.decay) ** 2)


def draw_targets(key: Array, bounds: Bounds, precision: Array) -> Array:
    """Draw a target for each tilted row. An equality has no room, so it gets its own."""
    count, inverse = len(bounds.idle), _inverse_scale(bounds, precision)
    low, high = bounds.low[:count], bounds.high[:count]
    start, end = jax.nn.sigmoid(low * inverse), jax.nn.sigmoid(high * inverse)
    level = start + random.uniform(random.words(key, 0, (count,))[0]) * (end - start)
    return jnp.clip((jnp.log(level) - jnp.log1p(-level)) / inverse, low, high)


def log_target_density(targets: Array, bounds: Bounds, precision: Array) -> Array:
    """The log density of ``draw_targets``, up to a constant."""
    distance = jnp.abs(targets * _inverse_scale(bounds, precision))
    return -jnp.sum(distance + 2 * jnp.log1p(jnp.exp(-distance)))


def within(means: Array, bounds: Bounds, rows: slice) -> Array:
    return jnp.all((means >= bounds.low[rows]) & (means <= bounds.high[rows]))
