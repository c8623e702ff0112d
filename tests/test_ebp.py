"""The empirical best predictor, against R's emdi and sae, and against brute force."""

import gzip

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import ERRORS, assert_level, reference

import jaxsae
from jaxsae import InputError
from jaxsae import indicators as kinds
from jaxsae.classical.empirical_best.integrals import unit_moments
from jaxsae.classical.empirical_best.transformation import Family
from jaxsae.files import disk_sort, text_pieces
from jaxsae.indicators.contract import Average
from jaxsae.inputs.census import reading as census_module

LINE = 10924.32
PEERS = {
    "Head_Count": kinds.PovertyRate(LINE),
    "Poverty_Gap": kinds.PovertyGap(LINE),
    "Gini": kinds.Gini(),
    "Median": kinds.Quantile(0.5),
}
VARIANTS = {
    "none": {"transform": None},
    "log": {"transform": "log"},
    "boxcox": {},
    "log_weighted": {"transform": "log", "weights": "weight", "population_weights": "eqsize"},
    "log_molina_rao": {"transform": "log", "unit": "id"},
}


def peer(name):
    return reference(f"peers/ebp_{name}_a")


def austria(**options):
    population = peer("pop")
    formula = "y ~ " + " + ".join(population.columns[4:])
    fit = jaxsae.ebp(formula, peer("smp"), "area", population.drop(columns="y"), **options)
    return {"Mean": fit} | fit.indicators


def assert_emdi_params(fit, variant, tolerance, **names):
    expected = peer("emdi_params").query("variant == @variant").set_index("parameter").value
    expected = expected.rename({"sigma2_u": "sigma2_v", "(Intercept)": "intercept"} | names)
    np.testing.assert_allclose(fit.params, expected[fit.params.index], rtol=tolerance)


@pytest.mark.parametrize("variant", VARIANTS)
def test_estimates_match_emdi_and_sae(variant):
    fits = austria(indicators=PEERS, replicates=0, **VARIANTS[variant])
    if variant == "log_molina_rao":
        simulated = peer("sae_estimates")
    else:
        simulated = peer("emdi_estimates").query("variant == @variant")
        # The Box-Cox scale moves with lambda, which emdi finds only to 1e-4.
        assert_emdi_params(fits["Mean"], variant, 5e-3 if variant == "boxcox" else 1e-4)
    exact = peer("exact").query("variant == @variant")
    for name, fit in fits.items():
        error = np.hypot(simulated[f"{name}_mcse"].to_numpy(), fit.summary().get("mcse", 0))
        z = (fit.estimate - simulated[name].to_numpy()) / error
        assert np.abs(z).max() < 5 and np.sqrt(np.mean(z**2)) < 1.3
        if name in exact and len(exact):
            np.testing.assert_allclose(fit.estimate, exact[name], rtol=1e-4)
    if variant == "boxcox":
        assert fits["Mean"].params["lambda"] == pytest.approx(0.604690114, abs=2e-4)


def test_the_log_shift_matches_emdi():
    fit = austria(transform="log_shift", replicates=0)["Mean"]
    assert_emdi_params(fit, "logshift", 1e-4, **{"lambda": "shift"})


def test_mean_mses_match_emdi_and_sae():
    expected = peer("emdi_mse").query("n > 0")
    for name, fit in austria(indicators=PEERS, simulations=50, replicates=50).items():
        error = np.sqrt(2 * np.sum(expected[f"{name}_mcse"] ** 2))  # ours is as large
        assert abs(np.sum(fit.sd[expected.index] ** 2) - expected[name].sum()) < ERRORS * error
    rate = {"Head_Count": PEERS["Head_Count"]}
    fit = austria(indicators=rate, replicates=100, **VARIANTS["log_molina_rao"])["Head_Count"]
    expected = peer("sae_mse").Head_Count
    assert abs(np.sum(fit.sd**2) - expected.sum()) < ERRORS * np.sqrt(0.04 * expected @ expected)


