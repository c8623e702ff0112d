"""The weights that meet an area's constraints, as a curved surface in nearly normal coordinates.

Each site's weight is scale · exp(v(u)) for an increasing cubic v, so u has no walls and no poles.
An inequality that binds becomes an equality with a *slack*, which has a coordinate of its own.
Arrays are (area, chain, coordinate). ``docs/samplers.md`` derives the density.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...matrices import inverse_root
from .. import random
from ..devices import cast
from ..newton import dot
from .limits import Slacks
from .target_density import TargetDensity, centre_mass
from .tilt import along, pull_on_rows, total_mass

_POLISHES = 2  # each gains about five digits
_MOST_LANDING_STEPS = 100  # generous, since giving up on a landing that exists could bias the draws
# The distance in u from which a landing takes its last step. Single precision sees no closer.
_CLOSE_ENOUGH = {np.dtype(np.float64): 3e-5, np.dtype(np.float32): 1e-3}


class Surface(NamedTuple):
    """The values of the coordinates must have ``rows`` @ values == (1, 0, ..., 0)."""

    rows: Array  # (area, row, coordinate)
    unused: Array  # (area, row): these rows are all zeros
    alpha: Array  # (area, 1, site), as are the next three
    spread: Array  # about the sd of a log weight
    scale: Array
    centre: Array  # the u of typical weights
    live: Array  # (area, 1, coordinate)
    rate: Array  # the same: the density is multiplied by exp(-rate @ values)
    slacks: Slacks | None
    exact_rows: Array  # all the rest may be in single precision, when the law is in double

    @property
    def sites(self) -> int:
        return self.alpha.shape[-1]

    @property
    def frequency(self) -> Array:
        """About one over the sd of a coordinate, shaped (area, 1, 1)."""
        total = jnp.sum(self.alpha * self.spread**2, axis=-1, keepdims=True)
        return jnp.sqrt(total / jnp.sum(self.alpha > 0, axis=-1, keepdims=True))


def _cubic(s: Array) -> Array:
    """This begins the series that takes a standard normal s to the log of a gamma number."""
    return s * (1 + s * (s / 36 - 1 / 6))


def _cubic_slope(s: Array) -> Array:
    return 1 + s * (s / 12 - 1 / 3)


def _cubic_root(v: Array) -> Array:
    """With s = 2 + t, the cubic is (t³ + 24 t + 56) / 36."""
    return 2 + 2 * math.sqrt(8) * jnp.sinh(jnp.arcsinh((36 * v - 56) / (2 * 8**1.5)) / 3)


def surface_of(law: TargetDensity, has_slacks: bool, dtype: np.dtype) -> Surface:
    assert law.centre_slope is not None
    alpha = jnp.asarray(law.alpha)[:, None]
    live = alpha > 0
    is_met = ~jnp.asarray(law.limits.idle)[..., 0].T
    own = law.rows[:, : law.own_rows] * is_met[..., None]
    rows = jnp.concatenate([jnp.ones_like(alpha), own], axis=1)
    slacks = None
    if has_slacks:
        slacks = Slacks.of(law.limits, total_mass(law), law.slope)
        columns = -jnp.eye(law.own_rows + 1, law.own_rows, -1, dtype=alpha.dtype)
        rows = jnp.concatenate([rows, columns * slacks.is_free], axis=-1)
        live = jnp.concatenate([live, slacks.is_free], axis=-1)

    # These rates change nothing on the surface, but they make the density level beside it.
    mass = centre_mass(alpha, is_met.sum(axis=1)[:, None, None])
    rate = mass.sum(axis=-1, keepdims=True) * (
        rows[:, :1] + dot("ijl,jis->jls", law.centre_slope, rows[:, 1:])
    )
    shape = jnp.maximum(alpha, 1)
    scale = jnp.where(alpha > 0, shape / rate[..., : alpha.shape[-1]], 0)
    if law.pull is not None:
        lean = along(pull_on_rows(law), law.rows[:, law.own_rows :])
        rate = rate.at[..., : alpha.shape[-1]].add(-lean)
    centre = jnp.where(alpha > 0, _cubic_root(jnp.log(mass / shape)) * jnp.sqrt(shape), 0)
    unused = jnp.pad(~is_met, ((0, 0), (1, 0)))
    surface = Surface(
        rows, unused, alpha, lax.rsqrt(shape), scale, centre, live, rate, slacks, rows
    )
    return cast(surface, dtype)._replace(exact_rows=rows)


class _Values(NamedTuple):
    values: Array  # the weights, and then the slacks
    slope: Array  # their derivatives in u
    growth: Array  # of a log weight; 1 for a slack
    log_slope: Array  # up to a constant
    log_shape: Array  # the Dirichlet's (alpha - 1) log w, likewise


def _values(surface: Surface, u: Array) -> _Values:
    s = u[..., : surface.sites] * surface.spread
    v = _cubic(s)
    weights = surface.scale * jnp.exp(v)
    growth = surface.spread * _cubic_slope(s)
    found = _Values(weights, weights * growth, growth, v + jnp.log(growth), (surface.alpha - 1) * v)
    if surface.slacks is None:
        return found
    values, slope, log_slope = surface.slacks.at(u[..., surface.sites :])
    more = _Values(values, slope, jnp.ones_like(slope), log_slope, jnp.zeros_like(slope))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), found, more)


class Frame(NamedTuple):
    """What a step needs to know of a place. The surface's normals are ``slope`` times its rows."""

    slope: Array
    inverse: Array  # (area, chain, row, row): of the normals' Gram matrix
    log_density: Array  # (area, chain), by area on the surface
    force: Array  # its gradient


