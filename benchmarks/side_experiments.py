"""The experiments that docs/published.md quotes to explain its gaps.

Usage: python benchmarks/side_experiments.py [NAME...]
"""

import sys

import numpy as np
import pandas as pd
from common import markdown

from jaxsae import simulate
from jaxsae.simulate.runner import run_scenarios
from jaxsae.simulate.thesis_populations import thesis_population


def distinct_units():
    """How many of the eight possible units a sample of the thesis's Model 5 holds."""
    population = thesis_population(5)
    samples = (population.groupby("area").sample(30, random_state=seed) for seed in range(500))
    counts = [len(sample[["y", "x1", "x2"]].drop_duplicates()) for sample in samples]
    yield {"Distinct units at n = 30": np.mean(counts)}


def health():
    """The direct estimator's exact error at n = 5, and the chance that all five values agree."""
    rates = thesis_population("health").groupby("county").health.mean()
    yield {
        "AEMSE": np.mean(rates * (1 - rates) / 5),
        "All alike": np.mean(rates**5 + (1 - rates) ** 5),
    }


def _blup_efficiency(generator, sigma_v, n=40, areas=30, units=200, replicates=100):
    effects = generator.standard_normal((areas, 1))
    y = 50 + sigma_v * (effects - effects.mean()) / effects.std(ddof=1)
    y = y + generator.normal(0, 15, (areas, units))
    size = generator.exponential(200, (areas, units))
    drawn = [generator.choice(units, (replicates, n), p=row / row.sum()) for row in size]
    values, weights = (
        np.array([row[k] for row, k in zip(a, drawn, strict=True)]) for a in (y, 1 / size)
    )
    direct = np.sum(values * weights, axis=2) / weights.sum(axis=2)
    means = values.mean(axis=2)
    gamma = sigma_v**2 / (sigma_v**2 + 15**2 / n)
    blup = gamma * means + (1 - gamma) * means.mean(axis=0)
    truth = y.mean(axis=1, keepdims=True)
    return np.mean(np.mean((direct - truth) ** 2, axis=1) / np.mean((blup - truth) ** 2, axis=1))


def you_rao():
    """The efficiency of a BLUP with known variances at n = 40, over 40 fresh populations."""
    generator = np.random.default_rng(0)
    for number, sigma_v in enumerate((10, 8, 6), 1):
        found = [_blup_efficiency(generator, sigma_v) for _ in range(40)]
        yield {"Population": number, "Efficiency": np.mean(found), "sd": np.std(found, ddof=1)}


def _births():
    return simulate.STUDIES["liu-lahiri-kalton"].scenarios()[0]


def states():
    """How far the synthetic states' rates lie from their mean, by sample size, in points."""
    _, areas, truth = _births().draw(np.random.default_rng(0))
    squares = (100 * (truth - truth.mean()).to_numpy()) ** 2
    groups = pd.Series(squares).groupby(pd.cut(areas.n, [0, 30, 100, np.inf]), observed=True)
    yield {"All": squares.mean() ** 0.5} | {str(n): mean**0.5 for n, mean in groups.mean().items()}


def zeros():
    """Model 4 with estimates of zero moved to 1e-8, in place of their binomial chance."""
    scenario = _births()

    def draw(generator):
        sample, areas, truth = scenario.draw(generator)
        return sample.assign(p=np.maximum(sample.p, 1e-8)), areas, truth

    nudged = scenario._replace(draw=draw, estimators={"model-4": scenario.estimators["model-4"]})
    scores = run_scenarios([nudged], 32).summary().iloc[0]
    yield {name: 100 * scores[name] for name in ("length", "length_mcse", "rmse", "rmse_mcse")}


EXPERIMENTS = {f.__name__: f for f in (distinct_units, health, you_rao, states, zeros)}

if __name__ == "__main__":
    for name in sys.argv[1:] or EXPERIMENTS:
        print(f"\n{EXPERIMENTS[name].__doc__}")
        markdown(EXPERIMENTS[name]())
