"""Direct estimates from replicate weights, and direct estimates of indicators."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ERRORS, reference

import jaxsae
from jaxsae import InputError, SamplingWarning
from jaxsae import indicators as kinds

KINDS = {"jk1": "jk1", "jkn": "jkn", "brr": "brr", "fay": "fay", "boot": "bootstrap", "sdr": "sdr"}


@pytest.fixture(scope="module")
def schools():
    return reference("peers/repweights_data_a").sort_values("domain")


def replicated(table, prefix="sdr", y="y", **options):
    options = {"replicate_weights": prefix, "replication": KINDS.get(prefix, "sdr")} | options
    return jaxsae.direct(table, y, "domain", "weight", **options)


@pytest.mark.parametrize("centre", ["full", "replicate_mean"])
@pytest.mark.parametrize("prefix", KINDS)
def test_means_totals_and_ratios_match_r(schools, prefix, centre):
    wanted = {"total_y": kinds.Total(), "ratio_y_x": kinds.Ratio("x")}
    fit = replicated(schools, prefix, centre=centre, indicators=wanted)
    found = {"mean_y": fit, "mean_binary": replicated(schools, prefix, "binary", centre=centre)}
    theirs = reference("peers/repweights_estimates_a").query("type == @prefix & centre == @centre")
    assert theirs.statistic.nunique() >= 3
    for name, rows in theirs.groupby("statistic"):
        ours = (found | fit.indicators)[name]
        assert_allclose([ours.estimate, ours.sd], [rows.estimate, rows.se], rtol=1e-9)
    freedom = reference("peers/repweights_designs_a").set_index("type").degf[prefix]
    assert np.all(fit.summary().df <= np.minimum(freedom, fit.n - 1))
    assert replicated(schools.assign(domain=1), prefix).summary().df[0] == freedom


@pytest.mark.parametrize("prefix", KINDS)
def test_quantiles_match_woodruff_in_r(schools, prefix):
    theirs = reference("peers/repweights_quantiles_a").query("type == @prefix")
    fit = replicated(schools, prefix, indicators={str(p): kinds.Quantile(p) for p in theirs.p})
    for p, rows in theirs.groupby("p"):
        ours = fit[str(p)].summary()
        assert_allclose([ours.estimate, ours.sd], [rows.estimate, rows.se_woodruff], rtol=1e-8)
        assert list(ours.status == "too few units") == list(rows.se_woodruff.isna())
        assert not (ours.lower > ours.estimate).any() and not (ours.upper < ours.estimate).any()


def incomes(areas=400, n=300):
    generator = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "area": np.repeat(range(areas), n),
            "y": np.exp(0.5 * generator.standard_normal(areas * n)),
            "x": generator.uniform(1, 2, areas * n),
            "w": generator.uniform(5, 15, areas * n),
        }
    )


INDICATORS = {
    "total": kinds.Total(),
    "ratio": kinds.Ratio("x"),
    "median": kinds.Quantile(0.5),
    "poor": kinds.PovertyRate(0.7),
    "gap": kinds.PovertyGap(0.7),
    "gini": kinds.Gini(),
    "fifths": kinds.QuintileShareRatio(),
    "variance": lambda w, y: w @ y**2 - (w @ y) ** 2,
}


def test_linearised_errors_are_the_spread_of_repeated_samples():
    """Every area is a sample of one population."""
    wanted = {name: kind for name, kind in INDICATORS.items() if name != "total"}
    fit = jaxsae.direct(incomes(), "y", "area", "w", indicators=wanted)
    for name, part in fit.indicators.items():
        gaps = (part.estimate - part.estimate.mean()) ** 2 - part.sd**2
        assert abs(gaps.mean()) < ERRORS * gaps.std() / np.sqrt(len(gaps)), name
    gini = fit["gini"].estimate
    assert abs(gini.mean() * 300 / 299 - math.erf(0.25)) < ERRORS * gini.std() / np.sqrt(len(gini))


def test_the_jackknife_agrees_with_linearisation():
    table = incomes(3, 2000).assign(psu=np.resize(range(40), 6000))
    factors = (table.psu.to_numpy()[:, None] != np.arange(40)) * 40 / 39
    table = table.join(pd.DataFrame(factors * table[["w"]].to_numpy()).add_prefix("r"))
    linear = jaxsae.direct(table, "y", "area", "w", clusters="psu", indicators=INDICATORS)
    jack = jaxsae.direct(table, "y", "area", "w", replicate_weights="r", indicators=INDICATORS)
    for name in INDICATORS:  # they differ by terms of order 1 / 40
        assert_allclose(jack[name].sd, linear[name].sd, rtol=2 / 40, err_msg=name)


def test_an_area_in_one_sampling_unit_has_no_sd(schools):
    table = schools.assign(domain=np.where((schools.stratum == 1) & (schools.psu == 1), 0, 1))
    for prefix in KINDS.keys() - {"sdr"}:  # which were made from the rows, and not the clusters
        first = replicated(table, prefix).summary().set_index("area").loc[0]
        assert first.status == "one sampling unit" and np.isnan(first.sd)
    is_first = schools.psu == schools.groupby("stratum").psu.transform("min")
    few = schools.assign(domain=is_first & (schools.stratum <= 2))
    assert "empty in some replicates" in replicated(few, "brr").status


def test_a_scale_and_a_list_of_columns_can_be_given(schools):
    names = [f"jkn_{number}" for number in range(1, 31)]
    stated = replicated(schools, "jkn", replicate_weights=names, scale=[2.0] * 30)
    assert_allclose(stated.sd, 2 * replicated(schools, "jkn").sd)


def test_the_wrong_kind_of_replicates_is_doubted(schools):
    for prefix in ("sdr", "brr", "jkn", "boot"):
        with pytest.warns(SamplingWarning, match="do not look like"):
            replicated(schools, prefix, replication="jk1")


def test_bad_replicates_are_refused(schools):
    factors = schools.filter(like="sdr_").div(schools.weight, axis=0)
    cases = [
        (schools.assign(sdr_7=schools.sdr_7.mask(schools.id == 3)), {"missing": "drop"}, "'sdr_7'"),
        (schools.drop(columns="sdr_7"), {}, "lack number 7"),
        (schools.assign(**factors), {}, "multiply each"),
        (schools, {"replicate_weights": "nothing"}, "no columns such as"),
        (schools, {"replicate_weights": ["weight", "sdr_1"]}, "full weight"),
        (schools, {"strata": "stratum"}, "already hold the design"),
        (schools, {"scale": [1, 2]}, "one for each of the 80"),
        (schools, {"fay": 0.3}, "replication='fay'"),
        (schools, {"replicate_weights": None}, "need replicate_weights"),
    ]
    for table, options, message in cases:
        with pytest.raises(InputError, match=message):
            replicated(table, **options)
