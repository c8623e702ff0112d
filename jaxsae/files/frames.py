"""From the cells under a header to a DataFrame of numbers and text."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from .columns import Reading, Witnesses, ambiguity, percent_note
from .grid import Column, TextColumn, data_rows
from .text_numbers import as_text, is_code

_EXACT = 2**53  # whole numbers below this survive as floats


class Body(NamedTuple):
    """What lies under a file's header. Its index holds the rows' numbers, for messages."""

    labels: list[str]
    cells: pd.DataFrame
    delimiter: str | None = None
    decimal: str | None = None  # that any columns of fractions were parsed with


class Piece(NamedTuple):
    """Rows of data, with none that is blank, a footnote, or the header again."""

    columns: list[Column]
    numbers: pd.Index


class Types(NamedTuple):
    """What each column of a whole table holds."""

    labels: dict[int, str]  # by place; a column with no heading and no cells has none
    readings: dict[int, Reading]  # of the columns of text that are numbers
    decimal: str


def piece_of(body: Body, name: str, notes: list[str]) -> Piece:
    columns: list[Column] = []
    for place in range(len(body.labels)):
        given = body.cells.pop(place)
        columns.append(given if pd.api.types.is_numeric_dtype(given) else TextColumn.of(given))
    numbers = body.cells.index
    rows = data_rows(list(zip(body.labels, columns, strict=True)), numbers, name, notes)
    if rows.all():
        return Piece(columns, numbers)
    kept = [
        column.at(rows) if isinstance(column, TextColumn) else column[rows] for column in columns
    ]
    return Piece(kept, numbers[rows])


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
    # Between commas, one within quotes is a thousands separator. A point could be either thing.
    if body.delimiter != "," or shown or any("." in cell for cell in unsure.values()):
        raise InputError(f"{doubt} Say which mark is decimal with --decimal . or --decimal ,")
    notes.append(f"{doubt} The point was taken as decimal. If it is not, pass --decimal ,")
    return "."


def _labels(body: Body, is_empty: Sequence[bool], name: str) -> dict[int, str]:
    labels: dict[int, str] = {}
    for place, label in enumerate(body.labels):
        if label or not is_empty[place]:
            label = label or f"column {place + 1}"
            if label in labels.values():
                raise InputError(
                    f"{name} has two columns called {label!r}. Rename one, or pass --header."
                )
            labels[place] = label
    return labels


def types_of(
    pieces: Iterable[Piece],
    body: Body,
    name: str,
    notes: list[str],
    text: Collection[str],
    decimal: str | None,
) -> Types:
    """Go through a table once. ``text`` names, in lower case, the columns that stay text."""
    witnesses = defaultdict[int, Witnesses](Witnesses)
    rows = 0
    for piece in pieces:
        rows += len(piece.numbers)
        for place, column in enumerate(piece.columns):
            if isinstance(column, TextColumn) and body.labels[place].casefold() not in text:
                witnesses[place].add(column.levels, column.codes)
    if not rows:
        raise InputError(f"{name} has a header but no rows.")
    is_empty = [k in witnesses and not witnesses[k].levels for k in range(len(body.labels))]
    labels = _labels(body, is_empty, name)
    readings = {}
    for place in sorted(witnesses.keys() & labels.keys()):
        levels = witnesses[place].levels
        has_codes = any(isinstance(level, str) and is_code(level) for level in levels)
        if not has_codes and (reading := witnesses[place].reading()).is_numeric:
            readings[place] = reading
    by_label = {labels[place]: reading for place, reading in readings.items()}
    mark = decimal or _decimal_mark(by_label, body, name, notes)
    for label, reading in by_label.items():
        if decimal and decimal not in reading.marks:
            raise InputError(
                f"The numbers in column {label!r} of {name} do not fit --decimal {decimal}"
            )
        if reading.sign == "%":
            notes.append(percent_note(label))
    return Types(labels, readings, mark)


def _whole_if_possible(values: NDArray[np.float64]) -> NDArray[np.number]:
    is_whole = np.all((values % 1 == 0) & (np.abs(values) < _EXACT))
    return values.astype(np.int64) if is_whole else values


def _as_labels(codes: NDArray[np.integer], levels: list[object]) -> pd.Series:
    return pd.Series(np.array([*levels, None], object)[codes])


def _as_numbers(cells: TextColumn, whole: Reading, decimal: str) -> NDArray[np.number] | pd.Series:
    """With markers the column stays text, but its numbers are put plainly, so only those fail."""
    reading = Reading.of(cells.levels, cells.codes, whole)
    values = reading.values(decimal)
    if not whole.markers.any():
        return _whole_if_possible(np.append(values, np.nan)[cells.codes])
    levels = list(cells.levels)
    for place in np.flatnonzero(reading.readable):
        if not str(levels[place]).isdigit():
            levels[place] = as_text(values[place].item())
    return _as_labels(cells.codes, levels)


def typed(piece: Piece, types: Types, text: Collection[str]) -> pd.DataFrame:
    """Convert the columns that have a label in ``types``. The piece is used up, to spare memory."""
    frame = {}
    columns = dict(enumerate(piece.columns))
    piece.columns.clear()
    for place, label in types.labels.items():
        column = columns.pop(place)
        if not isinstance(column, TextColumn):
            frame[label] = _whole_if_possible(column.to_numpy(float, na_value=np.nan))
        elif place in types.readings:
            frame[label] = _as_numbers(column, types.readings[place], types.decimal)
        elif label.casefold() in text:
            frame[label] = _as_labels(column.codes, [as_text(cell) for cell in column.levels])
        else:
            frame[label] = _as_labels(column.codes, column.levels)
    table = pd.DataFrame(frame, copy=False)
    table.index = piece.numbers
    return table


def to_frame(
    body: Body, name: str, notes: list[str], text: Collection[str], decimal: str | None
) -> pd.DataFrame:
    piece = piece_of(body, name, notes)
    return typed(piece, types_of([piece], body, name, notes, text, decimal), text)