@pytest.mark.parametrize("power", [-0.6, 0.0, 0.4, 1.0])
def test_integrals_against_adaptive_quadrature(power):
    scale = Family("box_cox", 1.0, 3.0, 9.0).at(np.array([power]), np.ones((1, 1)))
    centres = np.array([[-1.5, 0.0, 0.8]])
    averages = [Average(1, -2.0), Average(0, above=0.5, below=4), Average(2, 1, -0.5, below=2)]
    means, variances = unit_moments(averages, centres, 0.6 + 0 * centres, scale, None)
    kinks = [scale.low[0], scale.high[0], *scale.forward(np.array([0.5, 2, 4]))[0]]
    for average, mean, variance in zip(averages, means[:, 0], variances[:, 0], strict=True):
        for place, centre in enumerate(centres[0]):

            def terms(t, average=average, centre=centre):
                value = average.of(scale.back(np.array([[t]]))).item()
                return np.array([value, value**2]) * stats.norm.pdf(t, centre, 0.6)

            points = [kink for kink in kinks if abs(kink) < 7]
            first, second = integrate.quad_vec(terms, -7, 7, points=points, epsrel=1e-6)[0]
            assert mean[place] == pytest.approx(first, rel=1e-4, abs=1e-8)
            assert variance[place] == pytest.approx(second - first**2, rel=1e-3, abs=1e-8)


def made_up(seed, areas=12, clusters=4, size=8, sd_cluster=0.3):
    """A log-normal population, and half of the units of half of the clusters in most areas."""
    generator = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(areas * clusters), size)
    area = cluster // clusters
    x = np.random.default_rng(0).normal(size=len(area))
    t = 1 + 0.4 * x + generator.normal(0, 0.25, areas)[area] + generator.normal(0, 0.4, len(x))
    t += generator.normal(0, sd_cluster, areas * clusters)[cluster]
    census = pd.DataFrame({"id": range(len(x)), "area": area, "psu": cluster % clusters, "x": x})
    census = census.assign(y=np.exp(t), size=1 + census.id % 3, side=census.id % 2)
    taken = (census.id % size < size / 2) & (census.psu < clusters / 2) & (area >= 2)
    return census[taken], census


SAMPLE, CENSUS = made_up(1)
POOR = {"poor": kinds.PovertyRate(2)}


def fit(sample=SAMPLE, census=CENSUS, formula="y ~ x", **options):
    return jaxsae.ebp(formula, sample, "area", census, **{"replicates": 0} | options)


def gini(y, w):
    return np.sum(w * w[:, None] * np.abs(y - y[:, None])) / (2 * w.sum() * (w @ y))


def quintile_ratio(y, w):
    people = np.repeat(np.sort(y), 5 * w[np.argsort(y)])
    return people[-w.sum() :].sum() / people[: w.sum()].sum()


BRUTE = {
    "total": (kinds.Total(), lambda y, w: w @ y),
    "ratio": (kinds.Ratio("size"), lambda y, w: w @ y / (w @ w)),
    "middling": (
        kinds.Proportion(above=2, below=4),
        lambda y, w: w @ ((y > 2) & (y < 4)) / w.sum(),
    ),
    "severity": (
        kinds.PovertySeverity(2),
        lambda y, w: w @ np.maximum(1 - y / 2, 0) ** 2 / w.sum(),
    ),
    "gini": (kinds.Gini(), gini),
    "qsr": (kinds.QuintileShareRatio(), quintile_ratio),
    "quartile": (
        kinds.Quantile(0.25),
        lambda y, w: np.quantile(np.repeat(y, w), 0.25, method="averaged_inverted_cdf"),
    ),
    "own": (lambda w, y: w @ jnp.log(y) + y.max(), lambda y, w: w @ np.log(y) / w.sum() + y.max()),
}


