"""Codes that stand for "missing": those that a user names, and those that look like one."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError, listing, suggestion
from .text_numbers import as_text, is_code

Codes = Collection[str | float] | str | float
# -9, 99, 998, 9999.9, -666666666 and their like: one digit over and over, but perhaps the last.
_CODE = re.compile(r"-9|-?9+[789](\.9+)?|-?([678])\2{2,}|-([1-5])\3{3,}")
_LONG_CODE = 99_990  # so many nines are no accident, wherever the other values lie
_MOST_CODES = 6
_ENOUGH_VALUES = 3  # to show a column's range


def _matches(column: pd.Series, codes: Codes) -> pd.Series:
    listed = [codes] if isinstance(codes, str | int | float) else codes
    texts = pd.Series([as_text(code).strip() for code in listed], dtype=object)
    numbers = pd.to_numeric(texts, errors="coerce").dropna().tolist()
    if pd.api.types.is_numeric_dtype(column):
        return column.isin(numbers)
    return column.isin([*texts, *numbers, *map(as_text, numbers)])


def by_column(given: Codes | Mapping[str, Codes], columns: list[str]) -> Mapping[str, Codes]:
    if isinstance(given, Mapping):
        return {str(column): codes for column, codes in given.items()}
    is_empty = isinstance(given, tuple | list) and not given
    return {} if is_empty else dict.fromkeys(columns, given)


def blank_out(frame: pd.DataFrame, codes: Mapping[str, Codes], name: str, notes: list[str]) -> None:
    """Make these columns' codes missing, in place."""
    by_folded = {label.casefold(): label for label in frame.columns}
    for given, listed in codes.items():
        if (label := by_folded.get(given.strip().casefold())) is None:
            raise InputError(f"{name} has no column {given!r}. {suggestion(given, frame.columns)}")
        found = _matches(frame[label], listed)
        if not found.any():
            continue
        shown = listing(map(as_text, frame[label][found].unique().tolist()))
        notes.append(
            f"In {name}, {shown} in {label!r} was read as missing ({found.sum()} of its cells)."
        )
        frame[label] = frame[label].mask(found)
        if not any(is_code(str(cell)) for cell in frame[label].dropna().unique()):
            with suppress(ValueError, TypeError):  # other markers are left, or it holds labels
                frame[label] = pd.to_numeric(frame[label])


def suspected(values: NDArray[np.float64]) -> list[float]:
    """Return the extreme values that look like codes, and stand apart from the rest."""
    ends = np.fmin.reduce(values).item(), np.fmax.reduce(values).item()
    if not any(_CODE.fullmatch(as_text(end)) for end in ends):
        return []
    distinct = np.unique(values[~np.isnan(values)]).tolist()
    extremes = {*distinct[:_MOST_CODES], *distinct[-_MOST_CODES:]}
    candidates = sorted(value for value in extremes if _CODE.fullmatch(as_text(value)))
    rest = values[~np.isin(values, candidates) & ~np.isnan(values)]
    if len(rest) < _ENOUGH_VALUES:
        return [value for value in candidates if abs(value) > _LONG_CODE]
    low = rest.min()
    high = rest.max()
    width = high - low

    def stands_apart(value: float) -> bool:
        is_far = value < low - width or value > high + width
        is_long = abs(value) > _LONG_CODE and not low < value < high
        return is_far or is_long or value < 0 <= low

    return list(filter(stands_apart, candidates))
