"""What a row of the areas table is: an area, or else a total, a subtotal, a footnote or a header.

A row that is surely no area is an error. One that only might not be gets a note.
"""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import InputError, listing
from .labels import label_key
from .table import COUNTED, Key, Table, names_of

Flags = NDArray[np.bool_]
_TOTAL_WORD = re.compile(
    r"(sub-?|grand |sous-)?tota(l|ls|le|al|lt|ux)|(ins)?gesamt|(zwischen)?summe|итого|всего|"
    r"ogółem|celkem|yhteensä|toplam|jumlah|合計|合计|総数|总计"
)
_TOTAL_LABELS = "all", "all areas", "overall", "sum", "ensemble", "zusammen"
_ROUNDING = 5e-4  # a published total may differ from the sum of its parts by this share
_LEAST_PARTS = 3  # with fewer, sizes such as 100, 200 and 300 would pass for a total
_LARGE_COUNT = 1000  # in a column that may not be a count of people, smaller sums match by luck
# The chance that a clean table would show such a sum: small enough to refuse, and to mention.
_BEYOND_LUCK = 0.002
_UNLIKELY = 0.02


def _is_named_total(label: object) -> bool:
    key = label_key(label)
    words = re.findall(r"[\w-]+", key)
    return key in _TOTAL_LABELS or any(_TOTAL_WORD.fullmatch(word) for word in words)


def _equals_the_rest(values: Floats, rows: Flags, least_parts: int) -> bool:
    rest = values[~rows]
    gap = abs(values[rows].sum() - rest.sum())
    return bool(len(rest) >= least_parts and gap <= _ROUNDING * rest.sum())


def _runs(sizes: Floats) -> tuple[Flags, NDArray[np.intp]]:
    """Flag each size that is the sum of two or more just before it, and find the row above them."""
    ends = np.append(0, np.cumsum(sizes))
    wanted = ends[:-1] - sizes
    start = np.searchsorted(ends, wanted - 1e-6)
    is_sum = (np.abs(ends[start] - wanted) < 1e-6) & (start < np.arange(len(sizes)) - 1)
    return is_sum, start - 1


def _luck_of_subtotals(sizes: Floats, suspects: Flags) -> Floats:
    """For each row that adds up its neighbours, the chance of that in a clean table. Else 1."""
    is_whole = not (sizes % 1).any()
    step = np.gcd.reduce(sizes.astype(np.int64)) if is_whole else 0.01
    chance = 2 * step / np.median(sizes)
    luck = np.ones(len(sizes))
    for order in (slice(None), slice(None, None, -1)):
        is_sum, before = _runs(sizes[order])
        is_sum &= suspects[order]
        # Few runs start at the table's edge, or just after another subtotal.
        is_anchored = (before < 0) | is_sum[before]
        found = np.where(is_anchored, chance, chance * suspects.sum())
        luck[order] = np.where(is_sum, np.minimum(found, luck[order]), luck[order])
        if is_sum.sum() > 1 and _equals_the_rest(sizes[order], is_sum, _LEAST_PARTS):
            luck[order][is_sum] = 0
    return luck


def _totals_by_size(sizes: Floats, suspects: Flags) -> tuple[Flags, Flags]:
    """Return the rows that are sure to be totals, and those that may be."""
    luck = _luck_of_subtotals(sizes, suspects)
    # Totals may also stand together, at the top or at the bottom.
    place = np.arange(len(sizes))
    half = np.abs(np.cumsum(sizes) - sizes.sum() / 2).argmin()
    for block in (place <= half, place > half):
        if suspects[block].all() and 2 * block.sum() <= (~block).sum() and not suspects.all():
            is_varied = np.ptp(sizes[~block]) > 0
            luck[block] *= not (is_varied and _equals_the_rest(sizes, block, _LEAST_PARTS))
    largest = suspects & (place == sizes.argmax())
    if _equals_the_rest(sizes, largest, 2):
        luck[largest] = np.minimum(luck[largest], _BEYOND_LUCK if len(sizes) <= _LEAST_PARTS else 0)
    return luck < _BEYOND_LUCK, luck < _UNLIKELY


def _total_in_any_column(table: Table, area: Key | None, suspects: Flags) -> Flags:
    """With no sizes named, any column of counts can give a total away."""
    found = np.zeros(len(table), bool)
    if len(table) > _LEAST_PARTS:
        key = [] if area is None else [table.column(name).name for name in names_of(area)]
        for name, column in table.frame.items():
            if name in key or column.dtype.kind not in "fiu":
                continue
            values = column.to_numpy(float, na_value=np.nan)
            if _LARGE_COUNT <= values.max() < np.inf and values.min() > 0:
                largest = suspects & (np.arange(len(values)) == values.argmax())
                found |= largest & _equals_the_rest(values, largest, _LEAST_PARTS)
    return found


def _footnotes(table: Table, area: Key, labels: pd.Index, suspects: Flags) -> Flags:
    """Rows that hold nothing but a label, which reads as prose beside the areas' own."""
    others = table.frame.shape[1] - len(names_of(area))
    empty = suspects & (table.frame.notna().to_numpy().sum(axis=1) <= len(names_of(area)))
    if not others or not empty.any() or empty.all():
        return np.zeros(len(table), bool)
    texts = pd.Series(labels.map(str))
    words = texts.str.split().str.len().to_numpy()
    has_marks = texts.str.contains(r":|^[*(\[†©]|\.$").to_numpy(bool)
    is_prose = (words > words[~empty].max() + 1) | (has_marks & ~has_marks[~empty].any())
    if (doubtful := empty & ~is_prose & (others > 1)).any():
        table.note(
            f"The rows for {listing(labels[doubtful])} in {table.name} hold nothing else, and "
            "were taken for areas. Remove any that is a heading or a footnote."
        )
    return empty & is_prose


def check_rows(
    table: Table, area: Key | None, labels: pd.Index, size: object, n: NDArray[np.intp]
) -> None:
    """``n`` counts each row's sampled units. A sample's own row of totals counts as one."""
    suspects = n == 0
    if len(labels) < 3 or n.min() > 1:
        return

    def refuse(rows: Flags, what: str) -> None:
        if rows.any():
            raise InputError(
                f"{table.name} has {listing(labels[rows])} in {table.where(rows)}, which looks "
                f"like {what} but would count as an area. Remove it."
            )

    if area is not None and not pd.api.types.is_numeric_dtype(labels):
        texts = [str(label) if few else "" for label, few in zip(labels, n <= 1, strict=True)]
        heading = label_key(names_of(area))
        refuse(np.array(list(map(_is_named_total, texts))), "a total")
        refuse(np.array([label_key(text) == heading for text in texts]), "a header")
        refuse(_footnotes(table, area, labels, suspects), "a footnote")
    if not suspects.any() or table.frame.attrs.get(COUNTED):
        return
    if size is None:
        refuse(_total_in_any_column(table, area, suspects), "the total of the others")
        return
    sizes = table.numbers_or_constant(size)
    if np.all(sizes > 0):
        sure, likely = _totals_by_size(sizes, suspects)
        refuse(sure, f"a total, by its {size!r},")
        if likely.any():
            table.note(
                f"{size!r} in {listing(labels[likely])} is the sum of the rows beside it. If that "
                "is a total and no area, remove it."
            )