def test_every_indicator_and_aggregate_against_dense_conditioning():
    """Clusters, linked units and household sizes at once, for groups that cut across areas."""
    asked = {name: kind for name, (kind, _) in BRUTE.items()}
    options = {"clusters": "psu", "unit": "id", "population_weights": "size", "simulations": 1000}
    census = CENSUS.assign(group=np.where(CENSUS.area < 4, CENSUS.side, 2 + CENSUS.area // 2))
    found = fit(census=census, transform="log", indicators=asked, **options).aggregate("group")

    params = found.params
    same_area = census.area.to_numpy() == census.area.to_numpy()[:, None]
    same_cluster = same_area & (census.psu.to_numpy() == census.psu.to_numpy()[:, None])
    covariance = params.sigma2_v * same_area + params.sigma2_c * same_cluster
    covariance += params.sigma2_e * np.eye(len(census))
    mean = (params.intercept + params.x * census.x).to_numpy()
    seen = SAMPLE.index
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    generator = np.random.default_rng(0)
    t = generator.multivariate_normal(mean, covariance, 1000, method="cholesky")
    censuses = np.exp(t + (np.log(SAMPLE.y.to_numpy()) - t[:, seen]) @ gain.T)
    for name, (_, function) in BRUTE.items():
        for place, rows in enumerate(census.groupby("group").indices.values()):
            values = [function(y, census["size"].to_numpy()[rows]) for y in censuses[:, rows]]
            error = np.std(values) * np.sqrt(2 / len(values))
            assert abs(found[name].estimate[place] - np.mean(values)) < ERRORS * error, name


def test_two_levels_match_lme4():
    sample = reference("peers/twofold_unit_data_a")
    options = {"transform": "log", "clusters": "sub", "replicates": 0}
    found = jaxsae.ebp("y ~ meals + ell", sample, "top", sample, **options)
    expected = reference("peers/twofold_unit_params_a").query("parameter != 'reml_loglik'")
    np.testing.assert_allclose(found.params, expected.value, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"unit": "id", "transform": "log_shift"}])
def test_the_mse_is_that_of_repeated_populations_and_intervals_cover(options):
    asked = POOR | {"median": kinds.Quantile(0.5)}
    rows = []
    for seed in range(40):
        sample, census = made_up(seed, areas=24)
        if not options:  # Census EB takes the sample to be no part of the census
            census = census.drop(sample.index)
        settings = {"replicates": 20, "simulations": 40, "seed": seed, "clusters": "psu"}
        found = fit(sample, census, indicators=asked, **settings, **options)
        by_area = census.groupby("area").y
        truths = by_area.apply(lambda y: np.mean(y < 2)), by_area.median()
        row = []
        for name, truth in zip(asked, truths, strict=True):
            table = found[name].summary()
            row.append(np.mean((table.estimate - truth) ** 2 - table.sd**2))
            row.append(np.mean((table.lower <= truth) & (truth <= table.upper)) - 0.95)
        rows.append(row)
    assert_level(rows, 0)


def test_files_in_pieces_and_shuffled_rows_give_the_same_figures(tmp_path, monkeypatch):
    census = CENSUS.assign(
        g=np.where(CENSUS.x > 0.5, 'b, "c"\nd', "a"), id=CENSUS.id.map("{:04}".format)
    )
    sample = SAMPLE.assign(g=census.g)
    options = {"formula": "y ~ x + g", "clusters": "psu", "unit": "id", "replicates": 4}
    options |= {"indicators": POOR | {"median": kinds.Quantile(0.5)}, "simulations": 40}
    expected = fit(sample, census, **options)
    census = census.sample(frac=1, random_state=0)
    census.to_parquet(tmp_path / "c.parquet", row_group_size=100)
    text = "A title\n\n" + census.to_csv(index=False, sep=";", decimal=",")
    (tmp_path / "c.csv.gz").write_bytes(gzip.compress(text.encode("cp1252")))
    census.to_csv(tmp_path / "wide.csv", index=False, encoding="utf-16")
    monkeypatch.setattr(text_pieces, "PIECE_BYTES", 3000)
    monkeypatch.setattr(text_pieces, "HEAD", 20)
    monkeypatch.setattr(census_module, "MOST_ROWS", 70)
    monkeypatch.setattr(disk_sort, "_IN_MEMORY", 1000)
    for source in (census, *tmp_path.iterdir()):
        found = fit(sample[::-1], source, **options)
        for name in options["indicators"]:
            np.testing.assert_allclose(found[name].estimate, expected[name].estimate, rtol=1e-5)
            np.testing.assert_allclose(found[name].sd, expected[name].sd, rtol=1e-4)
    CENSUS.assign(x=CENSUS.x.mask(CENSUS.id == 300)).to_csv(tmp_path / "gap.csv", index=False)
    with pytest.raises(InputError, match=r"'x' in population is missing in 1 row \(302\)"):
        fit(census=tmp_path / "gap.csv")
    dropped = fit(census=tmp_path / "gap.csv", missing="drop")
    assert dropped.summary().units.sum() == len(CENSUS) - 1 and "Left out 1 " in dropped.notes[0]


