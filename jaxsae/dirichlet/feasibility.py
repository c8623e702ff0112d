"""The geometry of every area and group, and what to tell the user when it is at fault."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..data.table import Floats
from ..errors import InfeasibleError
from ..sampling.geometry import (
    AreaGeometry,
    Constraints,
    SharedConstraints,
    SharedGeometry,
    leaned,
    prove_interior,
    prove_shared,
    reduce_area,
    reduce_shared,
)
from ..sampling.geometry.centre import interior_weights
from ..sampling.geometry.rows import ROUNDING
from .design import Design, Indices, Spanning
from .prior import Prior, fixed_prior, least_mass, scaled_mass

_SUBSAMPLE = 1500


class Group(NamedTuple):
    """Areas that shared constraints tie together."""

    members: Indices
    spanning: list[Spanning]
    geometry: SharedGeometry


@dataclass(frozen=True)
class Sites:
    """Where the chains put their weights: on cells if those are far fewer, or else on units."""

    design: Design
    prior: Prior

    @cached_property
    def merged(self) -> bool:
        return len(self.design.cells[0]) <= max(1, min(self.design.units.count // 3, 2000))

    @cached_property
    def first_unit(self) -> Indices:
        return self.design.cells[0] if self.merged else np.arange(self.design.units.count)

    @cached_property
    def of_unit(self) -> Indices:
        return self.design.cells[1] if self.merged else self.first_unit

    @cached_property
    def base(self) -> Floats:
        return np.bincount(self.of_unit, self.prior.typical_base)

    def local(self, area: int) -> Floats:
        rows = self.design.units.rows(area)
        sites = self.of_unit[self.design.units.unit[rows]]
        return np.bincount(sites, self.prior.local[rows], len(self.base)).astype(float)

    @cached_property
    def subsample(self) -> tuple[Indices, Floats] | None:
        """Units that stand for a large pool: spread over G, with its extremes and its rank."""
        table, base = self.design.table, self.base
        if self.merged or self.prior.mass is None or len(base) < 2 * _SUBSAMPLE:
            return None
        spread = np.searchsorted(
            np.cumsum(base), (np.arange(_SUBSAMPLE) + 0.5) / _SUBSAMPLE * base.sum()
        )
        pivots = qr(np.vstack([table, np.ones(len(base))]), mode="r", pivoting=True)[1]
        edges = np.concatenate(
            [table.argmin(axis=1), table.argmax(axis=1), pivots[: len(table) + 1]]
        )
        mass = np.full(_SUBSAMPLE, base.sum() / _SUBSAMPLE)
        return np.concatenate([spread, edges]), np.concatenate([mass, base[edges]])

    def _parts(self, area: int, subsample: bool) -> tuple[Indices, Floats, Floats]:
        """Return a unit for each site, and the sites' local and prior parts of alpha."""
        design, scale = self.design, self._scale[area]
        units, local, base = self.first_unit, None, self.base
        if subsample:
            assert self.subsample is not None
            rows = design.units.rows(area)
            own = design.units.unit[rows]
            units, base = np.append(self.subsample[0], own), np.append(self.subsample[1], base[own])
            local = np.append(0 * self.subsample[1], self.prior.local[rows])
        local = self.local(area) if local is None else local
        return units, scale * local, scale * self.prior.strength[area] * base

    def constraints(self, area: int, subsample: bool = False) -> Constraints:
        design, (units, local, prior) = self.design, self._parts(area, subsample)
        return Constraints(
            design.features(area, units), design.low[area], design.high[area], local + prior
        )

    @cached_property
    def _rows_behind(self) -> Floats:
        return np.bincount(self.of_unit[self.design.units.unit]).astype(float)

    def lean(
        self, area: int, geometry: AreaGeometry, subsample: bool
    ) -> tuple[AreaGeometry, float]:
        """Tilt a learnt prior toward the area's targets.

        Also count the units that then carry it.
        """
        if self.prior.mass is None:
            return geometry, np.inf
        live = slice(None) if geometry.support is None else geometry.support
        geometry, shares = leaned(geometry, self._parts(area, subsample)[2][live])
        return geometry, 1 / np.sum(shares**2 / (1 if subsample else self._rows_behind[live]))

    @cached_property
    def _scale(self) -> Floats:
        least = least_mass(self.prior, np.sum(self.design.low == self.design.high, axis=1))
        return (
            np.maximum(scaled_mass(self.prior.total, self.design.unsampled), least)
            / self.prior.total
        )


