"""The thesis's draws, widened on request for a small mass, but never past what is known."""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ..scaling import Scaled
from .design import ExactDesign
from .quantities import ChainQuantity
from .runs import OutcomeRun

_SAME_COLUMN = 1e-9  # in sds
_MOST_ALTERNATIONS = 30


class Known(NamedTuple):
    """What the constraints say of a mean itself, in the user's units."""

    low: Floats  # by area
    high: Floats
    shares: Floats  # (total, area): each row weights the areas of one group
    least: Floats  # by total
    most: Floats

    @classmethod
    def nothing(cls, areas: int) -> "Known":
        free = np.full(areas, np.inf)
        return cls(-free, free, np.zeros((0, areas)), np.zeros(0), np.zeros(0))


def _as_limits(design: ExactDesign, feature: int, column: Scaled) -> tuple[Floats, Floats]:
    """A condition's limits on the column's mean; there are none unless it is that very column."""
    values = design.table[feature]
    condition = design.conditions[feature]
    slope = values @ column.standard / len(values)
    is_same = np.abs(column.standard - slope * values).max() < _SAME_COLUMN
    if design.is_cut[feature] or not column.unit or not is_same:
        free = np.full(len(design.areas), np.inf)
        return -free, free
    ends = column.shift + column.unit * slope * np.array([condition.low, condition.high])
    return ends.min(axis=0), ends.max(axis=0)


def known_of(design: ExactDesign, column: Scaled, draws: Floats, resolution: float) -> Known:
    """Collect the limits on a column's mean. ``draws`` are its (draw, area) means."""
    limits = [_as_limits(design, feature, column) for feature in range(len(design.table))]
    low = np.full(len(design.areas), -np.inf)
    high = -low
    for condition, (least, most) in zip(design.conditions, limits, strict=True):
        if condition.over is None:
            low = np.maximum(low, least)
            high = np.minimum(high, most)

    totals = []
    for row in design.spanning:
        assert design.areas.sizes is not None
        shares = np.zeros(len(low))
        shares[row.members] = (
            design.areas.sizes[row.members] / design.areas.sizes[row.members].sum()
        )
        values = draws[:, row.members] @ shares[row.members]
        least, most = (end[row.members[0]] for end in limits[row.feature])
        if np.ptp(values) <= resolution:  # several constraints together may fix it
            totals.append([*shares, values.mean(), values.mean()])
        elif np.isfinite([least, most]).any() and np.isfinite(values).all():
            totals.append([*shares, least, most])
    table = np.reshape(totals, (-1, len(low) + 2))
    # A target that was moved, or that a whole area's sample overrules, is no longer a limit.
    low = np.fmin(low, draws.min(axis=0))
    high = np.fmax(high, draws.max(axis=0))
    return Known(low, high, table[:, :-2], table[:, -2], table[:, -1])


def _has_only_equalities(run: OutcomeRun) -> Flags:
    own = [len(area.rows.low) == area.rows.equalities for area in run.model.areas]
    return np.array(own) & ~run.design.tied


def student_factors(run: OutcomeRun) -> Floats:
    """√((ν + 1) / (ν - 1 - p)) gives a mean of ν units its Student variance, under p equalities."""
    total = run.prior.total
    equalities = np.array([area.rows.equalities for area in run.model.areas])
    return np.sqrt(np.maximum((total + 1) / np.maximum(total - 1 - equalities, 2), 1))


def urn_shortfall(run: OutcomeRun, quantity: ChainQuantity) -> tuple[Floats, Floats]:
    """Factors that give the draws the sd of their urn, where that has too small a mass.

    The first can be applied to the draws of a mean, which still meet their equalities. The second
    is what must wait for calibration.
    """
    total = run.prior.total
    everywhere = slice(None)
    used = total * run.prior.scale(everywhere, total)
    factors = np.sqrt((used + 1) / (total * run.prior.urn_scale(everywhere, total) + 1))
    factors[run.design.unsampled == 0] = 1
    at_once = np.where(_has_only_equalities(run), factors, 1)
    return at_once, factors / at_once if quantity.value_at is None else factors


def within_limits(wide: Floats, draws: Floats, known: Known) -> Floats:
    """Bring widened draws back to every limit that ``draws`` meet.

    A total's gap is taken from its areas in proportion to their variances.
    """
    if not len(known.shares):
        return np.clip(wide, known.low, known.high)
    gains = known.shares * wide.var(axis=0)
    gains = np.linalg.pinv(gains @ known.shares.T) @ gains
    for _ in range(_MOST_ALTERNATIONS):
        wide = np.clip(wide, known.low, known.high)
        totals = wide @ known.shares.T
        wide = wide - (totals - np.clip(totals, known.least, known.most)) @ gains
        excess = np.abs(wide - np.clip(wide, known.low, known.high))
        if not excess.any():
            return wide
    # Whatever is still outside goes back toward its own draw, as far as it must.
    change = wide - draws
    outside = excess > _SAME_COLUMN * np.abs(change).max()
    back = np.divide(excess, np.abs(change), out=0 * excess, where=outside).max(axis=1)
    return np.clip(wide - np.minimum(back, 1)[:, None] * change, known.low, known.high)
