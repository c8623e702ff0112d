"""Several results by name, and opening saved ones."""

import os
from dataclasses import replace
from html import escape
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from ..errors import InputError, require_choice
from ..inputs.table import Table
from . import storage
from .grouping import subtracting
from .quality import Quality
from .result import Result, save

Kind = TypeVar("Kind", bound=Result)


class Results(dict[str, Kind]):
    """Several results by name, such as one for each outcome."""

    def summary(self, level: float = 0.95, *, quality: Quality | None = None) -> pd.DataFrame:
        """Stack the summaries, with their names in the column ``outcome``.

        Args:
            level: The level of the intervals.
            quality: A rule by which to add the column ``quality``.
        """
        tables = {name: result.summary(level, quality=quality) for name, result in self.items()}
        table = pd.concat(tables, names=["outcome", None]).reset_index(0).reset_index(drop=True)
        return table[sorted(table, key=lambda name: name == "quality")]

    def aggregate(
        self, by: object = None, *, size: object = None, total: bool = False
    ) -> "Results":
        """Aggregate each result, as ``Result.aggregate`` does.

        Args:
            by: The groups.
            size: The areas' population sizes, if the fits were not given them.
            total: Return each group's total, in place of its mean.
        """
        return Results({k: fit.aggregate(by, size=size, total=total) for k, fit in self.items()})

    def difference(self, first: str, second: str) -> Result:
        """Return one outcome less another in each area, allowing for the errors that they share.

        Args:
            first: An outcome's name.
            second: The name of the outcome that is subtracted.
        """
        for name in (first, second):
            require_choice("The outcome", name, self)
        one, other = self[first], self[second]
        if first == second or not one._joint or one._joint != other._joint:
            raise InputError(
                "A difference needs two outcomes that were fitted together, and not benchmarked "
                "since, so that it is known how their errors go together."
            )
        places = np.arange(len(one.areas))
        weights = subtracting(places, places + len(places), 2 * len(places))
        table = one._areas.table
        areas = replace(one._areas, table=Table(table.frame, table.name))
        both = replace(one._beside(other), notes=list(dict.fromkeys([*one.notes, *other.notes])))
        found = both._combined(weights, areas, f"{first} - {second}")
        return replace(found, n=np.fmax(one.n, other.n), _overall=None)

    def save(self, path: str | os.PathLike[str], records: bool = True) -> None:
        """Write all the results to one file, as ``Result.save`` does.

        Args:
            path: The file, whose name should end with ``.npz``.
            records: Keep the survey's own records.
        """
        kept = {name: result._for_saving(records) for name, result in self.items()}
        save(kept, path, records and any(result._holds_records for result in self.values()))

    def _repr_html_(self) -> str:
        parts = [f"<h4>{escape(name)}</h4>{result._repr_html_()}" for name, result in self.items()]
        return "\n".join(parts)


def load(path: str | os.PathLike[str]) -> Result:
    """Open what ``save`` wrote. Nothing in the file is executed.

    Args:
        path: The file.

    Returns:
        The result, with its indicators, or the ``Results`` if several were saved together.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.gcdp(sample, "income", "county", areas, size="N")
        >>> fit.save("income.npz", records=False)
        >>> again = jaxsae.load("income.npz")
    """
    found = storage.read(path)
    return cast(Result, Results(found) if isinstance(found, dict) else found)
