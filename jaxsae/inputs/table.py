"""A user's table, with checked access to its columns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import InputError, listing, suggestion
from ..files.columns import FAULTS, VALUE_LABELS, Reading, ambiguity, percent_note
from ..files.missing_codes import suspected
from ..files.text_numbers import MISSING_TEXT, as_text, is_number
from ..naming import either
from .labels import distinct, joined

Key = str | Sequence[str]  # a column of labels, or several that make a label together

COUNTED = "counted"  # marks a table whose rows were counted from a census, so that none is a total

_YES_NO = ({"yes": 1.0, "no": 0.0}, {"true": 1.0, "false": 0.0}, {"y": 1.0, "n": 0.0})
_listener: ContextVar[list[str] | None] = ContextVar("listener", default=None)


@contextmanager
def overheard() -> Iterator[list[str]]:
    """Collect every table's notes, even from work that never gets as far as a result."""
    notes: list[str] = []
    token = _listener.set(notes)
    try:
        yield notes
    finally:
        _listener.reset(token)


def names_of(key: Key) -> tuple[str, ...]:
    """The columns of a key. ``Table.column`` refuses any that is not a name."""
    return tuple(key) if isinstance(key, list | tuple) and key else (key,)  # type: ignore[return-value]


def _as_frame(source: object, name: str) -> pd.DataFrame:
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


def _naming_a_code() -> str:
    return either("name it in missing_codes= of read_table", "name it with --missing-code")


def _fold(name: object) -> str:
    return str(name).strip().casefold()


