import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import assert_level, corn, reference, survey

import jaxsae
from jaxsae import nested_error

CORN = "CornHec ~ CornPix + SoyBeansPix"
SAMPLE, AREAS = survey(n=(3, 9, 4, 7, 12, 1, 6, 0), effect=1)


def test_corn_matches_sae():
    (sample, areas), expected = corn(), reference("bhf_corn_areas")
    fit = nested_error(CORN, sample, "County", areas, "N", mse="bootstrap", replicates=4000)
    np.testing.assert_allclose(fit.estimate, expected.eblup, rtol=1e-6)
    np.testing.assert_allclose(
        nested_error(CORN, sample, "County", areas).estimate, expected.eblup_no_fpc, rtol=1e-6
    )
    np.testing.assert_allclose(fit.summary().random_effect, expected.random_effect, atol=1e-4)
    params, bootstrap = reference("bhf_corn_params"), reference("bhf_corn_bootstrap_mse")
    np.testing.assert_allclose(
        [*fit.params, *fit.standard_errors], [*params.estimate[:5], *params.se[2:5]], rtol=1e-5
    )
    assert np.all(np.abs(fit.sd**2 - bootstrap.mse) < 4 * bootstrap.mcse * np.sqrt(1.5))


def test_scale_factors_against_dense_algebra():
    k, z, x = (
        SAMPLE.w.to_numpy() / 10,
        pd.get_dummies(SAMPLE.area).to_numpy(float),
        np.column_stack([np.ones(42), SAMPLE.x]),
    )

    def covariance(p):
        return p[0] * z @ z.T + p[1] * np.diag(k**2)

    best = optimize.minimize(
        lambda p: -stats.multivariate_normal.logpdf(SAMPLE.y, x @ p[2:], covariance(p)),
        [1, 1, 1, 2],
        bounds=[(0.01, 9)] * 2 + [(-9, 9)] * 2,
        tol=1e-14,
    )
    fit = nested_error("y ~ x", SAMPLE.assign(k=k), "area", AREAS, method="ml", error_scale="k")
    np.testing.assert_allclose([*fit.params, fit.log_likelihood], [*best.x, -best.fun], atol=1e-4)
    pull = np.linalg.solve(covariance(best.x), SAMPLE.y - x @ best.x[2:])
    np.testing.assert_allclose(
        fit.estimate,
        best.x[2] + best.x[3] * AREAS.x + np.append(best.x[0] * z.T @ pull, 0),
        atol=1e-4,
    )
    assert fit.residuals @ fit.residuals == pytest.approx(
        pull @ (SAMPLE.y - x @ best.x[2:]), rel=1e-4
    )


def test_fitting_of_constants_against_dense_algebra():
    z, x = pd.get_dummies(SAMPLE.area).to_numpy(float), np.column_stack([np.ones(42), SAMPLE.x])
    ordinary, within = (np.eye(42) - m @ np.linalg.pinv(m) for m in (x, np.hstack([x, z])))
    sigma2_e = SAMPLE.y @ within @ SAMPLE.y / np.trace(within)
    sigma2_v = (SAMPLE.y @ ordinary @ SAMPLE.y - 40 * sigma2_e) / np.trace(z.T @ ordinary @ z)
    np.testing.assert_allclose(
        nested_error("y ~ x", SAMPLE, "area", AREAS, method="fitting_of_constants").params[:2],
        [sigma2_v, sigma2_e],
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ml"},
        {"method": "fitting_of_constants"},
        {"size": "N"},
        {"weights": "w"},
        {"weights": "w", "mse": "bootstrap", "replicates": 20},
    ],
    ids=str,
)
def test_each_mse_is_nearly_unbiased(options):
    generator, gaps, area = np.random.default_rng(0), [], np.repeat(np.arange(40), 12)
    x, chosen = generator.standard_normal(480), np.arange(480) % 12 < area % 6
    frame = pd.DataFrame({"area": area, "x": x, "w": generator.uniform(1, 6, 480)})
    areas = frame.groupby("area", as_index=False).x.mean().assign(N=12)
    for _ in range(250):
        mean = x + generator.normal(0, 0.8, 40)[area]
        y = mean + generator.standard_normal(480)
        truth = (y if "size" in options else mean).reshape(40, 12).mean(axis=1)
        fit = nested_error("y ~ x", frame.assign(y=y)[chosen], "area", areas, **options)
        gaps.append(np.mean(fit.sd**2 - (fit.estimate - truth) ** 2))
    assert_level(gaps, 0)


def test_pseudo_eblups_add_up_to_the_survey_regression_total():
    sample = SAMPLE.assign(
        w=SAMPLE.w
        * SAMPLE.area.map(AREAS.set_index("area").N)
        / SAMPLE.groupby("area").w.transform("sum")
    )
    fit = nested_error("y ~ x", sample, "area", AREAS, "N", "w")
    gaps = np.array([AREAS.N.sum() - sample.w.sum(), AREAS.N @ AREAS.x - sample.w @ sample.x])
    assert fit.estimate @ AREAS.N == pytest.approx(sample.w @ sample.y + gaps @ fit.params[2:])


@pytest.mark.parametrize("method", ["reml", "fitting_of_constants"])
def test_influence_is_the_fit_without_each_area(method):
    without = nested_error("y ~ x", SAMPLE, "area", AREAS, method=method).influence().iloc[1, 2:]
    np.testing.assert_allclose(
        without.astype(float),
        nested_error("y ~ x", SAMPLE[SAMPLE.area != "a1"], "area", AREAS, method=method).params,
    )


def test_a_census_a_constant_and_single_units():
    fit = nested_error("y ~ x", SAMPLE, "area", AREAS.assign(N=[3] + [99] * 7), "N")
    assert (fit.estimate[0], fit.sd[0]) == (pytest.approx(SAMPLE.y[:3].mean()), 0)
    np.testing.assert_array_equal(
        nested_error("y ~ x", SAMPLE.assign(y=0.3), "area", AREAS).estimate, 0.3
    )
    with pytest.raises(jaxsae.InputError, match="cannot be told apart"):
        nested_error("y ~ x", SAMPLE.drop_duplicates("area"), "area", AREAS)
