"""The pooled sample as distinct units. Nothing here depends on the order of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Floats, Indices
from ..inputs.labels import factorize
from ..inputs.survey import Survey
from .constraints.conditions import Categories


def distinct_rows(columns: Sequence[np.ndarray]) -> tuple[Indices, Indices]:
    """Return the first row of each distinct combination, in sorted order, and each row's number."""
    order = np.lexsort(columns[::-1])
    differs = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    starts = np.concatenate([[True], differs])
    number = np.empty(len(order), np.intp)
    number[order] = np.cumsum(starts) - 1
    return order[starts], number


def in_sorted_order(column: pd.Series) -> Categories:
    codes, levels = factorize(column)
    order = sorted(range(len(levels)), key=lambda index: str(levels[index]))
    return np.argsort(order)[codes], [levels[index] for index in order]


def unit_table(numbers: dict[str, Floats], categories: dict[str, Categories]) -> pd.DataFrame:
    labelled = {
        name: np.array(levels, object)[codes] for name, (codes, levels) in categories.items()
    }
    return pd.DataFrame(labelled | numbers)


@dataclass(frozen=True)
class Units:
    """``numbers`` and ``categories`` describe the distinct units.

    The other arrays describe the sample's rows, sorted by area and then by unit.
    """

    survey: Survey
    numbers: dict[str, Floats]
    categories: dict[str, Categories]
    count: int
    source: Indices  # the row's place in the survey
    unit: Indices
    area: Indices
    weight: Floats

    @classmethod
    def of(cls, survey: Survey, numbers: Sequence[str], categories: Sequence[str]) -> "Units":
        values = {name: survey.sample.numbers(name) for name in numbers}
        coded = {name: in_sorted_order(survey.sample.column(name)) for name in categories}
        first, unit = distinct_rows([*values.values(), *(codes for codes, _ in coded.values())])
        weight = np.ones(len(unit)) if survey.weights is None else survey.weights
        rows = np.lexsort([weight, unit, survey.codes])
        return cls(
            survey=survey,
            numbers={name: column[first] for name, column in values.items()},
            categories={name: (codes[first], levels) for name, (codes, levels) in coded.items()},
            count=len(first),
            source=rows,
            unit=unit[rows],
            area=survey.codes[rows],
            weight=weight[rows],
        )

    @cached_property
    def n(self) -> Indices:
        return self.survey.n

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *np.cumsum(self.n).tolist()]

    def rows(self, area: int) -> slice:
        return slice(self._starts[area], self._starts[area + 1])

    @cached_property
    def _own(self) -> list[tuple[Indices, Indices]]:
        is_new = np.diff(self.area * self.count + self.unit, prepend=-1) != 0
        parts = (self.rows(area) for area in range(len(self.n)))
        return [(self.unit[rows][is_new[rows]], is_new[rows].cumsum() - 1) for rows in parts]

    def own(self, area: int) -> tuple[Indices, Indices]:
        """Return an area's distinct units, and the place among them of each of its rows."""
        return self._own[area]

    def totals(self, by_row: Floats) -> Floats:
        return np.bincount(self.area, by_row, len(self.n))

    def note(self, text: str) -> None:
        self.survey.sample.note(text)

    def including(self, other: "Units") -> "Units | None":
        """Add the other's columns, if it sorts the very same rows into the very same units."""
        same_rows = self.survey.sample.frame.index.equals(other.survey.sample.frame.index)
        if not same_rows or other.count != self.count:
            return None
        others = other.unit[np.argsort(other.source)][self.source]
        counterpart = np.empty(self.count, np.intp)
        counterpart[self.unit] = others
        if not np.array_equal(counterpart[self.unit], others):
            return None
        for text in other.survey.notes:
            self.note(text)
        added = {name: column[counterpart] for name, column in other.numbers.items()}
        return replace(self, numbers=self.numbers | added)

    def frame(self) -> pd.DataFrame:
        return unit_table(self.numbers, self.categories)
