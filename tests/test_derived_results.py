"""Aggregates, differences and benchmarks: their errors are right, and they compose in any order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import ERRORS, ROOT

import jaxsae
from jaxsae.indicators import Total
from jaxsae.results import storage

AREAS = 24
PLACES = pd.DataFrame({"area": range(AREAS), "N": 10_000 + 500 * np.arange(AREAS)})
PLACES = PLACES.assign(region=PLACES.area // 4, half=PLACES.area // 12, x=np.linspace(0, 2, AREAS))


def surveyed(generator):
    truth = 10 + PLACES.x + generator.normal(0, 1, AREAS)
    area = np.repeat(range(AREAS), 8)
    within = generator.normal(size=len(area))
    y = truth.to_numpy()[area] + within + generator.normal(0, 2, len(area))
    return pd.DataFrame({"area": area, "x": PLACES.x.to_numpy()[area] + within, "y": y}), truth


def of_units(estimator):
    def fit(generator):
        sample, truth = surveyed(generator)
        return estimator("y ~ x", sample, "area", PLACES, size="N"), truth

    return fit


def of_estimates(estimator):
    def fit(generator):
        truth = 10 + PLACES.x + generator.normal(0, 1, AREAS)
        table = PLACES.assign(y=truth + generator.normal(0, 0.8, AREAS))
        return estimator("y ~ x", table, "area", sd=0.8, size="N"), truth

    return fit


def of_counts(generator):
    truth = stats.logistic.cdf(PLACES.x - 2 + generator.normal(0, 0.5, AREAS))
    table = PLACES.assign(cases=generator.binomial(40, truth))
    return jaxsae.logistic_eb("cases ~ x", table, "area", n=40, size="N"), pd.Series(truth)


def of_villages(generator):
    """Each village has people of every area, so the areas' direct estimates go together."""
    village, area = np.indices((30, AREAS)).reshape(2, -1)
    y = generator.normal(size=30)[village] + generator.normal(size=len(area))
    sample = pd.DataFrame({"area": area, "village": village, "y": y})
    return jaxsae.direct(
        sample, "y", "area", clusters="village", areas=PLACES, size="N"
    ), 0 * PLACES.x


def of_a_census(generator):
    area = np.repeat(range(AREAS), 50)
    census = pd.DataFrame({"area": area, "x": generator.normal(size=len(area))})
    y = census.x + generator.normal(0, 0.5, AREAS)[area] + generator.normal(size=len(area))
    sample = census.assign(y=y)[::10]
    fit = jaxsae.ebp("y ~ x", sample, "area", census, transform=None, replicates=50)
    again = census.x + (y - census.x).groupby(area).transform("mean")
    return fit, again.groupby(area).mean()


MODELS = {
    "synthetic": of_units(jaxsae.synthetic),
    "composite": of_units(jaxsae.composite),
    "regression": of_units(jaxsae.survey_regression),
    "nested_error": of_units(jaxsae.nested_error),
    "james_stein": of_estimates(jaxsae.james_stein),
    "fay_herriot": of_estimates(jaxsae.fay_herriot),
    "logistic_eb": of_counts,
    "direct": of_villages,
    "ebp": of_a_census,
}


@pytest.mark.parametrize("name", MODELS)
def test_derived_errors_match_a_simulation(name):
    """Each squared error, over its stated MSE, should average 1."""
    generator = np.random.default_rng(0)
    found = []
    for _ in range(120):
        fit, truth = MODELS[name](generator)
        sizes = fit._areas.sizes
        mean = np.average(truth, weights=sizes)
        whole = fit.aggregate(size=sizes)
        figure_sd = whole.sd[0] / 2
        figure = mean + figure_sd * generator.normal()
        moved = fit.benchmark(mean=figure, sd=figure_sd, method="difference")
        gap = fit.difference(0, 1)
        errors = whole.estimate[0] - mean, gap.estimate[0] - truth[0] + truth[1]
        squares = [*np.square(errors), np.mean((moved.estimate - truth) ** 2)]
        found.append([squares, [whole.sd[0] ** 2, gap.sd[0] ** 2, np.mean(moved.sd**2)]])
    actual, stated = np.moveaxis(found, 1, 0)
    allowed = ERRORS * (actual - stated).std(axis=0) / np.sqrt(len(actual))
    assert np.all(np.abs(actual.mean(axis=0) - stated.mean(axis=0)) < allowed)


@pytest.fixture(scope="module")
def rates():
    sample, _ = surveyed(np.random.default_rng(1))
    sample["y"] = 1.0 * (sample.y > 10)
    shared = {"areas": PLACES, "size": "N"}
    direct = jaxsae.direct(sample, "y", "area", indicators={"total": Total()}, **shared)
    default = jaxsae.gcdp(sample, "y", "area", indicators={"total": Total()}, **shared)
    table = PLACES.assign(y=direct.estimate)
    arcsine = jaxsae.fay_herriot("y ~ x", table, "area", n=8, transform="arcsine", size="N")
    return [direct, direct["total"], default, default["total"], arcsine]


