import arviz
import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import special, stats
from support import ERRORS, assert_exact, assert_same_law, data, milk, reference, survey

import jaxsae
from jaxsae import InputError, hb
from jaxsae.diagnostics import diagnose
from jaxsae.hb.models.special import log_gamma

VAGUE = hb.InverseGamma(0.001, 0.001)


def assert_matches(fit, expected, mean="mean", sd="sd"):
    assert_exact(fit.draws, expected[mean], expected[sd])
    default = fit.draws[:, :1000]  # a longer run begins with the default one
    gaps = default.mean(axis=(0, 1)) - expected[mean], default.std(axis=(0, 1)) - expected[sd]
    assert np.abs([gap / expected[sd] for gap in gaps]).max() < 0.15
    assert diagnose(default).ess.min() >= 1000 and fit.divergences == 0
    for column, level in (("q025", 0.025), ("q975", 0.975)):
        if column in expected:
            below = 1.0 * (fit.draws < expected[column].to_numpy())
            error = np.sqrt(level * (1 - level) / diagnose(below).ess)
            assert np.abs((below.mean(axis=(0, 1)) - level) / error).max() < ERRORS


def assert_parameters(fit, names, means):
    draws = np.stack([fit.parameter_draws[name] for name in names], axis=2)
    assert np.abs((draws.mean(axis=(0, 1)) - means) / diagnose(draws).mcse).max() < ERRORS


def fit_milk(**options):
    return hb.fay_herriot("yi ~ C(MajorArea)", milk(), area="SmallArea", variance="psi", **options)


def test_fay_herriot_and_its_checks():
    fit = fit_milk()
    assert_matches(fit, reference("hb_fh_milk_areas"))
    assert_parameters(fit, fit.params.index, reference("hb_fh_milk_params")["mean"])
    check = fit.predictive_check()
    assert 0.2 < check.overall < 0.8 and len(check.by_observation) == 43
    assert arviz.loo(fit.to_arviz(), pointwise=True).pareto_k.shape == (43,)
    outlier = hb.fay_herriot(
        "yi ~ C(MajorArea)",
        milk().assign(yi=lambda t: t.yi + 3 * (t.index == 27)),
        "SmallArea",
        "psi",
    )
    assert outlier.predictive_check().by_observation.idxmin() == 28


def test_svi_is_labelled_and_close():
    fit, expected = fit_milk(inference="svi"), reference("hb_fh_milk_areas")
    assert set(fit.status) == {"approximate"} and "SVI" in fit.method
    assert np.abs((fit.estimate - expected["mean"]) / expected.sd).max() < 0.15


@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_proportions(model):
    fit = hb.proportions(
        "p_direct ~ 1",
        data("synthetic_proportions"),
        area="area",
        n="n",
        deff="deff",
        variance="psi",
        model=model,
        prior=VAGUE,
        num_samples=3000,  # small areas have heavy tails, whose ESS a short run overstates
    )
    assert_matches(fit, reference("hb_proportions_areas").query("model == @model"))
    assert_parameters(
        fit,
        fit.params.index,
        reference("hb_proportions_params").query("model == @model")["mean"][:2],
    )


def test_pseudo_and_nested_error():
    sample, expected = data("synthetic_pps"), reference("pseudo_hb_areas")
    fit = hb.pseudo(sample, y="y", area="area", weights="weight", prior=VAGUE)
    assert_matches(fit, expected, "pseudo_mean", "pseudo_sd")
    assert np.abs((fit.estimate - expected.pseudo_mean) / expected.pseudo_sd).max() < 0.02
    np.testing.assert_allclose(fit.sd, expected.pseudo_sd, rtol=0.02)
    np.testing.assert_allclose(fit.summary().direct, expected.direct, rtol=1e-10)
    assert_parameters(fit, ["sigma2_v", "sigma2_e"], reference("pseudo_hb_params")["mean"][:2])
    assert_matches(
        hb.nested_error("y ~ 1", sample, "area", prior=VAGUE), expected, "model_mean", "model_sd"
    )
    finite = hb.nested_error("y ~ 1", sample, "area", expected.assign(N=10), "N", VAGUE)
    variance = expected.model_sd**2 / 4 + reference("pseudo_hb_params")["mean"][1] / 20
    assert_exact(
        finite.draws,
        (sample.groupby("area").y.mean().to_numpy() + expected.model_mean) / 2,
        np.sqrt(variance),
    )


