"""Hit-and-run moves on dense weights. Both are reversible, as coupling needs."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import random
from .law import Law
from .model import Plan
from .newton import combine, dot, solve


def _enforced(law: Law, plan: Plan) -> tuple[Array, Array, Array]:
    """Return the area's inequality rows and limits. Checked rows wait for any coupling."""
    count = plan.tilted if len(law.pull) else plan.own
    low, high = law.area.bounds.low[:count], law.area.bounds.high[:count]
    loose = high > low
    return law.area.rows[:count], jnp.where(loose, low, -jnp.inf), jnp.where(loose, high, jnp.inf)


def _equalities(law: Law, plan: Plan) -> Array:
    return law.area.bounds.low[: plan.tilted] == law.area.bounds.high[: plan.tilted]


def _log_ratio(alpha: Array, lean: Array, old: Array, new: Array) -> Array:
    """Each site's part in the log ratio of the posterior's density."""
    return jnp.where(alpha > 0, (alpha - 1) * jnp.log(new / old) + lean * (new - old), 0)


def dense_step(key: Array, law: Law, weights: Array, plan: Plan) -> Array:
    """The thesis's step (4.3): a uniform direction, then a uniform point on its chord."""
    live = law.alpha > 0
    held = law.area.rows[: plan.tilted] * _equalities(law, plan)[:, None]
    held = jnp.vstack([jnp.ones_like(weights), held]) * live
    gram = dot(held, held.T)
    gram += jnp.diag(jnp.diagonal(gram) == 0)
    direction = random.normal(random.words(key, 0, weights.shape)[0]).astype(weights.dtype) * live
    for _ in range(2):  # the second pass removes the rounding error of the first
        direction -= dot(solve(gram, dot(held, direction))[0], held)

    rows, low, high = _enforced(law, plan)
    means, speeds = dot(rows, weights), dot(rows, direction)
    room = jnp.maximum(jnp.concatenate([weights, means - low, high - means]), 0)
    speed = jnp.concatenate([direction, speeds, -speeds])
    back = jnp.where(speed > 0, -room / speed, -jnp.inf).max()
    forward = jnp.where(speed < 0, -room / speed, jnp.inf).min()
    position, threshold = map(random.uniform, random.words(key, 1, ()))
    moved = weights + (back + position * (forward - back)) * direction
    lean = combine(law.pull, law.area.rows[plan.own :])
    accepted = jnp.log(threshold) < _log_ratio(law.alpha, lean, weights, moved).sum()
    has_room = jnp.abs(direction).max() > 1e-5  # not so if the constraints leave a single point
    return jnp.where(accepted & has_room & (moved.min() >= 0), moved, weights)


def _null_directions(noise: Array, rows: Array) -> Array:
    """Project each block's noise off its rows, by Gram-Schmidt. It is 0 if they leave no room.

    Arrays are (site in block, block), so that every step is one long vector operation.
    """
    eps = jnp.finfo(rows.dtype).eps

    def orthogonal(vector: Array, basis: Array) -> Array:
        for _ in range(2):  # the second pass removes the rounding error of the first
            vector -= jnp.sum(jnp.sum(basis * vector, axis=1, keepdims=True) * basis, axis=0)
        return vector

    def extend(index: Array, basis: Array) -> Array:
        part = orthogonal(rows[index], basis)
        length = jnp.sum(part**2, axis=0)
        independent = length > (100 * eps) ** 2 * jnp.sum(rows[index] ** 2, axis=0)
        return basis.at[index].set(jnp.where(independent, part * lax.rsqrt(length), 0))

    direction = orthogonal(noise, lax.fori_loop(0, len(rows), extend, jnp.zeros_like(rows)))
    size = jnp.abs(direction).max(axis=0)
    return jnp.where((size > 1e-4) & (jnp.abs(direction) > 100 * eps * size), direction, 0)


def _move_blocks(key: Array, weights: Array, alpha: Array, lean: Array, rows: Array) -> Array:
    """Move each block of a few sites along its own null vector.

    The position on the chord has a beta law with the shapes of the two sites that reach zero at
    its ends, which cancels the density's poles.
    """
    key, gamma_key = random.split(key, 2)
    live, slots = alpha > 0, jnp.arange(len(weights))[:, None]
    noise = random.normal(random.words(key, 0, weights.shape)[0]).astype(weights.dtype)
    direction = _null_directions(noise * live, rows * live)
    back = jnp.where(direction > 0, -weights / direction, -jnp.inf)
    forward = jnp.where(direction < 0, -weights / direction, jnp.inf)
    first, last = slots == back.argmax(axis=0), slots == forward.argmin(axis=0)
    back, forward = back.max(axis=0), forward.min(axis=0)
    start = jnp.where(first, 0, jnp.maximum(weights + back * direction, 0))
    end = jnp.where(last, 0, jnp.maximum(weights + forward * direction, 0))
    shapes = jnp.stack([jnp.sum(alpha * first, axis=0), jnp.sum(alpha * last, axis=0)])
    mix = jax.nn.softmax(random.log_gamma(gamma_key, shapes), axis=0)
    moved = jnp.maximum(mix[0] * end + mix[1] * start, jnp.finfo(weights.dtype).tiny * live)
    log_ratio = _log_ratio(jnp.where(first | last, 1, alpha), lean, weights, moved).sum(axis=0)
    accepted = jnp.log(random.uniform(random.words(key, 1, log_ratio.shape)[0])) < log_ratio
    return jnp.where(accepted & jnp.isfinite(forward - back), moved, weights)


def block_sweep(key: Array, law: Law, weights: Array, plan: Plan) -> Array:
    """Cut the sites into random blocks, each just big enough to move, and move them all."""
    size, count = plan.tilted + 2, len(weights)
    key, move_key = random.split(key, 2)
    # Sorting random numbers that end in their site's number is faster than an argsort.
    bits, sites = (count - 1).bit_length(), jnp.arange(count, dtype=jnp.uint32)
    ranks = jnp.where(law.alpha > 0, random.words(key, 0, (count,))[0] >> 1, jnp.uint32(2**31))
    order = (jnp.sort((ranks >> bits << bits) | sites) & (2**bits - 1)).astype(jnp.int32)
    members = order[: count // size * size].reshape(-1, size).T
    # Half of the sweeps hold the binding inequalities still, so a narrow one cannot stall them all.
    hold = _equalities(law, plan) | (random.words(key, 1, ())[0] % 2 == 0)
    rows = jnp.vstack([jnp.ones_like(weights), law.area.rows[: plan.tilted] * hold[:, None]])
    lean = combine(law.pull, law.area.rows[plan.own :])
    parts = weights[members], law.alpha[members], lean[members], rows[:, members]
    moved = weights.at[members].set(_move_blocks(move_key, *parts), unique_indices=True)

    rows, low, high = _enforced(law, plan)
    means = dot(rows, moved)
    still = jnp.zeros(len(rows), bool).at[: plan.tilted].set(hold)
    return jnp.where(jnp.all(still | ((means >= low) & (means <= high))), moved, weights)