class Geometry(NamedTuple):
    areas: list[AreaGeometry]
    groups: list[Group]
    fixed: NDArray[np.bool_]  # the constraints leave a single point
    carriers: Floats  # the effective number of sampled units behind the prior
    approximate: NDArray[np.bool_]  # a target was moved by more than the tolerance


def _linked(design: Design) -> list[tuple[Indices, list[Spanning]]]:
    """Split the shared constraints into sets that have no area in common."""
    if not design.spanning:
        return []
    heads = np.concatenate([np.full(len(row.members), row.members[0]) for row in design.spanning])
    tails = np.concatenate([row.members for row in design.spanning])
    graph = coo_array((np.ones(len(heads)), (heads, tails)), shape=(len(design.low),) * 2)
    _, label = connected_components(graph, directed=False)
    return [
        (
            np.flatnonzero(label == part),
            [row for row in design.spanning if label[row.members[0]] == part],
        )
        for part in np.unique(label[heads])
    ]


def _shared_constraints(members: Indices, spanning: list[Spanning]) -> SharedConstraints:
    features = sorted({row.feature for row in spanning})
    loading = np.zeros((len(members), len(spanning), len(features)))
    for index, row in enumerate(spanning):
        loading[np.searchsorted(members, row.members), index, features.index(row.feature)] = (
            row.loading
        )
    low, high = np.array([(row.low, row.high) for row in spanning]).T
    return SharedConstraints(features, loading, low, high)


def settle(sites: Sites, tolerance: float, nearest: bool) -> Geometry:
    """Work out every area's geometry. Unless ``nearest``, refuse targets that are out of reach."""
    design, count = sites.design, len(sites.design.low)
    linked = _linked(design)
    coupled = {area for members, _ in linked for area in members}
    fixed = np.zeros(count, bool)

    carriers, rough = np.full(count, np.inf), np.zeros(count, bool)

    def own(area: int, quick: bool) -> AreaGeometry:
        found = prove_interior(sites.constraints(area, True), tolerance) if quick else None
        rough[area] = found is not None
        if found is None:
            found = reduce_area(sites.constraints(area), tolerance)
        tilted, carriers[area] = sites.lean(area, found, rough[area])
        if rough[area] and (found.improper or carriers[area] < 20):
            return own(area, False)
        fixed[area] = len(found.weights) == found.equalities + 1
        if area in coupled:
            return found
        # Arrays over the sites must not pile up, area after area.
        return tilted._replace(reduced=None, weights=found.weights if fixed[area] else None)  # type: ignore[arg-type]

    quick = sites.subsample is not None
    areas = [own(area, quick) for area in range(count)]
    # A miss among the unsampled units is smaller in the area as a whole.
    moved = np.array([a.moved.max(initial=0) for a in areas]) * (1 - design.sampled_share)
    approximate = moved > max(tolerance, ROUNDING)
    if approximate.any() and not nearest:
        reasons = [
            _own_fault(design, area, areas[area]) for area in np.flatnonzero(approximate).tolist()
        ]
        raise _infeasible(design, approximate, reasons)

    groups = []
    for members, spanning in linked:
        shared = _shared_constraints(members, spanning)
        found = prove_shared([areas[j] for j in members], shared, tolerance) if quick else None
        if found is None:
            exact = [own(j, False) if quick else areas[j] for j in members]
            found = reduce_shared(exact, shared, tolerance)
        moved[members] = np.maximum(moved[members], found.moved.max())
        if found.moved.max() > max(tolerance, ROUNDING):
            approximate[members] = True
            if not nearest:
                raise _infeasible(design, approximate, [_shared_fault(design, spanning, found)])
        for area, geometry in zip(members, found.areas, strict=True):
            areas[area], fixed[area] = sites.lean(area, geometry, rough[area])[0], False
        if len(found.low):  # otherwise the areas' own constraints already imply these
            groups.append(Group(members, spanning, found))

    listed = design.units.survey.areas
    if (slight := (moved > ROUNDING) & ~approximate).any():
        listed.table.note(
            f"Targets that disagree slightly were moved by up to {moved[slight].max():.1g} sd in "
            f"{listed.named(slight)}."
        )
    listed.refuse(
        np.array([area.improper for area in areas]),
        "The posterior is improper, since some units sit exactly on the target and the rest have "
        "too little prior mass,",
        "Use a larger epsilon, or give the constraint as an interval.",
    )
    return Geometry(areas, groups, fixed, carriers, approximate)


