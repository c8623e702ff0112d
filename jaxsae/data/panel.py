"""Area-level data with a row for each area and time."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError, listing
from .labels import label_key, match
from .survey import Areas, areas_among, read_areas
from .table import Floats, Key, Table, names_of

Indices = NDArray[np.intp]
_LAST_DAYS = 28  # a date from here on stands for the end of its month


@dataclass(frozen=True)
class Panel:
    by_row: Areas  # an area at one time counts as an area of its own
    areas: Areas
    times: pd.Index  # evenly spaced, in order
    area: Indices  # of each row
    time: Indices

    @cached_property
    def rows(self) -> Indices:
        """The row of each (area, time), or -1."""
        rows = np.full((len(self.areas), len(self.times)), -1)
        rows[self.area, self.time] = np.arange(len(self.area))
        return rows

    def place_of(self, time: object) -> int:
        if isinstance(self.times, pd.DatetimeIndex):
            time = pd.to_datetime(str(time), errors="coerce")
        return int(match([time], list(self.times), "The change", "the data", "time")[0])

    def areas_at(self, rows: Indices) -> Areas:
        """The areas of these rows, with the rows' own columns and sizes."""
        table = self.by_row.table
        sizes = self.by_row.sizes
        return replace(
            self.areas,
            table=Table(table.frame.iloc[rows], table.name, table.notes),
            labels=self.areas.labels[self.area[rows]],
            sizes=None if sizes is None else sizes[rows],
        )


def _clock(times: list, name: str) -> Floats:
    """Put numbers, dates, months (2024-03) or quarters (2024Q1) on one numeric scale."""
    numbers = pd.to_numeric(pd.Series(map(label_key, times)), errors="coerce")
    if numbers.notna().all():
        return numbers.to_numpy(float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on each format that it must guess
        dates = pd.DatetimeIndex([pd.to_datetime(str(time), errors="coerce") for time in times])
    is_year_first = np.array([str(time).strip()[:4].isdigit() for time in times])
    if unread := [
        time for time, bad in zip(times, dates.isna() | ~is_year_first, strict=True) if bad
    ]:
        raise InputError(
            f"{name!r} holds {listing(unread, 3)}, which is not a time. Use numbers, or dates "
            "that start with the year, such as 2024-03-31, 2024-03 or 2024Q1."
        )
    if np.ptp(np.minimum(dates.day, _LAST_DAYS)) == 0:
        return np.asarray(12.0 * dates.year + dates.month)
    return np.asarray((dates - dates[0]) / pd.Timedelta(days=1))


def check_keys(table: Table, area: Key, time: str) -> None:
    """Refuse gaps and repeats, before the rows are read as areas."""
    table.refuse(table.is_missing(area), area, "missing", "Give every row an area.")
    table.refuse(table.is_missing(time), time, "missing", "Give every row a time.")
    repeated = table.labels([*names_of(area), time]).duplicated(keep=False).to_numpy()
    table.refuse(repeated, time, "repeated within an area", "Keep one row for each area and time.")


def read_panel(by_row: Areas, area: Key, time: str) -> Panel:
    table = by_row.table
    areas = read_areas(Table(areas_among(table, area), table.name, table.notes), area)
    codes, times = table.groups(time)
    clock = _clock(times, time)
    order = np.argsort(clock)
    times = [times[place] for place in order]
    steps = np.diff(clock[order])
    if len(steps) and (steps.min() == 0 or np.ptp(steps) > 1e-3 * steps.min()):
        widest = steps.argmin() if steps.min() == 0 else steps.argmax()
        raise InputError(
            f"The times in {time!r} are not evenly spaced: see the step between "
            f"{listing(times[widest : widest + 2])}. If the survey skipped a time, add rows for "
            "it with the estimate left missing. Otherwise number the times 1, 2, 3 and so on."
        )
    return Panel(by_row, areas, pd.Index(times), table.groups(area)[0], np.argsort(order)[codes])
