"""Area-level data with a row for each area and time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import InputError, listing
from .labels import match
from .survey import Areas, areas_among, read_areas
from .table import Key, Table, names_of
from .times import clock
from .value_labels import names_by_label

Indices = NDArray[np.intp]
_MOST_PARTS = 5  # of the shortest gap, as in 2010, 2015 and 2022
_EVEN = 1e-3


@dataclass(frozen=True)
class Panel:
    by_row: Areas  # an area at one time counts as an area of its own
    areas: Areas
    times: pd.Index  # in order
    steps: Indices  # from the first time to each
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
            table=Table(table.frame.iloc[rows], table.name),
            flagged=[*self.by_row.doubts.values(), *self.by_row.flagged],
            labels=self.areas.labels[self.area[rows]],
            sizes=None if sizes is None else sizes[rows],
        )


def _steps(readings: Floats, times: list, name: str) -> Indices:
    """Count the times in the longest step that fits every gap a whole number of times."""
    gaps = np.diff(readings)
    if not len(gaps):
        return np.zeros(1, np.intp)
    for parts in range(1, _MOST_PARTS + 1) if gaps.min() else ():
        counts = gaps * parts / gaps.min()
        if np.abs(counts - counts.round()).max() < _EVEN:
            return np.append(0, counts.round().cumsum()).astype(np.intp)
    shortest = gaps.argmin()
    raise InputError(
        f"The times in {name!r} are not spaced by any common step: see that between "
        f"{listing(times[shortest : shortest + 2])}. Number the times, and skip a number where the "
        "survey skipped a time."
    )


def check_keys(table: Table, area: Key, time: str) -> None:
    """Refuse gaps and repeats, before the rows are read as areas."""
    table.refuse(table.is_missing(area), area, "missing", "Give every row an area.")
    table.refuse(table.is_missing(time), time, "missing", "Give every row a time.")
    repeated = table.labels([*names_of(area), time]).duplicated(keep=False).to_numpy()
    table.refuse(repeated, time, "repeated within an area", "Keep one row for each area and time.")


def read_panel(by_row: Areas, area: Key, time: str) -> Panel:
    table = by_row.table
    listed = Table(areas_among(table, area), table.name, table.notes)
    areas = replace(read_areas(listed, area), names=names_by_label([table], area, listed))
    codes, times = table.groups(time)
    readings = clock(times, time)
    order = np.argsort(readings)
    times = [times[place] for place in order]
    steps = _steps(readings[order], times, time)
    if len(gaps := np.diff(steps)) and gaps.max() > 1:
        widest = gaps.argmax()
        table.note(
            f"The times in {time!r} have gaps. That between {listing(times[widest : widest + 2])} "
            f"counts as {gaps[widest]} steps."
        )
    places = np.argsort(order)[codes]
    return Panel(by_row, areas, pd.Index(times), steps, table.groups(area)[0], places)
