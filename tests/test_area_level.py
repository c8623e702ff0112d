import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from support import assert_level, data, milk, reference

import jaxsae
from jaxsae import InputError, fay_herriot

MILK = "yi ~ factor(MajorArea)"


def areas(seed, count=30, sigma=1.0):
    generator = np.random.default_rng(seed)
    x, psi = np.linspace(-1, 1, count), np.resize([0.3, 0.7, 1.5], count)
    theta = 1 + x + sigma * generator.standard_normal(count)
    return pd.DataFrame(
        {"x": x, "psi": psi, "theta": theta, "y": generator.normal(theta, psi**0.5)}
    )


@pytest.mark.parametrize("method", ["reml", "ml", "fh"])
def test_fay_herriot_matches_sae(method):
    fit, chosen = (
        fay_herriot(MILK, milk(), "SmallArea", "psi", method),
        f"method == '{method.upper()}'",
    )
    expected, params = (
        reference("fh_milk_areas").query(chosen),
        reference("fh_milk_params").query(chosen),
    )
    np.testing.assert_allclose([fit.estimate, fit.sd**2], expected[["eblup", "mse"]].T, rtol=1e-6)
    np.testing.assert_allclose(fit.params, params.estimate[:5], rtol=1e-6)
    np.testing.assert_allclose(fit.standard_errors, params.se[1:5], rtol=1e-6)
    assert "AIC" in repr(fit)


def test_spatial_effects_match_sae():
    fit = fay_herriot(
        "grapehect ~ area + workdays - 1",
        data("grapes"),
        variance="var",
        proximity=data("grapesprox"),
    )
    np.testing.assert_allclose(
        [fit.estimate, fit.sd**2], reference("sfh_grapes_areas")[["eblup", "mse"]].T, rtol=1e-5
    )
    np.testing.assert_allclose(fit.params, reference("sfh_grapes_params").estimate[:4], rtol=1e-5)


def test_spatial_ml_with_an_unsampled_area_against_dense_algebra():
    ring = (np.eye(30, k=1) + np.eye(30, k=-1) + np.eye(30, k=29) + np.eye(30, k=-29)) / 2
    table = areas(3, sigma=2)
    table.loc[0, "y"] = np.nan
    x, y = np.column_stack([np.ones(30), table.x]), table.y[1:].to_numpy()

    def effects(sigma2, rho):
        return sigma2 * np.linalg.inv((np.eye(30) - rho * ring).T @ (np.eye(30) - rho * ring))

    def deviance(p):
        return -stats.multivariate_normal.logpdf(
            y, x[1:] @ p[2:], effects(*p[:2])[1:, 1:] + np.diag(table.psi[1:])
        )

    best = optimize.minimize(
        deviance, [2, 0, 1, 1], bounds=[(0.01, 20), (-0.9, 0.9), (-9, 9), (-9, 9)], tol=1e-14
    )
    fit, g = (
        fay_herriot("y ~ x", table, variance="psi", method="ml", proximity=ring),
        effects(*best.x[:2]),
    )
    np.testing.assert_allclose([*fit.params, fit.log_likelihood], [*best.x, -best.fun], atol=1e-4)
    expected = x @ best.x[2:] + g[:, 1:] @ np.linalg.solve(
        g[1:, 1:] + np.diag(table.psi[1:]), y - x[1:] @ best.x[2:]
    )
    np.testing.assert_allclose(fit.estimate, expected, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "pr"},
        {"method": "ml"},
        {"method": "fh"},
        {"mse": "area_specific_1"},
        {"mse": "area_specific_2"},
        {"mse": "jackknife"},
    ]
    + [{"mse": "design", "method": method} for method in ("pr", "reml")],
    ids=str,
)
def test_each_mse_is_nearly_unbiased(options):
    gaps = []
    for seed in range(300):
        table = areas(seed)
        summary = fay_herriot("y ~ x", table, variance="psi", **options).summary()
        gaps.append(
            np.mean(summary.get("mse", summary.sd**2) - (summary.estimate - table.theta) ** 2)
        )
    assert_level(gaps, 0)


