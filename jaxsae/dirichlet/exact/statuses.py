"""Which areas' figures from the exact posterior are doubtful, and why."""

import numpy as np
from numpy.typing import NDArray

from ...arrays import Flags, Floats
from ...inputs.doubts import all_ok, flag
from ...sampling.problem import Draws
from .. import doubts
from ..request import Request
from . import crowding
from .calibration import urn_shortfall
from .quantities import ChainQuantity
from .runs import OutcomeRun

_NOTICEABLE = 1.1  # an sd that is short by more than this factor is doubtful
_EXPLAINED = 1e-7  # residuals below this, in sds, are rounding


def donors(run: OutcomeRun) -> Floats:
    design = run.design
    sizes = design.units.n + design.unsampled
    return doubts.effective_units(design.drawn_share, sizes, *run.typical[:2])


def _has_few_units(run: OutcomeRun) -> Flags:
    """The constraints leave a few units, or no choice at all of their weights."""
    few = (donors(run) < doubts.FEW_DONORS) & (run.typical.carriers < doubts.FEW_DONORS)
    is_point = [area.point is not None for area in run.model.areas]
    return few | (np.array(is_point) & (run.design.cells is None))


def _is_known(run: OutcomeRun, quantity: ChainQuantity, area: int) -> bool:
    """Whether the constrained variables determine the column, as when it is one of them."""
    values = quantity.column.standard
    terms = np.vstack([np.ones(len(values)), run.design.features(area)]).T
    residuals = values - terms @ np.linalg.lstsq(terms, values)[0]
    return bool(values.any() and np.abs(residuals).max() < _EXPLAINED)


def _is_constant(run: OutcomeRun, quantity: ChainQuantity) -> Flags:
    """Areas whose units all have one value, and not because a constraint says so."""
    values = quantity.column.standard
    constant = np.full(len(run.model.areas), not values.any())
    if quantity.value_at is None and values.any():
        for index, area in enumerate(run.model.areas):
            if not np.ptp(values[area.alpha.donors]):
                constant[index] = not _is_known(run, quantity, index)
    return constant


def foreseen_status(
    run: OutcomeRun, quantity: ChainQuantity, request: Request
) -> NDArray[np.object_]:
    """What can be said of each area before anything is drawn."""
    areas = run.design.areas
    status = all_ok(len(areas))
    drawn = run.design.unsampled > 0
    doubts.of_the_input(status, areas, run.approximate)
    if (hopeless := crowding.crowded(run.model.areas, request.sampler)).any():
        why = crowding.explanation(run.model.areas)
        flag(status, areas, drawn & hopeless, "poor mixing", why, quiet=True)
    # The thesis's posterior is what was asked for, so it gets the status without a warning.
    doubts.few_similar_units(status, areas, drawn & _has_few_units(run), quiet=True)
    doubts.constant_sample(status, areas, drawn & _is_constant(run, quantity), quantity.wanted)
    if request.interval_of(quantity.wanted) != "calibrated":
        short = urn_shortfall(run, quantity)[1] > _NOTICEABLE
        why = (
            "So few units are unsampled in {} that its interval is too narrow. Use a calibrated "
            "one."
        )
        flag(status, areas, short, "few unsampled units", why, quiet=True)
    return status


def status_of(
    run: OutcomeRun, quantity: ChainQuantity, request: Request, draws: Draws, estimate: Floats
) -> NDArray[np.object_]:
    """Add what the draws show. Later checks add poor mixing."""
    status = foreseen_status(run, quantity, request)
    drawn = (run.design.unsampled > 0) & np.isfinite(estimate)
    doubts.unsolved_proposals(status, run.design.areas, drawn * draws.unsolved)
    return status
