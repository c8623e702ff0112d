"""Fitting any number of requests together. A call of ``gcdp`` is a study with one replicate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple
from uuid import uuid4

import numpy as np

from ..progress import progress_bar
from ..results.posterior import Posterior
from ..results.several import Results
from ..sampling.chains.engine import sample_models
from .default import planning
from .default import results as default_finishing
from .default.model import solve_all
from .exact import results as exact_finishing
from .exact import runs
from .exact.statuses import foreseen_status
from .request import Request
from .wanted import Wanted

Plan = planning.DefaultPlan | runs.ExactPlan
Fit = Posterior | Results[Posterior]
Advance = Callable[[float], None]
_FEW_DRAWS = 256  # enough to show every status of the default


class StudyEffort(NamedTuple):
    """How a study wants its replicates run."""

    least_ess: float = 0
    threads: int | None = None  # by default, one for each core
    repeats: int = 1  # how many such sets of replicates there will be


def plan(request: Request, effort: StudyEffort = StudyEffort()) -> Plan:  # noqa: B008
    """Check the request's tables, and do all that comes before its outcomes are drawn."""
    if request.learns:
        return planning.plan_problems(request, effort.repeats, effort.threads)
    return runs.plan_runs(request)


def _gathered(request: Request, parts: Sequence[tuple[Wanted, Posterior]]) -> Fit:
    found = {wanted[:2]: result for wanted, result in parts}
    for outcome, label, _ in request.wanted:
        if label is not None:
            found[outcome, None].indicators[label] = found[outcome, label]
    fits = Results({name: found[column, None] for name, column in request.outcomes.columns.items()})
    if request.learns and len(fits) > 1:  # their draws are paired
        joint = uuid4().hex
        fits = Results({name: replace(fit, _joint=joint) for name, fit in fits.items()})
    return next(iter(fits.values())) if request.gives_one_result else fits


def _fit_defaults(
    plans: Sequence[planning.DefaultPlan], advance: Advance
) -> list[Callable[[], Fit]]:
    problems = [problem for each in plans for problem in each.problems]
    solved = iter(solve_all(problems, plans[0].settings, lambda: advance(1 / len(problems))))

    def later(each: planning.DefaultPlan) -> Callable[[], Fit]:
        own = [next(solved) for _ in each.problems]
        return lambda: _gathered(each.request, default_finishing.finish(each, own))

    return list(map(later, plans))


def _fit_exactly(
    plans: Sequence[runs.ExactPlan], effort: StudyEffort, advance: Advance
) -> list[Callable[[], Fit]]:
    models = [model for each in plans for model in each.models]
    areas = sum(len(model.areas) for model in models)
    settings = replace(plans[0].settings, least_ess=effort.least_ess, threads=effort.threads)
    draws = iter(sample_models(models, settings, lambda done: advance(done / areas)))

    def later(each: runs.ExactPlan) -> Callable[[], Fit]:
        own = [next(draws) for _ in each.runs]
        return lambda: _gathered(each.request, exact_finishing.finish(each, own))

    return list(map(later, plans))


def draw(
    plans: Sequence[Plan],
    effort: StudyEffort = StudyEffort(),  # noqa: B008
    advance: Advance = lambda _: None,
) -> list[Callable[[], Fit]]:
    """Draw for plans that have the same settings, and return what finishes each one's fit.

    ``advance`` hears what share of the work has just been done.
    """
    if defaults := [each for each in plans if isinstance(each, planning.DefaultPlan)]:
        return _fit_defaults(defaults, advance)
    return _fit_exactly(
        [each for each in plans if isinstance(each, runs.ExactPlan)], effort, advance
    )


def fit_one(request: Request) -> Fit:
    planned = plan(request)
    with progress_bar("Sampling", 1, request.progress) as advance:
        (finish,) = draw([planned], advance=advance)
        return finish()


def foresee(request: Request) -> list[np.ndarray]:
    """Return each quantity's status, as far as it can be known without running a chain."""
    if not request.learns:
        planned = runs.plan_runs(request).runs
        return [foreseen_status(run, q, request) for run in planned for q in run.quantities]
    fit = fit_one(replace(request, sampler="auto", num_chains=1, num_samples=_FEW_DRAWS, mesh=None))
    fits = fit.values() if isinstance(fit, Results) else [fit]
    return [part.status for each in fits for part in (each, *each.indicators.values())]