@pytest.mark.parametrize(
    ("model", "overall"),
    [(1, None), (2, 130 / 959), (3, hb.Beta(0.136 * 959, 0.864 * 959)), (4, hb.Uniform())],
)
def test_beta_binomial(model, overall):
    table = data("nhanes_obesity")
    fit = hb.beta_binomial(table, successes="s", n="n", area="domain", overall=overall)
    assert_matches(fit, reference("betabin_nhanes_areas").query("model == @model"))
    theta, expected = (
        fit.draws @ table.n.to_numpy() / 959,
        reference("betabin_nhanes_theta").iloc[model - 1],
    )
    if model == 2:
        np.testing.assert_allclose(theta, overall, atol=1e-10)
    else:
        assert_exact(theta[..., None], expected["mean"], expected.sd)


@pytest.mark.parametrize(
    ("kind", "overall"), [("free", None), ("fixed", [0.14, 0.86]), ("prior", [14.0, 86.0])]
)
def test_a_huge_tau_holds_no_false_mode(kind, overall):
    table = data("nhanes_obesity")
    counts = np.column_stack([table.s, table.n - table.s]).astype(float)
    given = hb.models.CountData(counts, table.n.to_numpy() / 959, overall and np.array(overall))
    others = {"mu_raw": np.zeros(1), "overall_raw": np.zeros(1), "pi_raw": np.zeros((12, 1))}

    def density(raw):
        position = others | {"tau_raw": raw}
        return log_density(hb.models.dirichlet_multinomial, (given, kind), {}, position)[0]

    raws = np.array([12.0, 18, 24, 30, 33, 36, 40, 60, 200, 800])
    with jax.enable_x64(True):
        densities = np.asarray(jax.jit(jax.vmap(density))(raws))
    # The likelihood has levelled off, which leaves the prior's tail: 1 / tau, in log tau.
    np.testing.assert_allclose(np.diff(densities), -np.diff(raws), atol=0.01)


def test_finite_populations_add_binomial_error():
    table, expected = data("nhanes_obesity"), reference("betabin_nhanes_areas")[:12]
    fit = hb.beta_binomial(table.assign(N=2 * table.n), "s", "n", size="N")
    variance = (
        expected.sd**2 + (expected["mean"] * (1 - expected["mean"]) - expected.sd**2) / table.n
    )
    assert_exact(fit.draws, (table.s / table.n + expected["mean"]) / 2, np.sqrt(variance) / 2)


def test_dirichlet_multinomial_against_importance_sampling():
    counts = np.array([[6, 10, 14], [9, 5, 6], [3, 12, 10], [8, 8, 19]])
    generator, size, prior = np.random.default_rng(0), 1_000_000, np.array([30, 20, 30])
    mu, tau = generator.dirichlet(np.ones(3), size), 1 / generator.random(size) - 1
    shapes = (mu * tau[:, None])[:, None]
    log_evidence = special.gammaln(shapes + counts) - special.gammaln(shapes)
    log_evidence = log_evidence.sum(axis=(1, 2)) + np.sum(
        special.gammaln(tau)[:, None] - special.gammaln(tau[:, None] + counts.sum(axis=1)), axis=1
    )
    gammas = generator.gamma(shapes + counts)
    pi = gammas / gammas.sum(axis=2, keepdims=True)
    overall = counts.sum(axis=1) @ pi / counts.sum()
    for given, log_prior in [(None, 0), (hb.Dirichlet(prior), np.log(overall) @ (prior - 1))]:
        weights = special.softmax(log_evidence + log_prior)
        kept = pi[generator.random(size) < weights / weights.max()]
        fits = hb.dirichlet_multinomial(
            pd.DataFrame(counts, columns=list("abc")), list("abc"), overall=given
        )
        assert_same_law(fits["a"].draws, kept[None, ..., 0])


