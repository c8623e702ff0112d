"""Which areas' figures are doubtful, and why."""

import numpy as np
from numpy.typing import NDArray

from ..results.result import all_ok, flag, with_doubts
from ..sampling.geometry.rows import Flags, Floats
from ..sampling.problem import Draws
from .calibration import Known, urn_shortfall
from .quantities import Quantity
from .request import Request
from .runs import Run

_MOST_UNSOLVED = 0.02
_FEW_DONORS = 3
_FAR_TOTAL = 3.5  # standard errors; by five, the areas' intervals cover only 85% of the time
_NOTICEABLE = 1.1  # an sd that is short by more than this factor is doubtful
_EXPLAINED = 1e-7  # residuals below this, in sds, are rounding


def donors(run: Run) -> Floats:
    """The effective number of sampled units behind each estimate: one over Σw²."""
    design = run.design
    left = design.drawn_share
    observed = (1 - left + 2 * left * run.appraisal.own_share) / (design.units.n + design.unsampled)
    return 1 / (observed + left**2 * run.appraisal.squares)


def _has_few_units(run: Run) -> Flags:
    """The constraints leave a few units, or no choice at all of their weights."""
    few = (donors(run) < _FEW_DONORS) & (run.appraisal.carriers < _FEW_DONORS)
    is_point = [area.point is not None for area in run.model.areas]
    return few | (np.array(is_point) & (run.design.cells is None))


def _is_known(run: Run, quantity: Quantity, area: int) -> bool:
    """Whether the constrained variables determine the column, as when it is one of them."""
    values = quantity.column.standard
    terms = np.vstack([np.ones(len(values)), run.design.features(area)]).T
    residuals = values - terms @ np.linalg.lstsq(terms, values)[0]
    return bool(values.any() and np.abs(residuals).max() < _EXPLAINED)


def _is_constant(run: Run, quantity: Quantity) -> Flags:
    """Areas whose units all have one value, and not because a constraint says so."""
    values = quantity.column.standard
    constant = np.full(len(run.model.areas), not values.any())
    if quantity.value_at is None and values.any():
        for index, area in enumerate(run.model.areas):
            if not np.ptp(values[area.alpha.donors]):
                constant[index] = not _is_known(run, quantity, index)
    return constant


def _far_from_a_total(run: Run, quantity: Quantity, known: Known, estimate: Floats) -> Flags:
    """Areas of a group whose known total the sample does not expect."""
    found = run.appraisal
    design = run.design
    column = quantity.column
    units = design.units
    observed = units.totals(column.standard[units.unit]) / (units.n + design.unsampled)
    expected = column.shift + column.unit * (observed + design.drawn_share * found.estimate)
    loading = known.shares * design.drawn_share * column.unit
    own_variance = loading**2 @ (found.mse * found.spread)
    common_sd = loading @ np.sqrt(found.shift_variance)
    gaps = known.shares @ (estimate - expected)
    far = gaps**2 > _FAR_TOTAL**2 * (own_variance + common_sd**2) + (_EXPLAINED * column.unit) ** 2
    return (known.shares[far & (own_variance > 0)] > 0).any(axis=0)


def foreseen_status(run: Run, quantity: Quantity, request: Request) -> NDArray[np.object_]:
    """What can be said of each area before anything is drawn."""
    areas = run.design.areas
    status = all_ok(len(areas))
    drawn = run.design.unsampled > 0

    why = (
        "The targets are out of reach in {}, so the nearest are used. Intervals there are too "
        "narrow."
    )
    flag(status, areas, run.approximate, "nearest target", why)
    with_doubts(status, areas)
    why = (
        "Hardly any sampled units resemble {}, so the interval there may be too narrow. Remove a "
        "constraint there."
    )
    # The thesis's posterior is what was asked for, so it gets the status without a warning.
    few = drawn & _has_few_units(run)
    flag(status, areas, few, "few similar units", why, quiet=not request.learns)
    why = (
        f"{quantity.wanted.name} has one value in all the sampled units that can stand for {{}}, "
        "so its interval shows no uncertainty. Other values may well occur there."
    )
    flag(status, areas, drawn & _is_constant(run, quantity), "constant sample", why, quiet=True)
    if request.interval_of(quantity.wanted) != "calibrated":
        short = urn_shortfall(run, quantity)[1] > _NOTICEABLE
        why = (
            "So few units are unsampled in {} that its interval is too narrow. Use a calibrated "
            "one."
        )
        flag(status, areas, short, "few unsampled units", why, quiet=True)
    return status


def status_of(
    run: Run, quantity: Quantity, request: Request, draws: Draws, known: Known, estimate: Floats
) -> NDArray[np.object_]:
    """Add what the draws show. Later checks add poor mixing."""
    areas = run.design.areas
    status = foreseen_status(run, quantity, request)
    drawn = run.design.unsampled > 0
    why = (
        "Many proposals could not be solved in {}, which may bias the draws. Remove a "
        "constraint there."
    )
    unsolved = (draws.unsolved > _MOST_UNSOLVED) & np.isfinite(estimate)
    flag(status, areas, drawn & unsolved, "unsolved proposals", why)
    if request.learns and len(known.shares):
        why = (
            "The known total for {} is far from what the sample suggests, so the intervals there "
            "are too narrow. Check that the survey and the total measure the same thing."
        )
        far = _far_from_a_total(run, quantity, known, estimate)
        flag(status, areas, drawn & far, "far from total", why)
    return status
