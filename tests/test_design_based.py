import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_level, data, reference, survey

import jaxsae

SAMPLE, AREAS = survey(n=(8, 9, 10, 7, 12, 0))


@pytest.mark.parametrize(
    ("name", "design"), [("apistrat", {"strata": "stype"}), ("apiclus1", {"clusters": "dnum"})]
)
def test_direct_matches_survey(name, design):
    expected = reference(f"direct_{name}").set_index("cname")
    table = (
        jaxsae.direct(data(name), "api00", "cname", "pw", fpc="fpc", **design)
        .summary()
        .set_index("area")
        .loc[expected.index]
    )
    np.testing.assert_allclose(table.estimate, expected["mean"], atol=1e-8, rtol=0)
    estimable = expected.se > 1e-8
    np.testing.assert_allclose(table.sd[estimable], expected.se[estimable], atol=1e-8, rtol=0)
    assert table.sd[~estimable].isna().all() and set(table.status[~estimable]) == {
        "one sampling unit"
    }


def test_horvitz_thompson_matches_sae():
    result = jaxsae.direct(
        data("incomedata"),
        "income",
        "prov",
        "weight",
        areas=data("sizeprov"),
        size="Nd",
        form="horvitz_thompson",
    )
    np.testing.assert_allclose(
        [result.estimate, result.sd], reference("direct_income")[["mean", "se"]].T, rtol=1e-10
    )


def test_simple_random_samples_have_a_design_effect_of_one():
    table = jaxsae.direct(SAMPLE.assign(N=50), "y", "area", strata="area", fpc="N").summary()
    np.testing.assert_allclose(
        table.variance, SAMPLE.groupby("area").y.var().to_numpy() / table.n * (1 - table.n / 50)
    )
    np.testing.assert_allclose(table.deff, 1)


def test_a_stratum_with_one_unit_follows_a_stated_rule():
    sample = SAMPLE[:8].assign(stratum=[0] + [1] * 7)
    assert np.isnan(jaxsae.direct(sample, "y", "area", strata="stratum").sd[0])
    scores = (sample.y - sample.y.mean()) / 8
    centred = jaxsae.direct(sample, "y", "area", strata="stratum", lonely="centre")
    assert centred.sd[0] ** 2 == pytest.approx(scores[0] ** 2 + 7 * scores[1:].var())


def test_a_constant_sample_is_marked():
    assert set(jaxsae.direct(SAMPLE.assign(y=0.1), "y", "area").status) == {"constant sample"}


def test_regression_synthetic_and_composite_follow_their_formulas():
    slope, intercept = np.polyfit(SAMPLE.x, SAMPLE.y, 1)
    means, given = (
        SAMPLE.groupby("area")[["x", "y"]].mean().reset_index(drop=True),
        ("y ~ x", SAMPLE, "area", AREAS),
    )
    synthetic = intercept + slope * AREAS.x
    np.testing.assert_allclose(jaxsae.synthetic(*given).estimate, synthetic)
    np.testing.assert_allclose(
        jaxsae.survey_regression(*given).estimate, means.y + slope * (AREAS.x - means.x)
    )
    np.testing.assert_allclose(
        jaxsae.composite(*given, gamma=0.3).estimate,
        (0.3 * means.y + 0.7 * synthetic).fillna(synthetic),
    )
    gamma = jaxsae.composite(*given).summary().gamma
    assert list(np.argsort(gamma)) == [5, 3, 0, 1, 2, 4] and gamma[5] == 0

    quadratic = jaxsae.survey_regression(
        "y ~ x + I(x**2)", SAMPLE, "area", AREAS, means={"I(x ** 2)": 1.2}, slopes="area"
    )
    assert quadratic.estimate[0] == pytest.approx(
        np.polyfit(SAMPLE.x[:8], SAMPLE.y[:8], 2) @ [1.2, AREAS.x[0], 1]
    )


