"""The checks that every estimator shares: areas, missing values, weights and sizes."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError, listing, require_choice
from .labels import distinct, factorize, label_key, match
from .table import Floats, Table


@dataclass(frozen=True)
class Areas:
    """A row for each area, in the order that results take."""

    table: Table
    labels: pd.Index
    sizes: Floats | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def named(self, flags: NDArray[np.bool_]) -> str:
        return f"area{'s' * (int(flags.sum()) > 1)} {listing(self.labels[flags])}"

    def refuse(self, flags: Any, fault: str, remedy: str) -> None:
        if flags.any():
            raise InputError(f"{fault} in {self.named(flags)}. {remedy}")

    def complete(self, name: object) -> Floats:
        values = self.table.numbers_or_constant(name)
        self.refuse(np.isnan(values), f"{name!r} is missing", "Fill it in.")
        return values

    def positive(self, name: object) -> Floats:
        values = self.complete(name)
        self.refuse(values <= 0, f"{name!r} is zero or negative", "It must be positive.")
        return values

    def groups(self, name: object) -> tuple[NDArray[np.intp], list]:
        self.refuse(self.table.is_missing(name), f"{name!r} is missing", "Give every area one.")
        return distinct(self.table.column(name), f"{name!r} in {self.table.name}")


@dataclass(frozen=True)
class Survey:
    """The usable rows of a sample, each matched to its area."""

    sample: Table
    areas: Areas
    codes: NDArray[np.intp]
    weights: Floats | None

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


def read_areas(table: Table, area: object, size: object = None) -> Areas:
    """Check a table that has one row for each area. Without ``area``, rows count from 1."""
    if area is None:
        labels = pd.Index(np.arange(1, len(table) + 1))
    else:
        table.refuse(table.is_missing(area), area, "missing", "Give every row an area.")
        codes, levels = factorize(table.column(area))
        if twice := [levels[code] for code in np.flatnonzero(np.bincount(codes) > 1)]:
            raise InputError(
                f"{table.name} lists {listing(twice)} more than once. Keep one row each."
            )
        if len(levels) > 2 and label_key(levels[-1]) in ("total", "grand total", "sum"):
            raise InputError(
                f"{table.name} ends with a row for {levels[-1]!r}, which would count as an area. "
                "Remove it."
            )
        labels = pd.Index(levels, tupleize_cols=False)
    areas = Areas(table, labels)
    return areas if size is None else Areas(table, labels, areas.positive(size))


def _usable_rows(
    table: Table, numbers: Iterable[object], labels: Iterable[object], missing: str
) -> NDArray[np.bool_]:
    require_choice("missing", missing, ("error", "drop"))
    gaps = {name: np.isnan(table.numbers(name)) for name in numbers}
    gaps |= {name: table.is_missing(name) for name in labels if name not in gaps}
    for name, rows in gaps.items():
        if missing == "error":
            table.refuse(rows, name, "missing", "Fill them in, or pass missing='drop'.")
        elif rows.any():
            table.note(f"Left out {table.where(rows)} where {name!r} is missing.")
    return ~np.any(list(gaps.values()), axis=0)


def read_survey(
    sample: Any,
    area: object,
    areas: Any = None,
    *,
    numbers: Iterable[object] = (),
    labels: Iterable[object] = (),
    weights: object = None,
    size: object = None,
    missing: str = "error",
) -> Survey:
    """Check a sample's numeric and label columns, and match its rows to the areas."""
    table = whole = Table(sample, "sample")
    keep = np.ones(len(table), bool)
    if weights is not None:
        values = table.numbers(weights)
        table.refuse(values < 0, weights, "negative", "Weights must be zero or more.")
        keep, numbers = values != 0, [*numbers, weights]
        if not keep.all():
            table.note(f"Left out {table.where(~keep)} with a weight of zero.")
    if keep.any():
        keep[keep] = _usable_rows(table.subset(keep), numbers, [area, *labels], missing)
    if not keep.any():
        raise InputError(f"No rows of the sample are left. {' '.join(table.notes)}")
    table = table.subset(keep)

    if areas is None:
        if size is not None:
            raise InputError(f"size={size!r} names a column of areas. Pass that table as well.")
        # An area whose rows were all left out still gets its row of results.
        column, blank = whole.column(area), whole.is_missing(area)
        _, listed = distinct(column[~blank] if blank.any() else column, f"{area!r} in sample")
        areas = pd.DataFrame({area: listed})
    known = read_areas(Table(areas, "areas", table.notes), area, size)
    codes, levels = factorize(table.column(area))
    codes = match(levels, known.labels.tolist(), "The sample")[codes]
    survey = Survey(table, known, codes, None if weights is None else table.numbers(weights))
    if known.sizes is not None:
        fault = f"The sample is larger than the population size {size!r}"
        known.refuse(survey.n > known.sizes, fault, "Check the sizes and the area labels.")
    return survey


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def finite_number(name: str, value: Any, above: float = -np.inf, below: float = np.inf) -> float:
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
            f"{name} must be a finite number {' and '.join(limits)}".strip() + f", not {value!r}."
        )
    return float(value)
