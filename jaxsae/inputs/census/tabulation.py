"""A census of units, summed up into what is known of each area."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...files.disk_sort import DiskSort
from ..labels import factorize
from ..survey import Areas
from ..table import Key, Table, names_of
from .reading import Census, Indices, Numbering, Tally


class _Constants:
    """Keeps the columns that have one value in each area, such as its region."""

    def __init__(self) -> None:
        self.values: dict[str, pd.Series] | None = None

    def add(self, piece: Table, areas: Indices) -> None:
        frame = piece.frame.loc[:, ~piece.frame.columns.duplicated(keep=False)]
        if self.values is None:
            self.values = {name: frame[name].iloc[:0] for name in frame}
        first = np.unique(areas, return_index=True)[1]
        for name, known in list(self.values.items()):
            new = frame[name].iloc[first[areas[first] >= len(known)]]
            known = pd.concat([known, new], ignore_index=True)
            codes, _ = pd.factorize(pd.concat([known, frame[name]]))
            if np.array_equal(codes[areas], codes[len(known) :]):
                self.values[name] = known
            else:
                del self.values[name]


@dataclass(frozen=True)
class Tabulation:
    """Arrays are by area, in the order of ``areas``."""

    areas: Areas
    order: Indices  # each area's number in the pieces
    constants: pd.DataFrame
    counts: Floats  # of units: the sum of the rows' weights
    rows: Floats
    squared_weights: Floats
    means: dict[str, Floats]
    variances: dict[str, Floats]
    levels: dict[str, pd.DataFrame]  # counts, with a column for each level
    _spool: DiskSort
    _ranked: list[str]

    def quantile(self, name: str, q: float, members: Indices) -> float:
        """The least value that a share q of these areas' units do not exceed."""
        place = self._ranked.index(name)
        rows = np.concatenate([self._spool.rows(key) for key in self.order[members]])
        return float(np.quantile(rows[:, place], q, weights=rows[:, -1], method="inverted_cdf"))


def tabulate(
    census: Census,
    area: Key,
    spool: DiskSort,
    *,
    averaged: Sequence[str],
    ranked: Sequence[str],
    counted: Sequence[str],
    derive: Callable[[Table, Indices], dict[str, Floats]],
    numbers: Sequence[str],
    labels: Sequence[str],
    weights: str | None,
) -> Tabulation:
    """Go through the census once.

    ``derive`` makes more columns to be averaged, from a piece's ``numbers`` and ``labels``.
    ``weights`` names the column with the number of units that each row stands for.
    """
    area_numbers = Numbering(area)
    constants = _Constants()
    tally = None
    origins: dict[str, float] = {}  # squares about these survive a large offset
    level_counts: dict[str, list[pd.Series]] = {name: [] for name in counted}
    needed = [*averaged, *ranked, *numbers, *([] if weights is None else [weights])]
    for piece in census.pieces(needed, [area, *counted, *labels], every_column=True):
        codes = area_numbers.codes(piece)
        constants.add(piece, codes)
        weight = np.ones(len(piece)) if weights is None else piece.numbers(weights)
        piece.refuse(weight < 0, weights, "negative", "A row stands for zero units or more.")
        columns = {name: piece.numbers(name) for name in averaged} | derive(piece, codes)
        if tally is None:
            tally = Tally(3 + 2 * len(columns))
            origins = {name: values.mean() for name, values in columns.items()}
        centred = [columns[name] - origin for name, origin in origins.items()]
        powers = [weight * values**power for power in (1, 2) for values in centred]
        tally.add(codes, [weight, np.ones(len(piece)), weight**2, *powers])
        if ranked:
            spool.add(codes, np.column_stack([*map(piece.numbers, ranked), weight]))
        for name, found in level_counts.items():
            places, levels = factorize(piece.column(name))
            pairs = pd.DataFrame({"area": codes, "level": np.array(levels, object)[places]})
            found.append(pd.Series(weight).groupby([pairs.area, pairs.level], sort=False).sum())

    assert tally is not None and constants.values is not None
    areas, order = area_numbers.as_areas(census.notes)
    counts, rows, squared_weights = tally.sums[order, :3].T
    areas.refuse(counts == 0, f"{weights!r} is zero throughout population", "Leave out those rows.")
    census.doubt_losses(areas, rows)
    sums, squares = np.split(tally.sums[order, 3:].T, 2)
    offsets = sums / counts
    variances = np.maximum(squares / counts - offsets**2, 0)
    kept = pd.DataFrame(constants.values).iloc[order].reset_index(drop=True)
    key = [name.strip().casefold() for name in map(str, names_of(area))]
    return Tabulation(
        areas=areas,
        order=order,
        constants=kept[[name for name in kept if str(name).strip().casefold() not in key]],
        counts=counts,
        rows=rows,
        squared_weights=squared_weights,
        means={name: origins[name] + row for name, row in zip(origins, offsets, strict=True)},
        variances=dict(zip(origins, variances, strict=True)),
        levels={name: _by_level(found).iloc[order] for name, found in level_counts.items()},
        _spool=spool,
        _ranked=list(ranked),
    )


def _by_level(counts: list[pd.Series]) -> pd.DataFrame:
    pairs = pd.concat(counts).reset_index(name="units")
    codes, levels = factorize(pairs.level)
    table = np.zeros((pairs.area.max() + 1, len(levels)))
    np.add.at(table, (pairs.area, codes), pairs.units)
    return pd.DataFrame(table, columns=pd.Index(levels, object)).sort_index(
        axis=1, key=lambda names: names.map(str)
    )