def frame_at(surface: Surface, u: Array) -> Frame:
    slope = _values(surface, u).slope
    rows = surface.rows
    gram = dot("jcis,jks->jcik", rows[:, None] * slope[:, :, None] ** 2, rows)
    root = inverse_root(
        gram + jnp.eye(rows.shape[1], dtype=u.dtype) * surface.unused[:, None, None]
    )
    leverage = slope**2 * jnp.sum(dot("jcik,jks->jcis", root, rows) ** 2, axis=2)

    def terms(u: Array) -> tuple[Array, Array]:
        at = _values(surface, u)
        return surface.live * (at.log_shape + at.log_slope - surface.rate * at.values), at.log_slope

    # Conditioning divides the density by the root of the Gram determinant. The derivative of that
    # root's log, in the log of a coordinate's slope, is the coordinate's leverage.
    (free, _), (free_force, bend) = jax.jvp(terms, (u,), (jnp.ones_like(u),))
    log_root = -jnp.log(jnp.diagonal(root, axis1=2, axis2=3)).sum(axis=-1)
    log_density = free.sum(axis=-1) - log_root
    inverse = dot("jcki,jckl->jcil", root, root)
    return Frame(slope, inverse, log_density, free_force - leverage * bend)


def _totals(surface: Surface, values: Array) -> Array:
    return dot("jcs,jis->jci", values, surface.rows)


def _spread(surface: Surface, coefficients: Array) -> Array:
    return dot("jci,jis->jcs", coefficients, surface.rows)


def _solved(frame: Frame, right: Array) -> Array:
    return dot("jcik,jck->jci", frame.inverse, right)


def _gap(surface: Surface, values: Array) -> Array:
    return _totals(surface, values) - jnp.eye(1, surface.rows.shape[1], dtype=values.dtype)


def tangent(surface: Surface, frame: Frame, vector: Array) -> Array:
    """Return the vector less its part along the normals."""
    coefficients = _solved(frame, _totals(surface, frame.slope * vector))
    return vector - frame.slope * _spread(surface, coefficients)


def weights_at(surface: Surface, frame: Frame, u: Array) -> Array:
    """Linear steps make them meet the constraints to rounding, in the law's own precision."""
    exact = surface._replace(rows=surface.exact_rows)
    values = _values(surface, u).values.astype(exact.rows.dtype)
    for _ in range(_POLISHES):
        coefficients = _solved(frame, _gap(exact, values).astype(u.dtype))
        values -= frame.slope**2 * _spread(surface, coefficients)
    return values[..., : surface.sites]


class _Landing(NamedTuple):
    steps: Array
    u: Array
    direction: Array  # (area, chain, row), as is the next
    gap: Array
    miss: Array  # (area, chain, 1): the squared distance from the surface, before the last step


def land(surface: Surface, frame: Frame, u: Array) -> tuple[Array, Array]:
    """Move u onto the surface along the frame's normals, and say which chains got there.

    Every value rises with its coordinate, so the gap is the gradient of a convex function, and
    there is one landing. It is found by Newton steps along conjugate directions.
    """
    close = _CLOSE_ENOUGH[u.dtype] ** 2

    def inner(left: Array, right: Array) -> Array:
        return jnp.sum(left * right, axis=-1, keepdims=True)

    def advance(last: _Landing) -> _Landing:
        at = _values(surface, last.u)
        gap = _gap(surface, at.values)
        descent = -_solved(frame, gap)
        memory = jnp.maximum(inner(descent, last.gap - gap) / last.miss, 0)
        direction = descent + memory * last.direction
        tilt = _spread(surface, direction)
        shift = frame.slope * tilt
        length = -inner(direction, gap) / inner(at.slope * tilt, shift)
        rise = jnp.max(jnp.sign(length) * shift * at.growth, axis=-1, keepdims=True)
        length /= jnp.maximum(jnp.abs(length) * rise, 1)  # no log weight gains more than 1
        is_moving = last.miss > close
        miss = jnp.where(is_moving, jnp.abs(inner(descent, gap)), last.miss)
        u = last.u + jnp.where(is_moving & (miss > 0), length, 0) * shift
        return _Landing(last.steps + 1, u, jnp.where(is_moving, direction, 0), gap, miss)

    def unfinished(at: _Landing) -> Array:
        return random.in_any_lane((at.miss > close) & (at.steps < _MOST_LANDING_STEPS))

    zeros = jnp.zeros(frame.inverse.shape[:-1], u.dtype)
    first = _Landing(jnp.int32(0), u, zeros, zeros, zeros[..., :1] + jnp.inf)
    last = lax.while_loop(unfinished, advance, first)
    return last.u, last.miss[..., 0] <= close
