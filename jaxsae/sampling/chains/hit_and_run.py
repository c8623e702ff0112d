"""Hit-and-run moves, for one chain in one area. Both are reversible, as coupling needs."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import random
from ..newton import dot, solve
from .target_density import TargetDensity
from .tilt import along, pull_on_rows

# A direction shorter than these is rounding error: the constraints leave no room to move.
_LEAST_DENSE_DIRECTION = 1e-5
_LEAST_BLOCK_DIRECTION = 1e-4


class Polytope(NamedTuple):
    """The density Π w^(alpha - 1) exp(lean·w), on the weights that meet the rows."""

    alpha: Array
    lean: Array
    rows: Array  # (own row, site)
    equal: Array  # the rows that are equalities
    binding: Array  # those, and the inequalities that bind
    low: Array  # infinite for an equality
    high: Array


def polytopes_of(law: TargetDensity) -> Polytope:
    """Every field leads with an axis of areas."""
    low, high, idle = (jnp.asarray(part)[..., 0].T for part in law.limits)
    free = low == high
    lean = jnp.zeros_like(law.alpha)
    if law.shared is not None:
        free |= idle  # checked rows wait for the coupling
        lean = along(pull_on_rows(law), law.rows[:, law.own_rows :])[:, 0]
    return Polytope(
        alpha=jnp.asarray(law.alpha),
        lean=lean,
        rows=jnp.asarray(law.rows[:, : law.own_rows]),
        equal=low == high,
        binding=~idle,
        low=jnp.where(free, -jnp.inf, low),
        high=jnp.where(free, jnp.inf, high),
    )


def _log_ratio(alpha: Array, lean: Array, old: Array, new: Array) -> Array:
    """Each site's part in the log ratio of the posterior's density."""
    return jnp.where(alpha > 0, (alpha - 1) * jnp.log(new / old) + lean * (new - old), 0)


def dense_step(key: Array, polytope: Polytope, weights: Array) -> Array:
    """The thesis's step (4.3): a uniform direction, then a uniform point on its chord."""
    live = polytope.alpha > 0
    held = jnp.vstack([jnp.ones_like(weights), polytope.rows * polytope.equal[:, None]]) * live
    gram = dot("is,ks->ik", held, held)
    gram += jnp.diag(jnp.diagonal(gram) == 0)
    direction = random.normal(random.words(key, 0, weights.shape)[0]).astype(weights.dtype) * live
    for _ in range(2):  # the second pass removes the rounding error of the first
        coefficients, _ = solve(gram, dot("is,s->i", held, direction))
        direction -= dot("i,is->s", coefficients, held)

    means = dot("is,s->i", polytope.rows, weights)
    speeds = dot("is,s->i", polytope.rows, direction)
    room = jnp.maximum(jnp.concatenate([weights, means - polytope.low, polytope.high - means]), 0)
    speed = jnp.concatenate([direction, speeds, -speeds])
    back = jnp.where(speed > 0, -room / speed, -jnp.inf).max()
    forward = jnp.where(speed < 0, -room / speed, jnp.inf).min()
    position, threshold = map(random.uniform, random.words(key, 1, ()))
    moved = weights + (back + position * (forward - back)) * direction
    accepted = jnp.log(threshold) < _log_ratio(polytope.alpha, polytope.lean, weights, moved).sum()
    has_room = jnp.abs(direction).max() > _LEAST_DENSE_DIRECTION
    return jnp.where(accepted & has_room & (moved.min() >= 0), moved, weights)


