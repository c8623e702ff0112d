"""What is to be estimated: the columns that each draw reduces, and the way back to user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..indicators import Custom, Indicator, Pooled, Reducer, Total
from ..sampling.geometry.rows import Floats
from ..sampling.problem import Statistic
from .units import Units

_CONSTANT = 1e-12  # values that differ by this share of their size differ only by rounding


class Wanted(NamedTuple):
    outcome: str
    label: str | None  # None for the outcome's mean
    kind: Indicator

    @property
    def name(self) -> str:
        return repr(self.outcome if self.label is None else f"{self.outcome}: {self.label}")


class Column(NamedTuple):
    """``shift + unit * standard``. Standard columns keep float32 accurate, whatever the offset."""

    standard: Floats
    shift: float
    unit: float

    @classmethod
    def of(cls, values: Floats) -> "Column":
        if not np.ptp(values):
            return cls(np.zeros(len(values)), values[0], 0.0)
        return cls((values - values.mean()) / values.std(), values.mean(), values.std())


class Quantity(NamedTuple):
    wanted: Wanted
    column: Column  # what is averaged; for other indicators, their influence values
    mean_at: int  # the place among the statistics of the column's mean, then of its mean square
    value_at: int | None  # the place of an indicator that is not a mean
    limits: tuple[float, float]


def influence_values(wanted: Wanted, pooled: Pooled) -> Floats:
    values = wanted.kind._influence(pooled)
    if np.isfinite(values).all() and np.ptp(values) > _CONSTANT * np.abs(values).max():
        return values
    if isinstance(wanted.kind, Custom):
        pooled.note(
            f"The function for {wanted.name} has no useful derivative in the weights, so it "
            "borrows with the prior that was learnt for the mean."
        )
    return pooled.y


def lay_out(
    units: Units, wanted: Sequence[Wanted], learnt: bool
) -> tuple[list[Quantity], Floats, Statistic]:
    """Return the quantities, their (unit, column) values, and the statistic that reduces those."""
    weights = np.bincount(units.unit, units.weight)
    averaged: list[Floats] = []
    own_columns: list[Floats] = []
    others: list[tuple[Reducer, int, int]] = []
    quantities = []
    outcome_at = {}
    for item in wanted:
        pooled = Pooled(units.numbers[item.outcome], units.numbers, weights, units.note)
        columns = item.kind._columns(pooled)
        limits = item.kind._range(pooled)
        reducer = item.kind._reducer()
        if isinstance(item.kind, Total) and units.survey.areas.sizes is None:
            raise InputError(f"Indicator {item.label!r} is a total, which needs size=.")
        column = Column.of(influence_values(item, pooled) if reducer and learnt else columns[0])
        if item.label is None:
            outcome_at[item.outcome] = len(averaged)
        mean_at = outcome_at[item.outcome] if isinstance(item.kind, Total) else len(averaged)
        if mean_at == len(averaged):
            averaged += [column.standard, column.standard**2]
        quantities.append(Quantity(item, column, mean_at, len(others) if reducer else None, limits))
        if reducer:
            others.append((reducer, len(own_columns), len(own_columns) + len(columns)))
            own_columns += columns

    # The other indicators, and their columns, come after all the means.
    count = len(averaged)
    statistic = Statistic(count, tuple((f, count + a, count + b) for f, a, b in others))
    for index, quantity in enumerate(quantities):
        if quantity.value_at is not None:
            quantities[index] = quantity._replace(value_at=count + quantity.value_at)
    return quantities, np.column_stack(averaged + own_columns), statistic