@pytest.mark.parametrize("method", ["reml", "ml", "fh", "pr"])
def test_the_design_mse_uses_the_true_derivative(method):
    table = areas(0)
    fit = fay_herriot("y ~ x", table, variance="psi", method=method, mse="design").summary()
    table.loc[4, "y"] += 1e-6
    slope = (
        fay_herriot("y ~ x", table, variance="psi", method=method).estimate[4] - fit.estimate[4]
    ) / 1e-6
    assert fit.mse[4] == pytest.approx(
        table.psi[4] * (2 * slope - 1) + (fit.estimate[4] - table.y[4]) ** 2, abs=1e-5
    )


def test_estimated_variances_add_the_rivest_vandal_term():
    table = areas(0)
    plain, fit = (fay_herriot("y ~ x", table, variance="psi", variance_df=df) for df in (None, 4))
    sigma2 = fit.params.sigma2_v
    np.testing.assert_allclose(
        fit.sd**2 - plain.sd**2, table.psi**2 * sigma2**2 / (sigma2 + table.psi) ** 3
    )


def test_scale_factors_and_an_unsampled_area_against_dense_algebra():
    table = areas(1).assign(b=np.linspace(0.5, 2, 30))
    table.loc[0, ["y", "psi"]] = np.nan
    fit, seen = (
        fay_herriot("y ~ x", table, variance="psi", method="ml", effect_scale="b"),
        table[1:],
    )
    x = np.column_stack([np.ones(30), table.x])

    def deviance(p):
        return -stats.norm.logpdf(seen.y, x[1:] @ p[1:], np.sqrt(p[0] * seen.b**2 + seen.psi)).sum()

    best = optimize.minimize(deviance, [1, 1, 1], method="Nelder-Mead", tol=1e-10)
    np.testing.assert_allclose(
        [*fit.params, fit.aic, fit.bic],
        [*best.x, 2 * best.fun + 6, 2 * best.fun + 3 * np.log(29)],
        atol=1e-5,
    )
    total = best.x[0] * seen.b**2 + seen.psi
    np.testing.assert_allclose(
        fit.residuals[1:], (seen.y - x[1:] @ best.x[1:]) / np.sqrt(total), atol=1e-5
    )
    assert (fit.n[0], fit.estimate[0]) == (0, pytest.approx(x[0] @ best.x[1:], abs=1e-5))
    assert fit.sd[0] ** 2 > best.x[0] * 0.25 + x[0] @ np.linalg.solve(
        x[1:].T / total.to_numpy() @ x[1:], x[0]
    )


def test_influence_is_the_fit_without_each_area():
    table = areas(2)
    without = fay_herriot("y ~ x", table, variance="psi").influence().iloc[7, 2:]
    np.testing.assert_allclose(
        without.astype(float), fay_herriot("y ~ x", table.drop(7), variance="psi").params
    )


@pytest.mark.parametrize("transform", ["log", "arcsine"])
def test_back_transformed_estimates_are_nearly_unbiased(transform):
    errors = []
    for seed in range(150):
        table = areas(seed, 60)
        if transform == "log":
            truth, y = np.exp(table.theta / 2), np.exp(table.y / 2)
            fit = fay_herriot(
                "y ~ x", table.assign(y=y, v=y**2 * table.psi / 4), variance="v", transform="log"
            )
        else:
            truth, y = (np.sin(0.4 + angle / 15) ** 2 for angle in (table.theta, table.y))
            fit = fay_herriot(
                "y ~ x", table.assign(y=y, n=225 / 4 / table.psi), n="n", transform="arcsine"
            )
        summary = fit.summary()
        errors.append(
            [
                np.mean(fit.estimate - truth),
                np.mean((summary.lower < truth) & (truth < summary.upper)),
            ]
        )
    assert_level(errors, [0, 0.95])


