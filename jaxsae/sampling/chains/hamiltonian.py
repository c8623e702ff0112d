"""The Hamiltonian move: every weight follows one trajectory along the constraints' surface.

Its step is RATTLE (Andersen, 1983), which is reversible and keeps volume. So a Metropolis test on
the energy makes the move exact, and coupling may use it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import random
from ..newton import Tensor, Tree
from .surface import Frame, Surface, frame_at, land, tangent, weights_at
from .target_density import TargetDensity
from .tilt import State, row_means

NAME = "hamiltonian"
MOST_LEAPS = 100  # steps in a trajectory
_FIRST_SIZE = 0.2
_MOST_SIZE = 1.0
_ACCEPTANCE = 0.8  # what warm-up aims at
_GAINS = 1.3, 0.1  # how strongly it corrects the step's size, at its start and at its end


class Point(NamedTuple):
    """The chains' state. It begins as a ``State`` does, and its importance is the density."""

    weights: Tensor
    log_importance: Tensor
    u: Tensor
    size: Tensor  # (area, chain): of a step; 0 before the first
    frame: Frame | None  # it is worked out again in each call


def start(state: State, slacks: int, is_rough: bool) -> Point:
    """Chains that will begin at the centre. For a state in NumPy, this compiles nothing."""
    xp = np if isinstance(state.weights, np.ndarray) else jnp
    *leading, sites = state.weights.shape
    u = xp.zeros((*leading, sites + slacks), np.float32 if is_rough else state.weights.dtype)
    return Point(*state, u, xp.zeros(leading, u.dtype), None)


def resume(surface: Surface, point: Point) -> Point:
    slacks = surface.live.shape[-1] - surface.sites
    centre = jnp.pad(surface.centre, ((0, 0), (0, 0), (0, slacks)))
    u = jnp.where(point.size[..., None] > 0, point.u, centre)
    size = jnp.where(point.size > 0, point.size, _FIRST_SIZE)
    return point._replace(u=u, size=size, frame=frame_at(surface, u))


def chosen(flags: Array, new: Tree, old: Tree) -> Tree:
    """Take the new state in the (area, chain) places that are flagged."""

    def choose(first: Array, second: Array) -> Array:
        return jnp.where(jnp.expand_dims(flags, range(flags.ndim, first.ndim)), first, second)

    return jax.tree.map(choose, new, old)


class _Flight(NamedTuple):
    u: Array
    frame: Frame
    momentum: Array
    solved: Array


def _trajectory(surface: Surface, first: _Flight, size: Array, leaps: Array) -> _Flight:
    """A drift of sin h and a kick of tan(h / 2) follow a normal law's orbit with no error."""
    angle = surface.frequency * size[..., None]
    drift = jnp.sin(angle) / surface.frequency
    kick = jnp.tan(angle / 2) / surface.frequency

    def leap(_: Array, at: _Flight) -> _Flight:
        momentum = tangent(surface, at.frame, at.momentum + kick * at.frame.force)
        u, landed = land(surface, at.frame, at.u + drift * momentum)
        frame = frame_at(surface, u)
        return _Flight(u, frame, (u - at.u) / drift + kick * frame.force, at.solved & landed)

    last = lax.fori_loop(0, leaps, leap, first)
    return last._replace(momentum=tangent(surface, last.frame, last.momentum))


def _pace(key: Array, surface: Surface, size: Array, most_leaps: Tensor) -> tuple[Array, Array]:
    """Return each chain's step, and their number. A quarter turn gives a fresh draw.

    The length is random, since a fixed one could bring some weights full circle.
    """
    turn = 0.5 + random.uniform(random.words(key, 0, ())[0])
    duration = turn * math.pi / 2 / surface.frequency[..., 0]
    leaps = jnp.minimum(jnp.ceil(jnp.max(duration / size)).astype(jnp.int32), most_leaps)
    jitter = 0.8 + 0.4 * random.uniform(random.words(key, 1, size.shape)[0])
    # Tied areas all take as many steps as the hardest, so the others take shorter ones.
    return jitter * jnp.minimum(size, duration / jnp.maximum(leaps - 1, 1)), leaps


def move(
    key: Array,
    law: TargetDensity,
    surface: Surface,
    point: Point,
    most_leaps: Tensor,
    warmed: Array,
) -> tuple[Point, Array]:
    """Make one move, and also return where a landing was abandoned.

    ``warmed`` is the share of warm-up that has passed. Below 1, the step's size is tuned.
    """
    assert point.frame is not None
    noise_key, pace_key, accept_key = random.split(key, 3)
    noise = random.normal(random.words(noise_key, 0, point.u.shape)[0]).astype(point.u.dtype)
    momentum = tangent(surface, point.frame, surface.live * noise)
    is_free = jnp.asarray(point.log_importance < jnp.inf)  # a single point is never left
    first = _Flight(jnp.asarray(point.u), point.frame, momentum, is_free)
    size = jnp.asarray(point.size)
    last = _trajectory(surface, first, *_pace(pace_key, surface, size, most_leaps))

    weights = weights_at(surface, last.frame, last.u)
    kinetic_gain = jnp.sum(last.momentum**2 - momentum**2, axis=-1) / 2
    log_ratio = last.frame.log_density - point.log_importance - kinetic_gain
    solved = last.solved & jnp.isfinite(last.frame.log_density + kinetic_gain)
    chance = jnp.where(solved, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    accepted = random.uniform(random.words(accept_key, 0, chance.shape)[0]) < chance
    if law.pull is None:  # otherwise coupling moves the weights again, and the checks wait for it
        accepted &= law.limits.pass_checks(row_means(law.rows, weights))

    gain = jnp.where(warmed < 1, _GAINS[0] + warmed * (_GAINS[1] - _GAINS[0]), 0)
    surplus = jnp.where(is_free, chance.mean(axis=1, keepdims=True) - _ACCEPTANCE, 1)
    size = jnp.minimum(size * jnp.exp(gain * surplus).astype(size.dtype), _MOST_SIZE)
    log_importance = last.frame.log_density.astype(weights.dtype)
    offer = Point(weights, log_importance, last.u, size, last.frame)
    return chosen(accepted, offer, point._replace(size=size)), is_free & ~solved & (warmed >= 1)
