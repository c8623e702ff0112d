"""The default for one sample and what is known beside it: it turns any column into draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Indices, share_of
from ...indicators.contract import Range
from ...sampling import noise
from ...sampling.problem import Settings
from ...sampling.tasks import Cost, Found, Work, run_tasks, side_by_side
from ..scaling import Scaled
from . import program
from .area_terms import Block, area_terms
from .chains import Mixing, errors_from_chains
from .conditioning import within_range
from .design import Clusters, Column, Design, SampledUnits
from .donors import choose_donors, importance_of
from .program import Fit, MeanDraws, Task
from .quadrature import POINTS
from .sample import Sample
from .variables import Variable

Stream = tuple[int, ...]  # names a set of random numbers

# Seconds in NumPy, on the machine that the manual's timings come from.
_SECONDS_IN_PYTHON = 5e-3
_SECONDS_FOR_A_DRAW = 8e-8
_SECONDS_FOR_A_DONOR = 1.5e-7
_SECONDS_FOR_A_VALUE = 3e-7
_COLLINEAR = 1e-11  # a variance that is only rounding


class KnownMeans(NamedTuple):
    """A variable's mean in every area: as it is known, or as it was drawn."""

    variable: Variable
    mean: Floats
    uncertain: Indices  # the areas in which it was drawn
    departures: Floats  # (draw, uncertain area): from that mean
    low: Floats  # by area: the limits that hold for certain
    high: Floats
    is_far: Flags  # what is known there is far from what the sample suggests


class OutcomeProblem(NamedTuple):
    """One column, ready for the program."""

    model: "AreaModel"
    values: Floats  # for every row of the sample
    rows: Indices  # those that the task holds, in its order
    scaled: Scaled
    task: Task


class Solved(NamedTuple):
    problem: OutcomeProblem
    fit: Fit
    draws: MeanDraws
    mixing: Mixing | None  # if chains made the errors

    def unsampled_means(self) -> Floats:
        """Draws in the column's own units. Each departure of an x passes through its slope."""
        model = self.problem.model
        means = self.draws.means * np.float64(self.problem.scaled.unit)
        for place, known in enumerate(model.known):
            if len(known.uncertain):
                scale = model.scales[place].unit * model.sample.drawn_share[known.uncertain]
                slopes = self.problem.scaled.unit * self.draws.slopes[:, place, None]
                means[:, known.uncertain] += slopes * share_of(known.departures, scale)
        means += self.problem.scaled.shift
        return means

    def means(self, possible: Range) -> Floats:
        """Draws of each whole area's mean."""
        sample = self.problem.model.sample
        means = within_range(self.unsampled_means(), *possible, sample.importance)
        if sample.is_finite:
            means *= sample.drawn_share
            means += sample.observed_part(self.problem.values)
        return means


