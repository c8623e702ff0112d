"""Repeated samples from fixed populations: the default gcdp against the EBLUP.

Usage: python benchmarks/calibration.py [TABLE[=SAMPLES]...]
Tables: synthetic, real, indicators, clusters, covariates, thesis, variance.
"""

import sys

import numpy as np
from common import markdown
from populations import MONEY, REAL, SYNTHETIC, WITH_CLUSTERS, clustered, with_context, with_noise
from two_fold import two_fold_eblup

import jaxsae
from jaxsae import Mean, Variance, indicators, simulate

SHORT = {"num_chains": 2, "num_samples": 256, "mean_weights": False, "on_infeasible": "nearest"}


def arguments(case, **changes):
    constraints = [Mean(x) for x in case.x]
    given = {"weights": case.weights, "clusters": case.clusters, "covariates": case.covariates}
    common = {"y": "y", "area": "area", "size": "N", "constraints": constraints}
    return common | given | SHORT | changes


def eblup(case, *covariates):
    formula = "y ~ " + " + ".join(case.x + covariates)
    return lambda sample, areas: jaxsae.nested_error(
        formula, sample, "area", areas, "N", case.weights
    )


def scores(case, replicates, methods):
    study = simulate.study(
        case.population, case.design, methods, y="y", area="area", replicates=replicates
    )
    return study.summary().set_index("method").assign(rmse=lambda table: np.sqrt(table.aemse))


def compare(case, replicates, **more):
    methods = {"eblup": eblup(case), "gcdp": simulate.GCDP(**arguments(case))}
    return scores(case, replicates, methods | more)


def with_average(rows):
    done = []
    for row in rows:
        done.append(row)
        yield row
    yield {
        name: np.mean([row[name] for row in done]) if isinstance(value, float) else ""
        for name, value in done[0].items()
    } | {"Population": "Average"}


def means_table(cases, replicates):
    for name, make in cases.items():
        case = make()
        peer, ours = (row for _, row in compare(case, replicates).iterrows())
        yield {
            "Population": name,
            "Areas": case.population.area.nunique(),
            "EBLUP coverage": peer.coverage,
            "Coverage": ours.coverage,
            "±": ours.coverage_mcse,
            "RMSE ratio": ours.rmse / peer.rmse,
            "Length ratio": ours.length / peer.length,
            "Flagged": ours.doubtful / replicates / case.population.area.nunique(),
            "Failed": int(ours.failed),
        }


def gini(y):
    return np.sort(y) @ (2 * np.arange(1, len(y) + 1) - len(y) - 1) / (len(y) * y.sum())


def measures(line):
    """Each indicator, and the same as a function of an area's values."""
    return {
        "Poverty rate": (indicators.PovertyRate(line), lambda y: np.mean(y < line)),
        "Gap": (indicators.PovertyGap(line), lambda y: np.maximum(1 - y / line, 0).mean()),
        "Median": (indicators.Quantile(0.5), lambda y: np.quantile(y, 0.5, method="inverted_cdf")),
        "90th": (indicators.Quantile(0.9), lambda y: np.quantile(y, 0.9, method="inverted_cdf")),
        "Gini": (indicators.Gini(), gini),
    }


def indicator_table(replicates):
    """Coverage. The poverty line is the population's lower quintile."""
    names = *MONEY, "California schools' scores", "Tennessee reading scores"
    cases = {name: REAL[name] for name in names} | {"Log-normal": SYNTHETIC["log-normal, n=10"]}
    for name, make in cases.items():
        case = make()
        measured = measures(case.population.y.quantile(0.2))
        by_area = case.population.groupby("area").y
        truths = {key: by_area.apply(function) for key, (_, function) in measured.items()}
        given = arguments(case, indicators={key: kind for key, (kind, _) in measured.items()})

        def ours(sample, areas, seed, given=given, truths=truths):
            fit = jaxsae.gcdp(sample, areas=areas, seed=seed, **given)
            return {
                key: fit[key].summary().assign(truth=truth[fit.areas].to_numpy())
                for key, truth in truths.items()
            }

        table = scores(case, replicates, {"gcdp": ours})
        yield {"Population": name} | {key: table.coverage[f"gcdp-{key}"] for key in measured}


def cluster_table(replicates):
    """RMSE and length are over the plain EBLUP's. No method is given the survey weights."""
    for name in WITH_CLUSTERS:
        case = clustered(REAL[name]())._replace(weights=None)
        more = {
            "untold": simulate.GCDP(**arguments(case, clusters=None)),
            "two-fold": lambda sample, areas, x=case.x: two_fold_eblup(sample, areas, x),
            "weighted": simulate.GCDP(**arguments(case, weights="weight")),
        }
        table = compare(case, replicates, **more)
        rmse = table.rmse / table.rmse["eblup"]
        yield {
            "Population": name,
            "RMSE": rmse["gcdp"],
            "Without clusters": rmse["untold"],
            "Two-fold EBLUP": rmse["two-fold"],
            "Coverage": table.coverage["gcdp"],
            "Coverage with weights": table.coverage["weighted"],
            "Coverage without clusters": table.coverage["untold"],
            "EBLUP coverage": table.coverage["eblup"],
            "Length": table.length["gcdp"] / table.length["eblup"],
        }


def covariate_table(replicates):
    """RMSE and length are over the plain EBLUP's."""
    for name, make in REAL.items():
        case = with_context(make())
        noisy = with_noise(case)
        more = {
            "untold": simulate.GCDP(**arguments(case, covariates=())),
            "useless": simulate.GCDP(**arguments(noisy)),
            "told": eblup(case, *case.covariates),
        }
        table = compare(case._replace(population=noisy.population), replicates, **more)
        rmse = table.rmse / table.rmse["eblup"]
        yield {
            "Population": name,
            "RMSE": rmse["gcdp"],
            "Without covariates": rmse["untold"],
            "EBLUP with them": rmse["told"],
            "Coverage": table.coverage["gcdp"],
            "Length": table.length["gcdp"] / table.length["eblup"],
            "Cost of three useless ones": rmse["useless"] / rmse["untold"],
        }


def thesis_table(replicates):
    for number in (1, 2, 3, 4):
        (scenario,) = simulate.STUDIES[f"thesis-{number}"].scenarios()
        methods = {name: scenario.estimators[name] for name in ("eblup-unit", "gcdp-auto")}
        study = simulate.runner.run_scenarios([scenario._replace(estimators=methods)], replicates)
        peer, ours = (row for _, row in study.summary().iterrows())
        yield {
            "Population": f"Model {number}",
            "EBLUP coverage": peer.coverage,
            "Coverage": ours.coverage,
            "±": ours.coverage_mcse,
            "RMSE ratio": (ours.aemse / peer.aemse) ** 0.5,
            "Length ratio": ours.length / peer.length,
        }


def variance_table(replicates):
    case = SYNTHETIC["curved, n=8"]()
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


# Each table, and how many samples it takes of each population.
TABLES = {
    "real": (lambda count: with_average(means_table(REAL, count)), 24),
    "indicators": (lambda count: with_average(indicator_table(count)), 8),
    "thesis": (thesis_table, 500),
    "synthetic": (lambda count: with_average(means_table(SYNTHETIC, count)), 32),
    "clusters": (cluster_table, 16),
    "covariates": (lambda count: with_average(covariate_table(count)), 8),
    "variance": (variance_table, 12),
}

if __name__ == "__main__":
    for wanted in sys.argv[1:] or TABLES:
        name, _, count = wanted.partition("=")
        table, usual = TABLES[name]
        markdown(table(int(count or usual)))
