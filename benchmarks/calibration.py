"""Repeated samples from fixed populations: the default gcdp against the direct estimator and the
EBLUP.

Usage: python benchmarks/calibration.py [REPLICATES] [NAME...]
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import DATA, markdown

import jaxsae
from jaxsae import Mean, Variance, indicators, simulate

SHORT = {"num_chains": 2, "num_samples": 200, "mean_weights": False, "on_infeasible": "nearest"}


class Case(NamedTuple):
    population: pd.DataFrame
    design: object
    x: tuple = ("x",)
    weights: str | None = None


def schools(y, x, n):
    table = pd.read_csv(DATA / "apipop.csv")
    table = table[table.groupby("cname").cname.transform("size") >= 30]
    values = table[y].eq("Yes") * 1.0 if y == "awards" else table[y]
    frame = table[list(x)].assign(area=table.cname, y=values)
    return Case(frame, simulate.SimpleRandom(n), x)


def synthetic(seed, areas, outcome, size=400, spread=False):
    """Normal x with a mean for each area. ``outcome`` takes x, an area effect and noise."""
    generator, area = np.random.default_rng(seed), np.repeat(np.arange(areas), size)
    sd = generator.uniform(0.5, 1.5, areas)[area] if spread else 1
    x = generator.normal(0, 0.4, areas)[area] + sd * generator.standard_normal(len(area))
    effect, noise = generator.standard_normal(areas)[area], generator.standard_normal(len(area))
    return pd.DataFrame({"area": area, "x": x, "y": outcome(x, effect, noise)})


def linear(x, effect, noise):
    return 10 + 2 * x + 0.4 * effect + noise


def skewed(x, effect, noise):
    return np.exp(0.4 * x + 0.2 * effect + 0.6 * noise)


def rare(x, effect, noise):
    return 1.0 * (0.4 * x + 0.2 * effect + noise > 1.7)


def curved(x, effect, noise):
    return x + x**2 + 0.2 * effect + 0.7 * noise


def informative():
    frame = synthetic(6, 30, linear)
    frame["chance"] = np.exp(0.4 * (frame.y - 2 * frame.x - 10))
    return Case(frame, simulate.ProportionalToSize("chance", 12), weights="weight")


def unequal():
    sizes = dict(enumerate(np.tile([0, 1, 2, 4, 8, 15, 30, 0], 5).tolist()))
    return Case(synthetic(4, 40, linear), simulate.SimpleRandom(sizes))


CASES = {
    "api00 given meals, n=5": lambda: schools("api00", ("meals",), 5),
    "api00 given meals and ell, n=10": lambda: schools("api00", ("meals", "ell"), 10),
    "awards (binary) given meals, n=10": lambda: schools("awards", ("meals",), 10),
    "col.grad given meals, n=5": lambda: schools("col.grad", ("meals",), 5),
    "log-normal, n=10": lambda: Case(synthetic(1, 30, skewed), simulate.SimpleRandom(10)),
    "rare binary, n=15": lambda: Case(synthetic(2, 30, rare), simulate.SimpleRandom(15)),
    "curved, n=8": lambda: Case(synthetic(3, 30, curved, spread=True), simulate.SimpleRandom(8)),
    "linear, n from 0 to 30": unequal,
    "informative weights, n=12": informative,
    "many areas, n=4": lambda: Case(synthetic(5, 200, linear, 100), simulate.SimpleRandom(4)),
    "few areas, n=5": lambda: Case(synthetic(7, 4, linear), simulate.SimpleRandom(5)),
    "few areas, log-normal, n=10": lambda: Case(synthetic(8, 4, skewed), simulate.SimpleRandom(10)),
}


def compare(case, replicates, **more):
    common = {"y": "y", "area": "area", "size": "N", "weights": case.weights}
    formula = "y ~ " + " + ".join(case.x)
    methods = {
        "direct": lambda sample, areas: jaxsae.direct(sample, areas=areas, **common),
        "eblup": lambda sample, areas: jaxsae.nested_error(
            formula, sample, "area", areas, "N", case.weights
        ),
        "gcdp": simulate.GCDP(constraints=[Mean(x) for x in case.x], **common, **SHORT),
    }
    study = simulate.study(
        case.population, case.design, methods | more, y="y", area="area", replicates=replicates
    )
    return study.summary().set_index("method").assign(rmse=lambda t: np.sqrt(t.aemse))


def means_table(names, replicates):
    for name in names:
        case = CASES[name]()
        direct, eblup, ours = (row for _, row in compare(case, replicates).iterrows())
        yield {
            "Population": name,
            "Areas": case.population.area.nunique(),
            "Direct RMSE": direct.rmse,
            "EBLUP RMSE": eblup.rmse,
            "EBLUP coverage": eblup.coverage,
            "RMSE ratio": ours.rmse / eblup.rmse,
            "Coverage": ours.coverage,
            "±": ours.coverage_mcse,
            "Length ratio": ours.length / eblup.length,
            "Flagged": ours.doubtful / replicates / case.population.area.nunique(),
            "Failed": int(ours.failed),
        }


def indicator_table(replicates):
    for name in ("log-normal, n=10", "api00 given meals, n=5"):
        case = CASES[name]()
        line = case.population.y.quantile(0.2)
        measures = {
            "median": lambda y: np.quantile(y, 0.5, method="inverted_cdf"),
            "poverty rate": lambda y, line=line: np.mean(y < line),
        }
        truth = {key: case.population.groupby("area").y.apply(f) for key, f in measures.items()}
        wanted = {"median": indicators.Quantile(0.5), "poverty rate": indicators.PovertyRate(line)}

        def scored(tables, truth=truth):
            return {
                key: table.assign(truth=table.area.map(truth[key])) for key, table in tables.items()
            }

        def direct(sample, _, measures=measures):
            return scored(
                {
                    k: sample.groupby("area").y.apply(f).reset_index(name="estimate")
                    for k, f in measures.items()
                }
            )

        def ours(sample, areas, seed, wanted=wanted, x=case.x):
            fit = jaxsae.gcdp(
                sample,
                "y",
                "area",
                areas,
                size="N",
                constraints=[Mean(x[0])],
                indicators=wanted,
                seed=seed,
                **SHORT,
            )
            return scored({key: fit[key].summary() for key in wanted})

        methods = {"direct": direct, "gcdp": ours}
        table = (
            simulate.study(
                case.population, case.design, methods, y="y", area="area", replicates=replicates
            )
            .summary()
            .set_index("method")
        )
        for key in measures:
            direct_row, row = table.loc[f"direct-{key}"], table.loc[f"gcdp-{key}"]
            yield {
                "Population": name,
                "Indicator": key,
                "Direct RMSE": direct_row.aemse**0.5,
                "RMSE": row.aemse**0.5,
                "Coverage": row.coverage,
                "±": row.coverage_mcse,
            }


def variance_table(replicates):
    case = CASES["curved, n=8"]()
    variances = case.population.groupby("area").x.var(ddof=0)

    def with_variance(sample, areas, seed):
        constraints = [Mean("x"), Variance("x", "var_x")]
        areas = areas.assign(var_x=areas.area.map(variances))
        return jaxsae.gcdp(
            sample, "y", "area", areas, size="N", constraints=constraints, seed=seed, **SHORT
        )

    table = compare(case, replicates, **{"gcdp with Variance": with_variance})
    for method, row in table.iterrows():
        yield {"Method": method, "RMSE": row.rmse, "Coverage": row.coverage, "Length": row.length}


if __name__ == "__main__":
    count, chosen = int(sys.argv[1]) if len(sys.argv) > 1 else 64, sys.argv[2:]
    markdown(means_table([name for name in CASES if not chosen or name in chosen], count))
    for name, table in (("indicators", indicator_table), ("variance", variance_table)):
        if not chosen or name in chosen:
            markdown(table(count))
