"""Targets for raked draws under an inequality that binds, from a truncated normal law."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from .geometry.rows import Flags, Floats, Normal, Rows, moments
from .geometry.shared import SharedRows

_GIBBS_SWEEPS = 30  # for several binding rows; with one, a single sweep is exact


def _truncated_normal(low: Floats, high: Floats, generator: np.random.Generator) -> Floats:
    """Invert the distribution function in logs, in the lower tail, where it is accurate."""
    flipped = low > -high
    start = log_ndtr(np.where(flipped, -high, low))
    end = log_ndtr(np.where(flipped, -low, high))
    level = end + np.log1p(generator.random(len(low)) * np.expm1(start - end))
    return np.clip(np.where(flipped, -1, 1) * ndtri_exp(level), low, high)


def given_equalities(alpha: Floats, z: Floats, equalities: int) -> Normal:
    """Approximate the law of the rows' means under Dirichlet weights, once the first are 0."""
    mean, covariance = moments(alpha / alpha.sum(), z)
    normal = Normal(mean, covariance / (alpha.sum() + 1))
    for row in range(equalities):
        if normal.varies(row):
            normal.pin(row, 0)
    return normal


class TargetLaw(NamedTuple):
    rows: Rows | SharedRows
    normal: Callable[[], Normal]  # of the rows' means, given the equalities; seldom needed
    drawn: list[int]

    @classmethod
    def of(cls, rows: Rows | SharedRows, normal: Callable[[], Normal]) -> "TargetLaw":
        return cls(rows, cache(normal), list(range(rows.equalities, rows.tilted)))

    def for_every_row(self) -> "TargetLaw":
        """Draw targets for the checked rows too, except any that the others determine."""
        if self.rows.tilted == len(self.rows.low):
            return self
        normal = Normal(self.normal().mean, self.normal().covariance)
        drawn = []
        for row in range(self.rows.equalities, len(self.rows.low)):
            if normal.varies(row):
                normal.pin(row, 0)
                drawn.append(row)
        return self._replace(drawn=drawn)

    def idle(self, length: int) -> Flags:
        """The rows that are not raked to a target."""
        idle = np.arange(length) >= self.rows.equalities
        idle[self.drawn] = False
        return idle

    def draw(self, count: int, length: int, generator: np.random.Generator) -> Floats:
        """Return (``length``, ``count``) targets. They are 0 in every row that is not drawn."""
        targets = np.zeros((length, count))
        if not self.drawn:
            return targets
        mean = self.normal().mean[self.drawn]
        covariance = self.normal().covariance[np.ix_(self.drawn, self.drawn)]
        precision = np.linalg.inv(covariance + 1e-12 * np.eye(len(mean)))
        low = self.rows.low[self.drawn]
        high = self.rows.high[self.drawn]
        values = targets[self.drawn]
        for _ in range(1 if len(mean) == 1 else _GIBBS_SWEEPS):
            for row, line in enumerate(precision):
                centre = values[row] - line @ (values - mean[:, None]) / line[row]
                sd = line[row] ** -0.5
                ends = (low[row] - centre) / sd, (high[row] - centre) / sd
                values[row] = centre + sd * _truncated_normal(*ends, generator)
        targets[self.drawn] = values
        return targets
