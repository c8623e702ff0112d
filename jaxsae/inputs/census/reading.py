"""A census: a row for each unit of the population. It is gone through in pieces."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...arrays import Floats
from ...errors import InputError, listing, require_choice
from ...files.columns import Reading, Witnesses
from ...files.parquet_pieces import MOST_ROWS
from ...files.pieces import LargeFile
from ...naming import argument
from ..doubts import doubt_input
from ..labels import distinct, factorize, in_order, label_key, match
from ..survey import Areas, Survey
from ..table import Key, Table, names_of

Indices = NDArray[np.intp]
_PLACES = re.compile(r"\d+ rows? \(.*?\)|\(\d+ of its cells\)")  # where in a piece a note applies
_MOST_LOST = 0.1  # of an area's rows; those that remain may no longer be like it


class Numbering:
    """Numbers a key's labels in the order that they appear, through all the pieces."""

    def __init__(self, key: Key | None) -> None:
        """Without a key, every row has the label "all"."""
        self.key = key
        self._numbers: dict[object, int] = {}
        self._parts: list[pd.DataFrame] = []  # the key's columns, in each label's first row

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def labels(self) -> list:
        return list(self._numbers)

    def codes(self, piece: Table) -> Indices:
        if self.key is None:
            self._numbers["all"] = 0
            return np.zeros(len(piece), np.intp)
        codes, levels = factorize(piece.labels(self.key))
        before = len(self)
        numbers = np.array([self._numbers.setdefault(label, len(self)) for label in levels])
        if len(self) > before:
            first = np.unique(codes, return_index=True)[1][numbers >= before]
            columns = {name: piece.column(name).iloc[first].tolist() for name in names_of(self.key)}
            self._parts.append(pd.DataFrame(columns))
        return numbers[codes]

    def as_areas(self, notes: list[str]) -> tuple[Areas, Indices]:
        """Return the labels in sorted order, and the number of each."""
        labels = self.labels
        distinct(pd.Series(labels), f"{self.key!r} in population")
        order = in_order(labels)
        frame = pd.concat(self._parts or [pd.DataFrame({"area": labels})], ignore_index=True)
        table = Table(frame.iloc[order].reset_index(drop=True), "areas", notes)
        index = pd.Index([labels[place] for place in order], tupleize_cols=False)
        return Areas(table, index, key=tuple(frame) if frame.shape[1] > 1 else ()), order


class Tally:
    """Sums of some columns by area, which grow as pieces bring new areas."""

    def __init__(self, width: int) -> None:
        self.sums: Floats = np.zeros((0, width))

    def add(self, codes: Indices, columns: Sequence[Floats]) -> None:
        found = [np.bincount(codes, column, len(self.sums)) for column in columns]
        sums = np.array(found, float).T
        sums[: len(self.sums)] += self.sums
        self.sums = sums


def sampled_places(survey: Survey, areas: Areas) -> Indices:
    """Where each of the sample's areas stands among those of the census."""
    return match(list(survey.areas.labels), list(areas.labels), "The sample", "population")


