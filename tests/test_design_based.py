import numpy as np
import pandas as pd
import pytest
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
