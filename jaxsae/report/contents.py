"""What a report and a workbook both hold."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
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
from .parts import AREAS, WHOLE, Part, change_part, larger_parts, own_keys
from .release import Publishing, Release

Named = Result | Mapping[str, Result]
UNNAMED = "Estimates"
TITLE = "Small area estimates"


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


def _direct_by_name(
    given: dict[str, Result], named: Results[Result], direct: Named | None, is_comparison: bool
) -> dict[str, Result]:
    if direct is None and is_comparison:
        direct = next((fit for fit in given.values() if fit._is_direct), None)
    if isinstance(direct, Result):
        direct = dict.fromkeys(given if is_comparison else list(given)[:1], direct)
    theirs = with_indicators(direct or {})
    found = {name: theirs.get(name) or fit._own_direct() for name, fit in named.items()}
    return {name: fit for name, fit in found.items() if fit and not named[name]._is_direct}


@dataclass(frozen=True)
class Contents:
    parts: list[Part]  # each quantity's areas, followed by its larger areas
    comparison: Comparison | None
    level: float
    quality: Quality
    settings: Mapping[str, object]
    release: Release
    remarks: list[str]  # notes of its own, on what it leaves out

    @classmethod
    def of(
        cls,
        results: Named,
        direct: Named | None,
        level: float,
        quality: Quality | None,
        settings: Mapping[str, object] | None,
        publishing: Publishing,
    ) -> "Contents":
        release = Release.of(publishing)
        given = dict(results) if isinstance(results, Mapping) else {UNNAMED: results}
        if not given or not all(isinstance(result, Result) for result in given.values()):
            raise InputError("Give a result, or several by name.")
        first = next(iter(given.values()))
        settings = settings or getattr(first, "settings", None) or {}
        named = with_indicators(given)
        columns = [
            *first._areas.table.frame,
            *release.groupings,
            *str(settings.get("y")).split(", "),
        ]
        release.check_labels(list(named), columns)
        theirs = _direct_by_name(given, named, direct, isinstance(results, Comparison))
        quality = quality or Quality()
        # Direct estimates alone are shown whole, with their own warning.
        least = 0 if all(fit._is_direct for fit in named.values()) else release.least_sample

        parts, remarks = [], []
        for name, fit in named.items():
            fit = release.named(fit)
            is_broken_down = bool(release.breakdown)
            own = Part(
                name,
                AREAS,
                fit,
                theirs.get(name),
                own_keys(fit),
                is_broken_down,
                level,
                quality,
                release,
            )
            if not fit._is_direct:
                remarks += disclosure_notes(fit, name in theirs, least)
            for part in [own, *([change_part(own, *release.change)] if release.change else [])]:
                parts.append(part)
                if fit._quantity.adds is not None or fit._source is not None:
                    parts += larger_parts(part)
                elif release.groupings:
                    remarks.append(
                        f"{name!r} is no mean or total, so it is given for the areas alone. For "
                        "larger areas, estimate them as the areas."
                    )
        parts = [
            replace(
                p, result=concealed(p.result, least), direct=p.direct and concealed(p.direct, least)
            )
            for p in parts
        ]
        comparison = None
        if isinstance(results, Comparison):
            shown = {name: release.named(concealed(fit, least)) for name, fit in given.items()}
            comparison = Comparison(shown)
        return cls(parts, comparison, level, quality, settings, release, remarks)

    @cached_property
    def main(self) -> dict[str, Part]:
        """Each quantity's figures for the areas that were fitted."""
        found: dict[str, Part] = {}
        for part in self.parts:
            found.setdefault(part.quantity, part)
        return found

    def leaving_blank(self, grade: str) -> "Contents":
        release = replace(self.release, blank=grade)
        return replace(
            self, parts=[replace(p, release=release) for p in self.parts], release=release
        )

    def words(self, name: str) -> str:
        if name == UNNAMED and name not in self.release.label:
            return self.release.label.get(str(self.settings.get("y")), name)
        return self.release.words(name)

    def level_words(self, level: str) -> str:
        """The label of "all" names the whole area, and not its level."""
        return level if level == WHOLE else self.release.label.get(level, level)

    @property
    def notes(self) -> list[str]:
        """In a comparison, each note says which methods it is about."""
        sources: dict[str, list[str]] = {}
        for part in self.parts:
            for note in part.result.notes:
                sources.setdefault(note, []).append(self.method_of(part))
        told = list(sources)
        if self.comparison is not None:
            told = [f"{', '.join(dict.fromkeys(names))}: {note}" for note, names in sources.items()]
        return list(dict.fromkeys([*told, *self.remarks]))

    def method_of(self, part: Part) -> str:
        """In a comparison, the name of the method that made a part."""
        names = [
            name for name in self.comparison or () if f"{part.quantity}: ".startswith(f"{name}: ")
        ]
        return max(names, key=len, default="")

    @cached_property
    def scores(self) -> pd.DataFrame | None:
        """Those of a comparison, if it has Bayesian fits of the same observations."""
        with suppress(InputError, ImportError):
            return None if self.comparison is None else self.comparison.scores()
        return None

    def checks_of(self, name: str) -> pd.DataFrame:
        return self.main[name].result.checks(self.main[name].direct)

    def checks(self) -> pd.DataFrame:
        tables = {name: self.checks_of(name) for name in self.main}
        rows = [(name, *row) for name, table in tables.items() for row in table.to_numpy()]
        return pd.DataFrame(rows, columns=["outcome", *next(iter(tables.values())).columns])
