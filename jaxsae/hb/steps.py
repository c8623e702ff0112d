"""A Bayesian fit in three steps: prepare the model's data, sample, and finish the result."""

import inspect
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Generic, ParamSpec, TypeVar

from .runner import BoundModel, Call, Options, Sampled, run_alone

Arguments = ParamSpec("Arguments")
Fit = TypeVar("Fit")
Next = TypeVar("Next")

# A study puts one here that samples many replicates together.
sampler: ContextVar[Callable[[Call], Sampled]] = ContextVar("sampler", default=run_alone)


@dataclass(frozen=True)
class Prepared(Generic[Fit]):
    """The input has been checked. What is left is to sample, and to ``finish`` with the draws."""

    call: Call
    finish: Callable[[Sampled], Fit]

    def then(self, step: Callable[[Fit], Next]) -> "Prepared[Next]":
        return Prepared(self.call, lambda done: step(self.finish(done)))


def to_sample(
    model: Callable[..., None],
    data: tuple,
    static: tuple,
    options: Options,
    finish: Callable[[Sampled], Fit],
) -> Prepared[Fit]:
    return Prepared(Call(BoundModel(model, static), data, options), finish)


def sampled(prepare: Callable[Arguments, Prepared[Fit]]) -> Callable[Arguments, Fit]:
    """Make an estimator of its first step, which stays at hand as ``__wrapped__``."""

    @wraps(prepare)
    def estimator(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Fit:
        prepared = prepare(*args, **kwargs)
        return prepared.finish(sampler.get()(prepared.call))

    signature = inspect.signature(prepare)
    (fit,) = signature.return_annotation.__args__
    estimator.__signature__ = signature.replace(return_annotation=fit)  # type: ignore[attr-defined]
    return estimator