def by_quadrature(likelihood, value, intercepts):
    """Each area's posterior mean and sd under eta ~ N(mu, sigma^2), with mu ~ N(centre, 10^2)."""
    u, sigma = np.linspace(-7, 7, 281), np.linspace(0.005, 4, 120)[:, None]
    eta = intercepts[:, None, None, None] + sigma[..., None] * u
    weights = likelihood(eta) * stats.norm.pdf(u)
    values = value(eta)
    mass, first, second = (np.vecdot(weights, values**power) for power in range(3))
    prior = (
        stats.halfnorm.pdf(sigma[:, 0]) * stats.norm.pdf(intercepts, intercepts.mean(), 10)[:, None]
    )
    posterior = (mass.prod(axis=-1) * prior)[..., None] / np.maximum(mass, 1e-300)
    mean, square = (
        np.sum(posterior * part, axis=(0, 1)) / np.sum(posterior * mass, axis=(0, 1))
        for part in (first, second)
    )
    return mean, np.sqrt(square - mean**2)


Y = np.array([31.0, 52, 44, 70, 38, 95, 58, 47])


@pytest.mark.parametrize("kind", ["variance", "cv", "census"])
def test_unmatched_models_against_quadrature(kind):
    table, y = pd.DataFrame({"y": Y, "C": 2000.0}), Y[:, None]
    options = {
        "variance": {"variance": 36.0},
        "cv": {"cv": 0.15},
        "census": {"variance": 36.0, "census": "C"},
    }[kind]
    value = (lambda eta: 2000 / np.expm1(np.maximum(-eta, 1e-3))) if kind == "census" else np.exp
    intercepts = np.log(Y.mean() / (2000 if kind == "census" else 1)) + np.linspace(-1.5, 1.5, 91)
    exact = by_quadrature(
        lambda eta: stats.norm.pdf(y, value(eta), 0.15 * value(eta) if kind == "cv" else 6),
        value,
        intercepts,
    )
    fit = hb.unmatched("y ~ 1", table, **options)
    assert_exact(fit.draws, *exact)
    if kind == "census":
        np.testing.assert_allclose(fit["rate"].draws, fit.draws / (fit.draws + 2000))


def test_a_proportion_of_zero_keeps_its_area():
    p, n = (
        np.array([0, 0.2, 0.35, 0.1, 0.5, 0.3, 1, 0.25]),
        np.array([9, 20, 15, 30, 12, 25, 2, 18]),
    )

    def likelihood(eta):
        mean, y, size = special.expit(eta), p[:, None], n[:, None]
        inside = stats.beta.pdf(
            np.clip(y, 0.01, 0.99), mean * (size - 1), special.expit(-eta) * (size - 1)
        )
        return np.where(y % 1 == 0, (1 - np.abs(y - mean)) ** size, inside)

    fit = hb.proportions("p ~ 1", pd.DataFrame({"p": p, "n": n}), n="n")
    assert_exact(fit.draws, *by_quadrature(likelihood, special.expit, np.linspace(-4, 4, 81)))
    assert "0 or 1 in areas 1, 7" in fit.notes[0] and np.isfinite(fit.log_likelihood()["y"]).all()


def test_unit_level_logistic_against_quadrature():
    s, n = np.array([1, 4, 0, 7, 3, 5, 0]), np.array([8, 9, 5, 10, 12, 7, 0])
    sample = pd.DataFrame(
        {
            "area": np.repeat(range(7), n),
            "y": np.concatenate([np.arange(b) < a for a, b in zip(s, n, strict=True)]),
        }
    )
    mean, sd = by_quadrature(
        lambda eta: stats.binom.pmf(s[:, None], n[:, None], special.expit(eta)),
        special.expit,
        np.linspace(-4, 4, 81),
    )
    fit, left = (
        hb.logistic("y ~ 1", sample, "area", pd.DataFrame({"area": range(7), "N": 30}), count="N"),
        30 - n,
    )
    assert_exact(
        fit.draws,
        (s + left * mean) / 30,
        np.sqrt(left**2 * sd**2 + left * (mean * (1 - mean) - sd**2)) / 30,
    )


