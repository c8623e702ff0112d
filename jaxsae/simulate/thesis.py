"""The studies of the thesis's chapters 5 and 6."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..classical.area_level.fay_herriot import fay_herriot
from ..classical.design_based.estimator import direct
from ..classical.unit_level.nested_error import nested_error
from ..classical.unit_level.regression import survey_regression
from ..dirichlet.constraints.kinds import Mean
from ..dirichlet.request import Request
from ..inputs.table import Table
from ..results.result import Result
from .designs import Feasible, Population, SimpleRandom
from .estimators import GCDP, Estimator, Replicate
from .runner import Scenario, sampled
from .thesis_populations import thesis_population

_LEAST_ESS = 400
# Single precision meets the constraints to about 1e-5 sd, far inside the Monte Carlo error.
_OPTIONS: dict = {"size": "N", "least_ess": _LEAST_ESS, "dtype": "float32"}


def _eblup(formula: str, y: str, area: str, pooled: bool) -> Callable:
    """The thesis's EBLUP is Fay-Herriot on the sample means.

    Binary samples may be constant, so pool.
    """

    def fit(sample: pd.DataFrame, areas: pd.DataFrame) -> Result:
        known = dict(areas.items())
        values = sample[y].to_numpy()
        labels = sample[area].to_numpy()
        groups = [values[labels == label] for label in known[area].tolist()]
        means, variances, n = np.transpose([(g.mean(), g.var(ddof=1), len(g)) for g in groups])
        table = {name: column.to_numpy() for name, column in known.items()}
        table |= {y: means, "psi": (variances.mean() if pooled else variances) / n}
        return fay_herriot(formula, table, area, "psi")

    return fit


def _methods(
    y: str, area: str, terms: str, constraints: list[Mean], binary: bool = False
) -> dict[str, Estimator]:
    formula = f"{y} ~ {terms}"
    return {
        # The thesis's direct interval is the plain normal one.
        "direct": lambda sample, _: direct(
            sample, y, area, strata=area, fpc="stratum_size", df=np.inf
        ),
        "eblup": _eblup(formula, y, area, binary),
        "eblup-unit": lambda sample, areas: nested_error(formula, sample, area, areas, "N"),
        "gcdp": _gcdp(y, area, constraints),
        # The finite-population correction would shift targets that were found feasible.
        "gcdp-auto": GCDP(
            y=y, area=area, constraints=constraints, fpc=False, num_samples=300, **_OPTIONS
        ),
    }


def _gcdp(y: str, area: str, constraints: list[Mean], epsilon: float = 1.0) -> GCDP:
    options: dict = _OPTIONS | {"num_samples": 200, "also": ["wdp"]}
    return GCDP(y=y, area=area, constraints=constraints, epsilon=epsilon, **options)


def _regression(terms: str) -> Callable:
    return lambda sample, areas: survey_regression(
        f"y ~ {terms}", sample, "area", areas, size="N", slopes="area"
    )


def continuous(model: int) -> list[Scenario]:
    frame = thesis_population(model)
    constraints = [Mean("x")]
    methods = _methods("y", "area", "x", constraints) | {"regression": _regression("x")}
    if model == 2:
        methods |= {
            f"gcdp-epsilon-{e:g}": _gcdp("y", "area", constraints, e) for e in (0.1, 0.5, 5, 15, 50)
        }
    if model > 2:
        frame["x_squared"] = frame.x**2
        methods["regression-quadratic"] = _regression("x + x_squared")
    return [
        sampled(
            "n=5", Population(frame, "y", "area"), Feasible(SimpleRandom(5), constraints), methods
        )
    ]


def binary() -> list[Scenario]:
    population = Population(thesis_population(5), "y", "area")
    constraints = [Mean("x1"), Mean("x2")]
    methods = _methods("y", "area", "x1 + x2", constraints, binary=True)
    return [
        sampled(f"n={n}", population, Feasible(SimpleRandom(n), constraints), methods)
        for n in (3, 10, 30)
    ]


def across() -> list[Scenario]:
    frame = thesis_population(6)
    constraints = [Mean("x1"), Mean("x2", float(frame.x2.mean()), over="all")]
    methods = _methods("y", "area", "x1", constraints[:1])
    methods |= {"regression": _regression("x1"), "gcdp-across": _gcdp("y", "area", constraints)}
    return [
        sampled(
            "n=5", Population(frame, "y", "area"), Feasible(SimpleRandom(5), constraints), methods
        )
    ]


class _Benchmarked(GCDP):
    """Case III also holds the overall mean to each sample's own, which goes in the areas table."""

    def _request(self, replicate: Replicate, reruns: int) -> Request:
        areas = replicate.areas.assign(overall=replicate.sample.health.mean())
        return super()._request(replicate._replace(areas=areas), reruns)


def health(given: object = None) -> list[Scenario]:
    """``given`` is a user's own population, with the columns county, health, exercise and age."""
    table = Table(thesis_population("health") if given is None else given, "population")
    frame = pd.DataFrame(
        {"county": table.column("county")}
        | {name: table.numbers(name) for name in ("health", "exercise", "age")}
    )
    within = [Mean("exercise"), Mean("age")]
    methods = _methods("health", "county", "exercise + age", within, binary=True)
    methods |= {
        f"eblup-{x}": _eblup(f"health ~ {x}", "health", "county", True) for x in ("exercise", "age")
    }
    methods["gcdp-case-1"] = _gcdp(
        "health", "county", [within[0], Mean("age", float(frame.age.mean()), over="all")]
    )
    benchmarked = _gcdp(
        "health", "county", [*within, Mean("health", "overall", over="all")]
    ).arguments
    methods["gcdp-case-3"] = _Benchmarked(
        also=["wdp"],
        least_ess=_LEAST_ESS,
        **{k: v for k, v in benchmarked.items() if k != "sample"},
    )
    population = Population(frame, "health", "county")
    return [
        sampled(f"n={n}", population, Feasible(SimpleRandom(n), within), methods) for n in (5, 10)
    ]
