"""For each further model, a simulation in which it is needed, and its time on many areas.

Usage: python benchmarks/further_models.py [frequentist] [bayesian] [growth] [bym2]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import markdown, timed
from scipy import sparse
from scipy.special import expit

import jaxsae
from jaxsae import hb

SIDE = 8
AREAS = SIDE**2
QUICK = {"num_chains": 2, "num_warmup": 200, "num_samples": 400}


def lattice(side):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


def smooth_field(generator, side=SIDE):
    """A few long waves, with a variance of about 1."""
    places = np.indices((side, side)).reshape(2, -1).T / side
    phases = places @ generator.normal(0, 4, (2, 8)) + generator.uniform(0, 2 * np.pi, 8)
    return np.cos(phases).sum(axis=1) / 2


# Each scenario returns the truth, the model's fit, and the plain model's, as functions.


def several_outcomes(generator, areas=AREAS):
    """A rough outcome, missing in a fifth of the areas, goes with a precise one."""
    truth = generator.multivariate_normal([10, 20], [[1, 0.8], [0.8, 1]], areas)
    y = truth + generator.multivariate_normal([0, 0], [[1, 0.1], [0.1, 0.2]], areas)
    table = pd.DataFrame(y, columns=["a", "b"])
    table.loc[::5, "a"] = np.nan
    known = {"variance": [1, 0.2], "covariance": {("a", "b"): 0.1}}
    return (
        truth[:, 0],
        lambda: jaxsae.multivariate_fay_herriot(["a ~ 1", "b ~ 1"], table, **known)["a"],
        partial(jaxsae.fay_herriot, "a ~ 1", table, variance=1),
    )


def noisy_covariate(generator, areas=AREAS):
    """The covariate is a rough estimate in a third of the areas."""
    x = generator.normal(5, 3, areas)
    truth = 10 + 3 * x + generator.normal(0, 2, areas)
    table = pd.DataFrame({"y": truth + generator.normal(0, 5**0.5, areas)})
    table["x_var"] = np.resize([3.0, 0, 0], areas)
    table["x"] = x + generator.normal(0, np.sqrt(table.x_var))
    plain = partial(jaxsae.fay_herriot, "y ~ x", table, variance=5)
    return truth, partial(plain, covariate_variance={"x": "x_var"}), plain


def with_outliers(generator, areas):
    """One area in sixteen lies about eight sds out."""
    effects = generator.normal(size=areas)
    effects[::16] += generator.choice([-8, 8], len(effects[::16]))
    table = pd.DataFrame({"x": generator.normal(size=areas), "psi": np.resize([1, 2, 3.0], areas)})
    truth = 20 + table.x.to_numpy() + effects
    return truth, table.assign(y=truth + generator.normal(0, np.sqrt(table.psi)))


def outliers(generator, areas=AREAS):
    truth, table = with_outliers(generator, areas)
    plain = partial(jaxsae.fay_herriot, "y ~ x", table, variance="psi")
    return truth, partial(plain, robust=1.345), plain


def rare_events(generator, areas=AREAS):
    """The plain model takes each rate's variance from its own count."""
    table = pd.DataFrame({"x": generator.normal(size=areas), "years": np.resize([2, 5, 20], areas)})
    truth = np.exp(table.x.to_numpy() / 2) * generator.gamma(5, 1 / 5, areas)
    table["count"] = generator.poisson(truth * table.years)
    rates = table.assign(y=table["count"] / table.years, v=(table["count"] + 0.5) / table.years**2)
    return (
        truth,
        partial(jaxsae.poisson_eb, "count ~ x", table, exposure="years"),
        partial(jaxsae.fay_herriot, "y ~ x", rates, variance="v"),
    )


def events_on_a_map(generator):
    truth = np.exp(0.5 * smooth_field(generator) + generator.normal(0, 0.1, AREAS))
    plain = partial(hb.poisson, "y ~ 1", {"y": generator.poisson(5 * truth)}, exposure=5, **QUICK)
    return truth, partial(plain, proximity=lattice(SIDE)), plain


def proportions_on_a_map(generator):
    truth = expit(0.7 * smooth_field(generator) + generator.normal(0, 0.15, AREAS) - 1)
    table = {"p": generator.binomial(25, truth) / 25}
    plain = partial(hb.proportions, "p ~ 1", table, n=25, **QUICK)
    return truth, partial(plain, proximity=lattice(SIDE)), plain


def informative_units(generator):
    """Cases are three times as likely to be sampled. Each area has 40 sampled units."""
    truth = expit(generator.normal(-1, 0.5, AREAS))
    area = np.repeat(range(AREAS), 40)
    y = 1 * (generator.random(len(area)) < (3 * truth / (1 + 2 * truth))[area])
    sample = pd.DataFrame({"area": area, "y": y, "w": 2500 * (1 + 2 * truth[area]) / (1 + 2 * y)})
    people = pd.DataFrame({"area": range(AREAS), "N": 100_000})
    plain = partial(hb.logistic, "y ~ 1", sample, "area", people, count="N", **QUICK)
    return truth, partial(plain, weights="w"), plain


