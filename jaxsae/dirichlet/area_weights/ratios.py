"""From a row's score in an area to the ratio of its weight there to its starting weight.

A ratio is the derivative of a convex *potential*, whose sum over the rows the search minimises.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ...arrays import Floats

_MOST_STEPS = 100
_ADDS_UP = 1e-14


class Bounded(NamedTuple):
    """Deville and Särndal's logit distance. A score of 0 gives a ratio of 1, with a slope of 1."""

    low: float
    high: float

    @property
    def _steepness(self) -> float:
        return (self.high - self.low) / ((1 - self.low) * (self.high - 1))

    def _logits(self, scores: Floats) -> Floats:
        return self._steepness * scores + math.log((1 - self.low) / (self.high - 1))

    def ratios(self, scores: Floats) -> Floats:
        return self.low + (self.high - self.low) * expit(self._logits(scores))

    def potentials(self, scores: Floats) -> Floats:
        logits = self._logits(scores)
        softplus = np.maximum(logits, 0) + np.log1p(np.exp(-np.abs(logits)))
        return self.low * scores + (self.high - self.low) / self._steepness * softplus

    def slopes(self, ratios: Floats) -> Floats:
        return (ratios - self.low) * (self.high - ratios) / ((1 - self.low) * (self.high - 1))

    def row_shifts(self, scores: Floats, shares: Floats) -> Floats:
        """What to add to each row's (area, row) scores, so that its ratios average 1.

        This is Newton's method, with bisection wherever a step would leave the bracket.
        """
        least, most = -scores.max(axis=0), -scores.min(axis=0)
        shifts = -shares @ scores
        for _ in range(_MOST_STEPS):
            ratios = self.ratios(scores + shifts)
            excess = shares @ ratios - 1
            is_open = (np.abs(excess) > _ADDS_UP) & (most - least > _ADDS_UP * np.abs(shifts))
            if not is_open.any():
                break
            least = np.where(excess < 0, shifts, least)
            most = np.where(excess > 0, shifts, most)
            newton = shifts - excess / np.maximum(shares @ self.slopes(ratios), 1e-100)
            following = np.where((least < newton) & (newton < most), newton, (least + most) / 2)
            shifts = np.where(is_open, following, shifts)
        return shifts


class RowRatios:
    """The ratio is the score's exponential, as in iterative proportional fitting."""

    @staticmethod
    def ratios(scores: Floats) -> Floats:
        return np.exp(scores)

    potentials = ratios

    @staticmethod
    def slopes(ratios: Floats) -> Floats:
        return ratios

    @staticmethod
    def row_shifts(scores: Floats, shares: Floats) -> Floats:
        top = scores.max(axis=0)
        return -top - np.log(shares @ np.exp(scores - top))
