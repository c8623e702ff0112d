"""Several outcomes, noisy covariates, outliers and counts, against R."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from support import ERRORS, reference

import jaxsae
from jaxsae.cli import main

BOTH = ["y1 ~ x1 + x2", "y2 ~ x1 + x2"]


def from_r(name, variant=None):
    table = reference(f"models/{name}_a")
    table = table if variant is None else table[table.variant == variant]
    return table.set_index("parameter") if "parameter" in table else table


def together(table, formulas=BOTH, **options):
    options = {"covariance": {("y1", "y2"): "v12"}} | options
    return jaxsae.multivariate_fay_herriot(formulas, table, "area", ["v1", "v2"], **options)


@pytest.mark.parametrize("variant", ["un", "un_own_x", "diag", "diag_complete"])
def test_several_outcomes_match_r(variant):
    table = from_r("mfh_data")
    table = table.dropna() if variant == "diag_complete" else table
    formulas = [BOTH[0], "y2 ~ x1"] if variant == "un_own_x" else BOTH
    fits = together(table, formulas, effects="diagonal" if "diag" in variant else "unstructured")
    params = from_r("mfh_params", variant)
    for number, (name, fit) in enumerate(fits.items(), 1):
        theirs = from_r("mfh_estimates", variant).query("outcome == @name")
        assert_allclose(fit.estimate, theirs.eblup, atol=1e-5, rtol=0)
        assert_allclose(fit.sd**2, theirs.g1 + theirs.g2 + 2 * theirs.g3, rtol=1e-5)
        assert_allclose(fit.params.sigma2_v, params.estimate[f"sigma2_{number}"], rtol=1e-5)
        own = params.filter(like=f"{name}_", axis=0)
        assert_allclose(fit.params[fit.standard_errors.index], own.estimate, atol=1e-5, rtol=0)
        assert_allclose(fit.standard_errors, own.se, rtol=1e-5)
    if "diag" not in variant:
        assert_allclose(fits["y1"].params.rho_y2, params.estimate["rho"], rtol=1e-5)


def test_a_difference_between_outcomes_has_the_right_error():
    generator = np.random.default_rng(0)
    excess = []
    for _ in range(80):
        truth = generator.multivariate_normal([5, 9], [[2, 1.2], [1.2, 2]], 60)
        y = truth + generator.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 60)
        table = pd.DataFrame(y, columns=["y1", "y2"]).assign(area=range(60), v1=1, v2=1, v12=0.7)
        fits = together(table, ["y1 ~ 1", "y2 ~ 1"])
        gap = fits.difference("y1", "y2")
        excess.append(np.mean((gap.estimate - truth @ [1, -1]) ** 2 - gap.sd**2))
    assert abs(np.mean(excess)) < ERRORS * np.std(excess) / np.sqrt(len(excess))
    assert np.all(gap.sd < 0.7 * np.hypot(fits["y1"].sd, fits["y2"].sd))
    apart = jaxsae.Results(a=fits["y1"], b=jaxsae.fay_herriot("y2 ~ 1", table, "area", "v2"))
    with pytest.raises(jaxsae.InputError, match="fitted together"):
        apart.difference("a", "b")


def test_paired_draws_give_a_difference_too():
    sample, areas = jaxsae.demo_data()
    fits = jaxsae.gcdp(
        sample.assign(net=sample.income - sample.age), ["income", "net"], "county", areas
    )
    gap = fits.difference("income", "net")
    assert_allclose(gap.draws, fits["income"].draws - fits["net"].draws)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariance": {("y1", "y2"): 5}}, "as large as the variances allow"),
        ({"covariance": {("y1", "y3"): "v12"}}, "Name two of"),
        ({"formulas": BOTH[:1]}, "two or more different"),
    ],
)
def test_bad_outcomes_are_refused(changes, message):
    with pytest.raises(jaxsae.InputError, match=message):
        together(from_r("mfh_data"), **changes)


@pytest.mark.parametrize(("variant", "formula"), [("x1_x2", "y ~ x1 + x2"), ("x1_only", "y ~ x1")])
def test_noisy_covariates_match_r(variant, formula):
    noisy = {"covariate_variance": {"x1": "x1_var"}}
    fit = jaxsae.fay_herriot(formula, from_r("me_data"), "area", "psi", **noisy)
    theirs, params = from_r("me_estimates", variant), from_r("me_params", variant)
    found = [fit.estimate, fit.sd**2, fit.summary().gamma]
    assert_allclose(found, theirs[["eblup", "mse", "gamma"]].T, rtol=1e-6)
    assert_allclose(fit.params[params.index], params.estimate, rtol=1e-6)
    assert_allclose(fit.standard_errors, params.se.dropna(), rtol=1e-6)


def test_noisy_covariates_are_checked():
    table = from_r("me_data")
    for formula, noisy, message in [
        ("y ~ x1", {"x2": "x1_var"}, "no covariate"),
        ("y ~ x1 + I(x1**2)", {"x1": "x1_var"}, "only one term"),
        ("y ~ x1", {"x1": 500}, "no more than its own error"),
    ]:
        with pytest.raises(jaxsae.InputError, match=message):
            jaxsae.fay_herriot(formula, table, "area", "psi", covariate_variance=noisy)


def test_the_robust_fit_matches_r_and_keeps_an_outliers_error():
    table = from_r("rfh_data")
    fit = jaxsae.fay_herriot("y ~ x1", table, "area", "psi", robust=1.345)
    theirs = from_r("rfh_estimates")
    assert_allclose(fit.estimate, theirs.reblup_bc, rtol=1e-6)
    assert_allclose(fit.summary().random_effect, theirs.random_effect, atol=1e-6)
    assert_allclose(fit.params, from_r("rfh_params").estimate[fit.params.index], rtol=1e-6)
    assert np.all((fit.sd**2 > 0.8 * table.psi)[table.area.isin([4, 9, 12])])


def test_the_command_suggests_the_robust_fit(tmp_path):
    from_r("rfh_data").to_csv(tmp_path / "d.csv", index=False)
    line = f"estimate {tmp_path}/d.csv --method fay-herriot --formula y~x1 --variance psi"
    assert "Try --robust 1.345" in CliRunner().invoke(main, line).stderr
    done = CliRunner().invoke(main, f"{line} --robust 1.345")
    assert done.exit_code == 0 and "--robust" not in done.stderr


@pytest.mark.parametrize(
    ("variant", "formula"), [("x1", "count ~ x1"), ("intercept_only", "count ~ 1")]
)
def test_counts_match_r(variant, formula):
    fit = jaxsae.poisson_eb(formula, from_r("pg_data"), "area", exposure="exposure")
    theirs, params = from_r("pg_estimates", variant), from_r("pg_params", variant)
    table = fit.summary()
    found = table[["estimate", "gamma", "posterior_variance"]]
    assert_allclose(found, theirs[["post_mean", "gamma", "post_var"]], rtol=1e-6)
    assert_allclose(fit.params, params.estimate[fit.params.index], rtol=1e-6)
    assert_allclose(fit.standard_errors, params.se[fit.standard_errors.index], rtol=1e-4)
    assert_allclose(fit.log_likelihood, params.estimate["loglik"], rtol=1e-6)
    assert np.all(fit.sd**2 > theirs.post_var)


def test_the_mse_of_rates_includes_the_parameters_error():
    generator = np.random.default_rng(1)
    excess, known = [], []
    for _ in range(400):
        x = generator.normal(size=20)
        rate = np.exp(0.3 * x) * generator.gamma(6, 1 / 6, 20)
        table = {"count": generator.poisson(12 * rate), "x": x}
        fit = jaxsae.poisson_eb("count ~ x", table, exposure=12)
        squares = (fit.estimate - rate) ** 2
        excess.append(np.mean(squares - fit.sd**2))
        known.append(np.mean(squares - fit._columns["posterior_variance"]))
    allowed = ERRORS * np.std(excess) / np.sqrt(len(excess))
    assert abs(np.mean(excess)) < allowed < np.mean(known)


def test_counts_with_no_spread_or_no_exposure():
    table = {"count": [10, 11, 9, 10, None, 0], "years": [100, 100, 100, 100, 50, 0]}
    fit = jaxsae.poisson_eb("count ~ 1", table, exposure="years")
    assert_allclose(fit.estimate, 0.1)
    assert set(fit.status) == {"no area variance"}
    with pytest.raises(jaxsae.InputError, match="zero beside some events"):
        jaxsae.poisson_eb("count ~ 1", table | {"count": [10, 11, 9, 10, 3, 1]}, exposure="years")
