"""Sorting constraint rows by their mean and covariance: which to keep, and how to meet each."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...arrays import Flags as Flags
from ...arrays import Floats as Floats
from ...arrays import Indices as Indices

# Rows are in units of their own sd. Closer than this, two numbers are the same.
ROUNDING = 1e-9
# An inequality that holds less often than this gets a drawn target in place of rejection.
DRAW_BELOW = 0.7
_DETERMINED = 1e-11  # a row with this share of its variance left is fixed by the others
_TINY_VARIANCE = 1e-24


def moments(weights: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance of (row, site) values, under weights that sum to 1."""
    mean = rows @ weights
    centred = rows - mean[:, None]
    return mean, (centred * weights) @ centred.T


def violation(values: Floats, low: Floats, high: Floats) -> Floats:
    return np.maximum(np.maximum(low - values, values - high), 0)


def relaxation(low: Floats, high: Floats, new_low: Floats, new_high: Floats) -> Floats:
    """How far the new limits reach beyond the old."""
    with np.errstate(invalid="ignore"):  # a limit that is absent stays so
        return np.fmax(np.fmax(low - new_low, new_high - high), 0)


class Normal:
    """A normal approximation to the rows' values, conditioned on one row at a time."""

    def __init__(self, mean: Floats, covariance: Floats, scale: Floats | None = None) -> None:
        self.mean = mean.copy()
        self.covariance = covariance.copy()
        variances = np.diagonal(covariance) if scale is None else scale
        self._floor = _DETERMINED * variances + _TINY_VARIANCE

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


class Rows(NamedTuple):
    """The kept rows, ``matrix @ (features - centre)``, each with variance 1.

    Equalities come first, and average 0. Next are inequalities that bind, whose target is drawn.
    Both are *tilted*, which is to say met by raking. The rest are *checked*, and met by rejection.
    """

    matrix: Floats
    centre: Floats
    low: Floats
    high: Floats
    equalities: int
    tilted: int

    def of(self, features: Floats) -> Floats:
        return self.matrix @ (features - self.centre[:, None])


def sort_rows(normal: Normal, low: Floats, high: Floats, draw_below: float) -> Sorted:
    """Keep independent equalities, merge parallel inequalities, and find those that bind."""
    low = low.copy()
    high = high.copy()
    loose = np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist()
    equal = []
    gap = 0.0
    while loose:
        loose = _merge_parallel(normal, low, high, loose)
        if fixed := [row for row in loose if not normal.varies(row)]:
            gap = max(gap, violation(normal.mean, low, high)[fixed].max())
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
    covariance = normal.covariance

    def is_inequality(row: int) -> bool:
        return low[row] < high[row] and normal.varies(row)

    def are_parallel(row: int, other: int) -> bool:
        product = covariance[row, row] * covariance[other, other]
        return is_inequality(other) and covariance[row, other] ** 2 > (1 - 1e-12) * product

    kept: list[int] = []
    for row in rows:
        twins = [other for other in kept if are_parallel(row, other)] if is_inequality(row) else []
        if not twins:
            kept.append(row)
            continue
        twin = twins[0]
        slope = covariance[row, twin] / covariance[row, row]
        ends = normal.mean[twin] + slope * (np.array([low[row], high[row]]) - normal.mean[row])
        low[twin] = max(low[twin], ends.min())
        high[twin] = min(high[twin], ends.max())
    return kept


def residual_map(covariance: Floats, rows: list[int], given: list[int]) -> Floats:
    """Return the linear map from all rows to ``rows`` less their regression on ``given``."""
    matrix = np.eye(len(covariance))[rows]
    if given and rows:
        cross = covariance[given][:, rows]
        matrix[:, given] -= np.linalg.solve(covariance[given][:, given], cross).T
    return matrix


def standardise(covariance: Floats, rows: Sorted, centre: Floats) -> Rows:
    """Whiten the equalities, and take from each inequality what the equalities explain."""
    count = len(rows.equal)
    matrix = np.zeros((count, len(covariance)))
    matrix[:, rows.equal] = np.linalg.inv(np.linalg.cholesky(covariance[rows.equal][:, rows.equal]))
    low = high = np.zeros(count)
    if loose := rows.drawn + rows.checked:
        others = residual_map(covariance, loose, rows.equal)
        sd = np.sqrt(np.maximum(np.sum(others @ covariance * others, axis=1), _TINY_VARIANCE))
        matrix = np.vstack([matrix, others / sd[:, None]])
        low = np.append(low, (rows.low - centre)[loose] / sd)
        high = np.append(high, (rows.high - centre)[loose] / sd)
    return Rows(matrix, centre, low, high, count, len(rows.tilted))