def test_tiny_variances_and_many_areas():
    table = areas(0, 20_000)
    fit, tiny = (
        fay_herriot("y ~ x", table, variance="psi"),
        fay_herriot(
            "y ~ x",
            table.assign(y=table.y * 1e-4 + 1, psi=table.psi * 1e-8, x=table.x + 1e6),
            variance="psi",
        ),
    )
    np.testing.assert_allclose(
        [(tiny.estimate - 1) * 1e4, tiny.sd * 1e4], [fit.estimate, fit.sd], atol=1e-6
    )


def test_a_zero_variance_gives_the_regression():
    table = areas(0).assign(psi=25.0)
    fit, x = fay_herriot("y ~ x", table, variance="psi"), np.column_stack([np.ones(30), table.x])
    hat = x @ np.linalg.pinv(x)
    np.testing.assert_allclose(
        [fit.estimate, fit.sd**2], [hat @ table.y, 25 * (np.diag(hat) + 4 / 30)]
    )
    assert fit.params.sigma2_v == 0 and "estimated as 0" in fit.notes[0]


@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        ("y ~ x", areas(0).assign(psi=[0.0] + [1] * 29), "zero or negative in area 1"),
        ("y ~ x + z", areas(0).assign(z=lambda t: 2 * t.x + 1), "'z' is collinear with 'x'"),
        ("y ~ x + psi + theta", areas(0, 4), "4 coefficients .* only 4 areas"),
        ("y ~ xx", areas(0), "Did you mean 'x'"),
        ("y ~ log(x)", areas(0), "not finite"),
    ],
)
def test_unusable_models_are_refused(formula, table, message):
    with pytest.raises(InputError, match=message):
        fay_herriot(formula, table, variance="psi")


def test_logistic_eb_against_brute_force():
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"x": np.linspace(-1, 1, 16), "n": np.resize([0, 3, 8, 12], 16)})
    table["s"] = generator.binomial(table.n, special.expit(table.x + generator.normal(0, 1.3, 16)))
    u = np.linspace(-9, 9, 601)

    def moments(theta, s, n, x):
        p = special.expit(theta[1] + theta[2] * np.asarray(x)[..., None] + theta[0] * u)
        weights = stats.binom.pmf(
            np.asarray(s)[..., None], np.asarray(n)[..., None], p
        ) * stats.norm.pdf(u)
        chance, first, second = (integrate.trapezoid(weights * p**power, u) for power in range(3))
        return chance, first / chance, second / chance - (first / chance) ** 2

    def fitted(rows):
        return optimize.minimize(
            lambda t: -np.log(moments(t, rows.s, rows.n, rows.x)[0]).sum(),
            [1, 0, 1],
            jac="3-point",
            tol=1e-8,
        ).x

    def expected_variance(theta):
        parts = (
            moments(theta, np.arange(n + 1), n, x) for n, x in zip(table.n, table.x, strict=True)
        )
        return np.array([chance @ variance for chance, _, variance in parts])

    thetas = [fitted(table)] + [fitted(table.drop(i)) for i in table.index[table.n > 0]]
    _, means, variances = np.array(
        [moments(t, table.s, table.n, table.x) for t in thetas]
    ).swapaxes(0, 1)
    for mse, g1 in [
        ("area_specific", variances),
        ("jackknife", np.array([expected_variance(t) for t in thetas])),
    ]:
        fit = jaxsae.logistic_eb("s ~ x", table, n="n", mse=mse)
        expected = g1[0] + 11 / 12 * np.sum((means - means[0]) ** 2 - (g1 - g1[0]), axis=0)
        np.testing.assert_allclose([fit.estimate, fit.sd**2], [means[0], expected], rtol=1e-3)
    np.testing.assert_allclose(fit.params, [thetas[0][0] ** 2, *thetas[0][1:]], atol=1e-4)
    with pytest.raises(InputError, match="did not converge"):
        jaxsae.logistic_eb("s ~ x", table.assign(s=table.n * (table.x > 0)), n="n")
