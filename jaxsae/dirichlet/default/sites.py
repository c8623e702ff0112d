"""The values of y on which each area's distribution is held, and their normal scores."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Indices
from ...indicators.contract import Range
from .scores import Scale

MOST_SITES = 1024
# An area may lie beyond the whole sample. Sites are added there, at these distances in score.
_BEYOND = 0.1 * (1.2 ** np.arange(1, 21) - 1) / 0.2
_MOST_SCORE = 24.0
_SCORE_STEPS = 2**15
_MOST_TIED = 0.01  # an extreme that more of the sample shares than this is taken for a limit
_LANDMARKS = np.array([0.1, 0.5, 0.9])


class ValueSites(NamedTuple):
    values: Floats  # (site,), in order
    of_row: Indices  # each row's site
    sampled: slice  # the sites that lie within the sample's range
    of_score: Indices  # the site for each step of the normal score

    def middle_scores(self) -> Floats:
        """The mean of the scores that land on each site. The outermost take the nearest."""
        first = np.searchsorted(self.of_score, np.arange(len(self.values) + 1))
        first[[0, -1]] = first[[1, -2]]
        return (first[:-1] + first[1:]) * (_MOST_SCORE / _SCORE_STEPS) - _MOST_SCORE

    def at(self, scores: Floats) -> Indices:
        steps = (scores + _MOST_SCORE) * (_SCORE_STEPS / (2 * _MOST_SCORE))
        return self.of_score[np.clip(steps, 0, _SCORE_STEPS - 1).astype(np.intp)]


def _binned(y: Floats) -> tuple[Floats, Indices]:
    """Return the distinct values, or the means of bins that are finest in the tails."""
    values, of_row, counts = np.unique(y, return_inverse=True, return_counts=True)
    if len(values) <= MOST_SITES:
        return values, of_row
    middle = (np.cumsum(counts) - counts / 2) / len(y)
    bins = (np.arcsin(np.sqrt(middle)) * (2 * MOST_SITES / np.pi)).astype(np.intp)
    of_value = np.unique(bins, return_inverse=True)[1]
    return np.bincount(of_value, values * counts) / np.bincount(of_value, counts), of_value[of_row]


def _beyond_the_top(ordered: Floats, scores: Floats, top: float, limit: float) -> Floats:
    """Go on from the ``top`` value as a shifted log-normal law with the same deciles would.

    ``scores`` are those of the landmarks, and then of the top.
    """
    landmarks = np.quantile(ordered, _LANDMARKS)
    lower, upper = np.diff(landmarks) / np.diff(scores[:-1])
    ties = np.count_nonzero(ordered == ordered[-1])
    if not upper or top >= limit or ties > max(1, _MOST_TIED * len(ordered)):
        return np.zeros(0)
    skew = np.clip(2 * np.log(upper / max(lower, 1e-9 * upper)) / (scores[2] - scores[0]), 1e-6, 1)
    slope = upper * np.exp(skew * (scores[-1] - scores[1:3].mean()))
    rise = slope * np.expm1(skew * _BEYOND) / skew
    room = limit - top
    return top + (rise if np.isinf(room) else room * rise / (room + rise))


def value_sites(y: Floats, pool: Indices, scale: Scale, possible: Range) -> ValueSites:
    """``pool`` has the rows that stand for others, whose ranks the scores are of."""
    values, of_row = _binned(y)
    ordered = np.sort(y[pool])
    site_of_rank = np.sort(of_row[pool])
    upward = scale.of_share(np.append(_LANDMARKS, 1 - 0.5 / len(pool)))
    downward = -scale.of_share(np.append(1 - _LANDMARKS, 0.5 / len(pool)))
    above = _beyond_the_top(ordered, upward, values[site_of_rank[-1]], possible[1])
    below = -_beyond_the_top(-ordered[::-1], downward, -values[site_of_rank[0]], -possible[0])

    # A unit that was taken with certainty may lie among the added sites.
    every = np.concatenate([values, above, below])
    place = np.argsort(np.argsort(every, kind="stable"))
    scores = (np.arange(_SCORE_STEPS) + 0.5) * (2 * _MOST_SCORE / _SCORE_STEPS) - _MOST_SCORE
    rank_edges = scale.of_share(np.arange(1, len(pool)) / len(pool))
    of_score = site_of_rank[np.searchsorted(rank_edges, scores)]
    edges = (np.append(0, _BEYOND[:-1]) + _BEYOND) / 2
    for beyond, added, first in (
        (scores - upward[-1], above, len(values)),
        (-scores - downward[-1], below, len(values) + len(above)),
    ):
        step = np.searchsorted(edges[: len(added)], beyond)
        of_score = np.where(step > 0, first + step - 1, of_score)
    sampled = slice(place[site_of_rank[0]], place[site_of_rank[-1]] + 1)
    return ValueSites(np.sort(every), place[of_row], sampled, place[of_score])
