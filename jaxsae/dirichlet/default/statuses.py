"""Which areas' figures from the default are doubtful, and why."""

import numpy as np

from ...arrays import Flags, Floats
from ...inputs.doubts import Status, all_ok, flag
from ...inputs.survey import Areas
from .. import doubts
from ..wanted import Wanted
from .means import Means
from .model import AreaModel, Solved

_ON_THE_EDGE = 1e-9  # in sds
_FAR_OFF = 0.25  # in sds; a smaller miss may be a rare level that no one sampled
_FEW_CARRIERS = 5  # effective units; soft raking spreads even a target at the very edge over a few


def _allowed_rows(model: AreaModel) -> list[tuple[Flags, Flags]]:
    """A known mean at the very end of a variable's range shuts out all other units.

    Return the areas that have each such pattern, and the rows that it allows.
    """
    values = model.known_rows
    if not len(values):
        return []
    means = np.array([known.mean for known in model.known])
    at_least = means < values.min(axis=1, keepdims=True) + _ON_THE_EDGE
    at_most = means > values.max(axis=1, keepdims=True) - _ON_THE_EDGE
    sides = at_most.astype(int) - at_least
    if not sides.any():
        return []
    found = []
    patterns, pattern_of = np.unique(sides.T, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        signed = values[pattern != 0] * pattern[pattern != 0, None]
        rows = np.all(signed > signed.max(axis=1, keepdims=True) - _ON_THE_EDGE, axis=0)
        found.append((pattern_of == number, rows))
    return found


def _is_constant(values: Floats, model: AreaModel, means: Means | None) -> Flags:
    """Areas whose units all have one value, and not because a constraint says so."""
    constant = np.full(len(model.sample.areas), not np.ptp(values[model.sample.pool]))
    if means is not None and not means.is_known:
        for areas, rows in _allowed_rows(model):
            constant[areas] |= rows.any() and not np.ptp(values[rows])
    return constant


def _is_unlike_the_sample(solved: Solved) -> Flags:
    """Areas whose known means lie at the sample's edge, or far off a relation that holds in it.

    At the edge, few units carry the area's base, and nine in ten have a less unusual x.
    """
    model = solved.problem.model
    unlike = 1 / solved.fit.base_squares < _FEW_CARRIERS
    inverse, rank = model.known_inverse
    has_relations = rank < len(model.known) and len(model.sample.rows) > 2 * len(model.known)
    if not model.known or not (unlike.any() or has_relations):
        return np.zeros(len(unlike), bool)
    rows = model.known_rows
    means = np.array([known.mean for known in model.known])
    distances = np.einsum("va,va->a", inverse @ means, means)
    unlike &= distances > np.quantile(np.einsum("vu,vu->u", inverse @ rows, rows), 0.9)
    misses = means - (rows @ rows.T / rows.shape[1]) @ inverse @ means
    return unlike | (has_relations & (np.abs(misses).max(axis=0) > _FAR_OFF))


def status_of(
    wanted: Wanted,
    areas: Areas,
    outcome: Solved,
    moved: Flags,
    values: Floats,
    means: Means | None,
    is_extrapolated: Flags,
) -> Status:
    """The quantity is made from ``values``. If it is their mean, ``means`` has its draws."""
    model = outcome.problem.model
    drawn = model.sample.unsampled > 0
    status = all_ok(len(areas))
    doubts.of_the_input(status, areas, moved)
    is_known = means is not None and means.is_known and bool(np.ptp(values))
    if not is_known:
        doubts.few_similar_units(status, areas, drawn & _is_unlike_the_sample(outcome))
    same_rows = len(values) == len(model.sample.area)
    constant = _is_constant(values, model, means) if same_rows else not np.ptp(values)
    doubts.constant_sample(status, areas, drawn & constant, wanted)
    if means is not None:
        why = (
            f"The known variables fit {wanted.name} exactly, in so few units that it may be "
            "chance. If it is, the interval for {} is too narrow."
        )
        flag(status, areas, drawn & means.is_suspect, "exact fit", why, quiet=True)
        why = (
            "What is known of the mean or total for {} is far from what the sample suggests, so "
            "the intervals there are too narrow. Check that both measure the same thing."
        )
        flag(status, areas, drawn & means.is_far, "far from total", why)
    why = (
        f"Most units of {{}} are put beyond every sampled value, so {wanted.name} there rests on "
        "the shape that the sample's tail is taken to have."
    )
    flag(status, areas, is_extrapolated, "extrapolated", why)
    if outcome.mixing is not None:
        doubts.unsolved_proposals(status, areas, drawn * outcome.mixing.unsolved)
    return status
