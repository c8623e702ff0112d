"""What a column of text is: numbers, perhaps with a few markers among them, or categories.

Files and DataFrames are both judged here.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from .text_numbers import MARKS, MISSING_TEXT, fits, value_of, without_sign

Flags = NDArray[np.bool_]
_MANY_NUMBERS = 6  # distinct ones; no scale of categories such as 0, 1, 2, "3+" has so many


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
    def of(cls, levels: Sequence[object], codes: NDArray[np.integer]) -> "Reading":
        """``codes`` gives each row's level, or -1 if it has none."""
        counts = np.bincount(codes[codes >= 0], minlength=len(levels))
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
        # If two cells call for different marks, each shows the other up.
        readable = np.all([fit[mark] for mark in marks], axis=0)
        distinct = np.sum(fit["."] | fit[","])
        words = len(levels) - missing.sum() - distinct
        is_numeric = 2 * most >= counts @ ~missing or distinct >= max(_MANY_NUMBERS, words + 1)
        sign, agrees = _usual_sign(levels, signs, counts * readable)
        return cls(levels, missing, readable & agrees, bool(is_numeric), marks, sign)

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


def _usual_sign(
    levels: Sequence[object], signs: dict[int, str], counts: NDArray[np.integer]
) -> tuple[str, Flags]:
    """Return the sign that most numbers carry, and the levels that agree with it.

    A 43.1 among percents could be either thing. A zero is the same under any sign.
    """
    if not signs:
        return "", np.ones(len(levels), bool)
    carried = [signs.get(place, "") for place in range(len(levels))]
    is_zero = np.array([not str(level).strip(" 0.,") for level in levels])
    tally = Counter[str]()
    for sign, count in zip(carried, counts * ~is_zero, strict=True):
        tally[sign] += int(count)
    usual = tally.most_common(1)[0][0]
    return usual, (np.array(carried) == usual) | is_zero


def percent_note(column: object) -> str:
    return f"{column!r} is in percents, and was read as shares: 50% is 0.5."


def ambiguity(cell: str, column: object, source: str) -> str:
    return (
        f"In {source}, {cell!r} in column {column!r} could have a decimal mark or a thousands "
        "separator."
    )
