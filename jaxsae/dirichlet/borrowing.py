"""What each area borrows: the pool, raked to its targets and shifted by the linking model."""

from typing import NamedTuple

import numpy as np

from ..sampling.geometry.interior import interior_weights, whitening
from ..sampling.geometry.rows import Floats, Rows, moments, violation
from ..sampling.problem import Alpha, Variation
from .counts import cluster_discount, share_of
from .donors import Donors
from .feasibility import Footing
from .linking import Link
from .prior import Prior

_SCORE_LIMIT = 3.0  # in sds, so that no outlier carries a shift alone
_HALF_LEANS = np.array([0.1, 0.25, 0.5, 1.0, 1.5, 2.2, 3.0])  # a shift is interpolated between
_LEANS = np.concatenate([-_HALF_LEANS[::-1], [0], _HALF_LEANS])
_NO_RESIDUAL = 1e-12  # a variance, where that of y is 1


class Borrowing(NamedTuple):
    """One area's alpha. Arrays for the donors follow ``donors.units``."""

    alpha: Alpha
    variation: Variation | None
    donors: Donors
    base: Floats  # raked to the area's targets
    typical_own: Floats  # by row: with ``typical_borrowed``, about the posterior mean weights
    typical_borrowed: Floats
    shifts: Floats  # (draw,): how far the base's mean of y is moved; empty for a fixed prior
    residual_variance: float  # of y under the typical weights, given the pinned features
    last_slope: float  # of y on the last of those features, in the same regression

    @property
    def total_mass(self) -> Floats:
        """For each draw, or one for all."""
        if self.variation is None:
            return np.array([self.alpha.entries.sum()])
        return self.variation.own * self.alpha.counts.sum() + self.variation.mass


def _raked(weights: Floats, z: Floats, rows: Rows, fallback: Floats) -> Floats:
    """Meet the equalities, and stop at the limit of any inequality that would then be broken."""
    live = weights > 0
    z = z.compress(live, axis=1)
    found = interior_weights(weights[live], z[: rows.equalities])
    if found is not None and rows.tilted > rows.equalities:
        misses = violation(z @ found, rows.low, rows.high)
        if misses[rows.equalities : rows.tilted].any():
            found = interior_weights(weights[live], z[: rows.tilted])
    if found is None:
        return fallback / fallback.sum()
    raked = np.zeros(len(weights))
    raked[live] = np.maximum(found, np.finfo(float).tiny)
    return raked


def _own_rows(prior: Prior, area: int, by_unit: Floats) -> Floats:
    counts = prior.counts[prior.design.units.rows(area)]
    _, place = prior.design.units.own(area)
    return counts * share_of(by_unit, np.bincount(place, counts))[place]


def _as_fixed(prior: Prior, area: int, footing: Footing) -> Borrowing:
    """The thesis conditions its prior as it is, so only the excluded units are left out."""
    donors = footing.donors
    own_tilt, tilt = np.split(footing.tilt, [-len(donors.units)])
    live = tilt > 0
    alpha = prior.alpha(area, donors.units[live], donors.base[live], own_tilt > 0)
    own = alpha.counts * own_tilt
    base = donors.base * tilt
    borrowed = base * alpha.mass / donors.base[live].sum()
    total = own.sum() + borrowed.sum()
    typical_own = _own_rows(prior, area, own / total)
    return Borrowing(
        alpha, None, donors, base / base.sum(), typical_own, borrowed / total, np.zeros(0), 0.0, 0.0
    )


