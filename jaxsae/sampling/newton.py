"""Small dense solves, weighted moments, and the damped Newton loop behind every tilt."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Once no weight would change by more than this, a linear step finishes the job: it meets the
# constraints to rounding, and differs from the exponential one by under a part in a million.
_CONVERGED = 1e-3


def dot(left: Array, right: Array) -> Array:
    """Multiply in full precision; a GPU would otherwise round float32 to ten bits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def combine(coefficients: Array, rows: Array) -> Array:
    """Return ``coefficients @ rows`` in a form that fuses with what follows."""
    total = jnp.zeros(rows.shape[1], rows.dtype)
    for coefficient, row in zip(coefficients, rows, strict=True):
        total += coefficient * row
    return total


def _solve_in_scalars(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Eliminate entry by entry, so that under ``vmap`` every step is one long vector operation."""
    size, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    table = [dict(enumerate([*row, last])) for row, last in zip(matrix, right, strict=True)]
    log_det = jnp.zeros((), matrix.dtype)
    for i, floor in enumerate([4 * eps * table[i][i] + eps**2 for i in range(size)]):
        pivot = jnp.maximum(table[i][i], floor)
        scaled = {j: table[i][j] / pivot for j in range(i + 1, size + 1)}
        table = [{j: row[j] - row[i] * scaled[j] for j in scaled} for row in table]
        table[i], log_det = scaled, log_det + jnp.log(pivot)
    return jnp.stack([row[size] for row in table]), log_det


def solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve a small positive definite system, and return the log determinant too."""
    if 0 < len(matrix) <= 3 and right.ndim == 1:
        return _solve_in_scalars(matrix, right)
    size, info = len(matrix), jnp.finfo(matrix.dtype)
    table = jnp.column_stack([matrix, right])
    floor = 4 * info.eps * jnp.diagonal(matrix) + info.eps**2

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, log_det = carry
        pivot = jnp.maximum(table[index, index], floor[index])
        row = table[index] / pivot
        others = table - table[:, index, None] * row
        is_pivot = (jnp.arange(size) == index)[:, None]
        return jnp.where(is_pivot, row, others), log_det + jnp.log(pivot)

    log_det = jnp.zeros((), matrix.dtype)
    if size:
        table, log_det = lax.fori_loop(0, size, eliminate, (table, log_det), unroll=size <= 2)
    return table[:, size:].reshape(right.shape), log_det


def moments(weights: Array, rows: Array, fixed_rows: bool) -> tuple[Array, Array, Array]:
    """Return the sum of the weights, and the mean and covariance of the rows under them.

    Where proposals share their rows, a batch of them is one product with a table of squares.
    """
    padded = jnp.vstack([jnp.ones_like(weights, shape=(1, rows.shape[1])), rows])
    if fixed_rows:
        first, second = np.triu_indices(len(padded))
        position = np.empty((len(padded), len(padded)), np.int32)
        position[first, second] = position[second, first] = np.arange(len(first))
        sums = dot(weights, (padded[first] * padded[second]).T)[position]
    else:
        sums = dot(padded * weights, padded.T)
    mean = sums[0, 1:] / sums[0, 0]
    return sums[0, 0], mean, sums[1:, 1:] / sums[0, 0] - jnp.outer(mean, mean)


class Evaluation(NamedTuple):
    """A convex objective at one point."""

    value: Array
    step: Any  # the Newton step, shaped as the point is
    reach: Array  # the largest change that the step makes to a log weight
    hopeless: Array  # the point proves that there is no minimum
    extra: Any


class Solution(NamedTuple):
    point: Any
    at: Evaluation
    solved: Array
    gave_up: Array  # neither solved nor shown to have no solution


def minimise(evaluate: Callable[[Any], Evaluation], start: Any, max_steps: int) -> Solution:
    """Take Newton steps inside a trust region, and stop one small step short of the minimum.

    The value may be an array, of objectives that are minimised side by side.
    """

    def searching(at: Evaluation) -> Array:
        return ~(at.reach < _CONVERGED) & ~at.hopeless

    def unfinished(carry: tuple) -> Array:
        count, _, at, _ = carry
        return (count < max_steps) & searching(at).any()

    def advance(carry: tuple) -> tuple:
        count, point, at, radius = carry
        first, taken = count == 0, jnp.minimum(radius, at.reach)
        trial = jax.tree.map(lambda x, dx: x + dx * (taken / at.reach), point, at.step)
        there = evaluate(trial)
        # A short step always descends, and rounding must not be allowed to say otherwise.
        better = (first | (there.value <= at.value) | (taken < 0.3)) & searching(at)
        point, at = choose(better, (trial, there), (point, at))
        return count + 1, point, at, jnp.where(better, jnp.maximum(radius, 3 * taken), taken / 3)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(evaluate, start))
    blank = blank._replace(reach=blank.reach + 1)
    _, point, at, _ = lax.while_loop(unfinished, advance, (0, start, blank, blank.value + 6))
    solved = at.reach < _CONVERGED
    return Solution(point, at, solved, ~solved & ~at.hopeless)


def choose(condition: Array, chosen: Any, other: Any) -> Any:
    """Pick between two trees, by a flag that spans their leading axes."""

    def pick(first: Array, second: Array) -> Array:
        flag = condition.reshape(condition.shape + (1,) * (first.ndim - condition.ndim))
        return jnp.where(flag, first, second)

    return jax.tree.map(pick, chosen, other)
