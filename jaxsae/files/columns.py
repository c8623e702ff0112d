"""What a column of text is: numbers, perhaps with a few markers among them, or categories.

Files and DataFrames are both judged here.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from .text_numbers import MARKS, MISSING_TEXT, fits, value_of, without_sign

# What read_table leaves in a frame's attrs, by column, until that column is used.
FAULTS = "faults"
VALUE_LABELS = "value labels"

Flags = NDArray[np.bool_]
_MANY_NUMBERS = 6  # distinct ones; no scale of categories such as 0, 1, 2, "3+" has so many
_KEPT_EXACTLY = 2000  # distinct cells of a column; any more are counted with one of their form
_WORD = re.compile(r"[^\W\deE]")
_LEADING_ZERO = re.compile(r"\D*0")
_ANY_DIGIT = str.maketrans("0123456789", "1" * 10)


@dataclass(frozen=True)
class Reading:
    """How a column's distinct cells, its *levels*, read as numbers."""

    levels: Sequence[object]
    missing: Flags
    readable: Flags
    is_numeric: bool
    marks: tuple[str, ...]  # the decimal marks under which the most cells are numbers
    sign: str  # a percent or currency sign that they carry

    @classmethod
    def of(
        cls, levels: Sequence[object], codes: NDArray[np.integer], whole: "Reading | None" = None
    ) -> "Reading":
        """``codes`` gives each row's level, or -1 if it has none.

        If these cells are only a piece of a column, they read as its ``whole`` does.
        """
        return cls.counted(levels, np.bincount(codes[codes >= 0], minlength=len(levels)), whole)

    @classmethod
    def counted(
        cls, levels: Sequence[object], counts: NDArray[np.integer], whole: "Reading | None" = None
    ) -> "Reading":
        missing = np.zeros(len(levels), bool)
        fit = {mark: np.zeros(len(levels), bool) for mark in MARKS}
        signs = {}
        for place, level in enumerate(levels):
            if isinstance(level, Real | Decimal) and not isinstance(level, bool):
                fit["."][place] = fit[","][place] = True
            elif (text := str(level).strip()).casefold() in MISSING_TEXT:
                missing[place] = True
            else:
                digits, sign = without_sign(text)
                for mark in MARKS:
                    fit[mark][place] = fits(digits, mark)
                if sign:
                    signs[place] = sign

        most = max(counts @ flags for flags in fit.values())
        marks = tuple(mark for mark in MARKS if counts @ fit[mark] == most)
        marks = marks if whole is None else whole.marks
        # If two cells call for different marks, each shows the other up.
        readable = np.all([fit[mark] for mark in marks], axis=0)
        distinct = np.sum(fit["."] | fit[","])
        words = len(levels) - missing.sum() - distinct
        is_numeric = 2 * most >= counts @ ~missing or distinct >= max(_MANY_NUMBERS, words + 1)
        is_numeric = is_numeric if whole is None else whole.is_numeric
        sign = _usual_sign(levels, signs, counts * readable) if whole is None else whole.sign
        if signs or sign:
            # A 43.1 among percents could be either thing. A zero is the same under any sign.
            carried = np.array([signs.get(place, "") for place in range(len(levels))])
            readable &= (carried == sign) | _are_zero(levels)
        return cls(levels, missing, readable, bool(is_numeric), marks, sign)

    @property
    def markers(self) -> Flags:
        """The levels that are neither a number nor missing."""
        return ~self.readable & ~self.missing

    def ambiguous_cell(self) -> str | None:
        """A cell such as 1,234, if the column reads under either mark and they would differ."""
        if len(self.marks) == 1 or not self.is_numeric:
            return None
        cells = (self.levels[place] for place in np.flatnonzero(self.readable).tolist())
        return next((c for c in cells if isinstance(c, str) and ("." in c or "," in c)), None)

    def values(self, decimal: str) -> NDArray[np.float64]:
        """Each level's number, or NaN. ``decimal`` is used unless the column shows its own."""
        mark = decimal if decimal in self.marks else self.marks[0]
        values = np.full(len(self.levels), np.nan)
        for place in np.flatnonzero(self.readable).tolist():
            level = self.levels[place]
            if isinstance(level, Real | Decimal):
                values[place] = float(level)
            else:
                digits, sign = without_sign(str(level).strip())
                values[place] = value_of(digits, mark, sign)
        return values


def _are_zero(levels: Sequence[object]) -> Flags:
    return np.array([not str(level).strip(" 0.,") for level in levels], bool)


def _usual_sign(
    levels: Sequence[object], signs: dict[int, str], counts: NDArray[np.integer]
) -> str:
    """Return the sign that most numbers carry."""
    if not signs:
        return ""
    tally = Counter[str]()
    for place, count in enumerate(counts * ~_are_zero(levels)):
        tally[signs.get(place, "")] += int(count)
    return tally.most_common(1)[0][0]


def _form(level: object) -> object:
    """Cells of one form read alike: any word, or digits that are laid out in the same way."""
    if not isinstance(level, str):
        return type(level)
    if level.strip().casefold() in MISSING_TEXT:
        return level
    if _WORD.search(level):
        return str
    return level.translate(_ANY_DIGIT), _LEADING_ZERO.match(level) is None


class Witnesses:
    """A few cells that read as a whole column does, gathered from its pieces in turn."""

    def __init__(self) -> None:
        self._counts = Counter[object]()
        self._of_form: dict[object, object] = {}

    def add(self, levels: Sequence[object], codes: NDArray[np.integer]) -> None:
        counts = np.bincount(codes[codes >= 0], minlength=len(levels)).tolist()
        for level, count in zip(levels, counts, strict=True):
            if len(self._counts) >= _KEPT_EXACTLY and level not in self._counts:
                level = self._of_form.setdefault(_form(level), level)
            self._counts[level] += count

    @property
    def levels(self) -> list[object]:
        return list(self._counts)

    def reading(self) -> Reading:
        return Reading.counted(self.levels, np.array(list(self._counts.values()), np.int64))


def percent_note(column: object) -> str:
    return f"{column!r} is in percents, and was read as shares: 50% is 0.5."


def ambiguity(cell: str, column: object, source: str) -> str:
    return (
        f"In {source}, {cell!r} in column {column!r} could have a decimal mark or a thousands "
        "separator."
    )
