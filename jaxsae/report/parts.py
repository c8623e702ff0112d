"""A quantity's figures at one level: for the areas, for some larger areas, or for the whole."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Flags
from ..errors import InputError
from ..inputs.table import Table
from ..results.grouping import groups_of
from ..results.panel import PanelResult
from ..results.quality import Quality
from ..results.result import Result
from .release import Release

AREAS = "area"  # the level of the fit itself
WHOLE = "all"
# What a row keeps when its figures are left blank.
_NO_FIGURE = "n", "status", "quality", "df", "ess", "rhat", "units", "borrowed", "donors"
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Part:
    quantity: str
    level: str
    result: Result
    direct: Result | None
    keys: pd.DataFrame  # the columns that say what each row is
    is_broken_down: bool
    confidence: float
    quality: Quality
    release: Release

    @property
    def is_rate(self) -> bool:
        """A change in a rate is one too."""
        kind = self.result._quantity
        ends = np.abs(np.append(kind.low, kind.high))
        return kind.adds == "mean" and bool(ends.max() <= 1 + _ROUNDING)

    @cached_property
    def graded(self) -> pd.DataFrame:
        """With every figure, even those that are to be blank."""
        return self.result.summary(self.confidence, quality=self.quality)

    @cached_property
    def is_blank(self) -> Flags:
        return self.graded.quality.isin(self.release.blanked_grades).to_numpy()

    def _follows(self, rows: Flags) -> Flags:
        """The rows at the time after these, whose change would give them away."""
        if (timing := self.result._areas.timing) is None:
            return rows & False
        cells = timing.place * (len(timing.times) + 1) + timing.time
        return np.isin(cells - 1, cells[rows])

    def table(self, hidden: Flags | None = None, with_direct: bool = True) -> pd.DataFrame:
        """The summary, its grades and the direct estimates, with no figure in ``hidden`` rows."""
        hidden = self.is_blank if hidden is None else hidden | self.is_blank
        table = self.graded.loc[:, "n":].copy()
        if figures := with_direct and self.direct and self.result._direct_figures(self.direct):
            table["direct"], table["direct_sd"] = figures
        if hidden.any():
            table.loc[hidden, table.columns.difference(_NO_FIGURE)] = np.nan
            changes = table.columns.intersection(["change", "change_sd"])
            table.loc[self._follows(hidden), changes] = np.nan
        return pd.concat([self.keys, table], axis=1)

    def shown(self) -> tuple[Result, Result | None]:
        """The result and its direct estimates, as a plot may show them."""
        if not self.is_blank.any():
            return self.result, self.direct
        fit, table = self.result, self.table()
        direct = None
        if "direct" in table:
            direct = table.direct.to_numpy(), table.direct_sd.to_numpy()
        plain = Result(
            method=fit.method,
            _areas=fit._areas,
            n=fit.n,
            estimate=table.estimate.to_numpy(),
            sd=table.sd.to_numpy(),
            status=fit.status,
            _shape=_Stated(table.lower.to_numpy(), table.upper.to_numpy()),
            _direct=direct,
        )
        return plain, plain._own_direct()


@dataclass(frozen=True)
class _Stated:
    lower: np.ndarray
    upper: np.ndarray

    def limit(self, estimate: np.ndarray, sd: np.ndarray, z: float) -> np.ndarray:
        return self.lower if z < 0 else self.upper


def own_keys(result: Result) -> pd.DataFrame:
    """The columns of a summary that come before its figures."""
    return result.summary().loc[:, :"n"].iloc[:, :-1]


def _groupings(result: Result, release: Release) -> Iterator[tuple[str, list[str], list[str]]]:
    """Each level's name, the columns that name its places, and those that break them down."""
    by = list(release.breakdown)
    if by and release.groupings:
        place = [name for name in result._areas.key if name not in by]
        yield AREAS, place, []
    for name in (name for name in release.groupings if name not in result._areas.key or not by):
        place = [] if name == WHOLE else [name]
        if by:
            yield name, place, by
        yield name, place, []
    for name in (name for name in release.groupings if name in by):
        if WHOLE not in release.groupings or len(by) > 1:
            yield WHOLE, [], [name]


def _keys(groups: Result, part: Part, place: list[str], by: list[str], level: str) -> pd.DataFrame:
    """Name each group's row by the columns that made it."""
    result = part.result
    timing = groups._areas.timing
    columns = {
        name: groups._areas.having(name).table.column(name).to_numpy() for name in place + by
    }
    keys = pd.DataFrame(columns, range(len(groups.n)))
    labels = Table(keys, "groups").labels(place) if place else pd.Series(WHOLE, keys.index)
    headings = result._areas.key_headings(part.graded.loc[:, "n":].columns.drop("quality"))
    shown = [name for name in keys if name in headings]
    keys = keys[shown].rename(columns=headings).assign(area=labels)
    if level == AREAS and result._areas.names:
        table = result._areas.table
        names = dict(
            zip(table.labels(place), map(result._areas.names.get, result.areas), strict=True)
        )
        keys["area_name"] = labels.map(names)
    return keys if timing is None else keys.assign(time=timing.times[timing.time])


def larger_parts(part: Part) -> Iterator[Part]:
    """The same quantity for the groups that ``also`` asks for."""
    result = part.result
    for level, place, by in _groupings(result, part.release):
        key = place + by
        areas = result._areas.having(key) if key else result._areas
        groups = replace(result, _areas=areas, indicators={}).aggregate(
            key[0] if len(key) == 1 else key or None
        )
        direct = None
        if part.direct is not None and part.direct._source is not None:
            codes, labels = groups_of(areas, key or None)
            direct = part.direct.aggregate([labels[code] for code in codes])
        keys = _keys(groups, part, place, by, level)
        yield replace(
            part, level=level, result=groups, direct=direct, keys=keys, is_broken_down=bool(by)
        )


def change_part(part: Part, earlier: object, later: object) -> Part:
    if not isinstance(part.result, PanelResult):
        raise InputError("A change needs a panel, with a row for each area and time.")
    change = part.result.change(earlier, later)
    panel = part.result._panel
    keys = own_keys(change).assign(time=panel.times[panel.place_of(later)])
    quantity = f"{part.quantity}: change from {earlier} to {later}"
    return replace(part, quantity=quantity, result=change, direct=None, keys=keys)