def _null_directions(noise: Array, rows: Array) -> Array:
    """Project each block's noise off its rows, by Gram-Schmidt. It is 0 if they leave no room.

    Arrays are (site in block, block), so that every step is one long vector operation.
    """
    rounding = 100 * jnp.finfo(rows.dtype).eps

    def orthogonal(vector: Array, basis: Array) -> Array:
        for _ in range(2):  # the second pass removes the rounding error of the first
            vector -= jnp.sum(jnp.sum(basis * vector, axis=1, keepdims=True) * basis, axis=0)
        return vector

    def extend(index: Array, basis: Array) -> Array:
        part = orthogonal(rows[index], basis)
        length = jnp.sum(part**2, axis=0)
        independent = length > rounding**2 * jnp.sum(rows[index] ** 2, axis=0)
        return basis.at[index].set(jnp.where(independent, part * lax.rsqrt(length), 0))

    direction = orthogonal(noise, lax.fori_loop(0, len(rows), extend, jnp.zeros_like(rows)))
    size = jnp.abs(direction).max(axis=0)
    real = (size > _LEAST_BLOCK_DIRECTION) & (jnp.abs(direction) > rounding * size)
    return jnp.where(real, direction, 0)


def _move_blocks(key: Array, weights: Array, alpha: Array, lean: Array, rows: Array) -> Array:
    """Move each block of a few sites along its own null vector.

    The position on the chord has a beta law with the shapes of the two sites that reach zero at
    its ends, which cancels the density's poles.
    """
    key, gamma_key = random.split(key, 2)
    live = alpha > 0
    noise = random.normal(random.words(key, 0, weights.shape)[0]).astype(weights.dtype)
    direction = _null_directions(noise * live, rows * live)
    back = jnp.where(direction > 0, -weights / direction, -jnp.inf)
    forward = jnp.where(direction < 0, -weights / direction, jnp.inf)
    slots = jnp.arange(len(weights))[:, None]
    first = slots == back.argmax(axis=0)
    last = slots == forward.argmin(axis=0)
    back = back.max(axis=0)
    forward = forward.min(axis=0)
    start = jnp.where(first, 0, jnp.maximum(weights + back * direction, 0))
    end = jnp.where(last, 0, jnp.maximum(weights + forward * direction, 0))

    shapes = jnp.stack([jnp.sum(alpha * first, axis=0), jnp.sum(alpha * last, axis=0)])
    bits = partial(random.words, gamma_key, shape=shapes.shape)
    mix = jax.nn.softmax(random.log_gamma_by_rejection(bits, shapes), axis=0)
    moved = jnp.maximum(mix[0] * end + mix[1] * start, jnp.finfo(weights.dtype).tiny * live)
    log_ratio = _log_ratio(jnp.where(first | last, 1, alpha), lean, weights, moved).sum(axis=0)
    accepted = jnp.log(random.uniform(random.words(key, 1, log_ratio.shape)[0])) < log_ratio
    return jnp.where(accepted & jnp.isfinite(forward - back), moved, weights)


def _random_order(key: Array, live: Array) -> Array:
    """Shuffle the live sites, and put the others last.

    Sorting random numbers that end in their site's number is faster than an argsort.
    """
    bits = (len(live) - 1).bit_length()
    ranks = jnp.where(live, random.words(key, 0, live.shape)[0] >> 1, jnp.uint32(2**31))
    tagged = (ranks >> bits << bits) | jnp.arange(len(live), dtype=jnp.uint32)
    return (jnp.sort(tagged) & (2**bits - 1)).astype(jnp.int32)


def block_sweep(key: Array, polytope: Polytope, weights: Array) -> Array:
    """Cut the sites into random blocks, each just big enough to move, and move them all."""
    key, move_key = random.split(key, 2)
    size = len(polytope.rows) + 2
    order = _random_order(key, polytope.alpha > 0)
    members = order[: len(order) // size * size].reshape(-1, size).T
    # Half of the sweeps hold the binding inequalities still, so a narrow one cannot stall them all.
    held = jnp.where(random.words(key, 1, ())[0] % 2 == 0, polytope.binding, polytope.equal)
    rows = jnp.vstack([jnp.ones_like(weights), polytope.rows * held[:, None]])
    blocks = _move_blocks(
        move_key,
        weights[members],
        polytope.alpha[members],
        polytope.lean[members],
        rows[:, members],
    )
    moved = weights.at[members].set(blocks, unique_indices=True)
    means = dot("is,s->i", polytope.rows, moved)
    inside = held | ((means >= polytope.low) & (means <= polytope.high))
    return jnp.where(inside.all(), moved, weights)
