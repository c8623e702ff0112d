"""The columns that each draw of a chain reduces, and the way back to the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...indicators.contract import Pooled, Range, Reducer
from ...sampling.problem import Statistic
from ..scaling import Scaled
from ..units import Units
from ..wanted import Wanted


class ChainQuantity(NamedTuple):
    wanted: Wanted
    column: Scaled  # what is averaged
    mean_at: int  # the place among the statistics of the column's mean, then of its mean square
    value_at: int | None  # the place of an indicator that is not a mean
    reach: Range  # of what weights on the sampled units can give
    possible: Range


def lay_out(
    units: Units, wanted: Sequence[Wanted]
) -> tuple[list[ChainQuantity], Floats, Statistic]:
    """Return the quantities, their (unit, column) values, and the statistic that reduces those."""
    weights = np.bincount(units.unit, units.weight)
    averaged: list[Floats] = []
    own_columns: list[Floats] = []
    others: list[tuple[Reducer, int, int]] = []
    quantities = []
    for item in wanted:
        item.multiple(units.survey.areas.sizes)  # refuses a total with no sizes
        pooled = Pooled(units.numbers[item.outcome], units.numbers, weights, units.note)
        columns = item.kind._columns(pooled)
        possible = item.kind._range(pooled)
        reducer = item.kind._reducer()
        reach = possible if reducer else (columns[0].min(), columns[0].max())
        column = Scaled.of(columns[0])
        value_at = len(others) if reducer else None
        quantities.append(ChainQuantity(item, column, len(averaged), value_at, reach, possible))
        averaged += [column.standard, column.standard**2]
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
