"""How a study calls its estimators."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future, wait
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import pandas as pd
from numpy.typing import NDArray

from ..data.survey import finite_number
from ..dirichlet.estimator import gcdp
from ..dirichlet.finishing import finish as finish_plan
from ..dirichlet.request import Request
from ..dirichlet.runs import Plan, plan_runs
from ..errors import InputError
from ..results.posterior import Posterior
from ..results.result import Result, Results
from ..sampling.engine import sample_models

Columns: TypeAlias = pd.DataFrame | dict[str, NDArray | pd.Index]
Outcome = TypeVar("Outcome")
_RERUNS = 2
# A checkpoint knows a study by its estimators' repr. These are left out of it at their defaults,
# so that a checkpoint from before they existed still resumes.
_LATER_ARGUMENTS = {"clusters": None, "covariates": (), "population": None}


class Replicate(NamedTuple):
    sample: pd.DataFrame
    areas: pd.DataFrame
    truth: pd.Series
    seed: int


class Started(NamedTuple):
    """An estimator at work on a batch. ``finish`` waits for any sampling."""

    sampling: Future | None
    finish: Callable[[], list]


def _attempt(work: Callable[..., Outcome], *arguments: object) -> Outcome | Exception:
    """Return an exception in place of raising it, so that the study can count it."""
    try:
        return work(*arguments)
    except Exception as error:
        return error


def _call(function: Callable[..., object], replicate: Replicate) -> object:
    seed = {"seed": replicate.seed} if "seed" in inspect.signature(function).parameters else {}
    return function(replicate.sample.copy(), replicate.areas.copy(), **seed)


def _least_ess(fit: object) -> float:
    if isinstance(fit, Results):
        return min(map(_least_ess, fit.values()))
    return fit.ess.min() if isinstance(fit, Posterior) else math.inf


class GCDP:
    """``jaxsae.gcdp`` as a study's estimator, which samples many replicates at once.

    Args:
        also: Other intervals to score from the same draws, such as ``["wdp"]``.
        least_ess: A fit in which an area has fewer effective draws is rerun with three, and then
            nine, times as many.
        **arguments: Those of ``gcdp``, but for the two tables. A ``mesh`` with the axis
            ``"replicates"`` spreads them over devices.

    Example:
        >>> import jaxsae
        >>> method = jaxsae.simulate.GCDP(y="income", area="county", size="N")
    """

    def __init__(
        self, *, also: Sequence[str] = (), least_ess: float = 0, **arguments: object
    ) -> None:
        try:
            bound = inspect.signature(gcdp).bind(None, **arguments)
        except TypeError as error:
            raise InputError(f"GCDP takes the arguments of gcdp, but {error}.") from None
        bound.apply_defaults()
        self.also = tuple(also)
        self.arguments = bound.arguments
        if self.arguments["mean_weights"] is None:  # a study has no other use for them
            self.arguments["mean_weights"] = "wdp_simulated" in (*also, self.arguments["interval"])
        self.least_ess = finite_number("least_ess", least_ess)

    def __repr__(self) -> str:
        shown = {
            name: value
            for name, value in (self.arguments | {"mesh": None}).items()
            if name not in _LATER_ARGUMENTS or repr(value) != repr(_LATER_ARGUMENTS[name])
        }
        return f"GCDP({shown}, also={self.also}, least_ess={self.least_ess})"

    def _plan(self, replicate: Replicate, reruns: int) -> Plan:
        sample, areas, _, seed = replicate
        given: dict = dict(self.arguments, sample=sample, areas=areas, seed=seed)
        given["num_samples"] *= 3**reruns
        return plan_runs(Request(**given))

    def _start(self, replicates: Sequence[Replicate], pool: Executor, reruns: int = 0) -> Started:
        """Only the sampling goes to the pool: threads that all run Python slow each other."""
        plans = [_attempt(self._plan, replicate, reruns) for replicate in replicates]
        valid = [plan for plan in plans if isinstance(plan, Plan)]
        if not valid:
            return Started(None, lambda: plans)
        models = [model for plan in valid for model in plan.models]
        settings = replace(valid[0].settings, least_ess=self.least_ess)
        sampling = pool.submit(sample_models, models, settings)
        if self.arguments["mesh"] is not None:  # two programs must not share its devices
            wait([sampling])

        def finish() -> list[object]:
            draws = iter(sampling.result())
            fits: list[object] = [
                finish_plan(plan, [next(draws) for _ in plan.runs])
                if isinstance(plan, Plan)
                else plan
                for plan in plans
            ]
            short = [i for i, fit in enumerate(fits) if _least_ess(fit) < self.least_ess]
            if short and reruns < _RERUNS:
                again = self._start([replicates[i] for i in short], pool, reruns + 1)
                for place, fit in zip(short, again.finish(), strict=True):
                    fits[place] = fit
            return fits

        return Started(sampling, finish)


@dataclass(frozen=True)
class Batched:
    """An estimator of ``jaxsae.hb`` whose chains run together for many replicates.

    Args:
        function: ``f(sample, areas, seed)``, which calls the estimator. It is called twice for each
            replicate, first only as far as the sampler, so it should have no side effects.

    Example:
        >>> import jaxsae
        >>> method = jaxsae.simulate.Batched(
        ...     lambda sample, areas, seed: jaxsae.hb.pseudo(sample, "y", "area", seed=seed)
        ... )
    """

    function: Callable[..., object]

    def _fit_all(self, replicates: Sequence[Replicate]) -> list[object]:
        from ..hb.interception import sampled_together  # loads NumPyro

        return sampled_together([partial(_attempt, _call, self.function, r) for r in replicates])


Estimator: TypeAlias = GCDP | Batched | Callable[..., object]


def _tables(name: str, output: object, level: float, also: Sequence[str]) -> dict[str, Columns]:
    if isinstance(output, Mapping):
        return {
            m: t
            for key, part in output.items()
            for m, t in _tables(f"{name}-{key}", part, level, also).items()
        }
    if isinstance(output, Posterior):
        others = {f"{name}-{kind}": output._summary(level, kind) for kind in also}
        return {name: output._summary(level)} | others
    if isinstance(output, Result):
        return {name: output._summary(level)}
    if isinstance(output, pd.Series):
        output = pd.DataFrame({"area": output.index, "estimate": output.to_numpy()})
    if not isinstance(output, pd.DataFrame) or not {"area", "estimate"} <= set(output):
        raise InputError(
            "An estimator must return a result, a Series by area, or a table with area and "
            "estimate."
        )
    return {name: output}


def _start(
    name: str, estimator: Estimator, replicates: Sequence[Replicate], level: float, pool: Executor
) -> Started:
    also = estimator.also if isinstance(estimator, GCDP) else ()

    def tabulated(outputs: list[object]) -> list[object]:
        return [
            out if isinstance(out, Exception) else _attempt(_tables, name, out, level, also)
            for out in outputs
        ]

    if isinstance(estimator, GCDP):
        started = estimator._start(replicates, pool)
        return Started(started.sampling, lambda: tabulated(started.finish()))
    if isinstance(estimator, Batched):
        tables = tabulated(estimator._fit_all(replicates))
    else:
        tables = tabulated([_attempt(_call, estimator, replicate) for replicate in replicates])
    return Started(None, lambda: tables)


def start_estimators(
    estimators: Mapping[str, Estimator],
    replicates: Sequence[Replicate],
    level: float,
    pool: Executor,
) -> dict[str, Started]:
    """Each finishes with tables by method for every replicate, or else the exception raised."""
    samplers_first = sorted(estimators, key=lambda name: not isinstance(estimators[name], GCDP))
    started = {n: _start(n, estimators[n], replicates, level, pool) for n in samplers_first}
    return {name: started[name] for name in estimators}
