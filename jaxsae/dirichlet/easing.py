"""Areas with few unsampled units, whose mean can lie where hardly any sampled unit does.

Their targets are moved toward the pool's mean, and the linking model's slopes bridge the gap.
"""

from dataclasses import replace

import numpy as np

from ..sampling.geometry.area import Constraints, prove_support
from ..sampling.geometry.interior import whitening
from ..sampling.geometry.rows import ROUNDING, Floats, moments
from .prior import SMALL_URN, Prior

_SHARES = 1.0, 0.8, 0.6, 0.4, 0.2, 0.0  # of the way from the pool's mean to the target
_CARRIERS_PER_TERM = 3  # effective units for the mean and for each equality


def _is_plausible(prior: Prior, area: int, features: Floats, tolerance: float) -> bool:
    """Whether a few real units could have these targets. If not, they are an error to report."""
    design = prior.design
    equal = design.low[area] == design.high[area]
    features = features[equal]
    target = design.low[area, equal]
    least = features.min(axis=1)
    most = features.max(axis=1)
    whole = design.known_part[area, equal] + design.drawn_share[area] * target
    is_share = np.all((features == least[:, None]) | (features == most[:, None]), axis=1)
    slack = tolerance / design.drawn_share[area] + ROUNDING
    beyond = np.where(is_share, slack, most - least)

    # Features that repeat each other must have targets that do too.
    mean, covariance = moments(prior.donors.base, features)
    matrix = whitening(covariance)
    disagreement = target - mean - covariance @ matrix.T @ matrix @ (target - mean)
    return bool(
        np.all((least - slack <= whole) & (whole <= most + slack))
        and np.all((least - beyond <= target) & (target <= most + beyond))
        and np.abs(disagreement).max() <= slack
    )


def _gap(prior: Prior, area: int, tolerance: float) -> Floats:
    """How far to move each target, so that the pool can be raked to them and keep enough units."""
    donors = prior.donors
    low = prior.design.low[area]
    high = prior.design.high[area]
    features = prior.design.features(area, donors.units)
    if not _is_plausible(prior, area, features, tolerance):
        return np.zeros(len(low))
    distance = np.where(low == high, low - features @ donors.base, 0)
    enough = _CARRIERS_PER_TERM * (np.sum(low == high) + 1)
    enough = min(enough, donors.effective(donors.base) / 2)
    for share in _SHARES:
        gap = (1 - share) * distance
        found = prove_support(Constraints(features, low - gap, high - gap, donors.base), tolerance)
        if found is not None:
            raked = np.zeros(len(donors.base))
            raked[found.support] = found.weights
            if donors.effective(raked) >= enough:
                return gap
    return np.zeros(len(low))


def eased(prior: Prior, tolerance: float) -> tuple[Prior, Floats]:
    """Return a prior with eased targets, and what to add to the mean of y in each drawn part."""
    design = prior.design
    gaps = np.zeros(design.low.shape)
    if prior.learning is None:
        return prior, np.zeros(len(gaps))
    few = (design.unsampled > 0) & (design.unsampled < SMALL_URN)
    for area in np.flatnonzero(
        few & ~design.tied & (design.low == design.high).any(axis=1)
    ).tolist():
        gaps[area] = _gap(prior, area, tolerance)
    moved = np.abs(gaps).sum(axis=1) > 0
    if not moved.any():
        return prior, np.zeros(len(gaps))
    design.units.note(
        f"Few units are unsampled in {design.areas.named(moved)}, and few sampled ones are like "
        "them. The weights there go part of the way to the known values, and a regression the rest."
    )
    slopes = np.array(
        [link.coefficients[1 : 1 + len(design.table)] for link in prior.learning.links]
    )
    design = replace(design, low=design.low - gaps, high=design.high - gaps)
    return replace(prior, design=design), np.sum(slopes * gaps, axis=1)
