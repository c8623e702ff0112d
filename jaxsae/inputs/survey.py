"""The checks that every estimator shares: areas, missing values, weights and sizes."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ..arrays import Flags, Floats, Indices
from ..errors import InputError, listing, require_choice
from ..naming import argument, option
from .area_rows import check_rows
from .doubts import Doubt
from .labels import factorize, match
from .table import Key, Table, names_of
from .value_labels import names_by_label, with_codes_of

_OTHER_SCALE = 2  # weights that miss the population by this factor do not count its units


class Timing(NamedTuple):
    """Where each row is one place at one time."""

    place: Indices  # numbers the rows' places
    time: Indices  # and their times
    times: pd.Index  # in order


@dataclass(frozen=True)
class Areas:
    """A row for each area, in the order that results take."""

    table: Table
    labels: pd.Index
    sizes: Floats | None = None
    key: tuple[str, ...] = ()  # the table's columns, if several make up the labels
    doubts: dict[str, Doubt] = field(default_factory=dict)  # by status: these hold for all figures
    # If they come from a census: reads a further column of it, for these labels.
    from_census: Callable[[str, pd.Index], NDArray] | None = None
    names: dict[object, str] = field(default_factory=dict)  # by label, if a file labels its codes
    flagged: list[Doubt] = field(default_factory=list)  # each of these is about one quantity
    timing: Timing | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def having(self, key: Key) -> "Areas":
        """Fetch any of these columns that only the census has."""
        absent = [name for name in names_of(key) if not self.table.has(name)]
        if self.from_census is None or not absent:
            return self
        columns = {name: self.from_census(name, self.labels) for name in absent}
        table = Table(self.table.frame.assign(**columns), self.table.name, self.table.notes)
        return replace(self, table=table)

    def labelled(self, taken: Collection[str]) -> dict[str, NDArray | pd.Index]:
        """The labels, and the columns of a key if it has several, under headings not ``taken``."""
        labels: dict[str, NDArray | pd.Index] = {"area": self.labels}
        if self.names:
            labels["area_name"] = np.array([self.names.get(k, k) for k in self.labels], object)
        for name, heading in self.key_headings(taken).items():
            labels[heading] = self.table.column(name).to_numpy()
        return labels

    def key_headings(self, taken: Collection[str]) -> dict[str, str]:
        clashing = (*taken, "area", "outcome")
        return {name: f"area_{name}" if name in clashing else name for name in self.key}

    def named(self, flags: NDArray[np.bool_]) -> str:
        return f"{'areas' if flags.sum() > 1 else 'area'} {listing(self.labels[flags])}"

    def refuse(self, flags: ArrayLike, fault: str, remedy: str) -> None:
        if np.any(flags):
            raise InputError(f"{fault} in {self.named(np.asarray(flags))}. {remedy}")

    def complete(self, name: object) -> Floats:
        values = self.table.numbers_or_constant(name)
        self.refuse(np.isnan(values), f"{name!r} is missing", "Fill it in.")
        return values

    def positive(self, name: object) -> Floats:
        values = self.complete(name)
        self.refuse(values <= 0, f"{name!r} is zero or negative", "It must be positive.")
        return values

    def groups(self, name: Key) -> tuple[NDArray[np.intp], list]:
        self.refuse(self.table.is_missing(name), f"{name!r} is missing", "Give every area one.")
        return self.table.groups(name)


@dataclass(frozen=True)
class Survey:
    """The usable rows of a sample, each matched to its area."""

    sample: Table
    areas: Areas
    codes: NDArray[np.intp]
    weights: Floats | None
    whole: Table  # with the rows that were left out
    kept: NDArray[np.bool_]
    rescaled_by: float = 1.0  # what the stated weights were multiplied by

    @property
    def n(self) -> NDArray[np.intp]:
        return np.bincount(self.codes, minlength=len(self.areas))

    @property
    def notes(self) -> list[str]:
        return self.sample.notes

    def totals(self, values: Floats) -> Floats:
        """Sum over each area's rows."""
        if values.ndim == 1:
            return np.bincount(self.codes, values, len(self.areas)).astype(float)
        return np.array([self.totals(column) for column in values.T]).reshape(-1, len(self.areas)).T


def listed_areas(table: Table, area: Key, *others: Table) -> Areas:
    """The ``others`` may have labels for the areas' codes."""
    table.refuse(table.is_missing(area), area, "missing", "Give every row an area.")
    codes, levels = factorize(table.labels(area))
    if twice := [levels[code] for code in np.flatnonzero(np.bincount(codes) > 1)]:
        raise InputError(
            f"{table.name} lists {listing(twice)} more than once. Keep one row each, or name "
            "every column that tells the areas apart, such as the group that each lies in."
        )
    key = names_of(area) if len(names_of(area)) > 1 else ()
    names = names_by_label([table, *others], area, table)
    return Areas(table, pd.Index(levels, tupleize_cols=False), key=key, names=names)


def _with_sizes(areas: Areas, size: object) -> Areas:
    return areas if size is None else replace(areas, sizes=areas.positive(size))


