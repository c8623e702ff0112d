"""What turns estimates into a release: names, words, larger areas, and figures left blank."""

import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypedDict, TypeVar

import pandas as pd

from ..errors import InputError, require_choice, require_known_options, suggestion
from ..files.text_numbers import as_text
from ..inputs.survey import Areas
from ..inputs.table import Key, names_of
from ..naming import argument
from ..results.disclosure import LEAST_SAMPLE
from ..results.grouping import by_area
from ..results.panel import PanelResult
from ..results.quality import GRADES
from ..results.result import Result
from .glossary import quantity_in_words

Kind = TypeVar("Kind", bound=Result)


class Publishing(TypedDict, total=False):
    """The keywords that the report, the workbook and the table all take."""

    names: str | Mapping[object, str] | None
    label: Mapping[str, str]
    also: Key
    by: Key
    change: tuple[object, object] | None
    wide: bool
    blank: str | None
    source: str | None
    least_sample: int


@dataclass(frozen=True)
class Release:
    """``jaxsae.report`` documents each field."""

    names: str | Mapping[object, str] | None = None
    label: Mapping[str, str] = field(default_factory=dict)
    also: Key = ()
    by: Key = ()
    change: tuple[object, object] | None = None
    wide: bool = False
    blank: str | None = None
    source: str | None = None
    least_sample: int = LEAST_SAMPLE

    @classmethod
    def of(cls, given: Publishing) -> "Release":
        require_known_options(given, inspect.signature(cls).parameters)
        release = cls(**given)
        require_choice("blank", release.blank, (None, *GRADES[1:]))
        return release

    @property
    def groupings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(names_of(self.also))) if self.also else ()

    @property
    def breakdown(self) -> tuple[str, ...]:
        return names_of(self.by) if self.by else ()

    @property
    def blanked_grades(self) -> Sequence[str]:
        return () if self.blank is None else GRADES[GRADES.index(self.blank) :]

    def words(self, name: str) -> str:
        """A quantity's or a column's label. A quantity may be labelled whole, or part by part."""
        if name in self.label:
            return self.label[name]
        outcome, _, rest = name.partition(": ")
        for indicator in (rest, rest.partition("=")[0]):
            if rest and indicator in self.label:
                return self.label[indicator]
        usual = quantity_in_words(name)
        variable, is_level, level = outcome.partition("=")
        if is_level and variable in self.label and outcome not in self.label:
            return usual.replace(outcome, f"{self.label[variable]}: {level}", 1)
        return usual.replace(outcome, self.label.get(outcome, outcome), 1)

    def check_labels(self, quantities: Sequence[str], columns: Sequence[object]) -> None:
        parts = [part for name in quantities for part in (name, *name.split(": "))]
        known = [*parts, *(re.split("=", part)[0] for part in parts), *map(str, columns), "all"]
        for name in (name for name in self.label if name not in known):
            raise InputError(
                f"{argument('label')} names {name!r}, which is no outcome, indicator or column. "
                f"{suggestion(name, dict.fromkeys(known))}"
            )

    def _named(self, areas: Areas, rows: Areas) -> Areas:
        """``rows`` has the columns. It differs from ``areas`` only in a panel."""
        if isinstance(self.names, str):
            rows = rows.having(self.names)
            rows.refuse(rows.table.is_missing(self.names), f"{self.names!r} is missing", "Name it.")
            values = rows.table.column(self.names).to_numpy()
        else:
            values = by_area(areas, pd.Series(self.names), "The name")
        return replace(areas, names=dict(zip(areas.labels, map(as_text, values), strict=True)))

    def named(self, result: Kind) -> Kind:
        if self.names is None:
            return result
        if isinstance(result, PanelResult):
            panel = result._panel
            places = self._named(panel.areas, panel.areas_at(panel.rows.max(axis=1)))
            return replace(result, _panel=replace(panel, areas=places))
        return replace(result, _areas=self._named(result._areas, result._areas))
