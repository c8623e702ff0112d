"""What ``area_weights`` returns."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ... import machine
from ...arrays import Floats, Indices, share_of
from ...errors import InputError, require_choice
from ...files.writing import write_pieces
from ...inputs.doubts import Status
from ...inputs.survey import usable_rows, whole_number
from ...inputs.table import Key, Table, names_of
from ...naming import argument
from ...progress import progress_bar
from ...results.display import MOST_ROWS, readable
from ...results.result import Result
from .dual import Dual, Solution
from .misses import Misses
from .reading import Inputs
from .rounding import whole_units
from .solving import area_batches

SYNTHETIC = (
    "These estimates are synthetic: they show only what the known values say of each area, and "
    "have no measure of error. For an interval, use gcdp."
)
_CELLS_AT_ONCE = 2_000_000  # of a wide file


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AreaWeights:
    """A set of weights for each area, on the rows of one sample. They are made as they are needed.

    Attributes:
        status: For each area, ``"ok"``, ``"nearest target"`` or ``"empty"``.
        notes: Whatever was interpreted, left out or missed on the way.
    """

    status: Status
    notes: list[str]
    _inputs: Inputs
    _dual: Dual
    _solution: Solution
    _misses: Misses
    _area: Key
    _id: str | None
    _weights: str | None
    _missing: str
    _tolerance: float
    _progress: bool | None

    @property
    def areas(self) -> pd.Index:
        """The areas' labels, in the order of every array."""
        return self._inputs.areas.labels

    def _ratios(self, inhabited: Indices, rows: slice = slice(None)) -> Floats:
        """Areas are numbered among the inhabited ones, and rows among those in use."""
        own = self._solution._replace(multipliers=self._solution.multipliers[inhabited])
        return self._dual.ratios(own, inhabited, rows)

    def _batches(self) -> Iterator[tuple[Indices, Floats]]:
        """Yield the places of some inhabited areas, and their ratios."""
        places = np.flatnonzero(self._inputs.is_inhabited)
        for inhabited in area_batches(len(places), len(self._dual.problem.share)):
            yield places[inhabited], self._ratios(inhabited)

    def _by_area(self) -> Iterator[tuple[int, Floats]]:
        """Yield each inhabited area's place, and its weights on the rows in use."""
        for places, ratios in self._batches():
            for place, own in zip(places, ratios, strict=True):
                yield place, self._inputs.sizes[place] * self._dual.problem.share * own

    @cached_property
    def matrix(self) -> Floats:
        """The weights, shaped (area, row of the sample). A row that was left out has 0."""
        shape = len(self.areas), len(self._inputs.kept)
        if (needed := 8 * shape[0] * shape[1]) > machine.memory() / 2:
            raise InputError(
                f"The matrix would take {needed / 1e9:.3g} GB, which is over half of the memory. "
                "Use write, which makes a little at a time."
            )
        matrix = np.zeros(shape)
        for place, weights in self._by_area():
            matrix[place, self._inputs.kept] = weights
        return matrix

    @cached_property
    def _spread(self) -> tuple[Floats, Floats]:
        effective, largest = np.zeros((2, len(self.areas)))
        for places, ratios in self._batches():
            largest[places] = ratios.max(axis=1)
            effective[places] = 1 / (ratios**2 @ self._dual.problem.share**2)
        return effective, largest

    def summary(self) -> pd.DataFrame:
        """Return a row for each area.

        ``effective_rows`` is (Σw)² / Σw². ``largest_ratio`` is that of a weight to its starting
        value, and ``worst_miss`` is in sds of the sample's values.
        """
        worst = np.zeros(len(self.areas))
        worst[self._inputs.is_inhabited] = self._misses.in_sds.max(axis=1)
        effective, largest = self._spread
        columns = {
            "size": self._inputs.sizes,
            "effective_rows": effective,
            "largest_ratio": largest,
            "worst_miss": worst,
            "status": self.status,
        }
        return pd.DataFrame(self._inputs.areas.labelled(columns) | columns)

    def targets(self) -> pd.DataFrame:
        """Return a row for each area and target, with what was known and what was reached.

        Shares are given as proportions. A target for a group of areas stands in each of its areas.
        """
        return self._misses.table(self._inputs, self._tolerance)

    def _sums_by_row(self, y: str) -> tuple[Floats, Floats, list[str]]:
        """Return each row's sum of y and its number of values, and any notes on reading them."""
        inputs = self._inputs
        persons = inputs.persons
        rows = len(inputs.survey_weights)
        table, row = inputs.whole.subset(inputs.kept), np.arange(rows)
        if persons is not None and persons.table.has(y) and not table.has(y):
            table, row = persons.table, persons.row
        table = Table(table.frame, table.name, list(self.notes))
        is_given = usable_rows(table, [y], [], self._missing)
        values = np.where(is_given, table.numbers(y), 0)
        return np.bincount(row, values, rows), np.bincount(row, is_given, rows), table.notes

    def means(self, y: str) -> Result:
        """Return each area's weighted mean of a column. These are synthetic, and have no sd.

        Args:
            y: A column of the sample, or of its persons.
        """
        sums, counts, notes = self._sums_by_row(y)
        share = self._dual.problem.share
        estimate = np.full(len(self.areas), np.nan)
        for places, ratios in self._batches():
            totals = ratios @ (share * counts)
            estimate[places] = np.where(
                totals > 0, share_of(ratios @ (share * sums), totals), np.nan
            )
        return Result(
            method="area_weights",
            _areas=self._inputs.areas,
            n=np.full(len(estimate), np.nan),
            estimate=estimate,
            sd=np.full(len(estimate), np.nan),
            status=np.where(self.status == "ok", "synthetic", self.status).astype(object),
            notes=[*notes, SYNTHETIC],
        )

    def _area_columns(self, places: Indices) -> dict[str, np.ndarray]:
        table = self._inputs.areas.table
        return {name: table.column(name).to_numpy()[places] for name in names_of(self._area)}

    def _ids(self) -> pd.Series:
        """Without an id column, rows are counted from 1."""
        whole = self._inputs.whole
        if self._id is None:
            return pd.Series(np.arange(1, len(whole) + 1), name="sample_row")
        return whole.column(self._id).reset_index(drop=True)

    def _synthetic_pieces(self, seed: int, persons: bool) -> Iterator[pd.DataFrame]:
        """Yield each area's units."""
        inputs = self._inputs
        people = inputs.persons
        if persons and people is None:
            raise InputError(
                f"These weights have no table of persons. Fit them with {argument('persons')}."
            )
        table = people.table if persons and people is not None else inputs.whole.subset(inputs.kept)
        replaced = [name for name in (*names_of(self._area), self._weights) if table.has(name)]
        frame = table.frame.drop(columns=[table.column(name).name for name in replaced if name])
        frame.attrs = {}
        if self._id is None:
            frame = frame.assign(sample_row=self._ids().to_numpy()[inputs.kept])
        made = 0
        for place, weights in self._by_area():
            generator = np.random.default_rng([whole_number("seed", seed, 0), place])
            times = whole_units(weights, inputs.sizes[place], self._dual.problem.x, generator)
            rows = np.repeat(np.arange(len(times)), times)
            numbers = made + 1 + np.arange(len(rows))
            made += len(rows)
            if persons and people is not None:
                rows, household = people.members_of(rows)
                numbers = numbers[household]
            added = self._area_columns(np.full(len(rows), place))
            if people is not None:
                added["synthetic_household"] = numbers
            yield frame.iloc[rows].reset_index(drop=True).assign(**added)[[*added, *frame]]

    def synthesise(self, seed: int = 0, *, persons: bool = False) -> pd.DataFrame:
        """Return a synthetic population: whole copies of the sample's rows, each with an area.

        A row is copied as often as its weight on average. Each area keeps its size, and stays near
        its targets.

        Args:
            seed: The same seed gives the same population.
            persons: Give the members of those households, and not the households.
        """
        return pd.concat(self._synthetic_pieces(seed, persons), ignore_index=True)

    def _wide_pieces(self) -> Iterator[pd.DataFrame]:
        inputs = self._inputs
        problem = self._dual.problem
        ids = self._ids()
        length = max(_CELLS_AT_ONCE // len(self.areas), 1)
        for start in range(0, len(ids), length):
            kept = inputs.kept[start : start + length]
            first = np.count_nonzero(inputs.kept[:start])
            rows = slice(first, first + np.count_nonzero(kept))
            ratios = self._ratios(np.arange(len(problem.sizes)), rows)
            weights = np.zeros((len(self.areas), len(kept)))
            weights[np.ix_(inputs.is_inhabited, kept)] = (
                problem.sizes[:, None] * problem.share[rows] * ratios
            )
            piece = pd.DataFrame(weights.T, columns=self.areas.map(str))
            piece.insert(0, str(ids.name), ids.to_numpy()[start : start + length])
            yield piece

    def _long_pieces(self) -> Iterator[pd.DataFrame]:
        ids = self._ids()[self._inputs.kept]
        for place, weights in self._by_area():
            used = np.flatnonzero(weights)
            labels = self._area_columns(np.full(len(used), place))
            yield pd.DataFrame(labels | {ids.name: ids.to_numpy()[used], "weight": weights[used]})

    def write(self, path: str | os.PathLike[str], layout: str = "wide") -> None:
        """Write the weights a little at a time, so that they need never fit in memory.

        Args:
            path: A file whose name ends with ``.csv``, ``.tsv`` or ``.parquet``.
            layout: ``"wide"`` has the sample's rows, and a column for each area. ``"long"`` has a
                row for each area and each row of the sample that has some weight there.
        """
        require_choice("layout", layout, ("wide", "long"))
        is_wide = layout == "wide"
        headings = [*map(str, self.areas)] if is_wide else [*names_of(self._area), "weight"]
        if len({*headings, str(self._ids().name)}) <= len(headings):
            raise InputError(f"Two columns of a {layout} file would have one name. Rename the id.")
        total = len(self._inputs.kept) if is_wide else len(self._dual.problem.sizes)
        with progress_bar("Writing", total, self._progress) as advance:
            pieces = self._wide_pieces() if is_wide else self._long_pieces()
            write_pieces(pieces, path, lambda piece: advance(len(piece) if is_wide else 1))

    def __repr__(self) -> str:
        heading = f"Weights for {len(self.areas)} areas, on {len(self._inputs.kept)} rows"
        table = readable(self.summary()).to_string(index=False, max_rows=MOST_ROWS)
        return "\n".join([heading, table, *(f"Note: {note}" for note in self.notes)])
