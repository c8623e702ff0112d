"""The one solve that rakes: weights g become g exp(t·z), with t such that z meets its targets.

Many draws are raked side by side, one in each *lane*. Small arrays end with axes of area and
lane, so that each step of the algebra is one long vector operation.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")
Tensor = Array | np.ndarray  # built on the host, and read on the device

MOST_STEPS = 60  # generous, since giving up on a solvable draw would truncate the law
_FIRST_RADIUS = 2.0  # the longest first step; rows have variance 1
_SAFE_REACH = 0.3  # a step that changes no log weight by more than this always descends
_RIDGE = 0.01  # keeps the step downhill when one site holds all the weight
_MOST_UNROLLED = 3  # beyond so many pivots, a loop compiles faster


def dot(subscripts: str, *arrays: Tensor) -> Array:
    """``einsum`` in full precision; a GPU would otherwise round float32 to ten bits."""
    return jnp.einsum(subscripts, *arrays, precision=lax.Precision.HIGHEST)


def inner(left: Tensor, right: Tensor) -> Array:
    """Sum the products over the leading axis, in a form that fuses with what follows."""
    shape = jnp.broadcast_shapes(left.shape[1:], right.shape[1:])
    return sum((a * b for a, b in zip(left, right, strict=True)), jnp.zeros(shape, left.dtype))


def choose(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, other)


def sweep(table: Array, count: int) -> tuple[Array, Array]:
    """Eliminate the first ``count`` columns of (row, column, ...) tables, by Gauss-Jordan.

    [[A, B], [C, D]] becomes [[I, A⁻¹B], [0, D - CA⁻¹B]]. Also returns log det A.
    """
    eps = jnp.finfo(table.dtype).eps
    number = jnp.arange(len(table)).reshape(-1, *[1] * (table.ndim - 1))

    def eliminate(index: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, log_det = carry
        rounding = 4 * eps * table[index, index] + eps**2
        pivot = jnp.maximum(swept[index, index], rounding)
        row = swept[index] / pivot
        others = swept - swept[:, index, None] * row
        return jnp.where(number == index, row, others), log_det + jnp.log(pivot)

    carry = table, jnp.zeros(table.shape[2:], table.dtype)
    if count > _MOST_UNROLLED:
        return lax.fori_loop(0, count, eliminate, carry)
    for index in range(count):
        carry = eliminate(index, carry)
    return carry


def solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve (row, row, ...) positive definite systems, and return their log determinants too."""
    swept, log_det = sweep(jnp.concatenate([matrix, right[:, None]], axis=1), len(matrix))
    return swept[:, -1], log_det


def with_idle(matrix: Array, idle: Tensor, ridge: Array | float = 0.0) -> Array:
    """Give idle rows of a square matrix the rows and columns of the identity."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype).reshape(
        *matrix.shape[:2], *[1] * (matrix.ndim - 2)
    )
    return jnp.where(idle[:, None] | idle, identity, matrix + ridge * identity)


class Moments(NamedTuple):
    log_total: Array  # (area, lane)
    mean: Array  # (row, area, lane)
    covariance: Array  # (row, row, area, lane)

    @classmethod
    def of(cls, sums: Array, log_scale: Array | float = 0.0) -> "Moments":
        """From the sums of w (1, z)(1, z)', where w is the weight over exp(``log_scale``).

        Their last rows may be left out, and the covariance then lacks them too.
        """
        total = sums[0, 0]
        mean = sums[0, 1:] / total
        covariance = sums[1:, 1:] / total - mean[: len(sums) - 1, None] * mean
        return cls(log_scale + jnp.log(total), mean, covariance)


class SharedGoal(NamedTuple):
    """Σ over areas of loading @ (the means of the shared rows) must equal ``targets``."""

    loading: Tensor  # (constraint, shared row, area, 1)
    targets: Tensor  # (constraint, 1, lane)
    idle: Tensor
    mass: Tensor  # (area, lane): a shift s tilts an area's shared rows by s @ loading / mass


class Goal(NamedTuple):
    """Own rows come first, and must average ``targets`` unless they are idle."""

    targets: Tensor  # (own row, area, lane)
    idle: Tensor
    span: Tensor  # (area, 1): no site's rows are longer than this, as a vector
    shared: SharedGoal | None = None


class Step(NamedTuple):
    tilt: Array  # (row, area, lane)
    shift: Array  # (constraint, 1, lane)
    log_det: Array  # of the own rows' covariance
    regression: Array  # (own row, other row, area, lane)
    schur: Array  # (constraint, constraint, 1, lane)


def over_areas(parts: Array) -> Array:
    return parts.sum(axis=-2, keepdims=True)


def newton_step(at: Moments, goal: Goal, ridge: float = 0.0) -> Step:
    """Return the change of tilt that would meet the goal if the means were linear in it.

    With shared constraints the system is block-arrow: each area eliminates its own rows, and the
    Schur complement Σ B (C_uu - C_uz C_zz⁻¹ C_zu) B' / mass gives the shift.
    """
    own = len(goal.targets)
    others = jnp.zeros_like(at.mean[own:])
    idle = jnp.concatenate([jnp.broadcast_to(goal.idle, goal.targets.shape), others > 0])
    gap = jnp.where(goal.idle, 0, goal.targets - at.mean[:own])
    covariance = with_idle(at.covariance, idle, ridge * inner(gap, gap))
    right = jnp.concatenate([gap, others])
    swept, log_det = sweep(jnp.concatenate([covariance, right[:, None]], axis=1), own)
    own_step = swept[:own, -1]
    regression = swept[:own, own:-1]
    if goal.shared is None:
        nothing = jnp.zeros((0, *log_det.shape), gap.dtype)
        return Step(jnp.concatenate([own_step, others]), nothing, log_det, regression, nothing)

    loading, targets, shared_idle, mass = goal.shared
    by_row = loading.swapaxes(0, 1)
    after_own_step = at.mean[own:] - swept[own:, -1]
    shared_gap = targets - over_areas(inner(by_row, after_own_step[:, None]))
    spread = inner(swept[own:, own:-1, None] / mass, by_row[:, None])
    schur = with_idle(over_areas(inner(by_row[:, :, None], spread[:, None])), shared_idle)
    shift, _ = solve(schur, jnp.where(shared_idle, 0, shared_gap))
    shared_step = jnp.sum(loading * shift[:, None], axis=0) / mass
    own_step -= inner(regression.swapaxes(0, 1), shared_step[:, None])
    return Step(jnp.concatenate([own_step, shared_step]), shift, log_det, regression, schur)


def step_length(step: Step, goal: Goal) -> tuple[Array, Array]:
    """Return a step's length, and a bound on how much it changes any log weight."""
    length = jnp.sqrt(inner(step.tilt, step.tilt))
    reach = length * goal.span
    if goal.shared is None:
        return length, reach
    return length.max(axis=0, keepdims=True), reach.max(axis=0, keepdims=True)