def test_aggregates_of_whole_areas_add_up():
    found = fit(indicators=POOR, replicates=20)
    whole = found["poor"].aggregate()
    assert whole.estimate[0] == pytest.approx(found["poor"].estimate.mean())
    assert whole.n[0] == len(SAMPLE) and whole.sd[0] < found["poor"].sd.min()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sample": SAMPLE.assign(y=SAMPLE.y - 1), "transform": "log"}, "log_shift"),
        ({"census": CENSUS[CENSUS.area != 5]}, "not in population: 5"),
        ({"census": CENSUS.drop(columns="x")}, "population has no column 'x'"),
        ({"census": CENSUS.assign(x="high")}, "not a number"),
        ({"census": CENSUS.drop(64), "unit": "id"}, "not found in population"),
        ({"census": pd.concat([CENSUS, CENSUS]), "unit": "id"}, "found twice"),
        ({"census": CENSUS.assign(id=CENSUS.id[::-1].values), "unit": "id"}, "another area"),
        ({"sample": SAMPLE.assign(id=1), "unit": "id"}, "repeated"),
        ({"population_weights": "side"}, "zero or negative"),
        ({"formula": "y ~ C(psu)"}, "has 2, 3, which no sampled unit has"),
        ({"formula": "y ~ 0 + x"}, "needs an intercept"),
        ({"sample": SAMPLE[SAMPLE.psu == 0], "clusters": "psu"}, "two sampled clusters"),
        ({"indicators": {"one": kinds.Proportion(equal=1)}}, "no chance"),
        ({"transform": "dual"}, "not known"),
        ({"census": "absent.csv"}, "Cannot read"),
        ({"census": pd.concat([CENSUS, CENSUS[:1].assign(area="Total")])}, "looks like a total"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        fit(**changes)


def test_doubts_are_stated():
    assert set(fit().status) == {"ok"} and not fit().notes
    for wrong in (CENSUS.x / 1000, CENSUS.x + 1.5):
        assert set(fit(census=CENSUS.assign(x=wrong)).status) == {"x differs in the census"}
    assert "many small clusters" in fit(census=CENSUS.drop(columns="psu"), clusters="psu").notes[-1]
    assert "20 of the 20 sampled" in fit(census=CENSUS.assign(psu=9), clusters="psu").notes[-1]
    assert "never in" in fit(census=CENSUS.assign(side=0), formula="y ~ C(side)").notes[0]
    rich = fit(census=CENSUS.assign(x=CENSUS.x.mask(CENSUS.id == 0, 12)), transform="log")
    assert list(rich.status[:2]) == ["extrapolated", "ok"]


def test_values_that_cannot_be_transformed_back_are_counted():
    sample = SAMPLE.assign(y=100 * np.maximum(np.log(SAMPLE.y) - 0.3, 0))
    found = fit(sample)
    assert "was added" in found.notes[0]
    assert np.isclose(found.params["shift"], sample.y[sample.y > 0].median() / 20)
    params = found.params
    sd = np.sqrt(params.sigma2_v + params.sigma2_e)
    centres = params.intercept + params.x * CENSUS.x[CENSUS.area == 0]
    share = stats.norm.cdf(-1 / params["lambda"], centres, sd).mean()
    assert found.summary().beyond_range[0] == pytest.approx(share, rel=1e-4)
    assert found.status[0] == "beyond the transformation"
    assert f"count as {-params['shift']:g}" in found.notes[1]


def test_the_checks_describe_the_transformed_model():
    sample, census = made_up(2, areas=200, sd_cluster=0)
    found = fit(sample, census, transform="log")
    checks = found.checks().set_index("check")
    assert checks.statistic["marginal R-squared"] == pytest.approx(0.16 / 0.3825, abs=0.06)
    assert checks.p_value.min() > 0.001 and "Shapiro-Wilk test of area effects" in checks.index
    assert fit(sample, census, transform=None).checks().p_value.min() < 1e-9
    assert fit(sample, census, transform=None).aic > found.aic + 100
    np.testing.assert_allclose(found.comparison.census_mean, census.x.mean())
    without = fit(SAMPLE[SAMPLE.area != 3], transform="log").params
    np.testing.assert_allclose(fit(transform="log").influence().iloc[3, 2:], without, rtol=1e-5)
