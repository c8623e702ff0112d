"""From a grid of cells to a table: find the header, drop what is empty, and read the numbers."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .text_numbers import is_code, is_number, readings, to_numbers, whole_if_possible

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _filled(row: Sequence[Any]) -> list[int]:
    return [place for place, cell in enumerate(row) if cell is not None and str(cell).strip()]


def unquoted(text: str) -> str:
    """Take off the apostrophe that keeps a spreadsheet from reading text as a formula."""
    return (
        text[1:] if text.startswith("'") and text.lstrip("'").startswith(FORMULA_STARTS) else text
    )


def _header_row(rows: Sequence[Sequence[Any]], name: str, wanted: Collection[str]) -> int:
    """The first row that names a wanted column, or else that is about as full as any."""
    counts = [len(_filled(row)) for row in rows[:60]]
    if not any(counts):
        raise InputError(f"{name} is empty.")
    full = [
        index
        for index, count in enumerate(counts)
        if count >= max(0.6 * max(counts), min(2, max(counts)))
    ]
    for index in full:
        if any(str(cell).strip().casefold() in wanted for cell in rows[index]):
            return index
    # A title may fill several cells, but the header is the last row of words before the numbers.
    words = [not any(is_number(str(cell).strip()) for cell in rows[index]) for index in full]
    leading = words.index(False) if False in words else 1
    return max(full[: max(leading, 1)], key=counts.__getitem__)


def _decimal_mark(
    kinds: dict[str, tuple[set[str], bool]],
    columns: dict[str, Any],
    delimiter: str | None,
    name: str,
) -> str:
    """Settle the mark for columns such as 1,234 that either would read."""
    unsure = [label for label, (marks, matters) in kinds.items() if len(marks) == 2 and matters]
    shown = {next(iter(marks)) for marks, _ in kinds.values() if len(marks) == 1}
    if len(shown) == 1 or not unsure:
        return min(shown, default=".")
    examples = [cell for label in unsure for cell in columns[label] if "," in cell or "." in cell]
    if (
        delimiter != ";"
        and "," not in shown
        and (delimiter == "," or not any("," in cell for cell in examples))
    ):
        return "."
    raise InputError(
        f"In {name}, {examples[0]!r} in column {unsure[0]!r} could have a decimal mark or a "
        "thousands "
        "separator. Say which mark is decimal with --decimal . or --decimal ,"
    )


def to_frame(
    rows: Sequence[Sequence[Any]],
    name: str,
    notes: list[str],
    text: Collection[str],
    header: int | None,
    decimal: str | None,
    delimiter: str | None,
) -> pd.DataFrame:
    """Rows keep their numbers in the file as their index, so that messages can point at them."""
    text = {label.strip().casefold() for label in text}
    top = _header_row(rows, name, text) if header is None else header - 1
    if not 0 <= top < len(rows):
        raise InputError(f"{name} has no row {header} to use as its header.")
    if any(_filled(row) for row in rows[:top]):
        notes.append(f"The header of {name} is row {top + 1}; the text above it was skipped.")
    body = {
        number: row
        for number, row in enumerate(rows[top + 1 :], top + 2)
        if any(row) or _filled(row)
    }
    body = {
        number: row for number, row in body.items() if str(row[0] or "").strip() or _filled(row)
    }
    labels, usual = (
        [unquoted(str(cell).strip()) if cell is not None else "" for cell in rows[top]],
        Counter(map(len, body.values())),
    )
    if not body:
        raise InputError(f"{name} has a header but no rows.")
    if (
        delimiter
        and set(usual) == {len(labels) + 1}
        and all(str(row[-1]).strip() for row in list(body.values())[:50])
    ):
        raise InputError(
            f"Every row of {name} has one more field than its header. If the first holds row "
            "names, give "
            "it a heading; if numbers have decimal commas, put them in quotes."
        )
    wide = [number for number, row in body.items() if delimiter and len(row) > len(labels)]
    if long := [number for number in wide if _filled(body[number])[-1] >= len(labels)]:
        raise InputError(
            f"Rows {listing(long, 5)} of {name} have more fields than its header. Put "
            "quotes around "
            f"text or numbers that hold {delimiter!r}, or pass --delimiter."
        )
    cells = pd.DataFrame(list(body.values()), index=list(body), dtype=object)

    columns = {}
    for place, label in enumerate(labels):
        column = cells[place] if place in cells else pd.Series(None, cells.index, object)
        codes, levels = pd.factorize(column)
        levels = [unquoted(cell.strip()) if isinstance(cell, str) else cell for cell in levels]
        if label or any(cell != "" for cell in levels):
            label = label or f"column {place + 1}"
            if label in columns:
                raise InputError(
                    f"{name} has two columns called {label!r}. Rename one, or pass --header."
                )
            columns[label] = codes, levels
    strings = {
        label: [cell for cell in levels if isinstance(cell, str)]
        for label, (_, levels) in columns.items()
    }
    kinds = {
        label: readings(strings[label])
        for label, (_, levels) in columns.items()
        if label.casefold() not in text
        and not is_code(strings[label])
        and all(type(cell) in (str, int, float) for cell in levels)
    }
    mark = decimal or _decimal_mark(kinds, strings, delimiter, name)

    frame = {}
    for label, (codes, levels) in columns.items():
        marks = kinds.get(label, (set(), False))[0]
        if decimal and marks and decimal not in marks:
            raise InputError(
                f"The numbers in column {label!r} of {name} do not fit --decimal {decimal}"
            )
        if marks:
            parsed = iter(to_numbers(strings[label], mark if mark in marks else min(marks)))
            values = [next(parsed) if isinstance(cell, str) else cell for cell in levels]
            frame[label] = whole_if_possible(np.array([*values, np.nan], float)[codes])
        else:
            shown = [as_text(cell) if label.casefold() in text else cell for cell in levels]
            frame[label] = pd.Series(
                np.array([None if c == "" else c for c in shown] + [None], object)[codes]
            )
    return pd.DataFrame(frame).set_axis(cells.index)


def as_text(label: Any) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)
