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


def _null_direction(noise: Array, rows: Array, live: Array) -> Array:
    """Project noise off the rows. The result is 0 if they leave no room."""
    eps = jnp.finfo(rows.dtype).eps

    def apply(matrix: Array, vector: Array) -> Array:
        return (matrix * vector).sum(axis=1)

    def remove(projector: Array, row: Array) -> tuple[Array, None]:
        part = apply(projector, apply(projector, row))
        length = jnp.sum(part**2)
        independent = length > (100 * eps) ** 2 * jnp.sum(row**2)
        return projector - jnp.where(independent, jnp.outer(part, part) / length, 0), None

    projector, _ = lax.scan(remove, jnp.diag(live.astype(rows.dtype)), rows)
    direction = apply(projector, apply(projector, noise))
    size = jnp.abs(direction).max()
    clean = jnp.all(jnp.abs(apply(rows, direction)) <= 100 * eps * size * jnp.abs(rows).sum(axis=1))
    return jnp.where(clean & (size > 1e-4) & (jnp.abs(direction) > 100 * eps * size), direction, 0)


def _move_block(key: Array, weights: Array, alpha: Array, lean: Array, rows: Array) -> Array:
    """Move a few sites along their own null vector.

    The position on the chord has a beta law with the shapes of the two sites that reach zero at
    its ends, which cancels the density's poles.
    """
    key, gamma_key = random.split(key, 2)
    noise = random.normal(random.words(key, 0, weights.shape)[0]).astype(weights.dtype)
    direction = _null_direction(noise, rows, alpha > 0)
    back = jnp.where(direction > 0, -weights / direction, -jnp.inf)
    forward = jnp.where(direction < 0, -weights / direction, jnp.inf)
    slots = jnp.arange(len(weights))
    first, last = slots == back.argmax(), slots == forward.argmin()
    start = jnp.where(first, 0, jnp.maximum(weights + back.max() * direction, 0))
    end = jnp.where(last, 0, jnp.maximum(weights + forward.min() * direction, 0))
    shapes = jnp.stack([jnp.sum(alpha * first), jnp.sum(alpha * last)])
    mix = jax.nn.softmax(random.log_gamma(gamma_key, shapes))
    moved = jnp.maximum(mix[0] * end + mix[1] * start, jnp.finfo(weights.dtype).tiny * (alpha > 0))
    log_ratio = _log_ratio(jnp.where(first | last, 1, alpha), lean, weights, moved).sum()
    accepted = jnp.log(random.uniform(random.words(key, 1, ())[0])) < log_ratio
    return jnp.where(accepted & jnp.isfinite(forward.min() - back.max()), moved, weights)


def block_sweep(key: Array, law: Law, weights: Array, plan: Plan) -> Array:
    """Cut the sites into random blocks, each just big enough to move, and move them all."""
    size = plan.tilted + 2
    blocks = len(weights) // size
    keys = random.split(key, blocks + 1)
    ranks = jnp.where(law.alpha > 0, random.uniform(random.words(keys[0], 0, weights.shape)[0]), 2)
    members = jnp.argsort(ranks)[: blocks * size].reshape(blocks, size)
    # Half of the sweeps hold the binding inequalities still, so a narrow one cannot stall them all.
    hold = _equalities(law, plan) | (random.words(keys[0], 1, ())[0] % 2 == 0)
    rows = jnp.vstack([jnp.ones_like(weights), law.area.rows[: plan.tilted] * hold[:, None]])
    lean = combine(law.pull, law.area.rows[plan.own :])
    parts = weights[members], law.alpha[members], lean[members], rows[:, members].swapaxes(0, 1)
    moved = weights.at[members].set(jax.vmap(_move_block)(keys[1:], *parts), unique_indices=True)

    rows, low, high = _enforced(law, plan)
    means = dot(rows, moved)
    still = jnp.zeros(len(rows), bool).at[: plan.tilted].set(hold)
    return jnp.where(jnp.all(still | ((means >= low) & (means <= high))), moved, weights)
