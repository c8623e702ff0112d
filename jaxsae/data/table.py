"""A user's table, with checked access to its columns."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError, listing, suggestion

Floats = NDArray[Any]

MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "<na>"})
_YES_NO = ({"yes": 1.0, "no": 0.0}, {"true": 1.0, "false": 0.0}, {"y": 1.0, "n": 0.0})


def _as_frame(source: Any, name: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if hasattr(source, "to_pydict"):  # Arrow
        source = source.to_pydict()
    elif type(source).__module__.startswith("polars") and hasattr(source, "to_dict"):
        source = source.to_dict(as_series=False)
    if not isinstance(source, Mapping):
        raise InputError(
            f"{name} must be a DataFrame, not {type(source).__name__}. "
            "To open a file, use jaxsae.read_table."
        )
    try:
        return pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"{name} is not a table: {error}.") from None


def _fold(name: object) -> str:
    return str(name).strip().casefold()


def _holds_numbers(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"


class Table:
    """Reads columns without changing the caller's frame. What it interprets goes in ``notes``."""

    def __init__(self, source: Any, name: str, notes: list[str] | None = None) -> None:
        self.frame, self.name = _as_frame(source, name), name
        self.notes = [] if notes is None else notes
        self._found: dict[object, pd.Series] = {}
        self._numbers: dict[object, Floats] = {}
        for text in self.frame.attrs.get("notes", ()):  # left by read_table
            self.note(text)
        if not len(self.frame):
            raise InputError(f"{name} has no rows.")

    def __len__(self) -> int:
        return len(self.frame)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def column(self, name: object) -> pd.Series:
        """Find a column by its name, ignoring spaces and letter case if that is unambiguous."""
        if not isinstance(name, str | int):
            raise InputError(
                f"Give the name of a column of {self.name}, not a {type(name).__name__}."
            )
        if name in self._found:
            return self._found[name]
        columns = self.frame.columns.tolist()
        found = [i for i, column in enumerate(columns) if column == name]
        found = found or [i for i, column in enumerate(columns) if _fold(column) == _fold(name)]
        if not found:
            raise InputError(f"{self.name} has no column {name!r}. {suggestion(name, columns)}")
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns called {name!r}. Rename them.")
        label = columns[found[0]]  # by name is the quicker, but pandas reads some names as levels
        column = self.frame[label] if type(label) is str else self.frame.iloc[:, found[0]]
        return self._found.setdefault(name, column)

    def where(self, rows: NDArray[np.bool_]) -> str:
        """Say which rows these are, by the frame's index."""
        count = int(rows.sum())
        return f"{count} row{'s' * (count > 1)} ({listing(self.frame.index[rows], 5)})"

    def refuse(self, rows: NDArray[np.bool_], name: object, fault: str, remedy: str) -> None:
        if rows.any():
            raise InputError(f"{name!r} in {self.name} is {fault} in {self.where(rows)}. {remedy}")

    def numbers(self, name: object) -> Floats:
        """Return a column as floats, with NaN where it is missing."""
        if not (isinstance(name, str | int) and name in self._numbers):
            self._numbers[name] = self._read_numbers(name)
        return self._numbers[name].copy()

    def _read_numbers(self, name: object) -> Floats:
        column = self.column(name)
        if pd.api.types.is_bool_dtype(column.dtype):
            self.note(f"In {name!r}, True counts as 1 and False as 0.")
        if _holds_numbers(column):
            values = np.array(column.values, float)
        elif pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
            values = column.to_numpy(float, na_value=np.nan, copy=True)
        else:
            values = self._parse(column, name)
        self.refuse(np.isinf(values), name, "infinite", "Correct those values.")
        return values

    def _parse(self, column: pd.Series, name: object) -> Floats:
        codes, levels = pd.factorize(column.astype(object))
        text = [_fold(level) for level in levels]
        present = set(text) - MISSING_TEXT
        for coding in _YES_NO:
            if present and present <= set(coding):
                self.note(f"In {name!r}, {next(iter(coding))!r} counts as 1.")
                return np.array([coding.get(word, np.nan) for word in text] + [np.nan])[codes]
        values, unread = np.full(len(text) + 1, np.nan), []
        for index, word in enumerate(text):
            try:
                values[index] = np.nan if word in MISSING_TEXT else float(word.replace("_", "?"))
            except ValueError:
                unread.append(index)
        self.refuse(
            np.isin(codes, unread),
            name,
            f"not a number ({listing(levels[unread], 3)})",
            "Recode it as numbers, or as yes and no.",
        )
        return values[codes]

    def numbers_or_constant(self, source: object) -> Floats:
        if isinstance(source, Real):
            return np.full(len(self), float(source))
        return self.numbers(source)

    def is_missing(self, name: object) -> NDArray[np.bool_]:
        """Flag absent labels. Text such as "NA" may be a real one, so only blanks count."""
        column = self.column(name)
        if _holds_numbers(column):
            return np.isnan(column.to_numpy())
        codes, levels = pd.factorize(column.to_numpy(object))
        return np.array([not str(level).strip() for level in levels] + [True])[codes]

    def subset(self, rows: NDArray[np.bool_]) -> "Table":
        return self if rows.all() else Table(self.frame[rows], self.name, self.notes)