class Raked(NamedTuple):
    tilt: Array
    shift: Array
    log_total: Array  # close to the log of the raked weights' sum, and never above it
    solved: Array
    gave_up: Array  # neither solved nor shown to have no solution


class _Search(NamedTuple):
    tilt: Array
    shift: Array
    log_total: Array
    value: Array  # of the objective
    tilt_step: Array
    shift_step: Array
    slope: Array  # of the log total along the step
    length: Array
    reach: Array


def rake(
    moments_at: Callable[[Array, Array], Moments],
    goal: Goal,
    start: tuple[Array, Array],
    least_log_weight: Array,
    close_enough: float,
) -> Raked:
    """Minimise the convex log Σ g exp(t·(z - targets)), by Newton's method in a trust region.

    Tied areas minimise the sum of that, each times its mass, less shift·targets.

    Args:
        moments_at: Takes a tilt and a guess at the log total, which keeps ``exp`` in range.
        start: The first tilt, and the guess for it.
        least_log_weight: The smallest log g. If there is a solution, some site has
            t·(z - targets) >= 0, so an objective below this proves that there is none.
        close_enough: The search ends with a step that changes no log weight by more than this.
    """

    def objective(by_area: Array) -> Array:
        return by_area if goal.shared is None else over_areas(by_area * goal.shared.mass)

    def evaluate(tilt: Array, shift: Array, guess: Array) -> _Search:
        at = moments_at(tilt, guess)
        step = newton_step(at, goal, _RIDGE)
        value = objective(at.log_total - inner(tilt[: len(goal.targets)], goal.targets))
        if goal.shared is not None:
            value -= inner(shift, goal.shared.targets)
        slope = inner(step.tilt, at.mean)
        return _Search(
            tilt, shift, at.log_total, value, step.tilt, step.shift, slope, *step_length(step, goal)
        )

    floor = objective(least_log_weight) - 1  # the margin is for rounding

    def searching(at: _Search) -> Array:
        return (at.reach >= close_enough) & (at.value >= floor)

    def unfinished(carry: tuple[Array, _Search, Array]) -> Array:
        count, at, _ = carry
        return (count < MOST_STEPS) & searching(at).any()

    def advance(carry: tuple[Array, _Search, Array]) -> tuple[Array, _Search, Array]:
        count, at, radius = carry
        share = jnp.minimum(radius / at.length, 1)
        trial = evaluate(
            at.tilt + share * at.tilt_step,
            at.shift + share * at.shift_step,
            at.log_total + share * at.slope,
        )
        descends = (trial.value <= at.value) | (share * at.reach < _SAFE_REACH)
        better = descends & searching(at) & jnp.isfinite(trial.reach)
        taken = share * at.length
        radius = jnp.where(better, jnp.maximum(radius, 3 * taken), taken / 3)
        return count + 1, choose(better | (count == 0), trial, at), radius

    # The loop's first turn takes a step of nothing, so that ``evaluate`` is compiled only once.
    tilt, guess = start
    constraints = 0 if goal.shared is None else len(goal.shared.targets)
    shift = jnp.zeros((constraints, *floor.shape), tilt.dtype)
    far = jnp.full_like(floor, jnp.finfo(tilt.dtype).max)
    length = jnp.full_like(floor, _FIRST_RADIUS / 3)
    first = _Search(tilt, shift, guess, far, 0 * tilt, shift, 0 * guess, length, far)
    _, at, _ = lax.while_loop(unfinished, advance, (jnp.int32(0), first, length))
    solved = at.reach < close_enough
    last = jnp.where(solved, 1, 0).astype(tilt.dtype)
    return Raked(
        tilt=at.tilt + last * at.tilt_step,
        shift=at.shift + last * at.shift_step,
        log_total=at.log_total + last * at.slope,
        solved=solved,
        gave_up=~solved & ~(at.value < floor),
    )
