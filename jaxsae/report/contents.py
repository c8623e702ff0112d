"""What a report and a workbook both hold."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import InputError
from ..results.comparison import Comparison
from ..results.disclosure import concealed, disclosure_notes
from ..results.model import ModelResult
from ..results.posterior import Posterior
from ..results.quality import Quality
from ..results.result import Result
from ..results.several import Results
from .glossary import parameter_in_words

Named = Result | Mapping[str, Result]
UNNAMED = "Estimates"


def with_indicators(results: Mapping[str, Result]) -> Results[Result]:
    """Put each result's indicators after it, unless they are listed already."""
    listed = set(map(id, results.values()))
    named = Results[Result]()
    for name, result in results.items():
        named[name] = result
        for label, part in result.indicators.items():
            if id(part) not in listed:
                named[label if name == UNNAMED else f"{name}: {label}"] = part
    return named


def parameter_table(result: Result) -> pd.DataFrame:
    errors = pd.Series(dtype=float)
    if isinstance(result, ModelResult):
        errors = result.standard_errors
    elif isinstance(result, Posterior):
        errors = pd.Series({name: draws.std() for name, draws in result.parameter_draws.items()})
    names = result.params.index
    return pd.DataFrame(
        {
            "parameter": names,
            "value": result.params.to_numpy(),
            "standard error": [errors.get(name, np.nan) for name in names],
            "meaning": list(map(parameter_in_words, names)),
        }
    )


def fit_figures(result: Result) -> dict[str, float]:
    if not isinstance(result, ModelResult) or np.isnan(result.log_likelihood):
        return {}
    return {"log likelihood": result.log_likelihood, "AIC": result.aic, "BIC": result.bic}


@dataclass(frozen=True)
class Contents:
    results: Results[Result]  # with their indicators
    direct: dict[str, Result]  # under the same names, where there are direct estimates
    comparison: Comparison | None
    level: float
    quality: Quality
    settings: Mapping[str, object]
    cautions: list[str]  # on what could disclose a respondent

    @classmethod
    def of(
        cls,
        results: Named,
        direct: Named | None,
        level: float,
        quality: Quality | None,
        settings: Mapping[str, object] | None,
        least_sample: int,
    ) -> "Contents":
        given = dict(results) if isinstance(results, Mapping) else {UNNAMED: results}
        if not given or not all(isinstance(result, Result) for result in given.values()):
            raise InputError("Give a result, or several by name.")
        first = next(iter(given))
        comparison = results if isinstance(results, Comparison) else None
        if direct is None and comparison is not None:
            direct = next((fit for fit in given.values() if fit._is_direct), None)
        if isinstance(direct, Result):
            direct = dict.fromkeys([first] if comparison is None else given, direct)
        named = with_indicators(given)
        theirs = with_indicators(direct or {})
        found = {name: theirs.get(name) or fit._own_direct() for name, fit in named.items()}
        usable = {
            name: fit
            for name, fit in found.items()
            if fit is not None and not named[name]._is_direct
        }
        settings = settings or getattr(given[first], "settings", None) or {}
        models = {name: fit for name, fit in named.items() if not fit._is_direct}
        cautions = [
            note
            for name, fit in models.items()
            for note in disclosure_notes(fit, name in usable, least_sample)
        ]
        if models:  # direct estimates alone are shown whole, with their own warning
            named = Results({name: concealed(fit, least_sample) for name, fit in named.items()})
            usable = {name: concealed(fit, least_sample) for name, fit in usable.items()}
            comparison = comparison and Comparison({name: named[name] for name in comparison})
        return cls(named, usable, comparison, level, quality or Quality(), settings, cautions)

    @property
    def notes(self) -> list[str]:
        """In a comparison, each note says which methods it is about."""
        sources: dict[str, list[str]] = {}
        for name, result in (self.comparison or self.results).items():
            for note in result.notes:
                sources.setdefault(note, []).append(name)
        if self.comparison is None:
            return list(dict.fromkeys([*sources, *self.cautions]))
        told = [f"{', '.join(dict.fromkeys(names))}: {note}" for note, names in sources.items()]
        return list(dict.fromkeys([*told, *self.cautions]))

    def graded(self) -> pd.DataFrame:
        """The one table of all results."""
        if self.comparison is not None:
            return self.comparison.summary(self.level, quality=self.quality)
        table = self.results.summary(self.level, quality=self.quality)
        return table if len(self.results) > 1 else table.drop(columns="outcome")

    def table_of(self, name: str) -> pd.DataFrame:
        """One result's summary, with its grades and its direct estimates."""
        result = self.results[name]
        table = result.summary(self.level, quality=self.quality)
        if figures := name in self.direct and result._direct_figures(self.direct[name]):
            table["direct"], table["direct_sd"] = figures
        return table

    @cached_property
    def scores(self) -> pd.DataFrame | None:
        """Those of a comparison, if it has Bayesian fits of the same observations."""
        with suppress(InputError, ImportError):
            return None if self.comparison is None else self.comparison.scores()
        return None

    def checks_of(self, name: str) -> pd.DataFrame:
        return self.results[name].checks(self.direct.get(name))

    def checks(self) -> pd.DataFrame:
        tables = {name: self.checks_of(name) for name in self.results}
        rows = [(name, *row) for name, table in tables.items() for row in table.to_numpy()]
        return pd.DataFrame(rows, columns=["outcome", *next(iter(tables.values())).columns])