@dataclass(frozen=True)
class AreaModel:
    sample: Sample
    known: Sequence[KnownMeans]
    width: int  # columns of x: any beyond those known are 0, until their means have been drawn
    blocks: Sequence[Block]
    settings: Settings
    seed: int

    @property
    def draws(self) -> int:
        return POINTS * -(-self.settings.draws // POINTS)

    @cached_property
    def scales(self) -> list[Scaled]:
        return [Scaled.of(known.variable.values[self.sample.pool]) for known in self.known]

    @cached_property
    def known_rows(self) -> Floats:
        """The known variables' values, shaped (variable, row)."""
        rows = len(self.sample.rows)
        return np.reshape([known.variable.values for known in self.known], (len(self.known), rows))

    @cached_property
    def known_inverse(self) -> tuple[Floats, int]:
        """The pseudo-inverse of their correlations, and its rank."""
        variances, axes = np.linalg.eigh(
            self.known_rows @ self.known_rows.T / len(self.sample.rows)
        )
        varies = variances > _COLLINEAR
        return (axes[:, varies] / variances[varies]) @ axes[:, varies].T, int(varies.sum())

    def _clusters(self) -> tuple[Indices | None, Indices | None, Clusters | None]:
        sample = self.sample
        if sample.cluster is None or sample.whole_cluster is None:
            return None, None, None
        whole = np.unique(sample.whole_cluster[sample.pool], return_inverse=True)[1]
        home = np.zeros(sample.cluster.max() + 1, np.intp)
        home[sample.cluster] = sample.area[sample.pool]
        return sample.cluster, whole, Clusters(home) if len(home) < len(whole) else None

    @cached_property
    def design(self) -> Design:
        sample = self.sample
        count = len(sample.areas)
        x = np.zeros((len(sample.pool), self.width))
        targets = np.zeros((count, self.width))
        for place, (known, scaled) in enumerate(zip(self.known, self.scales, strict=True)):
            x[:, place] = scaled.standard
            left = known.mean - sample.observed_part(known.variable.values)
            target = np.where(sample.unsampled > 0, share_of(left, sample.drawn_share), known.mean)
            targets[:, place] = (target - scaled.shift) / scaled.unit if scaled.unit else 0
        cluster, whole, clusters = self._clusters()
        units = SampledUnits(x, sample.area[sample.pool], sample.share[sample.pool], cluster, whole)
        unsampled = sample.unsampled / sample.together
        return Design(units, clusters, targets, unsampled, area_terms(self.blocks, count))

    @cached_property
    def _importance(self) -> Floats:
        return importance_of(self.design.units.x, self.design.counts())

    def problem(self, values: Floats, stream: Stream, is_relative: bool = False) -> OutcomeProblem:
        """A column ``is_relative`` if each value is taken from its own area's level.

        A donor's value then says nothing of a unit like it elsewhere, so raking must not move the
        estimate, and no value is an outlier.
        """
        rows = self.sample.pool_in_order(values)
        scaled = Scaled.of(values[rows])
        # In a column of 0 and 1, or one that is mostly 0, the tail is the whole story.
        middle = np.partition(scaled.standard, len(rows) // 2)[len(rows) // 2]
        candidates = scaled.standard.min(), middle
        commonest = max(np.count_nonzero(scaled.standard == value) for value in candidates)
        task = Task(
            design=self.design,
            column=Column(scaled.standard),
            donors=choose_donors(self._importance, scaled.standard),
            clips=np.asarray(1.0 * (not is_relative and 2 * commonest < len(rows))),
            rakes=np.asarray(1.0 * (not is_relative)),
            keys=noise.keys(self.seed, *stream, count=program.KEYS),
        )
        return OutcomeProblem(self, values, rows, scaled, task)

    def solve(self, values: Floats, stream: Stream, is_relative: bool = False) -> Solved:
        return solve_all([self.problem(values, stream, is_relative)], self.settings)[0]


def _cost(problem: OutcomeProblem) -> Cost:
    design = problem.task.design
    areas, width = design.targets.shape
    draws = areas * problem.model.draws
    donors = areas * len(problem.task.donors.unit)
    values = (
        len(problem.rows) * (width + 1) + areas * (width + design.terms.values.shape[1]) ** 2 / 50
    )
    seconds = _SECONDS_FOR_A_DRAW * draws + _SECONDS_FOR_A_DONOR * donors
    bytes_used = 8 * (2 * draws + 10 * donors + 8 * values)
    return Cost(_SECONDS_IN_PYTHON, seconds + _SECONDS_FOR_A_VALUE * values, bytes_used)


def for_each(
    work: Callable[[int], Found], places: Sequence[int], problem: OutcomeProblem
) -> list[Found]:
    """Work on the draws of several columns like this one, side by side if they are large."""
    return side_by_side(work, places, _cost(problem), problem.model.settings)


def _solved(problem: OutcomeProblem, fit: Fit, draws: MeanDraws) -> Solved:
    model = problem.model
    fit = fit._replace(error=fit.error[: len(problem.rows)])
    if model.settings.sampler in ("auto", "rake"):
        return Solved(problem, fit, draws, None)
    errors, mixing = errors_from_chains(problem.task, fit, draws.errors, model.settings)
    shared = program.shared_noise(problem.task.keys, np.arange(model.draws), fit, model.design)
    return Solved(problem, fit, program.area_means(fit, shared, errors, model.design), mixing)


def solve_all(
    problems: Sequence[OutcomeProblem],
    settings: Settings,
    report: Callable[[], None] = lambda: None,
) -> list[Solved]:
    """Run the program on columns of any samples, all of which want the same number of draws."""
    plan = program.ProgramPlan(settings.dtype.type)
    work = Work(program.posterior, plan, problems[0].model.draws, POINTS)
    tasks = [problem.task for problem in problems]
    found = run_tasks(work, tasks, list(map(_cost, problems)), settings, report)
    return [_solved(problem, *parts) for problem, parts in zip(problems, found, strict=True)]