def _holds_numbers(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"


def _yes_no_coding(levels: Sequence[object]) -> dict[str, float] | None:
    present = set(map(_fold, levels)) - MISSING_TEXT
    return next((coding for coding in _YES_NO if present and present <= set(coding)), None)


class Table:
    """Reads columns without changing the caller's frame. What it interprets goes in ``notes``."""

    def __init__(
        self,
        source: object,
        name: str,
        notes: list[str] | None = None,
        whole: Callable[[str], Reading] | None = None,
    ) -> None:
        """If this is a piece of a table, ``whole`` says how a whole column of text reads."""
        self._whole = whole
        self.frame = _as_frame(source, name)
        self.name = name
        self.notes = [] if notes is None else notes
        self._listed = self.frame.columns, self.frame.columns.tolist()
        self._found: dict[object, pd.Series] = {}
        self._numbers: dict[object, Floats] = {}
        for text in self.frame.attrs.get("notes", ()):  # left by read_table
            self.note(text)
        if not len(self.frame):
            raise InputError(f"{name} has no rows.")

    def __len__(self) -> int:
        return len(self.frame)

    def note(self, text: str) -> None:
        for notes in (self.notes, _listener.get()):
            if notes is not None and text not in notes:
                notes.append(text)

    def _headings(self) -> list:
        """Listing them is slow, so it is done again only if a column has been added."""
        if self._listed[0] is not self.frame.columns:
            self._listed = self.frame.columns, self.frame.columns.tolist()
        return self._listed[1]

    def has(self, name: object) -> bool:
        return _fold(name) in map(_fold, self._headings())

    def column(self, name: object) -> pd.Series:
        """Find a column by its name, ignoring spaces and letter case if that is unambiguous."""
        if not isinstance(name, str | int):
            raise InputError(
                f"Give the name of a column of {self.name}, not a {type(name).__name__}."
            )
        if name in self._found:
            return self._found[name]
        columns = self._headings()
        found = [i for i, column in enumerate(columns) if column == name]
        found = found or [i for i, column in enumerate(columns) if _fold(column) == _fold(name)]
        if not found:
            raise InputError(f"{self.name} has no column {name!r}. {suggestion(name, columns)}")
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns called {name!r}. Rename them.")
        label = columns[found[0]]  # by name is the quicker, but pandas reads some names as levels
        if fault := self.frame.attrs.get(FAULTS, {}).get(label):
            raise InputError(fault)
        column = self.frame[label] if type(label) is str else self.frame.iloc[:, found[0]]
        return self._found.setdefault(name, column)

    def where(self, rows: NDArray[np.bool_]) -> str:
        """Say which rows these are, by the frame's index."""
        count = int(rows.sum())
        return f"{count} {'rows' if count > 1 else 'row'} ({listing(self.frame.index[rows], 5)})"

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
        self._note_codes(column.name, values)
        return values

    def _note_codes(self, name: object, values: Floats) -> None:
        """Mention values that may stand for "missing" or "refused", and not for an amount."""
        remedy = f"If one means that there is no answer, {_naming_a_code()}."
        labelled = self.frame.attrs.get(VALUE_LABELS, {}).get(name, {})
        present = [code for code in labelled if not isinstance(code, str) and code in values]
        if set(present) - {0, 1}:
            present.sort(key=lambda code: -abs(code))
            shown = ", ".join(f'{as_text(code)} ("{labelled[code]}")' for code in present[:8])
            self.note(f"In {name!r}, labelled codes count as numbers: {shown}. {remedy}")
        elif codes := suspected(values):
            self.note(
                f"{name!r} in {self.name} is {', '.join(map(as_text, codes))} in "
                f"{self.where(np.isin(values, codes))}, which looks like a code, but counts as a "
                f"number. {remedy}"
            )

    def _reading(self, column: pd.Series) -> tuple[NDArray[np.intp], Reading]:
        codes, levels = pd.factorize(column.astype(object))
        whole = None if self._whole is None else self._whole(str(column.name))
        return codes, Reading.of(levels.tolist(), codes, whole)

    def _all_levels(self, column: pd.Series, levels: Sequence[object]) -> Sequence[object]:
        return levels if self._whole is None else self._whole(str(column.name)).levels

    def is_numeric(self, name: object) -> bool:
        """Whether a column is meant as numbers, even if ``numbers`` would refuse some cells."""
        column = self.column(name)
        if column.dtype == "category":
            return False
        if pd.api.types.is_numeric_dtype(column):
            return True
        _, reading = self._reading(column)
        levels = self._all_levels(column, reading.levels)
        return reading.is_numeric or _yes_no_coding(levels) is not None

    def _parse(self, column: pd.Series, name: object) -> Floats:
        codes, reading = self._reading(column)
        if coding := _yes_no_coding(self._all_levels(column, reading.levels)):
            self.note(f"In {name!r}, {next(iter(coding))!r} counts as 1.")
            values = [coding.get(_fold(level), np.nan) for level in reading.levels]
            return np.array([*values, np.nan])[codes]
        markers = np.flatnonzero(reading.markers).tolist()
        remedy = "Recode it as numbers, or as yes and no."
        if reading.is_numeric:
            remedy = (
                f"Correct it, or {_naming_a_code()}. If the column holds categories, put C() "
                + either("around it in a formula.", "around it in --formula, or give its --shares.")
            )
        shown = listing([reading.levels[place] for place in markers], 3)
        self.refuse(np.isin(codes, markers), name, f"not a number ({shown})", remedy)
        if cell := reading.ambiguous_cell():
            doubt = ambiguity(cell, name, self.name)
            if any("," in str(level) for level in reading.levels):
                raise InputError(
                    doubt + either(" Convert the column to numbers.", " Pass --decimal.")
                )
            self.note(f"{doubt} The point was taken as decimal.")
        if reading.sign == "%":
            self.note(percent_note(name))
        return np.append(reading.values("."), np.nan)[codes]

    def numbers_or_constant(self, source: object) -> Floats:
        if isinstance(source, Real):
            return np.full(len(self), float(source))
        return self.numbers(source)

    def is_missing(self, key: Key) -> NDArray[np.bool_]:
        """Flag absent labels. "NA" may be a real one, so it counts only among numeric codes."""
        missing = np.zeros(len(self), bool)
        for column in map(self.column, names_of(key)):
            if _holds_numbers(column):
                missing |= np.isnan(column.values)
                continue
            codes, levels = pd.factorize(column.to_numpy(object))
            texts = list(map(_fold, levels))
            is_doubtful = not MISSING_TEXT.isdisjoint(filter(None, texts))
            seen = map(_fold, self._all_levels(column, texts)) if is_doubtful else []
            others = [text for text in seen if text not in MISSING_TEXT]
            absent = MISSING_TEXT if others and all(map(is_number, others)) else {""}
            missing |= np.array([text in absent for text in texts] + [True])[codes]
        return missing

    def labels(self, key: Key) -> pd.Series:
        """Return a key's column, or its columns joined into one. None may be missing."""
        columns = [self.column(name) for name in names_of(key)]
        if len(columns) == 1:
            return columns[0]
        parts = [distinct(column, f"{column.name!r} in {self.name}") for column in columns]
        rows, kinds = pd.factorize(pd.MultiIndex.from_arrays([codes for codes, _ in parts]))
        texts = [
            joined(levels[code] for code, (_, levels) in zip(kind, parts, strict=True))
            for kind in kinds
        ]
        return pd.Series(np.array(texts, object)[rows], self.frame.index)

    def groups(self, key: Key) -> tuple[NDArray[np.intp], list]:
        """Return each row's number, and the distinct labels in order of first appearance."""
        return distinct(self.labels(key), f"{key!r} in {self.name}")

    def subset(self, rows: NDArray[np.bool_]) -> "Table":
        return self if rows.all() else Table(self.frame[rows], self.name, self.notes, self._whole)
