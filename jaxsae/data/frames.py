"""From the cells under a header to a DataFrame of numbers and text."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from .columns import Reading, ambiguity, percent_note
from .grid import Cells, Column, data_rows
from .text_numbers import as_text, is_code

_EXACT = 2**53  # whole numbers below this survive as floats


class Body(NamedTuple):
    """What lies under a file's header. Its index holds the rows' numbers, for messages."""

    labels: list[str]
    cells: pd.DataFrame
    delimiter: str | None = None
    decimal: str | None = None  # that any columns of fractions were parsed with


def _named_columns(body: Body, name: str) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for place, label in enumerate(body.labels):
        given = body.cells.pop(place)
        column = given if pd.api.types.is_numeric_dtype(given) else Cells.of(given)
        if not label and isinstance(column, Cells) and not column.levels:
            continue
        label = label or f"column {place + 1}"
        if label in columns:
            raise InputError(
                f"{name} has two columns called {label!r}. Rename one, or pass --header."
            )
        columns[label] = column
    return columns


def _decimal_mark(readings: dict[str, Reading], body: Body, name: str, notes: list[str]) -> str:
    """Settle the mark for columns such as 1,234 that either would read."""
    shown = {reading.marks[0] for reading in readings.values() if len(reading.marks) == 1}
    shown |= {body.decimal} if body.decimal else set()
    cells = {label: reading.ambiguous_cell() for label, reading in readings.items()}
    unsure = {label: cell for label, cell in cells.items() if cell}
    if len(shown) == 1 or not unsure:
        return min(shown, default=".")
    label, cell = next(iter(unsure.items()))
    doubt = ambiguity(cell, label, name)
    has_commas = any("," in cell for cell in unsure.values())
    if body.delimiter == ";" or shown or (has_commas and body.delimiter != ","):
        raise InputError(f"{doubt} Say which mark is decimal with --decimal . or --decimal ,")
    notes.append(f"{doubt} The point was taken as decimal. If it is not, pass --decimal ,")
    return "."


def _whole_if_possible(values: NDArray[np.float64]) -> NDArray[np.number]:
    is_whole = np.all((values % 1 == 0) & (np.abs(values) < _EXACT))
    return values.astype(np.int64) if is_whole else values


def _as_labels(codes: NDArray[np.integer], levels: list[object]) -> pd.Series:
    return pd.Series(np.array([*levels, None], object)[codes])


def _as_numbers(cells: Cells, reading: Reading, decimal: str) -> NDArray[np.number] | pd.Series:
    """With markers the column stays text, but its numbers are put plainly, so only those fail."""
    values = reading.values(decimal)
    if not reading.markers.any():
        return _whole_if_possible(np.append(values, np.nan)[cells.codes])
    levels = list(cells.levels)
    for place in np.flatnonzero(reading.readable):
        if not str(levels[place]).isdigit():
            levels[place] = as_text(values[place].item())
    return _as_labels(cells.codes, levels)


def to_frame(
    body: Body, name: str, notes: list[str], text: Collection[str], decimal: str | None
) -> pd.DataFrame:
    """``text`` names, in lower case, the columns that stay text."""
    numbers = body.cells.index
    columns = _named_columns(body, name)
    rows = data_rows(columns, numbers, name, notes)
    readings = {}
    for label, column in columns.items():
        if not isinstance(column, Cells):
            continue
        columns[label] = column = column if rows.all() else column.at(rows)
        has_codes = any(isinstance(level, str) and is_code(level) for level in column.levels)
        if label.casefold() not in text and not has_codes:
            reading = Reading.of(column.levels, column.codes)
            if reading.is_numeric:
                readings[label] = reading
    mark = decimal or _decimal_mark(readings, body, name, notes)

    frame = {}
    for label in list(columns):
        column = columns.pop(label)
        if not isinstance(column, Cells):
            frame[label] = _whole_if_possible(column.to_numpy(float, na_value=np.nan)[rows])
        elif label in readings:
            if decimal and decimal not in readings[label].marks:
                raise InputError(
                    f"The numbers in column {label!r} of {name} do not fit --decimal {decimal}"
                )
            if readings[label].sign == "%":
                notes.append(percent_note(label))
            frame[label] = _as_numbers(column, readings[label], mark)
        elif label.casefold() in text:
            frame[label] = _as_labels(column.codes, [as_text(cell) for cell in column.levels])
        else:
            frame[label] = _as_labels(column.codes, column.levels)
    table = pd.DataFrame(frame, copy=False)
    table.index = numbers[rows]
    return table
