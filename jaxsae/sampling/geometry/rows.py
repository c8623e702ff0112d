"""Sorting constraint rows by their mean and covariance: which to keep, and how to meet each."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

Floats = NDArray[Any]

# Rows are in units of their own sd. Closer than this, two numbers are the same.
ROUNDING = 1e-9
# An inequality that holds less often than this gets a drawn target in place of rejection.
DRAW_BELOW = 0.7


def moments(weights: Floats, rows: Floats) -> tuple[Floats, Floats]:
    mean = rows @ weights
    centred = rows - mean[:, None]
    return mean, (centred * weights) @ centred.T


def violation(values: Floats, low: Floats, high: Floats) -> Floats:
    return np.maximum(np.maximum(low - values, values - high), 0)


def widening(low: Floats, high: Floats, new_low: Floats, new_high: Floats) -> Floats:
    """How far the new limits reach beyond the old."""
    with np.errstate(invalid="ignore"):  # a limit that is absent stays so
        return np.fmax(np.fmax(low - new_low, new_high - high), 0)


class Normal:
    """A normal approximation to the rows' values, conditioned on one row at a time."""

    def __init__(self, mean: Floats, covariance: Floats, scale: Floats | None = None) -> None:
        self.mean, self.covariance = mean.copy(), covariance.copy()
        self._floor = 1e-11 * (np.diagonal(covariance) if scale is None else scale) + 1e-24

    def varies(self, row: int) -> bool:
        return bool(self.covariance[row, row] > self._floor[row])

    def pin(self, row: int, value: float) -> None:
        slope = self.covariance[row] / self.covariance[row, row]
        self.mean += slope * (value - self.mean[row])
        self.covariance -= np.outer(slope, self.covariance[row])

    def chance(self, row: int, low: float, high: float) -> float:
        sd = np.sqrt(self.covariance[row, row])
        return float(ndtr((high - self.mean[row]) / sd) - ndtr((low - self.mean[row]) / sd))


class Sorted(NamedTuple):
    equal: list[int]
    drawn: list[int]
    checked: list[int]
    low: Floats  # tightened by any parallel rows
    high: Floats
    centre: Floats  # a likely value for each row
    gap: float  # the worst miss among rows that the others determine

    @property
    def tilted(self) -> list[int]:
        return self.equal + self.drawn


def sort_rows(normal: Normal, low: Floats, high: Floats, draw_below: float) -> Sorted:
    """Keep independent equalities, merge parallel inequalities, and find those that bind."""
    low, high = low.copy(), high.copy()
    equal, loose = [], np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist()
    gap = 0.0
    while True:
        loose = _merge_parallel(normal, low, high, loose)
        fixed = [row for row in loose if not normal.varies(row)]
        gap = max(gap, violation(normal.mean, low, high)[fixed].max(initial=0))
        loose = [row for row in loose if row not in fixed]
        narrow = [row for row in loose if high[row] - low[row] < ROUNDING]
        if not narrow:
            break
        row = narrow[0]
        gap = max(gap, low[row] - high[row])
        low[row] = high[row] = (low[row] + high[row]) / 2
        normal.pin(row, low[row])
        equal.append(row)
        loose.remove(row)

    drawn = []
    while chances := {r: normal.chance(r, low[r], high[r]) for r in loose if normal.varies(r)}:
        row = min(chances, key=lambda row: chances[row])
        if chances[row] >= draw_below:
            break
        normal.pin(row, np.clip(normal.mean[row], low[row], high[row]))
        drawn.append(row)
        loose.remove(row)
    centre = normal.mean
    centre[equal + drawn] = np.clip(centre, low, high)[equal + drawn]
    return Sorted(equal, drawn, loose, low, high, centre, gap)


def _merge_parallel(normal: Normal, low: Floats, high: Floats, rows: list[int]) -> list[int]:
    """Fold each inequality into an earlier one that it is a multiple of, in place."""
    kept: list[int] = []
    covariance, mean = normal.covariance, normal.mean
    for row in rows:
        for other in kept if low[row] < high[row] and normal.varies(row) else []:
            product = covariance[row, row] * covariance[other, other]
            parallel = covariance[row, other] ** 2 > (1 - 1e-12) * product
            if low[other] < high[other] and normal.varies(other) and parallel:
                slope = covariance[row, other] / covariance[row, row]
                ends = np.sort(mean[other] + slope * (np.array([low[row], high[row]]) - mean[row]))
                low[other], high[other] = max(low[other], ends[0]), min(high[other], ends[1])
                break
        else:
            kept.append(row)
    return kept


def residual_map(covariance: Floats, rows: list[int], given: list[int]) -> Floats:
    """Return the linear map from all rows to ``rows`` less their regression on ``given``."""
    matrix = np.eye(len(covariance))[rows]
    if given and rows:
        cross = covariance[given][:, rows]
        matrix[:, given] -= np.linalg.solve(covariance[given][:, given], cross).T
    return matrix


def standardise(covariance: Floats, rows: Sorted, centre: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a map that gives the kept rows unit variance about ``centre``, and their limits."""
    count, loose = len(rows.equal), rows.drawn + rows.checked
    equal = np.zeros((count, len(covariance)))
    factor = np.linalg.cholesky(covariance[rows.equal][:, rows.equal])
    equal[:, rows.equal] = np.linalg.inv(factor)
    if not loose:
        return equal, np.zeros(count), np.zeros(count)
    others = residual_map(covariance, loose, rows.equal)
    sd = np.sqrt(np.maximum(np.sum(others @ covariance * others, axis=1), 1e-24))
    low, high = (
        np.concatenate([np.zeros(count), (limit - centre)[loose] / sd])
        for limit in (rows.low, rows.high)
    )
    return np.vstack([equal, others / sd[:, None]]), low, high