@dataclass(frozen=True)
class Census:
    source: object  # a table, or the path of a file
    missing: str
    notes: list[str]
    lost: Counter[object] = field(default_factory=Counter)  # rows that were left out, by area

    def _frames(
        self,
        text: Sequence[str],
        wanted: Sequence[str] | None,
        notes: list[str],
        is_whole: bool = True,
    ) -> Iterator[pd.DataFrame]:
        source = self.source
        if isinstance(source, str | os.PathLike):
            source = LargeFile(source)
        if isinstance(source, LargeFile):
            frames = source.pieces(text, wanted, notes, is_whole)
        else:
            frames = iter([Table(source, "population", notes).frame])
        for frame in frames:
            for start in range(0, len(frame), MOST_ROWS):
                yield frame.iloc[start : start + MOST_ROWS]

    def _reading_of(self, text: Sequence[str], name: str) -> Reading:
        """Go through one column of text, since no piece can show how its cells are meant."""
        witnesses = Witnesses()
        for frame in self._frames(text, [name], []):
            codes, levels = pd.factorize(Table(frame, "population").column(name).astype(object))
            witnesses.add(levels.tolist(), codes)
        return witnesses.reading()

    def first_piece(self) -> Table:
        """Shows which columns there are."""
        for frame in self._frames((), None, [], is_whole=False):
            return Table(frame, "population")
        raise InputError("population has no rows.")

    def pieces(
        self, numbers: Sequence[str], labels: Sequence[Key], every_column: bool = False
    ) -> Iterator[Table]:
        """Yield the rows that have a value in all these columns. The first label is the area."""
        require_choice("missing", self.missing, ("error", "drop"))
        text = [name for key in labels for name in names_of(key)]
        wanted = None if every_column else [*numbers, *text]
        notes: list[str] = []
        left_out = Counter[str]()
        is_empty = True
        only_text = [name for name in text if name not in numbers]
        whole = cache(partial(self._reading_of, only_text))
        self.lost.clear()
        for frame in self._frames(only_text, wanted, notes):
            piece = Table(frame, "population", notes, whole)
            gaps = {name: piece.is_missing(name) for name in text}
            gaps |= {name: np.isnan(piece.numbers(name)) for name in numbers}
            for name, rows in gaps.items():
                if self.missing == "error":
                    piece.refuse(
                        rows,
                        name,
                        "missing",
                        f"Fill them in, or pass {argument('missing', 'drop')}.",
                    )
                left_out[name] += int(rows.sum())
            kept = ~np.any([np.zeros(len(piece), bool), *gaps.values()], axis=0)
            if not kept.all() and (is_placed := ~kept & ~piece.is_missing(labels[0])).any():
                self.lost.update(piece.subset(is_placed).labels(labels[0]).value_counts().to_dict())
            if kept.any():
                is_empty = False
                yield piece.subset(kept)
        if is_empty:
            raise InputError("No rows of population are left. Check for columns that are empty.")
        for name, count in (+left_out).items():
            notes.append(f"Left out {count:,} rows of population where {name!r} is missing.")
        # Many pieces may say the same, each of its own rows.
        by_kind = {_PLACES.sub("", text): text for text in reversed(notes)}
        self.notes.extend(text for text in reversed(by_kind.values()) if text not in self.notes)

    def doubt_losses(self, areas: Areas, rows: Floats) -> None:
        """Mark the areas that have lost many rows in the last pass, beside the ``rows`` kept."""
        lost = np.array([self.lost[label] for label in areas.labels])
        if (is_thinned := lost > _MOST_LOST * (lost + rows)).any():
            why = (
                f"Up to {np.max(lost / (lost + rows)):.0%} of the rows of population were left out "
                "in {}, so the figures there are for the rest alone."
            )
            doubt_input(areas, is_thinned, "census rows left out", why)
        if gone := [label for label in +self.lost if label not in areas.labels]:
            areas.table.note(f"Every row of population was left out in {listing(gone)}.")

    def area_column(self, area: Key, name: str, labels: pd.Index) -> NDArray:
        """Read a column that is the same throughout each area, for the areas of these labels."""
        pairs = pd.concat(
            pd.DataFrame(
                {"area": piece.labels(area), "value": piece.column(name)}
            ).drop_duplicates()
            for piece in Census(self.source, "drop", []).pieces([], [area, name])
        ).drop_duplicates()
        if pairs.area.duplicated().any():
            varied = listing(pairs.area[pairs.area.duplicated()].unique())
            raise InputError(
                f"{name!r} in population varies within {varied}. Name a column that describes "
                "whole areas."
            )
        values = pairs.value.set_axis(pairs.area.map(label_key))
        return values.reindex(labels.map(label_key)).to_numpy()


def whole_table(source: object, area: Key) -> object:
    """For an estimator that needs the whole census at once. A table is returned as it is."""
    if isinstance(source, str | os.PathLike):
        source = LargeFile(source)
    if not isinstance(source, LargeFile):
        return source
    notes: list[str] = []
    frame = pd.concat(source.pieces(names_of(area), None, notes))
    frame.attrs["notes"] = notes
    return frame
