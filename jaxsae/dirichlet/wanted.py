"""What a call asks for: each outcome's mean, and each indicator of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..files.text_numbers import as_text
from ..indicators import Indicator
from ..inputs.labels import distinct, in_order
from ..inputs.table import Table
from ..naming import argument

_MOST_LEVELS = 100  # more than this are names or free text, and not categories


class Wanted(NamedTuple):
    outcome: str
    label: str | None  # None for the outcome's mean
    kind: Indicator

    @property
    def name(self) -> str:
        return repr(self.outcome if self.label is None else f"{self.outcome}: {self.label}")

    @property
    def columns(self) -> tuple[str, ...]:
        return self.outcome, *self.kind._needs

    @property
    def method(self) -> str:
        return "gcdp" if self.label is None else f"gcdp, {self.label}"

    @property
    def additive(self) -> bool | str:
        """As a result's settings record it."""
        return "sum" if self.kind._adds == "sum" else self.kind._adds == "mean"

    def multiple(self, sizes: np.ndarray | None) -> np.ndarray | float:
        """What takes the areas' means to its own values."""
        if self.kind._adds != "sum":
            return 1.0
        if sizes is None:
            raise InputError(
                f"Indicator {self.label!r} is a total, which needs {argument('size')}."
            )
        return sizes


class Outcomes(NamedTuple):
    sample: object  # with a column of 0 and 1 for each level of any text outcome
    columns: dict[str, str]  # the column for each name that the results go by


def _holds_categories(table: Table, name: str) -> bool:
    """Numbers and yes-or-no answers do not, even if they are held as text."""
    column = table.column(name)
    if pd.api.types.is_numeric_dtype(column.dtype):
        return False
    as_objects = Table({"values": column.astype(object)}, table.name)
    return not as_objects.is_numeric("values") and not table.is_missing(name).all()


def _levels_as_columns(table: Table, name: str) -> dict[str, np.ndarray]:
    present = ~table.is_missing(name)
    codes, levels = distinct(table.column(name)[present], f"{name!r} in sample")
    if len(levels) > min(_MOST_LEVELS, max(present.sum() / 2, 2)):
        raise InputError(
            f"{name!r} in sample is text with {len(levels)} different values, which are too many "
            "to estimate a share of each. Recode it as numbers, or as fewer categories."
        )
    shares = np.full((len(levels), len(table)), np.nan)
    shares[:, present] = codes == np.arange(len(levels))[:, None]
    return {as_text(levels[place]): shares[place] for place in in_order(levels)}


def read_outcomes(sample: object, names: Sequence[str], is_single: bool, missing: str) -> Outcomes:
    """A text outcome gives a share for each level. Alone, its results are named by the levels."""
    table = Table(sample, "sample")
    columns = {}
    added = {}
    for name in names:
        if not _holds_categories(table, name):
            columns[name] = name
            continue
        if missing == "error":
            remedy = f"Fill them in, or pass {argument('missing', 'drop')}."
            table.refuse(table.is_missing(name), name, "missing", remedy)
        for level, values in _levels_as_columns(table, name).items():
            added[f"{name}={level}"] = values
            columns[level if is_single else f"{name}={level}"] = f"{name}={level}"
    return Outcomes(table.frame.assign(**added) if added else table.frame, columns)