def informative_clusters(generator):
    """Of each area's 200 clusters, six are drawn. Those with a high risk are thrice as likely."""
    effects = generator.normal(0, 0.7, (AREAS, 200))
    chances = expit(0.5 * smooth_field(generator)[:, None] + effects - 1)
    luck = np.where(effects > 0, 3.0, 1.0)
    luck /= luck.sum(axis=1, keepdims=True)
    chosen = np.array([generator.choice(200, 6, p=own) for own in luck])
    area, psu, _ = np.indices((AREAS, 6, 12)).reshape(3, -1)
    cluster = area, chosen[area, psu]
    sample = pd.DataFrame(
        {"area": area, "psu": 6 * area + psu, "w": 1e5 / 72 / 200 / luck[cluster]}
    )
    sample["y"] = 1 * (generator.random(len(area)) < chances[cluster])
    people = pd.DataFrame({"area": range(AREAS), "N": 100_000})
    plain = partial(hb.logistic, "y ~ 1", sample, "area", people, count="N", **QUICK)
    full = partial(plain, weights="w", clusters="psu", proximity=lattice(SIDE))
    return chances.mean(axis=1), full, plain


def informative_amounts(generator):
    """Units above their area's regression are three times as likely to be sampled."""
    area = np.repeat(range(AREAS), 15)
    truth = generator.normal(10, 0.7, AREAS)
    is_above = generator.random(len(area)) < 0.75
    error = np.abs(generator.normal(size=len(area))) * np.where(is_above, 1, -1)
    sample = pd.DataFrame(
        {"area": area, "x": generator.normal(size=len(area)), "w": 3 - 2 * is_above}
    )
    sample["y"] = truth[area] + sample.x + error
    areas = pd.DataFrame({"area": range(AREAS), "x": 0})
    plain = partial(hb.nested_error, "y ~ x", sample, "area", areas, **QUICK)
    return truth, partial(plain, weights="w"), plain


def heavy_effects(generator):
    truth, table = with_outliers(generator, AREAS)
    plain = partial(hb.fay_herriot, "y ~ x", table, variance="psi", **QUICK)
    return truth, partial(plain, effects="t"), plain


def estimated_variances(generator):
    """Each variance comes from four units."""
    truth = generator.normal(10, 1, AREAS)
    table = {"y": truth + generator.normal(size=AREAS), "v": generator.chisquare(3, AREAS) / 3}
    plain = partial(hb.fay_herriot, "y ~ 1", table, variance="v", **QUICK)
    return truth, partial(plain, variance_df=3), plain


FREQUENTIST = several_outcomes, noisy_covariate, outliers, rare_events
BAYESIAN = (
    *(events_on_a_map, proportions_on_a_map, informative_units, informative_clusters),
    *(informative_amounts, heavy_effects, estimated_variances),
)


def scored(scenarios, replicates):
    for scenario in scenarios:
        generator = np.random.default_rng(0)
        errors, covered = [], []
        for _ in range(replicates):
            truth, *fits = scenario(generator)
            tables = [fit().summary() for fit in fits]
            errors.append([table.estimate - truth for table in tables])
            covered.append([table.lower.le(truth) & table.upper.ge(truth) for table in tables])
        rmse = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
        coverage = np.mean(covered, axis=(0, 2))
        yield {
            "Scenario": scenario.__name__.replace("_", " "),
            "Coverage": coverage[0],
            "In every 16th area": np.mean(np.array(covered)[:, 0, ::16]),
            "Plain model's coverage": coverage[1],
            "RMSE over the plain model's": rmse[0] / rmse[1],
            "Bias over RMSE": np.mean(errors, axis=(0, 2))[0] / rmse[0],
        }


def growth():
    for scenario in FREQUENTIST:
        seconds = [timed(scenario(np.random.default_rng(0), m)[1])[0] for m in (300, 300, 3000)]
        name = scenario.__name__.replace("_", " ")
        yield {"Scenario": name, "Seconds": seconds[2], "Over a tenth's": seconds[2] / seconds[1]}


def bym2():
    """The second of two calls, which compiles nothing."""
    for side in (17, 55):
        generator = np.random.default_rng(0)
        y = smooth_field(generator, side) + generator.normal(0, 1.1, side**2)
        steps = {"num_chains": 2, "num_warmup": 150, "num_samples": 200}
        fit = partial(hb.fay_herriot, "y ~ 1", {"y": y}, sd=1, proximity=lattice(side), **steps)
        fit()
        seconds, found = timed(fit)
        yield {"Areas": side**2, "Seconds": seconds, "Effective draws/s": found.ess.sum() / seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsae.SamplingWarning)
    parts = {
        "frequentist": partial(scored, FREQUENTIST, 200),
        "bayesian": partial(scored, BAYESIAN, 16),
        "growth": growth,
        "bym2": bym2,
    }
    for name in sys.argv[1:] or parts:
        markdown(parts[name]())
