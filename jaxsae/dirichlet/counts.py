"""How much each sampled row counts for, given its survey weight."""

import numpy as np

from ..arrays import Floats, Indices, share_of

_EXPANSION_FACTOR = 2  # weights that sum to within this factor of the population count its people
_ROUNDING = 1e-9


def represented(
    weights: Floats, area: Indices, sizes: Floats | None, members: Floats | float = 1.0
) -> Floats:
    """The number of unsampled units that each row stands for, or a multiple of it within areas.

    With the ``sizes`` of a finite population that is w - 1, so a unit that was taken with
    certainty stands for none. A row with several ``members`` stands for w less that many.
    """
    if sizes is None:
        return weights
    totals = np.bincount(area, weights, len(sizes))
    coverage = weights.sum() / sizes[totals > 0].sum()
    if not 1 / _EXPANSION_FACTOR < coverage < _EXPANSION_FACTOR:
        weights, totals = weights / coverage, totals / coverage
    if not np.all(weights > members - _ROUNDING):
        weights = weights * sizes[area] / totals[area]
    others = np.where(weights > members + _ROUNDING, weights - members, 0)
    return others if others.any() else np.ones(len(others))


def kish_counts(weights: Floats, area: Indices) -> Floats:
    """Scale each area's weights to sum to its effective sample size, (Σw)² / Σw²."""
    if np.all(weights == weights[0]):
        return np.ones(len(weights))
    weights = weights / weights.max()
    return weights * share_of(np.bincount(area, weights), np.bincount(area, weights**2))[area]
