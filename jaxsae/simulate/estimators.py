"""How a study calls its estimators."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import pandas as pd
from numpy.typing import NDArray

from ..dirichlet import fitting
from ..dirichlet.estimator import gcdp
from ..dirichlet.request import Request
from ..errors import InputError
from ..inputs.survey import finite_number
from ..results.posterior import Posterior
from ..results.result import Result
from ..results.several import Results

Columns: TypeAlias = pd.DataFrame | dict[str, NDArray | pd.Index]
Outcome: TypeAlias = dict[str, Columns] | str  # a table for each method, or else what went wrong
Value = TypeVar("Value")
_RERUNS = 2
# A checkpoint knows a study by its estimators' repr. These are left out of it at their defaults,
# so that a checkpoint from before they existed still resumes.
_LATER_ARGUMENTS = {
    "clusters": None,
    "covariates": (),
    "population": None,
    "group": (),
    "proximity": None,
    "population_weights": None,
}


class Replicate(NamedTuple):
    sample: pd.DataFrame
    areas: pd.DataFrame
    truth: pd.Series
    seed: int


def _attempt(work: Callable[..., Value], *arguments: object) -> Value | Exception:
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

    def _request(self, replicate: Replicate, reruns: int) -> Request:
        sample, areas, _, seed = replicate
        given: dict = dict(self.arguments, sample=sample, areas=areas, seed=seed)
        given["num_samples"] *= 3**reruns
        return Request(**given)

    def _fit_all(
        self,
        replicates: Sequence[Replicate],
        threads: int | None = None,
        batches: int = 1,
        reruns: int = 0,
    ) -> list[object]:
        effort = fitting.StudyEffort(self.least_ess, threads, batches)

        def plan(replicate: Replicate) -> fitting.Plan:
            return fitting.plan(self._request(replicate, reruns), effort)

        plans = [_attempt(plan, replicate) for replicate in replicates]
        valid = [each for each in plans if not isinstance(each, Exception)]
        finishers = iter(fitting.draw(valid, effort) if valid else [])
        fits: list[object] = [
            each if isinstance(each, Exception) else _attempt(next(finishers)) for each in plans
        ]
        short = [place for place, fit in enumerate(fits) if _least_ess(fit) < self.least_ess]
        if short and reruns < _RERUNS:
            again = self._fit_all([replicates[place] for place in short], threads, 1, reruns + 1)
            for place, fit in zip(short, again, strict=True):
                fits[place] = fit
        return fits


@dataclass(frozen=True)
class Batched:
    """An estimator of ``jaxsae.hb`` whose chains run together for many replicates.

    Args:
        function: ``f(sample, areas, seed)``, which calls the estimator.

    Example:
        >>> import jaxsae
        >>> method = jaxsae.simulate.Batched(
        ...     lambda sample, areas, seed: jaxsae.hb.pseudo(sample, "y", "area", seed=seed)
        ... )
    """

    function: Callable[..., object]

    def _fit_all(self, replicates: Sequence[Replicate]) -> list[object]:
        from ..hb.batching import sampled_together  # loads NumPyro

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


def described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def outcomes_of(
    name: str,
    estimator: Estimator,
    replicates: Sequence[Replicate],
    level: float,
    batches: int,
    threads: int | None = None,
) -> list[Outcome]:
    """Fit one of a study's ``batches``. By default, a ``GCDP`` has a thread for each core."""
    also: Sequence[str] = ()
    if isinstance(estimator, GCDP):
        also = estimator.also
        fits = estimator._fit_all(replicates, threads, batches)
    elif isinstance(estimator, Batched):
        fits = estimator._fit_all(replicates)
    else:
        fits = [_attempt(_call, estimator, replicate) for replicate in replicates]

    def outcome(fit: object) -> Outcome:
        tables = fit if isinstance(fit, Exception) else _attempt(_tables, name, fit, level, also)
        return described(tables) if isinstance(tables, Exception) else tables

    return [outcome(fit) for fit in fits]