def read_areas(table: Table, area: Key | None, size: object = None) -> Areas:
    """Check area-level data, with one row for each area. Without ``area``, rows count from 1."""
    areas = Areas(table, pd.Index(np.arange(1, len(table) + 1)))
    if area is not None:
        areas = listed_areas(table, area)
    check_rows(table, area, areas.labels, size, np.zeros(len(areas), np.intp))
    return _with_sizes(areas, size)


def areas_among(table: Table, area: Key) -> pd.DataFrame:
    """A row for each area that some row of the table belongs to, in order of first appearance."""
    table = table.subset(~table.is_missing(area))
    first = np.unique(table.groups(area)[0], return_index=True)[1]
    columns = {name: table.column(name).iloc[first].tolist() for name in names_of(area)}
    return pd.DataFrame(columns, table.frame.index[first])


def _complete_rows(
    table: Table, numbers: Iterable[object], labels: Iterable[Key], missing: str
) -> NDArray[np.bool_]:
    require_choice("missing", missing, ("error", "drop"))
    gaps = {}
    for name in numbers:
        values = table.numbers(name)
        gaps[name] = np.isnan(values)
    for name in (name for key in labels for name in names_of(key)):
        rows = table.is_missing(name)
        gaps.setdefault(name, rows)
    for name, rows in gaps.items():
        if missing == "error":
            table.refuse(
                rows, name, "missing", f"Fill them in, or pass {argument('missing', 'drop')}."
            )
        elif rows.any():
            table.note(f"Left out {table.where(rows)} where {name!r} is missing.")
    return ~np.any([np.zeros(len(table), bool), *gaps.values()], axis=0)


def usable_rows(
    whole: Table,
    numbers: Iterable[object],
    labels: Iterable[Key],
    missing: str,
    weights: object = None,
) -> NDArray[np.bool_]:
    """Flag the rows that have some weight, and a value in each of these columns."""
    keep = np.ones(len(whole), bool)
    if weights is not None:
        values = whole.numbers(weights)
        whole.refuse(values < 0, weights, "negative", "Weights must be zero or more.")
        keep = values != 0
        numbers = [*numbers, weights]
        if not keep.all():
            whole.note(f"Left out {whole.where(~keep)} with a weight of zero.")
    if keep.any():
        keep[keep] = _complete_rows(whole.subset(keep), numbers, labels, missing)
    if not keep.any():
        raise InputError(f"No rows of the {whole.name} are left. {' '.join(whole.notes)}")
    return keep


def _factor_to_sizes(whole: Table, weights: object, keep: Flags, areas: Areas, n: Indices) -> float:
    """Weights are often scaled to a mean of 1, or of a million. One factor undoes that.

    They may stand for the sampled areas alone, or for the unsampled ones too.
    """
    if areas.sizes is None:
        return 1.0
    total = np.nansum(whole.numbers(weights))
    sampled = areas.sizes[n > 0].sum()
    if sampled / _OTHER_SCALE < total < areas.sizes.sum() * _OTHER_SCALE:
        return 1.0
    whole.note(
        f"The weights add up to {total:,.6g}, but the sampled areas' sizes to {sampled:,.6g}. So "
        "the weights were taken as relative, and all were rescaled alike."
    )
    return float(sampled / whole.numbers(weights)[keep].sum())


def read_survey(
    sample: object,
    area: Key,
    areas: object = None,
    *,
    numbers: Iterable[object] = (),
    labels: Iterable[Key] = (),
    weights: object = None,
    size: object = None,
    missing: str = "error",
) -> Survey:
    """Check a sample's numeric and label columns, and match its rows to the areas."""
    whole = Table(sample, "sample")
    keep = usable_rows(whole, numbers, [area, *labels], missing, weights)

    if areas is None:
        if size is not None:
            raise InputError(
                f"{argument('size', size)} names a column of areas. Pass {argument('areas')} as "
                "well."
            )
        # An area whose rows were all left out is still listed.
        listed = Table(areas_among(whole, area), "sample", whole.notes)
    else:
        listed = Table(areas, "areas", whole.notes)
        whole = with_codes_of(listed, whole, area)
    table = whole.subset(keep)
    known = listed_areas(listed, area, whole)
    codes, levels = factorize(table.labels(area))
    codes = match(levels, known.labels.tolist(), "The sample")[codes]
    n = np.bincount(codes, minlength=len(known))
    check_rows(known.table, area, known.labels, size, n)
    known = _with_sizes(known, size)
    if known.sizes is not None:
        fault = f"The sample is larger than the population size {size!r}"
        known.refuse(n > known.sizes, fault, "Check the sizes and the area labels.")
    if weights is None:
        return Survey(table, known, codes, None, whole, keep)
    factor = _factor_to_sizes(whole, weights, keep, known, n)
    return Survey(table, known, codes, factor * table.numbers(weights), whole, keep, factor)


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(
            f"{option(name)} must be a whole number of at least {least}, not {value!r}."
        )
    return int(value)


def finite_number(name: str, value: object, above: float = -np.inf, below: float = np.inf) -> float:
    """Check a number that must lie strictly between two limits."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.number)
        or not above < value < below
    ):
        limits = [
            f"{word} {end:g}"
            for word, end in (("above", above), ("below", below))
            if np.isfinite(end)
        ]
        raise InputError(
            f"{option(name)} must be a finite number {' and '.join(limits)}".strip()
            + f", not {value!r}."
        )
    return float(value)
