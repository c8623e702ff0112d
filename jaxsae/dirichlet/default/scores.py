"""A scale for y on which areas differ mainly by a shift, and each is nearly normal.

Plain normal scores make the pooled sample normal. But where the areas differ much, the pool is a
lumpy mixture, and such scores would stretch an area that lies in a lump and squeeze one that lies
alone. So the ranks are matched to a mixture of normal laws at the areas' levels instead.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...arrays import TINY, Floats, Indices, share_of

_ROUNDS = 12  # of fitting the levels and the scale in turn
_SETTLED = 0.003  # in sds
_GRID = np.linspace(-1, 1, 161)
_REACH = 5.5  # sds of one area, beyond the furthest level
_LEAST_WITHIN = 0.01  # the share of the variance that is taken to lie within areas
_GOLDEN = 0.6180339887


class Scale(NamedTuple):
    """A table from normal scores to the scores of the mixture."""

    normal: Floats
    scores: Floats

    def of_share(self, shares: Floats) -> Floats:
        """The score that has these shares of the pool below it."""
        return np.interp(ndtri(shares), self.normal, self.scores)


class Scores(NamedTuple):
    scale: Scale
    shared: Floats  # by unit: tied values share the mean of their scores
    spread: Floats  # the same, with ties broken evenly


def _levels(scores: Floats, area: Indices, sizes: Floats) -> Floats:
    """The areas' means, shrunk as an analysis of variance says. The scores have a mean of 0."""
    means = share_of(np.bincount(area, scores), sizes)
    sampled = np.count_nonzero(sizes)
    within = np.sum((scores - means[area]) ** 2) / max(len(area) - sampled, 1)
    between = max(sizes @ means**2 - (sampled - 1) * within, 0) / len(area)
    return means * sizes * between / (sizes * between + within + TINY) * (len(area) > sampled)


def _mixture(levels: Floats, sizes: Floats, within: float) -> Scale:
    sd = np.sqrt(max(within, _LEAST_WITHIN))
    scores = _GRID * (np.abs(levels).max() + _REACH * sd)
    below = ndtr((scores[:, None] - levels) / sd) @ sizes / sizes.sum()
    whole_sd = np.sqrt(sd**2 + sizes @ levels**2 / sizes.sum())
    return Scale(ndtri(np.clip(below, 1e-15, 1 - 1e-15)), scores / whole_sd)


def scores_of(y: Floats, area: Indices) -> Scores:
    order = np.lexsort([np.arange(len(y)) * _GOLDEN % 1, y])
    normal = np.empty(len(y))
    normal[order] = in_order = ndtri((np.arange(len(y)) + 0.5) / len(y))
    tie = np.empty(len(y), np.intp)
    tie[order] = np.cumsum(np.diff(y[order], prepend=y[order[0]]) != 0)
    sizes = np.bincount(area) * 1.0

    scale = Scale(_REACH * _GRID, _REACH * _GRID)
    spread = normal.copy()
    for _ in range(_ROUNDS):
        levels = _levels(spread, area, sizes)
        last = scale
        scale = _mixture(levels, sizes, np.mean((spread - levels[area]) ** 2))
        spread[order] = np.interp(in_order, *scale)
        if np.abs(np.interp(_GRID * 2, *scale) - np.interp(_GRID * 2, *last)).max() < _SETTLED:
            break
    return Scores(scale, (np.bincount(tie, spread) / np.bincount(tie))[tie], spread)
