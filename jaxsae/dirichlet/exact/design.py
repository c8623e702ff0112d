"""Every constraint as limits on the means of the pooled units' *features*."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...inputs.survey import Areas, finite_number, read_survey
from ...inputs.table import Key
from ...naming import argument
from ...sampling.geometry.rows import ROUNDING, Flags, Floats, Indices
from ..constraints.conditions import Condition, Context, groups_of, note_overruled, sizes_for
from ..constraints.kinds import Constraint, check_constraints, columns_of, conditions_of
from ..units import Units, distinct_rows

# Units are merged into cells if that leaves at most a third as many, and at most so many in all.
_UNITS_PER_CELL = 3
_MOST_CELLS = 1000


class Spanning(NamedTuple):
    """One constraint on a group of areas: ``low <= loading @ (their drawn means) <= high``."""

    name: str
    feature: int
    members: Indices
    loading: Floats
    low: float
    high: float


@dataclass(frozen=True)
class ExactDesign:
    """Limits (area, feature) apply to what is drawn: with ``fpc``, the unsampled units."""

    units: Units
    conditions: list[Condition]
    table: Floats  # (feature, unit), before any cut
    cuts: Floats  # (area, feature)
    low: Floats
    high: Floats
    spanning: list[Spanning]
    unsampled: Floats  # infinite without ``fpc``
    known_part: Floats  # (area, feature): what the sampled units add to each mean

    @property
    def areas(self) -> Areas:
        return self.units.survey.areas

    @cached_property
    def is_cut(self) -> Flags:
        return np.array([condition.cuts is not None for condition in self.conditions], bool)

    def features(self, area: int, units: Indices | None = None) -> Floats:
        """Return an area's features, (feature, unit)."""
        table = self.table if units is None else self.table.take(units, axis=1)
        return _with_cuts(table, self.cuts[area, :, None], self.is_cut)

    @cached_property
    def cells(self) -> Indices | None:
        """Numbers the sets of units that no constraint tells apart, if those are few."""
        columns = [np.zeros(self.units.count)]
        for values, cuts, is_cut in zip(self.table, self.cuts.T, self.is_cut, strict=True):
            columns.append(np.searchsorted(np.sort(cuts), values, "right") if is_cut else values)
        first, cell = distinct_rows(columns)
        most = np.clip(self.units.count // _UNITS_PER_CELL, 1, _MOST_CELLS)
        return cell if len(first) <= most else None

    @cached_property
    def tied(self) -> Flags:
        """The areas that share a constraint with others."""
        tied = np.zeros(len(self.areas), bool)
        for row in self.spanning:
            tied[row.members] = True
        return tied

    @cached_property
    def drawn_share(self) -> Floats:
        return 1 - self.units.n / (self.units.n + self.unsampled)


def _with_cuts(table: Floats, cuts: Floats, is_cut: Flags) -> Floats:
    return np.where(is_cut[:, None], table < cuts, table) if is_cut.any() else table


def _absorb_rounding(
    table: Floats, conditions: Sequence[Condition], tolerance: float, units: Units
) -> None:
    """Make exact, in place, a feature that differs from a mix of earlier ones only by rounding.

    Holding the rounding error itself to a target would pile the weights on a few units.
    """
    basis = [np.full(units.count, units.count**-0.5)]
    for values, condition in zip(table, conditions, strict=True):
        if condition.cuts is not None:
            continue
        residual = values.copy()
        for direction in 2 * basis:  # the second pass removes the rounding error of the first
            residual -= (residual @ direction) * direction
        size = np.abs(residual).max()
        if size > max(tolerance, ROUNDING):
            basis.append(residual / np.linalg.norm(residual))
        elif size > ROUNDING:
            values -= residual
            units.note(
                f"{condition.name} repeats other constraints to within {size:.1g} sd, and is "
                "met only that closely."
            )


def _spanning(
    condition: Condition, feature: int, areas: Areas, drawn_share: Floats, known_part: Floats
) -> list[Spanning]:
    sizes = sizes_for(condition, areas)
    codes, labels = groups_of(areas, condition.over)
    found = []
    for code, label in enumerate(labels):
        members = np.flatnonzero(codes == code)
        share = sizes[members] / sizes[members].sum()
        low = condition.low[members[0]] - share @ known_part[members]
        high = condition.high[members[0]] - share @ known_part[members]
        name = condition.name if condition.over == "all" else f"{condition.name} in {label!r}"
        if np.isfinite(low) or np.isfinite(high):
            found.append(Spanning(name, feature, members, share * drawn_share[members], low, high))
    return found


def _build(units: Units, conditions: list[Condition], fpc: bool, tolerance: float) -> ExactDesign:
    areas = units.survey.areas
    shape = len(areas), len(conditions)
    table = np.array([condition.values for condition in conditions]).reshape(-1, units.count)
    _absorb_rounding(table, conditions, tolerance, units)

    unsampled = np.full(len(areas), np.inf)
    if fpc:
        assert areas.sizes is not None
        unsampled = areas.sizes - units.n
    sizes = units.n + unsampled
    drawn_share = 1 - units.n / sizes
    drawn = unsampled > 0

    cuts = np.zeros(shape)
    known_part = np.zeros(shape)
    low = np.full(shape, -np.inf)
    high = np.full(shape, np.inf)
    spanning = []
    for feature, condition in enumerate(conditions):
        sampled = table[feature, units.unit]
        if condition.cuts is not None:
            cuts[:, feature] = condition.cuts
            sampled = sampled < condition.cuts[units.area]
        known = known_part[:, feature] = units.totals(sampled) / sizes
        if condition.over is not None:
            spanning += _spanning(condition, feature, areas, drawn_share, known)
            continue
        low[drawn, feature] = (condition.low - known)[drawn] / drawn_share[drawn]
        high[drawn, feature] = (condition.high - known)[drawn] / drawn_share[drawn]
        outside = (known < condition.low - tolerance) | (known > condition.high + tolerance)
        note_overruled(condition, areas, outside & ~drawn)
    return ExactDesign(units, conditions, table, cuts, low, high, spanning, unsampled, known_part)


def prepare_design(
    sample: object,
    columns: Sequence[str],
    area: Key,
    areas: object,
    *,
    size: str | None = None,
    weights: str | None = None,
    constraints: Sequence[Constraint] = (),
    fpc: bool = False,
    tolerance: float = 0,
    missing: str = "error",
) -> ExactDesign:
    """Check the tables, and reduce them to limits and to units that differ in ``columns``."""
    constraints = check_constraints(constraints)
    if fpc and size is None:
        raise InputError(
            f"{argument('fpc', True)} needs the areas' populations. Pass {argument('size')}."
        )
    numbers, categories = columns_of(constraints)
    numbers = [*columns, *numbers]
    survey = read_survey(
        sample,
        area,
        areas,
        numbers=numbers,
        labels=categories,
        weights=weights,
        size=size,
        missing=missing,
    )
    tolerance = finite_number("tolerance", tolerance, -1e-300, 1)
    units = Units.of(survey, numbers, categories)
    context = Context(survey.areas, units.numbers, units.categories, constraints)
    conditions = conditions_of(context)
    if estimated := [found.name for found in conditions if found.sd is not None]:
        raise InputError(
            f"{estimated[0]} has a standard error, which the exact posterior cannot use. Leave out "
            "epsilon, or give limits for the mean."
        )
    return _build(units, conditions, fpc, tolerance)