def _regression(y: Floats, x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the slopes of a weighted regression on the rows of x, and what is left of y."""
    mean, covariance = moments(weights, x)
    matrix = whitening(covariance)
    terms = matrix @ (x - mean[:, None])
    centred = y - weights @ y
    coefficients = terms @ (weights * centred)
    return coefficients @ matrix, centred - coefficients @ terms


def _shifts(prior: Prior, area: int, link: Link, donors: Donors, base: Floats) -> Floats:
    """What the covariates predict beyond the donors' own areas, plus each draw's error."""
    assert prior.learning is not None
    design = prior.design
    covariates = prior.learning.covariates
    features = design.usual_features.take(donors.units, axis=1) @ base
    errors = link.errors @ np.concatenate([[1], features, covariates[area]])
    errors *= np.sqrt(max(prior.learning.weighting_effect, 1))
    if not covariates.size:
        return errors
    unlike = covariates[area] - donors.by_row(base) @ covariates[design.units.area[donors.rows]]
    return errors + unlike @ link.coefficients[1 + len(features) :]


def _leans(base: Floats, residuals: Floats, shifts: Floats) -> tuple[Floats, Floats]:
    """Return a score, and the tilts exp(lean · score) that move the base's mean by the shifts."""
    variance = base @ residuals**2
    if variance < _NO_RESIDUAL:
        return np.zeros(len(base)), np.zeros(len(shifts))
    score = np.clip(residuals / np.sqrt(variance), -_SCORE_LIMIT, _SCORE_LIMIT)
    tilts = np.exp(_LEANS[:, None] * score)
    return score, np.interp(shifts, tilts @ (base * residuals) / (tilts @ base), _LEANS)


def _count_multiples(prior: Prior, area: int, link: Link) -> Floats | float:
    """Each draw's own counts over the usual ones, as its cluster variance differs."""
    assert prior.learning is not None
    units = prior.design.units
    rows = units.rows(area)
    if units.cluster is None or not prior.counts[rows].any():
        return 1.0
    sizes = np.bincount(
        units.cluster[rows] - units.cluster[rows].min(), prior.learning.counts[rows]
    )
    totals = cluster_discount(sizes, link.cluster_ratios[:, None]) @ sizes
    return totals[link.cluster_ratio_index] / prior.counts[rows].sum()


def _as_learnt(prior: Prior, area: int, footing: Footing, exact: bool) -> Borrowing:
    assert prior.learning is not None
    design = prior.design
    link = prior.learning.links[area]
    donors = footing.donors
    own, _ = design.units.own(area)
    own_tilt, tilt = np.split(footing.tilt, [len(own)])
    units = np.concatenate([own, donors.units])
    features = design.features(area, units)
    z = footing.rows.of(features)

    live = tilt > 0
    base = _raked(donors.base * live, z[:, len(own) :], footing.rows, donors.base * tilt)
    alpha = prior.alpha(area, donors.units[live], base[live], own_tilt > 0)
    entries = np.concatenate([alpha.counts, alpha.mass * base])
    typical = _raked(entries, z, footing.rows, entries)

    x = features[design.pinned[area]]
    y = prior.learning.y[units]
    shifts = _shifts(prior, area, link, donors, base)
    _, base_residuals = _regression(y[len(own) :], x[:, len(own) :], base)
    score, leans = _leans(base, base_residuals, shifts)
    slopes, residuals = _regression(y, x, typical)
    variation = None
    if exact:  # a chain keeps one alpha, with the median mass and the mean shift
        leaning = (base * np.exp(leans.mean() * score))[live]
        alpha = alpha._replace(base=leaning / leaning.sum())
    else:
        usual_scale = alpha.mass / prior.mass[area]
        multiples = _count_multiples(prior, area, link)
        scales = prior.scale(area, multiples * alpha.counts.sum() / usual_scale + link.masses)
        own_scales = multiples * scales / usual_scale
        variation = Variation(own_scales, scales * link.masses, leans, score[live])
    return Borrowing(
        alpha=alpha,
        variation=variation,
        donors=donors,
        base=base,
        typical_own=_own_rows(prior, area, typical[: len(own)]),
        typical_borrowed=typical[len(own) :],
        shifts=shifts,
        residual_variance=float(typical @ residuals**2),
        last_slope=slopes[-1] if len(slopes) else 0.0,
    )


def borrow(prior: Prior, area: int, footing: Footing, exact: bool) -> Borrowing:
    if prior.learning is None:
        return _as_fixed(prior, area, footing)
    return _as_learnt(prior, area, footing, exact)
