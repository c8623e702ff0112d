"""gcdp with a census of units."""

import numpy as np
import pandas as pd
import pytest
from support import ERRORS
from test_ebp import CENSUS, POOR, SAMPLE, made_up

import jaxsae
from jaxsae import InputError, Mean, Predicted, Quantile, Shares, Variance
from jaxsae.inputs.census import reading as census_module

SHORT = {"num_chains": 2, "num_samples": 256}


def test_the_census_gives_what_would_be_tabulated_by_hand(monkeypatch):
    sample, census = made_up(3, size=60)
    census = census.assign(region=census.area // 6, z=np.sin(census.id), lights=census.area**0.5)
    sample = census.loc[sample.index]
    by_area = census.groupby("area")
    areas = by_area.agg(N=("x", "size"), x=("x", "mean"), lights=("lights", "mean"))
    areas["variance"] = by_area.x.var(ddof=0)
    areas["median"] = by_area.z.apply(np.quantile, 0.5, method="inverted_cdf")
    areas[["one", "two", "three"]] = pd.crosstab(census.area, census["size"], normalize="index")
    shares = Shares("size", {1: "one", 2: "two", 3: "three"})
    by_hand = [Mean("x"), Variance("x", "variance"), Quantile("z", 0.5, "median"), shares]
    options = SHORT | {"covariates": ["lights"]}
    expected = jaxsae.gcdp(
        sample, "y", "area", areas.reset_index(), size="N", constraints=by_hand, **options
    )
    monkeypatch.setattr(census_module, "MOST_ROWS", 500)
    known = [Mean("x"), Variance("x", ddof=1), Quantile("z"), Shares("size")]
    found = jaxsae.gcdp(sample, "y", "area", population=census[::-1], constraints=known, **options)
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-3)
    np.testing.assert_allclose(found.aggregate("region").estimate[0], found.estimate[:6].mean())

    known = [Mean("x", over="region")]
    found = jaxsae.gcdp(sample, "x", "area", population=census, constraints=known, **SHORT)
    assert (
        np.abs(found.aggregate("region").draws - census.groupby("region").x.mean().values).max()
        < 1e-8
    )


def test_predicted_poverty_rates_cover_and_nearly_match_the_ebp_under_its_own_model():
    rows = []
    for seed in range(24):
        sample, census = made_up(seed, areas=24, size=30, sd_cluster=0)
        sample = sample[sample.id % 30 < 5]
        truth = (census.y < 2).groupby(census.area).mean()
        common = {"population": census.drop(columns="y"), "indicators": POOR, "seed": seed}
        ours = jaxsae.gcdp(sample, "y", "area", constraints=[Predicted("y ~ x")], **SHORT, **common)
        table = ours["poor"].summary()
        peer = jaxsae.ebp("y ~ x", sample, "area", unit="id", replicates=0, **common)["poor"]
        excess = (table.estimate - truth) ** 2 - 1.15**2 * (peer.estimate - truth) ** 2
        rows.append([np.mean((table.lower <= truth) & (truth <= table.upper)), excess.mean()])
    (coverage, excess), errors = np.mean(rows, 0), np.std(rows, 0) / np.sqrt(len(rows))
    assert abs(coverage - 0.95) < ERRORS * errors[0] and excess < 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"population": None}, "Pass population="),
        ({"constraints": [Predicted("x ~ side")]}, "must model one of the outcomes"),
        ({"constraints": [Predicted("y ~ 1")]}, "needs a covariate"),
        ({"constraints": [Mean("x")], "population": CENSUS[CENSUS.area != 5]}, "not in population"),
        ({"constraints": [Mean("x")], "population": CENSUS.drop(columns="x")}, "no column 'x'"),
        ({"areas": pd.DataFrame({"area": range(1, 12)})}, "not in the areas table: 0"),
    ],
)
def test_bad_input(changes, message):
    given = {"population": CENSUS, "constraints": [Predicted("y ~ x")]} | changes
    with pytest.raises(InputError, match=message):
        jaxsae.gcdp(SAMPLE, "y", "area", **given)


def test_the_share_ratio_and_the_severity_cover_the_truth_and_a_census_gives_the_groups():
    sample, census = jaxsae.demo_census()
    wanted = {
        "ratio": jaxsae.indicators.QuintileShareRatio(),
        "severity": jaxsae.indicators.PovertySeverity(12_000),
    }
    fit = jaxsae.gcdp(
        sample, "income", "county", population=census, indicators=wanted, num_samples=100
    )
    incomes = census.groupby("county").true_income
    truths = {
        "ratio": incomes.agg(
            lambda y: y.nlargest(len(y) // 5).sum() / y.nsmallest(len(y) // 5).sum()
        ),
        "severity": incomes.agg(lambda y: np.mean(np.maximum(1 - y / 12_000, 0) ** 2)),
    }
    for name, truth in truths.items():
        table = fit[name].summary().set_index("area")
        covered = truth[table.index].between(table.lower, table.upper).mean()
        assert covered > 0.95 - ERRORS * np.sqrt(0.95 * 0.05 / len(table))
    assert sorted(fit.aggregate("region").areas) == sorted(census.region.unique())
