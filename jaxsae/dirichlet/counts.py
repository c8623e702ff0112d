"""How much each sampled row counts for, given its survey weight and its cluster."""

import numpy as np

from ..sampling.geometry.rows import ROUNDING, Floats
from .design import Design
from .units import Units

_EXPANSION_FACTOR = 2  # weights that sum to within this factor of the population count its people


def share_of(part: Floats, whole: Floats) -> Floats:
    """Divide, with 0 for a share of nothing."""
    return np.divide(part, whole, out=np.zeros(len(whole)), where=whole > 0)


def represented(design: Design) -> Floats:
    """The number of drawn units that each row stands for, or a multiple of it within areas.

    With a finite population that is w - 1, so a unit taken with certainty stands for none.
    """
    units = design.units
    sizes = design.areas.sizes
    weights = units.weight
    if units.survey.weights is None or sizes is None or np.isinf(design.unsampled).any():
        return weights
    coverage = weights.sum() / sizes[units.n > 0].sum()
    in_scale = 1 / _EXPANSION_FACTOR < coverage < _EXPANSION_FACTOR
    if not (in_scale and weights.min() > 1 - ROUNDING):
        weights = weights * sizes[units.area] / units.totals(weights)[units.area]
    others = np.where(weights > 1 + ROUNDING, weights - 1, 0)
    return others if others.any() else np.ones(len(others))


def kish_counts(units: Units, weights: Floats) -> Floats:
    """Scale each area's weights to sum to its effective sample size, (Σw)² / Σw²."""
    if np.all(weights == weights[0]):
        return np.ones(len(weights))
    weights = weights / weights.max()
    return weights * share_of(units.totals(weights), units.totals(weights**2))[units.area]


def cluster_discount(size: Floats, ratio: Floats | float) -> Floats:
    """One over Kish's design effect, where ``ratio`` is cluster variance over error variance."""
    return (1 + ratio) / (1 + size * ratio)
