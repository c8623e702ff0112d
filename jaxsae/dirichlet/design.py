"""The pooled sample as distinct units, and every constraint as limits on their features."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.labels import factorize
from ..data.survey import Survey, finite_number, read_survey
from ..data.table import Floats
from ..errors import InputError
from .constraints import Condition, Constraint, Context, Shares, groups_of

Indices = NDArray[np.intp]


def distinct_rows(columns: Sequence[NDArray[Any]]) -> tuple[Indices, Indices]:
    """Return the first row of each distinct combination, in sorted order, and each row's number."""
    order = np.lexsort(columns[::-1])
    differs = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    starts, number = np.concatenate([[True], differs]), np.empty(len(order), np.intp)
    number[order] = np.cumsum(starts) - 1
    return order[starts], number


@dataclass(frozen=True)
class Units:
    """Distinct units, and the sample's rows sorted by area. Neither depends on the rows' order."""

    survey: Survey
    numbers: dict[Any, Floats]
    categories: dict[Any, tuple[Indices, list]]
    count: int
    unit: Indices  # of each row
    area: Indices
    weight: Floats

    @classmethod
    def of(cls, survey: Survey, numbers: Sequence[object], categories: Sequence[object]) -> "Units":
        values = {name: survey.sample.numbers(name) for name in numbers}
        coded = {}
        for name in categories:
            codes, levels = factorize(survey.sample.column(name))
            order = sorted(range(len(levels)), key=[str(level) for level in levels].__getitem__)
            coded[name] = np.argsort(order)[codes], [levels[index] for index in order]
        first, unit = distinct_rows([*values.values(), *(codes for codes, _ in coded.values())])
        weight = np.ones(len(unit)) if survey.weights is None else survey.weights
        rows = np.lexsort([weight, unit, survey.codes])
        return cls(
            survey,
            {name: column[first] for name, column in values.items()},
            {name: (codes[first], levels) for name, (codes, levels) in coded.items()},
            len(first),
            unit[rows],
            survey.codes[rows],
            weight[rows],
        )

    @cached_property
    def n(self) -> Indices:
        return self.survey.n

    @cached_property
    def _starts(self) -> Indices:
        return np.concatenate([[0], np.cumsum(self.n)])

    def rows(self, area: int) -> slice:
        return slice(self._starts[area], self._starts[area + 1])

    def totals(self, by_row: Floats) -> Floats:
        return np.bincount(self.area, by_row, len(self.n))

    def frame(self) -> pd.DataFrame:
        labelled = {
            name: np.array(levels, object)[codes]
            for name, (codes, levels) in self.categories.items()
        }
        return pd.DataFrame(labelled | self.numbers)


class Spanning(NamedTuple):
    """One constraint on a group of areas."""

    name: str
    feature: int
    members: Indices
    loading: Floats
    low: float
    high: float


@dataclass(frozen=True)
class Design:
    """Limits (area, feature) apply to what is drawn: with ``fpc``, the unsampled units."""

    units: Units
    conditions: list[Condition]
    table: Floats  # (features, units)
    cuts: Floats  # (areas, features)
    low: Floats
    high: Floats
    spanning: list[Spanning]
    unsampled: Floats
    known_part: Floats  # (areas, features): what the sampled units add to each mean

    def features(self, area: int, units: Indices | slice = slice(None)) -> Floats:
        """Return an area's features, (features, units)."""
        return _with_cuts(self.table[:, units], self.cuts[area, :, None], self.conditions)

    @cached_property
    def cells(self) -> tuple[Indices, Indices]:
        """One unit from each set that no constraint tells apart, and each unit's set."""
        columns = [np.zeros(self.units.count)]
        for values, condition in zip(self.table, self.conditions, strict=True):
            cuts = condition.cuts
            columns.append(
                values if cuts is None else np.searchsorted(np.sort(cuts), values, "right")
            )
        return distinct_rows(columns)

    @property
    def sampled_share(self) -> Floats:
        return self.units.n / (self.units.n + self.unsampled)


def _with_cuts(table: Floats, cuts: Floats, conditions: Sequence[Condition]) -> Floats:
    cut = np.array([condition.cuts is not None for condition in conditions], bool)
    return np.where(cut[:, None], table < cuts, table) if cut.any() else table


