"""The limits on each kept row, as the compiled samplers take them, and targets within them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from .. import random
from ..geometry.rows import Floats, Rows
from ..geometry.shared import SharedRows
from ..newton import Tensor
from ..problem import padded

_LOGISTIC_PRECISION = 2.5  # a logistic law with scale 1 / √2.5 is close to the standard normal


class Limits(NamedTuple):
    """Each field is (row, area, 1). Shared constraints have a single entry in place of areas."""

    low: Tensor
    high: Tensor
    idle: Tensor  # not raked to a target, since it is only checked or is padding

    @classmethod
    def of(cls, areas: Sequence[Rows | SharedRows], count: int) -> "Limits":
        low = [padded(rows.low, count, -np.inf) for rows in areas]
        high = [padded(rows.high, count, np.inf) for rows in areas]
        idle = [np.arange(count) >= rows.tilted for rows in areas]
        return cls(*(np.stack(part, axis=1)[..., None] for part in (low, high, idle)))

    def pass_checks(self, means: Tensor) -> Array:
        """Whether the rows that raking does not meet hold anyway."""
        return jnp.all(~self.idle | ((means >= self.low) & (means <= self.high)), axis=0)


def _inverse_scale(precision: Array | float, slope: Tensor) -> Array:
    """A logistic law is close to a normal one in the middle and an exponential one in the tail."""
    return jnp.sqrt(_LOGISTIC_PRECISION * precision + (precision * slope) ** 2)


def draw_targets(
    key: Array, limits: Limits, precision: Array | float, slope: Tensor, lanes: int
) -> Array:
    """Draw each tilted row's target from a truncated logistic law. An equality keeps its own."""
    inverse = _inverse_scale(precision, slope)
    start = jax.nn.sigmoid(limits.low * inverse)
    end = jax.nn.sigmoid(limits.high * inverse)
    level = start + random.uniform(random.words(key, 0, (*start.shape[:2], lanes))[0]) * (
        end - start
    )
    targets = jnp.clip((jnp.log(level) - jnp.log1p(-level)) / inverse, limits.low, limits.high)
    return jnp.where(limits.idle, 0, targets)


def log_target_density(
    targets: Tensor, limits: Limits, precision: Array | float, slope: Tensor
) -> Array:
    """The log density of ``draw_targets``, up to a constant."""
    distance = jnp.abs(jnp.where(limits.idle, 0, targets) * _inverse_scale(precision, slope))
    return -jnp.sum(distance + 2 * jnp.log1p(jnp.exp(-distance)), axis=0)


class Slacks(NamedTuple):
    """The targets of ``draw_targets``, as functions of normal scores. Fields are (area, 1, row)."""

    below: Array  # the logistic law's mass under the lower limit
    between: Array  # 0 for an equality, or a row that is idle
    above: Array
    inverse: Array

    @classmethod
    def of(cls, limits: Limits, precision: Array, slope: Tensor) -> "Slacks":
        inverse = _inverse_scale(precision, slope)
        low, high = (jnp.where(limits.idle, 0, end) * inverse for end in limits[:2])
        between = (jnp.tanh(high / 2) - jnp.tanh(low / 2)) / 2  # exact even if they are close
        parts = jax.nn.sigmoid(low), between, jax.nn.sigmoid(-high), inverse
        return cls(*(jnp.moveaxis(part, 0, -1) for part in parts))

    @property
    def is_free(self) -> Array:
        return self.between > 0

    def at(self, scores: Array) -> tuple[Array, Array, Array]:
        """Return the targets, their derivatives, and the logs of those up to a constant."""
        log_under = jnp.log(self.below + self.between * ndtr(scores))
        log_over = jnp.log(self.above + self.between * ndtr(-scores))
        log_slope = -(scores**2) / 2 - log_under - log_over
        slope = self.between / self.inverse * jnp.exp(log_slope) / math.sqrt(2 * math.pi)
        return (log_under - log_over) / self.inverse, slope, log_slope


class SharedLimits(NamedTuple):
    """The constraints are ``offset`` plus the sum over areas of ``loading`` @ shared means."""

    loading: Tensor  # (constraint, shared row, area, 1)
    offset: Tensor  # (constraint, 1, 1)
    limits: Limits

    @classmethod
    def of(cls, rows: SharedRows) -> "SharedLimits":
        loading = rows.loading.transpose(1, 2, 0)[..., None]
        return cls(loading, rows.offset[:, None, None], Limits.of([rows], len(rows.low)))

    def totals(self, means: Array) -> Array:
        return jnp.sum(self.loading * means, axis=(1, 2))[:, None]

    def pass_checks(self, means: Array) -> Array:
        return self.limits.pass_checks(self.offset + self.totals(means))

    def draw_targets(self, key: Array, lanes: int) -> Array:
        return draw_targets(key, self.limits, 1.0, self.offset, lanes)

    def log_target_density(self, targets: Tensor) -> Array:
        return log_target_density(targets, self.limits, 1.0, self.offset)


def span_of(rows: Floats) -> float:
    """The greatest length of a site's (row, site) values, and at least 1."""
    return float(np.sqrt(np.einsum("is,is->s", rows, rows).max(initial=1)))
