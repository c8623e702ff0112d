"""Linear programs, for the constraint sets that Newton's method cannot show to have room."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from ...errors import InputError
from .rows import ROUNDING, Flags, Floats, Indices

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_PROVEN_ZERO = 1e-7  # a certificate this large is not the solver's rounding


class System(NamedTuple):
    """Weights that are not negative, with ``sums @ w == 1`` and ``low <= rows @ w <= high``."""

    sums: sparse.csr_array
    rows: sparse.csr_array
    low: Floats
    high: Floats


def _solve(cost: Floats, **program: object) -> "OptimizeResult":
    from scipy.optimize import linprog  # slow to import, and seldom needed

    for options in (_TIGHT, _TIGHT | {"presolve": False}, {}):
        result = linprog(cost, options=options, **program)
        if result.success:
            return result
    raise InputError(
        "The constraints are too close to contradicting each other to be analysed "
        f"({result.message}). Remove any that nearly repeat another."
    )


def nearest(system: System, movable: Flags) -> tuple[System, Flags]:
    """Move limits as little as makes the system feasible. Also flag the rows that conflict.

    The unknowns are the weights, each row's move, and the largest move. The distance is the sum
    of the moves plus the largest of them.
    """
    sums, rows, low, high = system
    count, size = rows.shape
    upper = np.flatnonzero(np.isfinite(high))
    lower = np.flatnonzero(np.isfinite(low))
    slack = sparse.eye_array(count, format="csr")
    limits = sparse.block_array(
        [
            [rows[upper], -slack[upper], None],
            [-rows[lower], -slack[lower], None],
            [None, slack, sparse.csr_array(-np.ones((count, 1)))],
        ]
    )
    most = np.concatenate([np.full(size, np.inf), np.where(movable, np.inf, 0), [np.inf]])
    result = _solve(
        np.concatenate([np.zeros(size), np.ones(count + 1)]),
        A_ub=limits,
        b_ub=np.concatenate([high[upper], -low[lower], np.zeros(count)]),
        A_eq=sparse.hstack([sums, sparse.csr_array((sums.shape[0], count + 1))]),
        b_eq=np.ones(sums.shape[0]),
        bounds=np.column_stack([np.zeros(len(most)), most]),
    )
    weights = np.maximum(result.x[:size], 0)
    values = rows @ (weights / (sums.T @ (sums @ weights)))
    sides = np.concatenate([upper, lower])
    involved = np.zeros(count, bool)
    involved[sides[np.abs(result.ineqlin.marginals[: len(sides)]) > ROUNDING]] = True
    moved = system._replace(
        low=np.where(low == high, values, np.minimum(low, values)),
        high=np.where(low == high, values, np.maximum(high, values)),
    )
    return moved, involved


def _standard_form(system: System) -> tuple[sparse.csr_array, Floats, Indices]:
    """Return A and b of ``A x = b, x >= 0``, and the row that each slack variable belongs to."""
    sums, rows, low, high = system
    equal = np.flatnonzero(low == high)
    upper = np.flatnonzero(np.isfinite(high) & (low < high))
    lower = np.flatnonzero(np.isfinite(low) & (low < high))
    sides = np.concatenate([upper, lower])
    signs = sparse.diags_array(np.repeat([1.0, -1.0], [len(upper), len(lower)]))
    matrix = sparse.block_array([[sums, None], [rows[equal], None], [rows[sides], signs]])
    right = np.concatenate([np.ones(sums.shape[0]), low[equal], high[upper], low[lower]])
    return matrix.tocsr(), right, sides


def forced_zeros(system: System) -> tuple[Flags, System] | None:
    """Find weights that must be 0 and inequalities that must be tight, or None if there are none.

    Returns which weights may be positive, and the system on those alone. Call again for more.
    """
    matrix, right, sides = _standard_form(system)
    # If A'y >= 0 while b'y = 0, then x is 0 wherever A'y is positive.
    result = _solve(
        -matrix.sum(axis=1) / matrix.shape[1],
        A_ub=sparse.vstack([-matrix.T, sparse.csr_array(right[None])]),
        b_ub=np.zeros(matrix.shape[1] + 1),
        bounds=(-1, 1),
    )
    zero = matrix.T @ result.x > _PROVEN_ZERO
    if not zero.any():
        return None
    size = system.rows.shape[1]
    live = ~zero[:size]
    tight = zero[size:]
    low = system.low.copy()
    high = system.high.copy()
    low[sides[tight]] = high[sides[tight]] = right[len(right) - len(sides) :][tight]
    return live, System(system.sums[:, live], system.rows[:, live], low, high)


def interior_point(system: System) -> Floats:
    """Return the feasible weights whose smallest entry or slack is largest."""
    matrix, right, _ = _standard_form(system)
    cost = np.concatenate([np.zeros(matrix.shape[1]), [-1.0]])
    margin = sparse.csr_array(matrix.sum(axis=1)[:, None])
    point = _solve(cost, A_eq=sparse.hstack([matrix, margin]), b_eq=right).x
    return np.maximum(point[: system.rows.shape[1]] + point[-1], 1e-300)
