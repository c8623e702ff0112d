"""One round of the search for multipliers: for areas that stand alone, or for all together."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...arrays import Flags, Floats, Indices
from ...sampling.quasi_newton import minimise
from .dual import Dual

_MOST_STEPS = 100
_MOST_JOINT_STEPS = 30  # then fresh Hessians are worth their cost
_MEMORY = 12  # steps that the joint search recalls
_LONGEST_STEP = 10.0  # for a multiplier
_MOST_CUTS = 30
_ROUNDING = 1e-13
_JITTER = 1e-10


class Round(NamedTuple):
    """Minimise potential - targets·m + variance·m²/2 + ridge·(m - start)²/2, in the ``free`` m.

    Arrays are (area, target).
    """

    areas: Indices
    start: Floats
    free: Flags
    targets: Floats
    variance: Floats
    ridge: Floats
    tolerance: Floats  # (area,): on what one more step could gain

    def objective(self, at: Floats, potential: Floats, means: Floats) -> tuple[Floats, Floats]:
        moved = at - self.start
        linear = self.variance * self.start - self.targets
        stiffness = self.variance + self.ridge
        value = potential + np.sum(self.free * moved * (linear + stiffness * moved / 2), axis=1)
        return value, self.free * (means + linear + stiffness * moved)

    def stiffened(self, hessians: Floats) -> Floats:
        """Add the ridges, and cut off the multipliers that are not free."""
        diagonal = np.where(self.free, self.variance + self.ridge + _JITTER, 1)
        identity = np.eye(self.free.shape[1])
        return hessians * self.free[:, None] * self.free[:, :, None] + diagonal[:, None] * identity


class Found(NamedTuple):
    multipliers: Floats
    means: Floats
    is_solved: Flags  # (area,)


def alone(dual: Dual, this: Round, inverses: Floats) -> tuple[Found, Floats]:
    """Take quasi-Newton steps side by side, and return their inverse Hessians too."""
    last = np.full(this.start.shape, np.nan)
    potential = np.zeros(len(last))
    means = np.zeros(last.shape)

    def objective(at: Floats) -> tuple[Floats, Floats]:
        if (moved := (at != last).any(axis=1)).any():  # an area that is solved costs no more
            potential[moved], means[moved] = dual.evaluate(at[moved], this.areas[moved])
            last[:] = at
        return this.objective(at, potential, means)

    rounding = _ROUNDING * (1 + np.abs(this.start).sum(axis=1))
    search = minimise(objective, this.start, inverses, this.tolerance, rounding, _MOST_STEPS)
    objective(search.point)
    return Found(search.point, means, search.solved), search.inverse


def _spreading(dual: Dual, free: Flags) -> sparse.csr_array:
    """The matrix that gives every area its multipliers, of which a group's are one variable."""
    variable = np.arange(free.size).reshape(free.shape)
    for target, group in dual.problem.groups.items():
        variable[:, target] = variable[np.unique(group, return_index=True)[1][group], target]
    distinct, column = np.unique(variable[free], return_inverse=True)
    entries = np.ones(len(column)), (np.flatnonzero(free), column)
    return sparse.csr_array(entries, shape=(free.size, len(distinct)))


def _direction(
    gradient: Floats, history: deque[tuple[Floats, Floats]], solve: Callable[[Floats], Floats]
) -> Floats:
    """Limited-memory BFGS (Nocedal, 1980), from the first guess at the Hessian in ``solve``."""
    direction = -gradient
    parts = []
    for step, change in reversed(history):
        parts.append(step @ direction / (step @ change))
        direction = direction - parts[-1] * change
    direction = solve(direction)
    for (step, change), part in zip(history, reversed(parts), strict=True):
        direction = direction + step * (part - change @ direction / (step @ change))
    return direction


def together(dual: Dual, this: Round, hessians: Floats) -> Found:
    """Minimise the sum over all areas, each by its share of the population."""
    shares = dual.problem.sizes / dual.problem.sizes.sum()
    spreading = _spreading(dual, this.free)
    blocks = sparse.block_diag(list(shares[:, None, None] * this.stiffened(hessians)), "csr")
    solve = splu(sparse.csc_array(spreading.T @ blocks @ spreading), diag_pivot_thresh=0).solve

    def evaluate(at: Floats) -> tuple[float, Floats, Floats]:
        potential, means = dual.evaluate(at, this.areas)
        values, gradients = this.objective(at, potential, means)
        return shares @ values, spreading.T @ (shares[:, None] * gradients).ravel(), means

    at = this.start
    value, gradient, means = evaluate(at)
    history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
    rounding = _ROUNDING * (1 + shares @ np.abs(at).sum(axis=1))
    for _ in range(_MOST_JOINT_STEPS):
        step = _direction(gradient, history, solve)
        if -step @ gradient < np.min(shares * this.tolerance):
            return Found(at, means, np.ones(len(at), bool))
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        for _ in range(_MOST_CUTS):
            trial = at + (spreading @ step).reshape(at.shape)
            trial_value, trial_gradient, trial_means = evaluate(trial)
            if trial_value <= value + rounding:
                break
            step /= 3
        else:
            break
        if step @ (change := trial_gradient - gradient) > 0:
            history.append((step, change))
        at, value, gradient, means = trial, trial_value, trial_gradient, trial_means
    return Found(at, means, np.zeros(len(at), bool))
