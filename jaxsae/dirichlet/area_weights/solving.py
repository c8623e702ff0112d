"""Meeting the targets exactly where that can be done, and otherwise as nearly as can be.

This is the method of multipliers. Each round has a ridge about the last round's multipliers, so it
has a solution even if the targets conflict. The misses then fall to 0, or to their least squares.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Flags, Floats, Indices
from .dual import Dual, Solution
from .problem import CalibrationProblem
from .searches import Found, Round, alone, together

_MET = 1e-9  # in sds
_STALLED = 1e-4  # a round that moves no mean by more than this share of the miss is the last
_MOST_ROUNDS = 40
_MOST_SIZE_ROUNDS = 5
_MOVE_IN_A_ROUND = 10  # the ridge lets a multiplier move about so far
_MOST_RIDGE = 0.01
_PRECISION = 0.01  # of a round's solution, as a share of its ridge
_AT_ONCE = 32  # areas; their products are then efficient
_WEIGHTS_AT_ONCE = 500_000  # or as many as have this many weights, which spares Python's time


def _national_excess(problem: CalibrationProblem) -> Floats:
    """Rows that add up keep the sample's means, so all areas share out any excess over those."""
    is_fixed = np.all((problem.low == problem.high) & (problem.sd == 0), axis=0)
    is_fixed[[0, *(cut.target for cut in problem.cuts)]] = False
    return problem.sizes @ np.where(is_fixed, problem.low, 0) / problem.sizes.sum()


class _Batch:
    """Some areas' progress. An inequality is ``held`` at its lower limit (1) or its upper (-1)."""

    def __init__(self, dual: Dual, areas: Indices) -> None:
        problem = dual.problem
        self.dual = dual
        self.areas = areas
        self.low, self.high = problem.low[areas], problem.high[areas]
        if dual.adds_up:
            excess = _national_excess(problem)
            self.low, self.high = self.low - excess, self.high - excess
        self.variance = problem.sd[areas] ** 2
        self.multipliers, self.means, self.held = np.zeros((3, *self.low.shape))
        self.miss = np.ones(len(areas))

    def round(self, which: Flags) -> Round:
        free = (self.low == self.high) | (self.held != 0)
        free[:, 0] = not self.dual.scales_itself
        targets = np.where(free, np.where(self.held < 0, self.high, self.low), 0)
        strength = np.clip(self.miss / _MOVE_IN_A_ROUND, _MET, _MOST_RIDGE)
        ridge = strength[:, None] * (np.arange(free.shape[1]) > 0)  # the size is never given up
        tolerance = np.maximum(_PRECISION * strength, _MET / 10) ** 2
        parts = self.areas, self.multipliers, free, targets, self.variance, ridge, tolerance
        return Round._make(part[which] for part in parts)

    def of_the_size(self, which: Flags) -> Round:
        """A last round for areas that stalled, whose sizes should still be exact."""
        usual = self.round(which)
        only_size = usual.free & (np.arange(usual.free.shape[1]) == 0)
        return usual._replace(free=only_size, tolerance=np.full(len(usual.areas), (_MET / 10) ** 2))

    @property
    def misses_its_size(self) -> Flags:
        return np.abs(self.means[:, 0] - 1) > _MET

    def update(self, which: Flags, found: Found) -> tuple[Flags, Flags]:
        """Return the areas that need another round, and those in which it holds other limits."""
        before = self.means.copy()
        self.multipliers[which] = found.multipliers
        self.means[which] = self.dual.problem.pooled(found.means)

        # A limit that pulls the wrong way is let go, and one that is crossed is taken up.
        is_let_go = self.held * self.multipliers < 0
        crossed = 1.0 * (self.means < self.low - _MET) - (self.means > self.high + _MET)
        held = np.where(self.held == 0, crossed * (self.low < self.high), self.held * ~is_let_go)
        has_changed = (held != self.held).any(axis=1)
        self.held = held
        self.multipliers[is_let_go] = 0

        aimed = self.means + self.variance * self.multipliers
        low = np.where(held < 0, self.high, self.low)
        high = np.where(held > 0, self.low, self.high)
        self.miss = np.abs(aimed - np.clip(aimed, low, high)).max(axis=1)
        is_stalled = np.abs(self.means - before).max(axis=1) < _STALLED * self.miss
        is_stalled[which] &= found.is_solved
        return which & (has_changed | ~((self.miss < _MET) | is_stalled)), has_changed


def _fresh_inverses(dual: Dual, this: Round) -> Floats:
    return np.linalg.inv(this.stiffened(dual.hessians(this.start, this.areas)))


def _solve_alone(batch: _Batch, first_hessian: Floats) -> None:
    going = np.ones(len(batch.areas), bool)
    inverses = np.linalg.inv(batch.round(going).stiffened(first_hessian))
    for _ in range(_MOST_ROUNDS):
        found, inverses[going] = alone(batch.dual, batch.round(going), inverses[going])
        is_stale = np.zeros(len(going), bool)
        is_stale[going] = ~found.is_solved
        going, has_changed = batch.update(going, found)
        if not going.any():
            break
        if (is_stale := going & (is_stale | has_changed)).any():
            inverses[is_stale] = _fresh_inverses(batch.dual, batch.round(is_stale))
    if (off := batch.misses_its_size).any():
        last = batch.of_the_size(off)
        batch.multipliers[off] = alone(batch.dual, last, _fresh_inverses(batch.dual, last))[
            0
        ].multipliers


def _solve_together(batch: _Batch, first_hessian: Floats, advance: Callable[[float], None]) -> None:
    everyone = np.ones(len(batch.areas), bool)
    hessians = first_hessian
    for number in range(_MOST_ROUNDS):
        found = together(batch.dual, batch.round(everyone), hessians)
        advance(len(everyone) / 2 ** (number + 1))  # their number is not known in advance
        if not batch.update(everyone, found)[0].any():
            break
        if not found.is_solved.all():
            hessians = batch.dual.hessians(batch.multipliers, batch.areas)
    for _ in range(_MOST_SIZE_ROUNDS):
        if batch.misses_its_size.any():
            hessians = batch.dual.hessians(batch.multipliers, batch.areas)
            batch.multipliers, batch.means, _ = together(
                batch.dual, batch.of_the_size(everyone), hessians
            )


def area_batches(areas: int, rows: int) -> list[Indices]:
    length = max(_AT_ONCE, _WEIGHTS_AT_ONCE // rows)
    return np.array_split(np.arange(areas), -(-areas // length))


def solve(dual: Dual, advance: Callable[[float], None]) -> tuple[Solution, Floats]:
    """Return the solution, and the (area, target) means that it reaches."""
    problem = dual.problem
    first_hessian = dual.first_hessian()
    if dual.adds_up or problem.groups:
        batches = [_Batch(dual, np.arange(len(problem.sizes)))]
        _solve_together(batches[0], first_hessian, advance)
    else:
        parts = area_batches(len(problem.sizes), len(problem.share))
        batches = [_Batch(dual, areas) for areas in parts]
        for batch in batches:
            _solve_alone(batch, first_hessian)
            advance(len(batch.areas))
    multipliers = np.concatenate([batch.multipliers for batch in batches])
    areas = np.arange(len(multipliers))
    return dual.solution(multipliers, areas), problem.pooled(dual.evaluate(multipliers, areas)[1])
