"""How a study calls its estimators."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from ..data.survey import finite_number
from ..dirichlet.estimator import gcdp
from ..dirichlet.execution import run_together
from ..dirichlet.request import Request
from ..errors import InputError
from ..results.posterior import Posterior
from ..results.result import Result


Columns = pd.DataFrame | dict[str, Any]


class Replicate(NamedTuple):
    sample: pd.DataFrame
    areas: pd.DataFrame
    truth: pd.Series
    seed: int


def _attempt(work: Callable[..., Any], *arguments: Any) -> Any:
    """Return an exception in place of raising it, so that the study can count it."""
    try:
        return work(*arguments)
    except Exception as error:
        return error


def _call(function: Callable[..., Any], replicate: Replicate) -> Any:
    seed = {"seed": replicate.seed} if "seed" in inspect.signature(function).parameters else {}
    return function(replicate.sample.copy(), replicate.areas.copy(), **seed)


class GCDP:
    """``jaxsae.gcdp`` with these arguments, run on several replicates at once under ``vmap``.

    ``also`` lists other intervals to score from the same draws, such as ``["wdp"]``.
    A fit with an area below ``least_ess`` is rerun once, with three times the draws.
    A ``mesh`` with the axis ``"replicates"`` spreads them over devices.
    """

    def __init__(self, *, also: Sequence[str] = (), least_ess: float = 0, **arguments: Any) -> None:
        try:
            bound = inspect.signature(gcdp).bind(None, **arguments)
        except TypeError as error:
            raise InputError(f"GCDP takes the arguments of gcdp, but {error}.") from None
        bound.apply_defaults()
        self.also, self.arguments = tuple(also), bound.arguments
        if self.arguments["mean_weights"] is None:  # a study has no other use for them
            self.arguments["mean_weights"] = "wdp_simulated" in (*also, self.arguments["interval"])
        self.least_ess = finite_number("least_ess", least_ess)

    def __repr__(self) -> str:
        return (
            f"GCDP({self.arguments | {'mesh': None}}, also={self.also}, least_ess={self.least_ess})"
        )

    def fit_all(self, replicates: Sequence[Replicate]) -> list[Any]:
        fits = self._fit(replicates, self.arguments)
        short = [
            place
            for place, fit in enumerate(fits)
            if isinstance(fit, Posterior) and fit.ess.min() < self.least_ess
        ]
        longer = (
            self.arguments | {"num_samples": 3 * self.arguments["num_samples"]} if short else {}
        )
        for place, fit in zip(
            short, self._fit([replicates[i] for i in short], longer), strict=True
        ):
            fits[place] = fit
        return fits

    def _fit(self, replicates: Sequence[Replicate], arguments: dict[str, Any]) -> list[Any]:
        tables = [
            {"sample": r.sample, "areas": r.areas, "seed": r.seed, "progress": False}
            for r in replicates
        ]
        requests = [_attempt(Request, arguments | given) for given in tables]
        valid = [request for request in requests if isinstance(request, Request)]
        layouts = [job.layout for request in valid for job in request.jobs]
        draws = iter(run_together(layouts, valid[0].budget, self.least_ess) if valid else ())
        return [
            r.finish([next(draws) for _ in r.jobs]) if isinstance(r, Request) else r
            for r in requests
        ]


@dataclass(frozen=True)
class Batched:
    """A function ``f(sample, areas, seed)`` that calls an estimator of ``jaxsae.hb``.

    The chains of many replicates then run together under ``vmap``. The function is called twice
    for each, first only as far as the sampler, so it should have no side effects.
    """

    function: Callable[..., Any]

    def fit_all(self, replicates: Sequence[Replicate]) -> list[Any]:
        from ..hb.interception import sampled_together  # loads NumPyro

        return sampled_together([partial(_attempt, _call, self.function, r) for r in replicates])


def _tables(name: str, output: Any, level: float, also: Sequence[str]) -> dict[str, Columns]:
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


def _run(name: str, estimator: Any, replicates: Sequence[Replicate], level: float) -> list[Any]:
    """Return, for each replicate, tables by method or else the exception that was raised."""
    also = estimator.also if isinstance(estimator, GCDP) else ()
    if isinstance(estimator, GCDP | Batched):
        outputs = estimator.fit_all(replicates)
    else:
        outputs = [_attempt(_call, estimator, replicate) for replicate in replicates]
    return [
        out if isinstance(out, Exception) else _attempt(_tables, name, out, level, also)
        for out in outputs
    ]


def start_estimators(
    estimators: Mapping[str, Any], replicates: Sequence[Replicate], level: float, pool: Executor
) -> dict[str, Future[list[Any]]]:
    """Sampling leaves Python idle, so it runs in the background. A user's functions do not."""
    started = {
        name: pool.submit(_run, name, estimator, replicates, level)
        for name, estimator in estimators.items()
        if isinstance(estimator, GCDP) and estimator.arguments["mesh"] is None
    }
    for name, estimator in estimators.items():
        if name not in started:
            started[name] = Future()
            started[name].set_result(_run(name, estimator, replicates, level))
    return {name: started[name] for name in estimators}
