"""Times as offices write them, put on one numeric scale."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError, listing
from .labels import label_key

_LAST_DAYS = 28  # a date from here on stands for the end of its month
_LONGEST_SPAN = 10  # years
_SPAN = re.compile(r"(?:[a-z]{2}\s*)?(\d{4})(?:\s*(?:[-/\u2013\u2014]|to)\s*(\d{2}|\d{4}))?")
# Quarters and trimesters, halves and semesters, and months.
_MONTHS_IN = {"q": 3, "t": 3, "h": 6, "s": 6, "m": 1}
_PART = rf"(?P<kind>[{''.join(_MONTHS_IN)}])\s*(?P<number>\d{{1,2}})"
_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec"
_NAMED = rf"(?P<month>{_MONTH_NAMES.replace(' ', '|')})[a-z]*"
_YEAR = r"(?P<year>\d{4})"
_PERIODS = [
    re.compile(rf"{first}[\s\-/.,]*{second}")
    for part in (_PART, _NAMED)
    for first, second in ((_YEAR, part), (part, _YEAR))
]


def _starts_of_spans(texts: Sequence[str]) -> Floats | None:
    """Years such as 2019/20 or 2019-2021. All are equally long, which tells them from months."""
    found = [span for text in texts if (span := _SPAN.fullmatch(text))]
    lengths = {(int(span[2] or span[1]) - int(span[1])) % 100 for span in found}
    if len(found) < len(texts) or len(lengths) > 1 or max(lengths) > _LONGEST_SPAN:
        return None
    return np.array([float(span[1]) for span in found])


def _month_of_period(text: str) -> int | None:
    """Count the months to the start of 2019 Q3, Q3 2019, 2019M11 or Nov 2019."""
    for pattern in _PERIODS:
        if not (found := pattern.fullmatch(text)):
            continue
        parts = found.groupdict()
        if "month" in parts:
            return 12 * int(parts["year"]) + _MONTH_NAMES.split().index(parts["month"])
        months = _MONTHS_IN[parts["kind"]] * (int(parts["number"]) - 1)
        return 12 * int(parts["year"]) + months if 0 <= months < 12 else None
    return None


def _dates(times: Sequence[object], name: str) -> Floats:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on each format that it must guess
        dates = pd.DatetimeIndex([pd.to_datetime(str(time), errors="coerce") for time in times])
    is_year_first = np.array([str(time).strip()[:4].isdigit() for time in times])
    if (is_unread := dates.isna() | ~is_year_first).any():
        unread = [time for time, bad in zip(times, is_unread, strict=True) if bad]
        raise InputError(
            f"{name!r} holds {listing(unread, 3)}, which is not a time. Use numbers, periods such "
            "as 2019/20, 2024 Q1 or 2024M03, or dates that start with the year, such as 2024-03-31."
        )
    if np.ptp(np.minimum(dates.day, _LAST_DAYS)) == 0:
        return np.asarray(12.0 * dates.year + dates.month)
    return np.asarray((dates - dates[0]) / pd.Timedelta(days=1))


def clock(times: Sequence[object], name: str) -> Floats:
    numbers = pd.to_numeric(pd.Series(map(label_key, times)), errors="coerce")
    if numbers.notna().all():
        return numbers.to_numpy(float)
    texts = [str(time).strip().casefold() for time in times]
    if (starts := _starts_of_spans(texts)) is not None:
        return starts
    months = list(map(_month_of_period, texts))
    return _dates(times, name) if None in months else np.array(months, float)
