"""The convex function of each area's multipliers, whose gradient is its weighted means.

A row's score in an area is the multipliers times its columns. The rows are gone through in pieces
that fit a cache, so the table of weights is never held.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ...arrays import Floats, Indices
from ...sampling.devices import batches, core_count, in_threads
from .problem import CalibrationProblem
from .ratios import Bounded, RowRatios

Part = TypeVar("Part")

_PIECE = 100_000  # weights and values of x at once
_LEAST_PIECE = 256  # rows, which keeps the products efficient however many areas there are
_WORTH_THREADS = 8  # pieces
_NEVER = -1e30  # the score of a row that is shut out


class Solution(NamedTuple):
    """With these, a ratio is a function of its own score alone."""

    multipliers: Floats  # (area, target)
    row_shifts: Floats


@dataclass(frozen=True)
class Dual:
    problem: CalibrationProblem
    distance: Bounded | RowRatios
    adds_up: bool

    @property
    def scales_itself(self) -> bool:
        """Plain raking is divided by its sum, which meets the size and can never overflow."""
        return isinstance(self.distance, RowRatios) and not self.adds_up

    def _by_piece(self, work: Callable[[slice], Part], areas: int) -> list[Part]:
        targets, rows = self.problem.x.shape
        length = max(_PIECE // (areas + targets), _LEAST_PIECE)
        pieces = [slice(start, start + length) for start in range(0, rows, length)]
        workers = core_count() if len(pieces) >= _WORTH_THREADS else 1
        shares = batches(pieces, -(-len(pieces) // workers))
        found = in_threads(lambda share: list(map(work, share)), shares, workers)
        return [part for parts in found for part in parts]

    def _scores(self, multipliers: Floats, areas: Indices, rows: slice) -> Floats:
        problem = self.problem
        scores = multipliers @ problem.x[:, rows]
        for cut in problem.cuts:
            scores += multipliers[:, cut.target, None] * cut.columns(areas, rows)
        if len(problem.edges.is_off) and isinstance(self.distance, RowRatios):
            np.putmask(scores, problem.edges.shut_out(areas, rows), _NEVER)
        return scores

    def _sums(self, weights: Floats, areas: Indices, rows: slice) -> Floats:
        sums = weights @ self.problem.x[:, rows].T
        for cut in self.problem.cuts:
            sums[:, cut.target] = np.einsum("ar,ar->a", weights, cut.columns(areas, rows))
        return sums

    def _row_shifts(self, scores: Floats) -> Floats:
        if not self.adds_up:
            return np.zeros(scores.shape[1])
        return self.distance.row_shifts(scores, self.problem.sizes / self.problem.sizes.sum())

    def _scaled(self, multipliers: Floats, areas: Indices) -> tuple[Floats, Floats]:
        def work(rows: slice) -> tuple[Floats, Floats]:
            scores = self._scores(multipliers, areas, rows)
            top = scores.max(axis=1)
            scores -= top[:, None]
            weights = np.exp(scores, out=scores)
            weights *= self.problem.share[rows]
            return top, self._sums(weights, areas, rows)

        tops, sums = map(np.array, zip(*self._by_piece(work, len(areas)), strict=True))
        top = tops.max(axis=0)
        sums = np.einsum("pa,pat->at", np.exp(tops - top), sums)
        return top + np.log(sums[:, 0]), sums / sums[:, :1]

    def evaluate(self, multipliers: Floats, areas: Indices) -> tuple[Floats, Floats]:
        """Return each area's potential, and its means. If rows add up, these must be all areas."""
        if self.scales_itself:
            return self._scaled(multipliers, areas)

        def work(rows: slice) -> tuple[Floats, Floats]:
            scores = self._scores(multipliers, areas, rows)
            shifts = self._row_shifts(scores)
            scores += shifts
            share = self.problem.share[rows]
            potential = self.distance.potentials(scores) @ share - shifts @ share
            return potential, self._sums(self.distance.ratios(scores) * share, areas, rows)

        potentials, sums = zip(*self._by_piece(work, len(areas)), strict=True)
        return np.sum(potentials, axis=0), np.sum(sums, axis=0)

    def solution(self, multipliers: Floats, areas: Indices) -> Solution:
        multipliers = multipliers.copy()
        shifts = np.zeros(len(self.problem.share))
        if self.scales_itself:
            multipliers[:, 0] -= self._scaled(multipliers, areas)[0]
        elif self.adds_up:

            def work(rows: slice) -> Floats:
                return self._row_shifts(self._scores(multipliers, areas, rows))

            shifts = np.concatenate(self._by_piece(work, len(areas)))
        return Solution(multipliers, shifts)

    def ratios(self, solution: Solution, areas: Indices, rows: slice = slice(None)) -> Floats:
        """``solution`` holds the multipliers of just these areas."""
        scores = self._scores(solution.multipliers, areas, rows)
        scores += solution.row_shifts[rows]
        return self.distance.ratios(scores)

    def _products(self, weights: Floats, area: Indices) -> Floats:
        def work(rows: slice) -> Floats:
            columns = self.problem.x[:, rows] * (roots := np.sqrt(weights[rows]))
            for cut in self.problem.cuts:
                columns[cut.target] = cut.columns(area, rows)[0] * roots
            return columns @ columns.T

        products = np.sum(self._by_piece(work, 1), axis=0)
        return products - self.scales_itself * np.outer(products[0], products[0])

    def hessians(self, multipliers: Floats, areas: Indices) -> Floats:
        """Each costs as much as some forty steps. If rows add up, they leave that out."""
        solution = self.solution(multipliers, areas)
        found = []
        for own, area in zip(solution.multipliers[:, None], areas[:, None], strict=True):
            ratios = self.ratios(solution._replace(multipliers=own), area)[0]
            slopes = np.maximum(self.distance.slopes(ratios), 0)
            found.append(self._products(self.problem.share * slopes, area))
        return np.array(found)

    def first_hessian(self) -> Floats:
        """That of the starting weights, which serves as a guess for every area."""
        hessian = self._products(self.problem.share, np.zeros(1, np.intp))
        for cut in self.problem.cuts:
            hessian[cut.target] = hessian[:, cut.target] = np.arange(len(hessian)) == cut.target
        return hessian
