"""From a request to the problems that the program solves: one for each outcome's mean."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Flags
from ...inputs.table import Table
from ...sampling.problem import Settings
from ..request import Request
from ..wanted import Wanted
from . import area_terms
from .known_means import with_known_means
from .means import OUTCOME_STREAM
from .model import AreaModel, OutcomeProblem
from .sample import Sample, read_sample, rows_with_gaps
from .variables import Reach, read_variables

# How many arrays of draws a call holds or passes through: for its first quantity, and each other.
_FIRST_ARRAYS = 7
_FURTHER_ARRAYS = 3


class Setting(NamedTuple):
    """What a quantity is estimated under."""

    model: AreaModel
    moved: Flags  # the areas in which the nearest targets stand in for those asked for


class DefaultPlan(NamedTuple):
    request: Request
    settings: Settings
    setting_of: dict[tuple[str, str | None], Setting]  # by outcome and label
    problems: list[OutcomeProblem]  # by outcome


def _note_limits(sample: Sample) -> None:
    """Say what a sample of this design cannot show."""
    note = sample.areas.table.note
    sizes = np.bincount(sample.area[sample.pool])
    if np.count_nonzero(sizes) < 2 or sizes.max() < 2:
        note(
            "The sample cannot show how much the areas differ: that takes several areas, and "
            "several units in some. The intervals rest on a cautious prior for it."
        )
    if sample.cluster is None:
        return
    if sample.cluster.max() + 1 == len(sample.pool):
        note("Every cluster holds one sampled unit in each area, so the clusters change nothing.")
    elif sample.cluster.max() + 1 == np.count_nonzero(sizes):
        note(
            "No area has two sampled clusters, so the sample cannot tell cluster effects from "
            "area effects. The intervals allow for either."
        )


class _Planner:
    """Shares all that quantities have in common, so that asking for one more changes no other."""

    def __init__(self, request: Request, repeats: int, threads: int | None) -> None:
        self.request = request
        self.known = request.knowledge
        self._effort = {"repeats": repeats, "threads": threads}
        self._columns = defaultdict[bytes, list[str]](list)  # of quantities with the same rows
        self._gaps: dict[tuple[str, ...], bytes] = {}
        table = Table(self.known.sample, "sample") if request.missing == "drop" else None
        for columns in dict.fromkeys(wanted.columns for wanted in request.wanted):
            self._gaps[columns] = b"" if table is None else rows_with_gaps(table, columns)
            self._columns[self._gaps[columns]] += columns
        self._samples: dict[tuple, Sample] = {}
        self._settings: dict[tuple, Setting] = {}
        self._blocks: list[area_terms.Block] | None = None

    def sample_for(self, wanted: Wanted) -> Sample:
        key = self._gaps[wanted.columns], self.known.variables_for(wanted)
        if key not in self._samples:
            self._samples[key] = read_sample(
                self.request, self.known, self._columns[key[0]], key[1]
            )
            _note_limits(self._samples[key])
        return self._samples[key]

    def settings(self) -> Settings:
        request = self.request
        sample = self.sample_for(request.wanted[0])
        arrays = _FIRST_ARRAYS + _FURTHER_ARRAYS * (len(request.wanted) - 1)
        found = request.settings(len(sample.areas), len(sample.rows), arrays)
        return replace(found, **self._effort)  # type: ignore[arg-type]

    def _described(self, sample: Sample, predicted: tuple[str, ...]) -> list[area_terms.Block]:
        areas = sample.areas
        if self._blocks is None:
            self._blocks = area_terms.group_blocks(areas, self.request.group_names)
            if self.request.proximity is not None:
                self._blocks.append(area_terms.map_block(areas, self.request.proximity))
        sampled = sample.survey.n > 0
        covariates = area_terms.covariate_block(areas, self.known.covariates, predicted, sampled)
        return area_terms.in_use([*self._blocks, covariates])

    def setting_for(self, wanted: Wanted, settings: Settings) -> Setting:
        request = self.request
        sample = self.sample_for(wanted)
        last = wanted.outcome if wanted.outcome in sample.numbers else ""
        covariates = self.known.predicted_covariates(wanted)
        key = id(sample), last, covariates
        if key not in self._settings:
            reach = Reach(sample, request.tolerance, request.on_infeasible == "nearest")
            variables = read_variables(sample, reach)
            blocks = self._described(sample, covariates)
            bare = AreaModel(sample, [], 0, blocks, settings, int(request.seed))
            model = with_known_means(bare, variables, reach, last)
            self._settings[key] = Setting(model, reach.is_approximate)
        return self._settings[key]


def plan_problems(request: Request, repeats: int = 1, threads: int | None = None) -> DefaultPlan:
    """Do everything that comes before the outcomes are drawn."""
    planner = _Planner(request, repeats, threads)
    settings = planner.settings()
    setting_of = {}
    problems = []
    for wanted in request.wanted:
        setting_of[wanted[:2]] = setting = planner.setting_for(wanted, settings)
        wanted.multiple(setting.model.sample.areas.sizes)  # refuses a total with no sizes
        if wanted.label is None:
            values = setting.model.sample.column(wanted.outcome)
            problems.append(setting.model.problem(values, OUTCOME_STREAM))
    return DefaultPlan(request, settings, setting_of, problems)