def test_unit_level_logistic_recovers_a_covariate():
    population = survey(n=(400,) * 8, effect=0.3)[0].assign(y=lambda t: t.y > 1)
    fit = hb.logistic("y ~ x + g", population[::4], "area", population)
    assert np.all(np.abs(fit.estimate - population.groupby("area").y.mean()) < ERRORS * fit.sd)


@pytest.mark.parametrize("prior", [hb.HalfNormal(0.7), hb.Matching()])
def test_other_priors_against_quadrature(prior):
    y, psi = (
        np.array([0.3, -1.2, 2.0, 0.8, -0.4, 1.5, 0.1, -2.1, 0.9, 0.2]),
        np.resize([0.2, 1.0, 4.0], 10),
    )
    sigma2 = np.geomspace(1e-7, 1e4, 4000)[:, None]
    weights = 1 / (sigma2 + psi)
    total = weights.sum(axis=1, keepdims=True)
    mu, shrink = weights @ y[:, None] / total, psi * weights
    density = (
        np.exp(np.sum(np.log(weights) - weights * (y - mu) ** 2, axis=1, keepdims=True) / 2)
        / np.sqrt(total)
        * sigma2
    )
    matching = np.sum(weights**2, axis=1, keepdims=True) / weights**2
    density = density * (
        matching
        if prior == hb.Matching()
        else stats.halfnorm.pdf(sigma2**0.5, scale=0.7) / sigma2**0.5
    )
    given, density = y + shrink * (mu - y), density / density.sum(axis=0)
    mean = np.sum(density * given, axis=0)
    variance = np.sum(density * (shrink * sigma2 + shrink**2 / total + (given - mean) ** 2), axis=0)
    assert_exact(
        hb.fay_herriot(
            "y ~ 1", pd.DataFrame({"y": y, "psi": psi}), variance="psi", prior=prior
        ).draws,
        mean,
        variance**0.5,
    )


def test_improper_posteriors_are_refused():
    table = pd.DataFrame({"y": Y / 100, "v": 0.01})
    for call in (
        lambda: hb.fay_herriot("y ~ 1", table[:3], variance="v"),
        lambda: hb.proportions("y ~ 1", table, variance="v", model=2, prior=hb.Flat()),
        lambda: hb.InverseGamma(0, 0),
    ):
        with pytest.raises(InputError, match="improper"):
            call()


def test_trouble_is_surfaced():
    with pytest.warns(jaxsae.SamplingWarning):
        fit = fit_milk(num_samples=6)
    assert "ok" not in fit.status


def test_a_model_runs_under_numpyro_itself():
    mcmc = MCMC(NUTS(hb.models.fay_herriot), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0), hb.models.AreaData(np.ones((8, 1)), Y / 20, np.full(8, 1e6)))
    # With no sampling error, sigma2_v is inverse gamma.
    shape, scale = 2.5, np.var(Y / 20) * 4
    assert_exact(
        1 / np.asarray(mcmc.get_samples()["sigma2_v"])[None, :, None],
        shape / scale,
        shape**0.5 / scale,
    )


def test_log_gamma_matches_scipy():
    x = np.geomspace(1e-200, 1e100, 3001)
    with jax.enable_x64(True):
        values, slopes = (np.asarray(f(x)) for f in (log_gamma, jax.vmap(jax.grad(log_gamma))))
    np.testing.assert_allclose(values, special.gammaln(x), rtol=1e-12, atol=2e-11)
    np.testing.assert_allclose(slopes, special.digamma(x), rtol=1e-10, atol=1e-10)
