"""Reading numbers as people write them: 1,234.5 and 1.234,5 and 1 234,5."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .table import MISSING_TEXT

_SPACES = "[ \u00a0\u202f\u2009'\u2019]"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}((?:{re.escape(thousands)}|{_SPACES})\d{{3}})+({point}\d*)?"
    return re.compile(rf"[-+\u2212]?({grouped}|(\d+({point}\d*)?|{point}\d+)([eE][-+]?\d+)?)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def readings(cells: Iterable[str]) -> tuple[set[str], bool]:
    """Return the decimal marks under which every cell is a number, and whether the mark matters."""
    marks, matters = set(_PATTERNS), False
    for cell in cells:
        if cell.casefold() not in MISSING_TEXT:
            marks = {mark for mark in marks if _PATTERNS[mark].fullmatch(cell)}
            matters = matters or "." in cell or "," in cell
            if not marks:
                break
    return marks, matters


def is_code(cells: Iterable[str]) -> bool:
    """Leading zeros, or more digits than a float holds, mark a column as labels."""
    return any(
        cell.isdigit() and len(cell) > 1 and (cell[0] == "0" or len(cell) > 15) for cell in cells
    )


def to_numbers(cells: Iterable[str], decimal: str) -> np.ndarray:
    drop = dict.fromkeys(map(ord, ".,".replace(decimal, "") + _SPACES.strip("[]")))
    table = drop | {ord(decimal): ".", 0x2212: "-"}
    return np.array(
        [np.nan if c.casefold() in MISSING_TEXT else float(c.translate(table)) for c in cells]
    )


def whole_if_possible(values: np.ndarray) -> pd.Series:
    whole = np.all((values % 1 == 0) & (np.abs(values) < 2**53))
    return pd.Series(values.astype(np.int64) if whole else values)
