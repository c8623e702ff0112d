"""Repeated samples from fixed populations: the default gcdp against the EBLUP.

Usage: python benchmarks/calibration.py [TABLE[=SAMPLES]...]
Tables: real, richer, indicators, predicted, partial, synthetic, clusters, covariates, thesis,
    variance.
"""

import sys

import numpy as np
from common import markdown
from populations import (
    MONEY,
    REAL,
    RICHER,
    SYNTHETIC,
    WITH_CLUSTERS,
    clustered,
    with_context,
    with_noise,
)
from reference import REFERENCE, reference_indicators, reference_means
from two_fold import two_fold_eblup

import jaxsae
from jaxsae import Mean, Predicted, Quantile, Variance, indicators, simulate

SHORT = {"num_chains": 2, "num_samples": 256, "mean_weights": False, "on_infeasible": "nearest"}


def arguments(case, **changes):
    constraints = [Mean(x) for x in case.x]
    given = {"weights": case.weights, "clusters": case.clusters, "covariates": case.covariates}
    given |= {"group": case.group, "proximity": case.proximity}
    common = {"y": "y", "area": "area", "size": "N", "constraints": constraints}
    return common | given | SHORT | changes


def eblup(case, *covariates):
    """It gets as many of the variables as are not collinear in the sample."""

    def fit(sample, areas):
        names = []
        for name in case.x + covariates:
            columns = sample[[*names, name]]
            standard = (columns - columns.mean()) / columns.std()
            if columns[name].std() and np.linalg.matrix_rank(standard, 1e-6) > len(names):
                names.append(name)
        formula = "y ~ " + " + ".join(names)
        return jaxsae.nested_error(formula, sample, "area", areas, "N", case.weights)

    return fit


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
        more = {"reference": reference_means(case)} if REFERENCE else {}
        peer, ours, *others = (row for _, row in compare(case, replicates, **more).iterrows())
        beside = {}
        for plain in others:
            beside = {"Reference's coverage": plain.coverage, "Its RMSE": plain.rmse / peer.rmse}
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
        } | beside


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


def _indicator_cases():
    names = *MONEY, "Dutch language scores", "Tennessee reading scores"
    cases = {name: REAL[name] for name in names} | {"Log-normal": SYNTHETIC["log-normal, n=10"]}
    for name, make in cases.items():
        case = make()
        measured = measures(case.population.y.quantile(0.2))
        by_area = case.population.groupby("area").y
        truths = {key: by_area.apply(function) for key, (_, function) in measured.items()}
        yield name, case, {key: kind for key, (kind, _) in measured.items()}, truths


def _with_truths(fit, truths):
    return {
        key: (fit if key == "Mean" else fit[key]).summary().assign(truth=truth[fit.areas].values)
        for key, truth in truths.items()
    }


def _fitted(truths, **given):
    def estimate(sample, areas, seed):
        areas = None if "population" in given else areas
        return _with_truths(jaxsae.gcdp(sample, areas=areas, seed=seed, **given), truths)

    return estimate


def indicator_table(replicates):
    """Coverage, and RMSE over the reference's. The line is the population's lower quintile."""
    for name, case, kinds, truths in _indicator_cases():
        methods = {"gcdp": _fitted(truths, **arguments(case, indicators=kinds))}
        if REFERENCE:
            methods["reference"] = reference_indicators(case, kinds["Gap"].line, truths)
        table = scores(case, replicates, methods)
        row = {"Population": name} | {key: table.coverage[f"gcdp-{key}"] for key in kinds}
        for key in kinds:
            if f"reference-{key}" in table.index:
                row[f"{key} RMSE"] = table.rmse[f"gcdp-{key}"] / table.rmse[f"reference-{key}"]
        yield row


def predicted_table(replicates):
    """Coverage under Predicted, and its RMSE over that of known means of the same variables."""
    for name, case, kinds, truths in _indicator_cases():
        kinds = {key: kinds[key] for key in ("Poverty rate", "Median", "90th", "Gini")}
        truths = {"Mean": case.population.groupby("area").y.mean()} | {k: truths[k] for k in kinds}
        given = arguments(case, indicators=kinds)
        census = {"population": case.population.drop(columns="y"), "size": None}
        census["constraints"] = [Predicted("y ~ " + " + ".join(case.x))]
        methods = {"means": _fitted(truths, **given), "model": _fitted(truths, **given | census)}
        table = scores(case, replicates, methods)
        row = {"Population": name} | {key: table.coverage[f"model-{key}"] for key in truths}
        yield row | {
            f"{key} RMSE": table.rmse[f"model-{key}"] / table.rmse[f"means-{key}"] for key in truths
        }


def partial_table(replicates):
    """One variable is known only in part. RMSE is over that with nothing known."""
    for name in list(REAL)[:2] + list(MONEY):
        case = REAL[name]()
        x = case.population.groupby("area").x0
        sd = x.transform("mean").std()
        noise = np.random.default_rng(2).normal(0, sd / 2, x.ngroups)[x.ngroup()]
        frame = case.population.assign(
            median=x.transform("median"),
            low=np.floor(x.transform("mean") / sd) * sd,
            high=(np.floor(x.transform("mean") / sd) + 1) * sd,
            estimate=x.transform("mean") + noise,
        )
        known = {
            "Nothing": [],
            "The mean": [Mean("x0")],
            "The median": [Quantile("x0", 0.5, "median")],
            "Limits": [Mean("x0", between=("low", "high"))],
            "An estimate": [Mean("x0", "estimate", sd=sd / 2)],
            "The overall mean": [Mean("x0", frame.x0.mean(), over="all")],
        }
        methods = {k: simulate.GCDP(**arguments(case, constraints=c)) for k, c in known.items()}
        table = scores(case._replace(population=frame), replicates, methods)
        rmse = table.rmse / table.rmse["Nothing"]
        row = {"Population": name} | {key: rmse[key] for key in list(known)[1:]}
        yield row | {"Least coverage": table.coverage.min()}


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
    "richer": (lambda count: with_average(means_table(RICHER, count)), 24),
    "indicators": (lambda count: with_average(indicator_table(count)), 24),
    "predicted": (lambda count: with_average(predicted_table(count)), 24),
    "partial": (lambda count: with_average(partial_table(count)), 24),
    "thesis": (thesis_table, 500),
    "synthetic": (lambda count: with_average(means_table(SYNTHETIC, count)), 32),
    "clusters": (cluster_table, 16),
    "covariates": (lambda count: with_average(covariate_table(count)), 24),
    "variance": (variance_table, 12),
}

if __name__ == "__main__":
    for wanted in sys.argv[1:] or TABLES:
        name, _, count = wanted.partition("=")
        table, usual = TABLES[name]
        markdown(table(int(count or usual)))