def test_their_mean_squared_errors_are_nearly_unbiased():
    generator, gaps = np.random.default_rng(0), []
    area = np.repeat(np.arange(60), 8)
    for _ in range(150):
        effect, x = generator.normal(0, 0.7, 60), generator.standard_normal(480)
        sample = pd.DataFrame(
            {"area": area, "x": x, "y": x + effect[area] + generator.standard_normal(480)}
        )
        given = "y ~ x", sample, "area", pd.DataFrame({"area": range(60), "x": 0.0})
        level = pd.DataFrame({"y": effect + generator.normal(0, 0.5, 60)})
        fits = [f(*given) for f in (jaxsae.survey_regression, jaxsae.synthetic, jaxsae.composite)]
        fits.append(jaxsae.james_stein("y ~ 1", level, variance=0.25))
        gaps.append([np.mean(fit.sd**2 - (fit.estimate - effect) ** 2) for fit in fits])
    assert_level(gaps, 0)


def test_a_variance_function_fills_gaps_and_keeps_the_mean():
    table = pd.DataFrame({"n": [1, 2, 4, 8, 16], "v": [np.nan, 3, 1.5, 0, 0.375]})
    np.testing.assert_allclose(jaxsae.smooth_variances("v ~ log(n)", table), 6 / table.n)


def limits(result):
    return result.summary()[["lower", "upper"]].to_numpy()


def test_intervals_are_on_the_designs_degrees_of_freedom():
    sample = pd.DataFrame({"a": list("AAABBBBBB"), "y": [1, 2, 6, 3, 4, 5, 6, 7, 8.0]})
    found = jaxsae.direct(sample, "y", "a", strata="a")
    np.testing.assert_allclose(limits(found)[0], [-3.5724, 9.5724], atol=1e-4)
    assert list(found.summary().df) == [2, 5]
    normal = jaxsae.direct(sample, "y", "a", strata="a", df=np.inf)
    np.testing.assert_allclose(limits(normal)[0], [0.0061, 5.9939], atol=1e-4)


def test_proportions_get_clopper_and_pearsons_limits_at_the_effective_size():
    sample = pd.DataFrame({"a": np.repeat(list("ABC"), 10), "y": [1] + [0] * 19 + [1] * 10})
    found = limits(jaxsae.direct(sample, "y", "a", strata="a"))
    events, size = 0.9, 9  # the variance is p (1 - p) / (n - 1)
    lower = stats.beta.ppf(0.025, events, size - events + 1)
    upper = stats.beta.ppf(0.975, events + 1, size - events)
    np.testing.assert_allclose(found, [[lower, upper], [0, 1 - 0.025**0.1], [0.025**0.1, 1]])


@pytest.mark.parametrize("share", [None, 0.1])
def test_small_samples_cover(share):
    noise = np.random.default_rng(0).standard_normal(4 * 3000)
    y = noise if share is None else noise < stats.norm.ppf(share)
    lower, upper = limits(
        jaxsae.direct({"a": np.arange(len(y)) // 4, "y": y}, "y", "a", None, "a")
    ).T
    covered = (lower <= (share or 0)) & (upper >= (share or 0))
    assert covered.mean() > 0.95 - 4.5 * np.sqrt(0.95 * 0.05 / 3000)


@pytest.mark.parametrize("change", [{"y": np.nan}, {"w": 0.0}])
def test_a_cluster_that_is_left_out_still_counts_as_in_a_domain(change):
    sample = SAMPLE.assign(psu=SAMPLE.index % 4, stratum=SAMPLE.index % 8 // 4)
    emptied = (sample.psu == 0) & (sample.stratum == 0)
    domain = sample.assign(area=sample.area.mask(emptied, "elsewhere"))
    ((column, value),) = change.items()
    sample.loc[emptied, column] = value
    found, expected = (
        jaxsae.direct(table, "y", "area", "w", "stratum", "psu", missing="drop").summary()
        for table in (sample, domain)
    )
    np.testing.assert_allclose(found.sd, expected.set_index("area").sd[found.area])


def test_a_variance_that_is_only_rounding_is_zero():
    sample = pd.DataFrame({"a": "A", "psu": [1, 1, 2, 2], "y": [0.1, 0.7, 0.3, 0.5]})
    found = jaxsae.direct(sample, "y", "a", clusters="psu")
    assert found.sd[0] == 0 and found.status[0] == "constant sample"
