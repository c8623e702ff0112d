"""What the constraints leave of each area: which units may have weight, and which rows to meet."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...errors import InfeasibleError
from ...sampling.geometry.area import AreaGeometry, Constraints, is_improper, reduce_area
from ...sampling.geometry.interior import interior_weights
from ...sampling.geometry.rows import ROUNDING, Flags, Floats, Indices, Rows
from ...sampling.geometry.shared import SharedConstraints, reduce_shared
from ...sampling.problem import Alpha, Sites, Tie
from ..constraints.conditions import infeasible, note_slight_moves
from .design import ExactDesign, Spanning
from .faults import own_fault, shared_fault
from .prior import Prior, fixed_prior

_CLEARLY_OUTSIDE = 1e-6  # in sds


class Footing(NamedTuple):
    """Where one area stands once its constraints are met."""

    rows: Rows
    tilt: Floats  # for own units and then donors: alpha times this meets the rows; 0 if excluded
    point: Floats | None  # the sites' weights, if there is no other choice
    improper: bool


class Geometry(NamedTuple):
    areas: list[Footing]
    ties: list[Tie]
    approximate: Flags  # a target was moved by more than the tolerance


class _Reduced(NamedTuple):
    alpha: Alpha
    sites: Sites
    geometry: AreaGeometry

    def tilt(self) -> Floats:
        geometry = self.geometry
        by_site = np.zeros(len(geometry.support))
        by_site[geometry.support] = np.maximum(geometry.weights / geometry.reduced.alpha, 1e-200)
        return np.where(self.alpha.entries > 0, by_site[self.sites.of(self.alpha.units)], 0)

    def footing(self, exact: bool) -> Footing:
        geometry = self.geometry
        point = geometry.weights if geometry.is_a_point else None
        improper = exact and is_improper(geometry)
        return Footing(geometry.rows, self.tilt(), point, improper)


def _reduce(prior: Prior, area: int, tolerance: float) -> _Reduced:
    design = prior.design
    alpha = prior.alpha(area, prior.donors)
    sites = alpha.sites(design.cells)
    features = design.features(area, sites.example)
    problem = Constraints(features, design.low[area], design.high[area], sites.alpha)
    return _Reduced(alpha, sites, reduce_area(problem, tolerance))


def _linked(design: ExactDesign) -> list[tuple[Indices, list[Spanning]]]:
    """Split the shared constraints into sets that have no area in common."""
    if not design.spanning:
        return []
    heads = np.concatenate([np.full(len(row.members), row.members[0]) for row in design.spanning])
    tails = np.concatenate([row.members for row in design.spanning])
    graph = coo_array((np.ones(len(heads)), (heads, tails)), shape=(len(design.areas),) * 2)
    _, label = connected_components(graph, directed=False)
    sets = []
    for part in np.unique(label[heads]):
        rows = [row for row in design.spanning if label[row.members[0]] == part]
        sets.append((np.flatnonzero(label == part), rows))
    return sets


def _shared_constraints(members: Indices, spanning: list[Spanning]) -> SharedConstraints:
    features = sorted({row.feature for row in spanning})
    loading = np.zeros((len(members), len(spanning), len(features)))
    for index, row in enumerate(spanning):
        places = np.searchsorted(members, row.members)
        loading[places, index, features.index(row.feature)] = row.loading
    low, high = np.array([(row.low, row.high) for row in spanning]).T
    return SharedConstraints(features, loading, low, high)


def settle(prior: Prior, tolerance: float, nearest: bool, exact: bool) -> Geometry:
    """Work out every area's geometry. Unless ``nearest``, refuse targets that are out of reach.

    ``exact`` refuses a conditional posterior that is improper, which is no obstacle to raking.
    """
    design = prior.design
    allowed = max(tolerance, ROUNDING)
    moved = np.zeros(len(design.areas))
    footings = []
    tied = {}
    reasons = []
    for area in range(len(moved)):
        reduced = _reduce(prior, area, tolerance)
        # A miss among the unsampled units is smaller in the area as a whole.
        moved[area] = reduced.geometry.moved.max(initial=0) * design.drawn_share[area]
        if moved[area] > allowed and not nearest:
            reasons.append(own_fault(design, area, prior.donors, reduced.geometry))
        footings.append(reduced.footing(exact))
        if design.tied[area]:
            tied[area] = reduced
    if reasons:
        raise infeasible(design.areas, moved > allowed, reasons)

    ties = []
    for members, spanning in _linked(design):
        shared = _shared_constraints(members, spanning)
        found = reduce_shared([tied[area].geometry for area in members], shared, tolerance)
        moved[members] = np.maximum(moved[members], found.moved.max())
        if found.moved.max() > allowed and not nearest:
            raise infeasible(design.areas, moved > allowed, [shared_fault(design, spanning, found)])
        for area, geometry in zip(members, found.areas, strict=True):
            footings[area] = tied[area]._replace(geometry=geometry).footing(exact)
        if len(found.rows.low):  # otherwise the areas' own constraints already imply these
            ties.append(Tie(members, found.rows))

    note_slight_moves(design.areas, moved, (moved > ROUNDING) & (moved <= allowed))
    design.areas.refuse(
        np.array([footing.improper for footing in footings]),
        "The posterior is improper, since some units sit exactly on the target and the rest have "
        "too little prior mass,",
        "Use a larger epsilon, or give the constraint as an interval.",
    )
    return Geometry(footings, ties, moved > allowed)


def is_feasible(design: ExactDesign) -> bool:
    """Whether the constraints can be met exactly. Plain targets are judged without ``settle``."""
    if not design.spanning and np.array_equal(design.low, design.high):
        gaps = [design.features(area) - low[:, None] for area, low in enumerate(design.low)]
        if any(np.maximum(z.min(1), -z.max(1)).max(initial=0) > _CLEARLY_OUTSIDE for z in gaps):
            return False
        if all(interior_weights(np.ones(z.shape[1]), z) is not None for z in gaps):
            return True
    try:
        settle(fixed_prior(design, 1.0), 0, nearest=False, exact=True)
    except InfeasibleError:
        return False
    return True
