"""The simulations of the three papers on hierarchical Bayes models."""

from functools import partial
from typing import TypedDict

import numpy as np
import pandas as pd

from .. import hb
from ..classical.design_based.estimator import direct
from .designs import Population, ProportionalToSize
from .estimators import Batched, Estimator
from .runner import Scenario, sampled
from .scoring import Study

_VAGUE = hb.InverseGamma(0.001, 0.001)


class _Effort(TypedDict, total=False):
    num_chains: int
    num_warmup: int
    num_samples: int
    progress: bool


_SHORT = _Effort(num_chains=2, num_warmup=150, num_samples=400, progress=False)


def you_rao() -> list[Scenario]:
    methods: dict[str, Estimator] = {
        "direct": lambda sample, _: direct(sample, "y", "area", "weight", df=np.inf),
        "pseudo": Batched(
            lambda sample, _, seed: hb.pseudo(
                sample, "y", "area", "weight", _VAGUE, seed=seed, **_SHORT
            )
        ),
        "model": Batched(
            lambda sample, _, seed: hb.nested_error(
                "y ~ 1", sample, "area", prior=_VAGUE, seed=seed, **_SHORT
            )
        ),
    }
    generator = np.random.default_rng(0)
    area = np.repeat(np.arange(1, 31), 200)
    scenarios = []
    for number, sigma_v in enumerate((10, 8, 6), 1):
        effects = generator.standard_normal(30)
        y = (
            50
            + (sigma_v * (effects - effects.mean()) / effects.std(ddof=1))[area - 1]
            + generator.normal(0, 15, 6000)
        )
        population = Population(
            {"area": area, "y": y, "x": generator.exponential(200, 6000)}, "y", "area"
        )
        scenarios += [
            sampled(f"population {number}, n={n}", population, ProportionalToSize("x", n), methods)
            for n in (5, 20, 40)
        ]
    return scenarios


def liu_lahiri_kalton() -> list[Scenario]:
    """A synthetic stand-in for the births of 2002, in 51 states and three strata."""
    generator = np.random.default_rng(0)
    births = np.sort(generator.lognormal(0, 1.05, 51))
    shares = generator.dirichlet([7.0, 1.1, 0.55], 51)
    sizes = np.maximum(births[:, None] * shares / births.sum() * 4_024_378, 50).astype(int)
    low = generator.binomial(
        sizes, np.array([0.068, 0.133, 0.078]) * generator.lognormal(0, 0.09, (51, 1))
    )
    n = np.maximum(np.round(sizes * 1500 / sizes.sum(axis=0)), 2).astype(int)
    weights = sizes / sizes.sum(axis=1, keepdims=True)
    states = np.arange(1, 52)
    areas = pd.DataFrame(
        {"area": states, "n": n.sum(axis=1), "deff": n.sum(axis=1) * np.sum(weights**2 / n, axis=1)}
    )
    truth = pd.Series(low.sum(axis=1) / sizes.sum(axis=1), states)

    def draw(generator: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
        p = np.sum(weights * generator.hypergeometric(low, sizes - low, n) / n, axis=1)
        national = np.average(p, weights=sizes.sum(axis=1))
        return areas.assign(p=p, psi=national * (1 - national) * areas.deff / areas.n), areas, truth

    def fit(model: int, sample: pd.DataFrame, _: pd.DataFrame, seed: int) -> hb.HierarchicalFit:
        variance = "psi" if model <= 2 else None
        return hb.proportions(
            "p ~ 1", sample, "area", "n", "deff", variance, model, _VAGUE, seed=seed, **_SHORT
        )

    return [
        Scenario(
            "main", draw, {f"model-{model}": Batched(partial(fit, model)) for model in (1, 2, 3, 4)}
        )
    ]


def _beta_binomials(theta: float, strength: float, options: _Effort) -> dict[str, Batched]:
    """``-areas`` scores the areas' probabilities, and ``-overall`` their weighted mean."""

    def fit(
        overall: float | hb.Beta | None, sample: pd.DataFrame, _: pd.DataFrame, seed: int
    ) -> dict[str, object]:
        result = hb.beta_binomial(
            sample, "s", "n", "area", overall, interval="hpd", seed=seed, **options
        )
        if isinstance(overall, float):
            return {"areas": result}
        return {
            "areas": result,
            "overall": result.aggregate(size="n").summary().assign(truth=theta),
        }

    overall = {
        "unrestricted": None,
        "fixed": theta,
        "informative": hb.Beta(strength * theta, strength * (1 - theta)),
        "uniform": hb.Uniform(),
    }
    return {name: Batched(partial(fit, prior)) for name, prior in overall.items()}


def _nhanes() -> Scenario:
    """Obese teenagers in NHANES III, as Nandram and Sayit's Table 1 prints them.

    As there, errors are measured from the direct estimates.
    """
    s = np.array([4, 2, 10, 5, 10, 12, 8, 5, 28, 10, 16, 20])
    n = np.array([47, 29, 44, 62, 74, 69, 79, 62, 123, 111, 122, 137])
    areas = pd.DataFrame({"area": np.arange(1, 13), "n": n})
    data = areas.assign(s=s), areas, pd.Series(s / n, areas.area)
    methods = _beta_binomials(s.sum() / n.sum(), n.sum(), {"progress": False})
    return Scenario("NHANES", lambda _: data, methods, repeated=False)


def nandram_sayit() -> list[Scenario]:
    theta = 0.15

    def draw(
        count: int, sizes: tuple[int, int], generator: np.random.Generator
    ) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
        n = np.sort(generator.integers(*sizes, count, endpoint=True))
        while True:  # the last area takes what the constraint leaves
            pi = generator.beta(100 * theta, 100 * (1 - theta), count)
            pi[-1] = (theta * n.sum() - pi[:-1] @ n[:-1]) / n[-1]
            if 0 < pi[-1] < 1:
                break
        areas = pd.DataFrame({"area": np.arange(1, count + 1), "n": n})
        return areas.assign(s=generator.binomial(n, pi)), areas, pd.Series(pi, areas.area)

    methods = _beta_binomials(theta, 100, _SHORT)
    scenarios = [
        Scenario(f"{count} areas", partial(draw, count, (25, 150)), methods)
        for count in (12, 24, 36)
    ]
    halved = Scenario("12 areas, half samples", partial(draw, 12, (12, 75)), methods)
    return [*scenarios, halved, _nhanes()]


def sd_ratios(study: Study) -> list[str]:
    """Nandram and Sayit's Table 3: how each prior's posterior sd compares with the fixed one's."""
    sds = study.estimates.pivot_table("sd", ["scenario", "replicate", "area"], "method")
    ratios = sds.reindex(columns=["informative-areas", "uniform-areas"]).div(
        sds["fixed-areas"], axis=0
    )
    return [
        f"{scenario}: the least, quartiles and greatest of the sd of {method} over fixed-areas are "
        + ", ".join(f"{value:.3f}" for value in column.quantile([0, 0.25, 0.5, 0.75, 1]))
        + "."
        for scenario in ("12 areas", "24 areas", "36 areas")
        for method, column in ratios.loc[scenario].items()
    ]