def _absorb_rounding(
    table: Floats, conditions: Sequence[Condition], tolerance: float, survey: Survey
) -> None:
    """Make exact, in place, a feature that differs from a mix of earlier ones only by rounding.

    Holding the rounding error itself to a target would pile the weights on a few units.
    """
    basis = [np.full(table.shape[1], table.shape[1] ** -0.5)]
    for values, condition in zip(table, conditions, strict=True):
        if condition.cuts is None:
            residual = values.copy()
            for direction in 2 * basis:
                residual -= (residual @ direction) * direction
            size = np.abs(residual).max()
            if size > max(tolerance, 1e-9):
                basis.append(residual / np.linalg.norm(residual))
            elif size > 1e-9:
                values -= residual
                survey.sample.note(
                    f"{condition.name} repeats other constraints to within {size:.1g} sd, and is "
                    "met only that closely."
                )


def build_design(
    units: Units, constraints: Sequence[Constraint], fpc: bool, tolerance: float
) -> Design:
    areas = units.survey.areas
    context = Context(areas, units.numbers, units.categories, constraints)
    conditions = [condition for given in constraints for condition in given._conditions(context)]
    shape = len(conditions), len(areas)
    table = np.array([c.values for c in conditions]).reshape(shape[0], units.count)
    _absorb_rounding(table, conditions, tolerance, units.survey)
    cuts = np.array([np.zeros(len(areas)) if c.cuts is None else c.cuts for c in conditions])
    cuts = cuts.reshape(shape).T

    unsampled, left, known = np.full(len(areas), np.inf), np.ones(len(areas)), np.zeros(shape).T
    if fpc:
        assert areas.sizes is not None
        unsampled = areas.sizes - units.n
        left = unsampled / areas.sizes
        sampled = _with_cuts(table[:, units.unit], cuts[units.area].T, conditions)
        known = np.array([units.totals(row) / areas.sizes for row in sampled]).reshape(shape).T

    low, high, spanning = np.full(shape, -np.inf).T, np.full(shape, np.inf).T, []
    for feature, condition in enumerate(conditions):
        if condition.over is not None:
            spanning += _spanning(condition, feature, units, left, known[:, feature])
            continue
        drawn, part = left > 0, known[:, feature]
        for limits, given in ((low, condition.low), (high, condition.high)):
            limits[drawn, feature] = (given - part)[drawn] / left[drawn]
        if (
            off := ~drawn
            & ((part < condition.low - tolerance) | (part > condition.high + tolerance))
        ).any():
            areas.table.note(
                f"{condition.name} disagrees with the sample in {areas.named(off)}. The whole "
                "population was sampled there, so the sample stands."
            )
    return Design(units, conditions, table, cuts, low, high, spanning, unsampled, known)


def _spanning(
    condition: Condition, feature: int, units: Units, left: Floats, known: Floats
) -> list[Spanning]:
    areas = units.survey.areas
    if areas.sizes is None:
        raise InputError(
            f"{condition.name} spans areas, so it needs their populations. Pass size=."
        )
    codes, labels = groups_of(areas, condition.over)
    found = []
    for code, label in enumerate(labels):
        members = np.flatnonzero(codes == code)
        share = areas.sizes[members] / areas.sizes[members].sum()
        low, high = (
            limit[members[0]] - share @ known[members] for limit in (condition.low, condition.high)
        )
        name = condition.name + ("" if condition.over == "all" else f" in {label!r}")
        if np.isfinite(low) or np.isfinite(high):
            found.append(Spanning(name, feature, members, share * left[members], low, high))
    return found


def prepare_design(
    sample: Any,
    numbers: list[str],
    area: str,
    areas: Any,
    size: str | None,
    weights: str | None,
    constraints: Any,
    fpc: bool,
    tolerance: float,
    missing: str,
) -> Design:
    """Check the tables, and reduce them to distinct units and limits."""
    constraints = [constraints] if isinstance(constraints, Constraint) else constraints
    if not isinstance(constraints, list | tuple) or not all(
        isinstance(c, Constraint) for c in constraints
    ):
        raise InputError("constraints must be a list of jaxsae.Mean, Quantile, Variance or Shares.")
    if fpc and size is None:
        raise InputError("fpc=True needs the areas' populations. Pass size=.")
    numbers = numbers + [c.variable for c in constraints if not isinstance(c, Shares)]
    labels = [c.variable for c in constraints if isinstance(c, Shares)]
    survey = read_survey(
        sample,
        area,
        areas,
        numbers=numbers,
        labels=labels,
        weights=weights,
        size=size,
        missing=missing,
    )
    tolerance = finite_number("tolerance", tolerance, -1e-300, 1)
    return build_design(Units.of(survey, numbers, labels), constraints, fpc, tolerance)