@pytest.mark.filterwarnings("ignore::jaxsae.DisclosureWarning")
@pytest.mark.parametrize("seed", range(40))
def test_any_chain_keeps_totals_and_ranges(rates, seed, tmp_path):
    generator = np.random.default_rng(seed)
    fit = rates[seed % len(rates)]
    levels = ["region", "half"]
    is_total = fit._quantity.adds == "sum"

    def total(result):
        return result.estimate @ (np.ones(len(result.n)) if is_total else result._areas.sizes)

    for step in generator.choice(["aggregate", "total", "benchmark", "save"], 5):
        expected = total(fit)
        if step == "benchmark":
            expected = generator.uniform(0.3, 0.97) * PLACES.N.sum()
            options = {"method": generator.choice(["ratio", "difference"])}
            options |= {"sd": 0.02 * expected} if generator.random() < 0.5 else {}
            fit = fit.benchmark(expected, by=generator.choice([None, "all"]), **options)
        elif step == "save":
            fit.save(tmp_path / "step.npz", records=generator.random() < 0.5)
            fit = jaxsae.load(tmp_path / "step.npz")
        elif levels:
            fit = fit.aggregate(levels.pop(0), size="N", total=step == "total")
            is_total |= step == "total"
        assert_allclose(total(fit), expected)
        table = fit.summary()
        assert np.all(table.sd >= 0) and np.all(table.lower <= table.upper)
        if not is_total:
            assert table.lower.min() >= 0 and table.upper.max() <= 1 + 1e-12
    gap = fit.difference(fit.areas[0], fit.areas[1]).summary().iloc[0]
    assert_allclose(gap.estimate, fit.estimate[0] - fit.estimate[1], atol=1e-9)
    assert gap.sd <= 1.0001 * (fit.sd[0] + fit.sd[1])


def test_a_t_interval_stays_one():
    """The difference of two small samples has Welch's interval, to first order."""
    first, second = np.random.default_rng(2).normal(size=(2, 6))
    sample = pd.DataFrame({"area": [0] * 6 + [1] * 6, "y": [*first, *(2 * second)]})
    fit = jaxsae.direct(sample, "y", "area", strata="area", areas=PLACES[:2], size="N")
    welch = stats.ttest_ind(first, 2 * second, equal_var=False).confidence_interval()
    gap = fit.difference(0, 1).summary().iloc[0]
    assert_allclose(gap.upper - gap.lower, welch.high - welch.low, rtol=0.03)
    unmoved = fit.benchmark(mean=np.average(fit.estimate, weights=PLACES.N[:2])).summary()
    assert_allclose(unmoved[["lower", "upper"]], fit.summary()[["lower", "upper"]])


def test_a_skewed_interval_stays_one(rates):
    fit = rates[-1]
    alone = fit.aggregate(list(range(AREAS))).summary()
    assert_allclose(alone[["lower", "upper"]], fit.summary()[["lower", "upper"]])


def test_a_far_benchmark_is_doubted(rates):
    for fit in rates:
        whole = fit.aggregate(size="N", total=True)
        near, far = (fit.benchmark(whole.estimate[0] - k * whole.sd[0], by="all") for k in (1, 6))
        assert "far from benchmark" not in near.status
        assert "ok" not in far.status
        assert "far from benchmark" not in fit.status


def test_a_panels_aggregate_names_its_gaps_and_gives_changes():
    generator = np.random.default_rng(3)
    rows = PLACES.merge(pd.DataFrame({"year": range(4)}), how="cross")
    walk = generator.normal(size=(AREAS, 4)).cumsum(axis=1).ravel()
    rows["y"] = 20 + walk + generator.normal(0, 0.5, len(rows))
    options = {"sd": 0.5, "size": "N", "dynamics": "random_walk"}
    fit = jaxsae.rao_yu("y ~ 1", rows.drop(index=2), "area", "year", **options)
    halves = fit.aggregate("half").summary().set_index("area")
    assert halves.status[halves.status != "ok"].to_dict() == {"0/2": "areas missing at that time"}
    change = fit.change(0, 1).aggregate("half")
    assert_allclose(
        halves.loc[["0/1", "1/1"], ["change", "change_sd"]].T, [change.estimate, change.sd]
    )


def test_stored_names_are_fixed():
    """Files hold these names. Add to them, but never rename or drop one."""
    stored = {
        name: " ".join(kind._fields if issubclass(kind, tuple) else storage.stored_names(kind))
        for name, kind in storage.KINDS.items()
    }
    for line in (ROOT / "tests/formats/stored-names.txt").read_text().splitlines():
        name, _, fields = line.partition(":")
        assert set(fields.split()) <= set(stored[name].split())
