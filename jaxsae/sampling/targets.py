"""Targets for raked draws under an inequality that binds, from a truncated normal law."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from .geometry.rows import Floats, Normal, Rows, moments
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
    normal: Normal | None  # of the rows' means; None if no inequality binds

    def draw(self, count: int, length: int, generator: np.random.Generator) -> Floats:
        """Return (``length``, ``count``) targets. They are 0 in every row that is not drawn."""
        targets = np.zeros((length, count))
        if self.normal is None:
            return targets
        drawn = slice(self.rows.equalities, self.rows.tilted)
        mean = self.normal.mean[drawn]
        covariance = self.normal.covariance[drawn, drawn]
        precision = np.linalg.inv(covariance + 1e-12 * np.eye(len(mean)))
        low = self.rows.low[drawn]
        high = self.rows.high[drawn]
        values = targets[drawn]
        for _ in range(1 if len(mean) == 1 else _GIBBS_SWEEPS):
            for row, line in enumerate(precision):
                centre = values[row] - line @ (values - mean[:, None]) / line[row]
                sd = line[row] ** -0.5
                ends = (low[row] - centre) / sd, (high[row] - centre) / sd
                values[row] = centre + sd * _truncated_normal(*ends, generator)
        return targets
