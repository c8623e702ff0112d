"""Where the table lies in a grid of cells: under any title and header, and above any footnotes."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError, listing
from .text_numbers import MISSING_TEXT, is_number

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_TITLE_ROOM = 60  # rows among which a header is sought
_FULL = 0.6  # a header has at least this share of the fullest row's cells

Row = Sequence[object]


def _text(cell: object) -> str:
    return "" if cell is None else str(cell).strip()


def _count_filled(row: Row) -> int:
    return sum(1 for cell in row if _text(cell))


def unquoted(text: str) -> str:
    """Take off the apostrophe that keeps a spreadsheet from reading text as a formula."""
    is_quoted = text.startswith("'") and text.lstrip("'").startswith(FORMULA_STARTS)
    return text[1:] if is_quoted else text


def _header_row(rows: Sequence[Row], name: str, wanted: Collection[str]) -> int:
    """The first row that names a wanted column, or else that is about as full as any."""
    counts = [_count_filled(row) for row in rows[:_TITLE_ROOM]]
    if not any(counts):
        raise InputError(f"{name} is empty.")
    enough = max(_FULL * max(counts), min(2, max(counts)))
    full = [index for index, count in enumerate(counts) if count >= enough]
    for index in full:
        if any(_text(cell).casefold() in wanted for cell in rows[index]):
            return index
    # A title may fill several cells, but the header is the fullest row of words before the numbers.
    words = [not any(is_number(_text(cell)) for cell in rows[index]) for index in full]
    leading = words.index(False) if False in words else 1
    return max(full[: max(leading, 1)], key=counts.__getitem__)


def _describes(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row holds a description of each column, as a second header does.

    Its cells differ, and stand over figures in two columns or more. Markers would repeat.
    """
    over_figures = []
    for place, cell in enumerate(map(_text, row)):
        if is_number(cell):
            return False
        cells = [_text(other[place]) for other in below if place < len(other)]
        cells = [other for other in cells if other.casefold() not in MISSING_TEXT]
        is_numeric = 2 * sum(map(is_number, cells)) > len(cells)
        has_digits = [any(map(str.isdigit, text)) for text in [cell, *cells]]
        is_coded = bool(cells) and all(has_digits[1:]) and not has_digits[0]
        if is_numeric or is_coded:
            is_words = sum(map(str.isalpha, cell)) > 1 and cell.casefold() not in MISSING_TEXT
            if cell in cells or (cell and not is_words and not cell.strip("()[] ").endswith("%")):
                return False
            over_figures += [cell] if cell else []
    return len(set(over_figures)) > 1 and 2 * len(set(over_figures)) > len(over_figures)


class Header(NamedTuple):
    labels: list[str]
    rows: int  # how many rows lie above the first of data


def find_header(
    rows: Sequence[Row], name: str, notes: list[str], text: Collection[str], header: int | None
) -> Header:
    """``text`` holds names, in lower case, that the header is known to have."""
    top = _header_row(rows, name, text) if header is None else header - 1
    if not 0 <= top < len(rows):
        raise InputError(f"{name} has no row {header} to use as its header.")
    if any(map(_count_filled, rows[:top])):
        notes.append(f"The header of {name} is row {top + 1}; the text above it was skipped.")
    labels = [unquoted(_text(cell)) for cell in rows[top]]
    below = rows[top + 2 : top + _TITLE_ROOM]
    if below and _describes(rows[top + 1], below):
        shown = listing(filter(None, map(_text, rows[top + 1])), 3)
        notes.append(f"Row {top + 2} of {name} is a second header ({shown}), and was skipped.")
        return Header(labels, top + 2)
    return Header(labels, top + 1)


class TextColumn(NamedTuple):
    """A column as its distinct cells, and the place among them of each row's, or -1 if blank."""

    codes: NDArray[np.integer]
    levels: list[object]

    @classmethod
    def of(cls, column: pd.Series) -> "TextColumn":
        codes, found = pd.factorize(column)
        levels = [unquoted(c.strip()) if isinstance(c, str) else c for c in found.tolist()]
        return cls(codes, levels).at(slice(None))

    def at(self, rows: NDArray[np.bool_] | slice) -> "TextColumn":
        """Keep these rows, and the levels other than blanks that they use."""
        codes = self.codes[rows]
        used = np.bincount(codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        used &= np.array([level != "" for level in self.levels], bool)
        places = np.append(np.where(used, np.cumsum(used) - 1, -1), -1)
        places = places.astype(np.min_scalar_type(-len(places) - 1))
        return TextColumn(places[codes], [self.levels[place] for place in np.flatnonzero(used)])

    def equal_to(self, text: str) -> NDArray[np.bool_]:
        return np.array([*(level == text for level in self.levels), False])[self.codes]


Column: TypeAlias = (
    TextColumn | pd.Series
)  # a Series holds numbers that the parser has read already


def _is_filled(column: Column) -> NDArray[np.bool_]:
    return column.codes >= 0 if isinstance(column, TextColumn) else column.notna().to_numpy()


def _footnotes(filled: NDArray[np.integer]) -> NDArray[np.bool_]:
    """Flag rows of one cell that stand apart at the end of a wider table."""
    after = np.arange(len(filled)) > np.max(np.flatnonzero(filled > 1), initial=-1)
    return after & ~after[0] & (filled == 1) & (np.cumsum(after & (filled == 0)) > 0)


def data_rows(
    columns: Sequence[tuple[str, Column]], numbers: pd.Index, name: str, notes: list[str]
) -> NDArray[np.bool_]:
    """Flag the rows that are not blank, a footnote, or the header once more."""
    filled = np.zeros(len(numbers), np.int32)
    repeats = np.zeros(len(numbers), np.int32)
    for label, column in columns:
        filled += _is_filled(column)
        if isinstance(column, TextColumn):
            repeats += column.equal_to(label)
    if not filled.any():
        return filled > 0
    skipped = {
        "footnotes": _footnotes(filled),
        "the header again": (repeats == filled) & (filled > 1),
    }
    for what, rows in skipped.items():
        if rows.any():
            notes.append(f"Skipped {what} in {name}, in rows {listing(numbers[rows], 5)}.")
    return (filled > 0) & ~np.any(list(skipped.values()), axis=0)
