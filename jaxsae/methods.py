"""The record that stands beside each estimator.

The command's help, its list of methods, the report's words, the manual's table and the test that
runs over all estimators read these records, and know no method by name.
"""

import importlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TypeVar

from .errors import InputError
from .naming import FLAG_FOR

DEFAULT = "gcdp"
BY_SAMPLE = "An area with a larger sample relies more on its own data, and less on the model."
BY_BAYES = (
    "The model is fitted by hierarchical Bayes, so the intervals allow for the uncertainty in all "
    "its parameters."
)
BY_POOLING = (
    f"Each area's own data are combined with what the other areas suggest for it. {BY_BAYES}"
)
Estimator = TypeVar("Estimator", bound=Callable[..., object])


class Input(Enum):
    UNITS = "From a survey's units"
    CENSUS = "From a survey's units and a census of units"
    AREAS = "From published estimates or counts, with a row for each area"


_FILES = {
    Input.UNITS: "survey.csv --areas census.csv --y income --area county",
    Input.CENSUS: "households.csv --population census.parquet --area county",
    Input.AREAS: "estimates.csv --area county",
}


@dataclass(frozen=True)
class Method:
    """Put ``@Method(...)`` above an estimator, and it is offered everywhere."""

    name: str  # as the command spells it
    input: Input
    line: str  # what it is for
    flags: str  # of an example, beyond the usual files
    titles: tuple[str, ...]  # how its results' ``method`` starts
    words: str  # how it works, for a report's reader
    choices: Mapping[str, Sequence[object]] = field(default_factory=dict)  # by argument
    flag_for: Mapping[str, str] = field(default_factory=dict)  # where its own flag differs
    has_draws: bool = False
    can_select: bool = False  # ``stepwise`` can choose its covariates, by maximum likelihood
    takes_several_outcomes: bool = False
    can_start_from_units: bool = False  # the command can make its direct estimates first
    # For ``jaxsae check``, if a fit is slow: each quantity's status, from the arguments.
    foresee: Callable[[dict], list] | None = None
    estimator: Callable[..., object] = object

    def __call__(self, estimator: Estimator) -> Estimator:
        _OFFERED[self.name] = replace(self, estimator=estimator)
        return estimator

    @property
    def example(self) -> str:
        return f"{_FILES[self.input]} {self.flags}".strip()

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.estimator).parameters

    def flag(self, argument: str) -> str:
        return {**FLAG_FOR, **self.flag_for}.get(argument, argument)


_OFFERED: dict[str, Method] = {}


def all_methods() -> dict[str, Method]:
    """By kind of input, with the default first and the Bayesian ones last."""
    importlib.import_module(".hb", __package__)

    def place(method: Method) -> tuple:
        return (
            list(Input).index(method.input),
            method.name != DEFAULT,
            method.has_draws,
            method.name,
        )

    return {method.name: method for method in sorted(_OFFERED.values(), key=place)}


def method_named(name: str) -> Method:
    """The Bayesian methods are slow to import, so they are looked among last."""
    if name not in _OFFERED and name not in all_methods():
        raise InputError(f"There is no method {name!r}. Run jaxsae methods for the list.")
    return _OFFERED[name]


def method_of(estimator: object) -> Method | None:
    return next((method for method in _OFFERED.values() if method.estimator is estimator), None)


def method_behind(title: str) -> Method | None:
    """The method that made a result with this ``method``."""

    def likeness(method: Method) -> int:
        return max((len(start) for start in method.titles if title.startswith(start)), default=0)

    best = max(_OFFERED.values(), key=likeness)
    best = best if likeness(best) else max(all_methods().values(), key=likeness)
    return best if likeness(best) else None