def is_feasible(design: Design) -> bool:
    """Whether the constraints can be met exactly. Plain targets are judged without ``settle``."""
    if not design.spanning and np.array_equal(design.low, design.high):
        gaps = [design.features(area) - low[:, None] for area, low in enumerate(design.low)]
        if any(np.any((z.min(axis=1) > 1e-6) | (z.max(axis=1) < -1e-6)) for z in gaps):
            return False
        if all(interior_weights(np.ones(z.shape[1]), z) is not None for z in gaps):
            return True
    try:
        settle(Sites(design, fixed_prior(design, 1.0)), 0, nearest=False)
    except InfeasibleError:
        return False
    return True


def _asked(low: float, high: float) -> str:
    if low == high:
        return f"{low:.6g}"
    if np.isfinite(low) and np.isfinite(high):
        return f"{low:.6g} to {high:.6g}"
    return f"at least {low:.6g}" if np.isfinite(low) else f"at most {high:.6g}"


def _own_fault(design: Design, area: int, geometry: AreaGeometry) -> str:
    features, outside, together = design.features(area), [], []
    for index, condition in enumerate(design.conditions):
        least, most = features[index].min(), features[index].max()
        ends = design.known_part[area, index] + (1 - design.sampled_share[area]) * np.array(
            [least, most]
        )
        ends, asked = (
            condition.shift + condition.unit * np.array(pair)
            for pair in (ends, (condition.low[area], condition.high[area]))
        )
        ends, asked = (
            np.where(abs(pair) < 1e-12 * condition.unit, 0, pair) for pair in (ends, asked)
        )
        text = f"{condition.name} asks for {_asked(*asked)}"
        if design.low[area, index] > most + ROUNDING or design.high[area, index] < least - ROUNDING:
            outside.append(
                f"{text}, but the sampled units reach only {ends[0]:.6g} to {ends[1]:.6g}"
            )
        elif geometry.involved[index]:
            together.append(text)
    reason = "; ".join(outside) or " and ".join(together) + ", which cannot hold together"
    return f"{design.units.survey.areas.labels[area]}: {reason}"


def _shared_fault(design: Design, spanning: list[Spanning], found: SharedGeometry) -> str:
    misses = [
        row.name
        + (
            f" misses by {moved * design.conditions[row.feature].unit:.4g}"
            if moved > ROUNDING
            else ""
        )
        for row, moved, involved in zip(spanning, found.moved, found.involved, strict=True)
        if involved or moved > ROUNDING
    ]
    return f"At best, given the areas' own constraints, {'; '.join(misses)}"


def _infeasible(design: Design, flags: NDArray[np.bool_], reasons: list[str]) -> InfeasibleError:
    labels = design.units.survey.areas.labels[flags]
    lines = "".join(f"\n  {reason}." for reason in reasons)
    return InfeasibleError(
        f"No population of the sampled units meets the constraints in {len(labels)} "
        f"area{'s' * (len(labels) > 1)}:{lines}\nCheck the known values and their units, drop a "
        "constraint there by leaving its value missing, or pass on_infeasible='nearest'.",
        labels,
    )
