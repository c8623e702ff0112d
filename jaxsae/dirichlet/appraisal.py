"""How good an estimate is. It is nearly a weighted mean of the sample, with *typical* weights t."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..sampling.geometry.rows import Floats
from .borrowing import Borrowing
from .prior import Prior, model_errors

_SPREAD_PRIOR = 5  # an area's residual spread is shrunk toward the pool's, as by so many units

Figure = TypeVar("Figure", float, Floats)


class Appraisal(NamedTuple, Generic[Figure]):
    """One area's figures, or arrays of every area's. They describe the part that is drawn."""

    own_share: Figure  # Σt over the area's own rows
    squares: Figure  # t·t
    carriers: Figure  # the effective number of rows behind the raked base
    # The rest come from the linking model, for a y of variance 1, and are NaN without one.
    mse: Figure
    unit_variance: Figure  # of one unit within its area
    spread: Figure  # the squared errors of units like this area's, over the pool's
    concentration: Figure  # the mean of 1 / (total mass + 1)
    residual_variance: Figure
    shift_variance: Figure  # what the coefficients' error adds to the draws
    estimate: Figure
    last_slope: Figure  # how far the estimate moves with the last pinned target


def _by_row(prior: Prior, area: int, borrowing: Borrowing) -> tuple[Floats, Floats]:
    """Return t on the area's own rows, and on the donors' rows, which is 0 for own ones."""
    rows = prior.design.units.rows(area)
    donors = borrowing.donors
    own = borrowing.typical_own.copy()
    others = donors.by_row(borrowing.typical_borrowed)
    both = slice(*np.searchsorted(donors.rows, [rows.start, rows.stop]))
    own[donors.rows[both] - rows.start] += others[both]
    others[both] = 0
    return own, others


def _sum_of_squares(groups: np.ndarray, weights: Floats) -> float:
    totals = np.bincount(groups, weights)
    return float(totals @ totals)


def _mse(prior: Prior, area: int, borrowing: Borrowing, own: Floats, others: Floats) -> float:
    """σ²ᵥ F·F + σ²c C·C + σ²ₑ (k t·t + 1/U), plus the covariates' coefficients' error.

    F sums t by area, less 1 in the area's own; C sums it by cluster; U units are unsampled.
    """
    assert prior.learning is not None
    units = prior.design.units
    link = prior.learning.links[area]
    donors = borrowing.donors
    squares = own @ own + others @ (others / donors.stands_for)
    finite = 1 / max(prior.design.unsampled[area], 1)
    mse = link.area_variance * ((1 - own.sum()) ** 2 + _sum_of_squares(donors.area, others))
    mse += link.error_variance * (prior.learning.weighting_effect * squares + finite)
    if units.cluster is not None and donors.cluster is not None:
        clusters = units.cluster[units.rows(area)]
        own_squares = _sum_of_squares(clusters - clusters.min(initial=len(units.unit)), own)
        # The unsampled units lie in clusters too, which are at least as large as the sampled ones.
        unsampled = min(prior.learning.cluster_size * finite, 1)
        mse += link.cluster_variance * (
            own_squares + _sum_of_squares(donors.cluster, others) + unsampled
        )
    covariates = prior.learning.covariates
    if covariates.size:
        unlike = others @ covariates[units.area[donors.rows]] - (1 - own.sum()) * covariates[area]
        mse += np.var(link.errors[:, -len(unlike) :] @ unlike)
    return mse


def _spread(prior: Prior, area: int, borrowing: Borrowing, carriers: float) -> float:
    assert prior.learning is not None
    link = prior.learning.links[area]
    learning = prior.learning
    errors = model_errors(prior.design, learning.y, learning.covariates, link, borrowing.donors)
    local = borrowing.donors.by_row(borrowing.base) @ errors**2
    if borrowing.donors is not prior.donors:
        errors = model_errors(prior.design, learning.y, learning.covariates, link, prior.donors)
    overall = prior.donors.share @ errors**2
    ratio = local / overall if overall else 1
    return (carriers * ratio + _SPREAD_PRIOR) / (carriers + _SPREAD_PRIOR)


def appraise(prior: Prior, area: int, borrowing: Borrowing) -> Appraisal[float]:
    donors = borrowing.donors
    own, others = _by_row(prior, area, borrowing)
    carriers = donors.effective(borrowing.base)
    squares = own @ own + others @ (others / donors.stands_for)
    if prior.learning is None:
        return Appraisal(own.sum(), squares, carriers, *[np.nan] * 8)

    units = prior.design.units
    link = prior.learning.links[area]
    y = prior.learning.y
    shifts = borrowing.shifts * borrowing.typical_borrowed.sum()
    estimate = own @ y[units.unit[units.rows(area)]] + others @ y[units.unit[donors.rows]]
    return Appraisal(
        own_share=own.sum(),
        squares=squares,
        carriers=carriers,
        mse=_mse(prior, area, borrowing, own, others),
        unit_variance=link.error_variance + link.cluster_variance,
        spread=_spread(prior, area, borrowing, carriers),
        concentration=np.mean(1 / (borrowing.total_mass + 1)),
        residual_variance=borrowing.residual_variance,
        shift_variance=shifts.var(),
        estimate=estimate + shifts.mean(),
        last_slope=borrowing.last_slope,
    )
