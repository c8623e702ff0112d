"""Two levels of effects, benchmarks by group, maps, and the choice and checks of a model."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.special import expit, logit
from support import ERRORS, assert_exact, assert_level, milk, reference, survey

import jaxsae
from jaxsae import InputError, hb
from jaxsae.inputs.maps.proximity import read_links


def test_clusters_match_lme4():
    table = reference("peers/twofold_unit_data_a")
    table["y"] = np.log(table.y)
    areas = table.groupby("top", as_index=False).mean()
    fit = jaxsae.nested_error("y ~ meals + ell", table, "top", areas, clusters="sub")
    assert_allclose(fit.params, reference("peers/twofold_unit_params_a").value.drop(3), rtol=1e-3)
    effects = reference("peers/twofold_unit_effects_a").query("level == 'top'").effect
    assert_allclose(fit.summary().random_effect, effects, atol=1e-3 * effects.std())


def clustered(seed, areas=30):
    generator = np.random.default_rng(seed)
    home = np.repeat(range(areas), np.resize([0, 1, 2, 5], areas))
    psu = np.repeat(range(len(home)), np.resize([2, 6, 3], len(home)))
    effects = generator.normal(0, 0.6, areas)
    x = generator.standard_normal(len(psu))
    y = x + effects[home[psu]] + generator.normal(0, 0.7, len(home))[psu]
    sample = pd.DataFrame({"area": home[psu], "psu": psu, "x": x, "w": 1 + psu % 4})
    sample["y"] = y + generator.standard_normal(len(psu))
    return sample, pd.DataFrame({"area": range(areas), "x": 0.5, "truth": 0.5 + effects})


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_mse_with_clusters_is_the_real_one(weights):
    gaps = []
    for seed in range(100):
        sample, areas = clustered(seed)
        fit = jaxsae.nested_error("y ~ x", sample, "area", areas, weights=weights, clusters="psu")
        gaps.append(((fit.estimate - areas.truth) ** 2 - fit.sd**2).groupby(fit.n > 0).mean())
    assert_level(gaps, 0)


def test_the_bootstrap_with_clusters_agrees_with_the_formula():
    sample, areas = clustered(0, 200)
    areas["N"] = 40
    fits = [
        jaxsae.nested_error(
            "y ~ x", sample, "area", areas, "N", clusters="psu", mse=mse, replicates=200
        )
        for mse in ("analytic", "bootstrap")
    ]
    assert_level((fits[1].sd / fits[0].sd) ** 2, 1)


def test_the_adjusted_likelihood_is_never_zero():
    table = pd.DataFrame(
        {"y": [0.1, -0.2, 0.3, 0, -0.1, 0.2, np.nan], "psi": np.linspace(0.5, 2, 7)}
    )
    plain = jaxsae.fay_herriot("y ~ 1", table, variance="psi")
    assert plain.params.sigma2_v == 0 and "too small" in plain.notes[-1]
    fit = jaxsae.fay_herriot("y ~ 1", table, variance="psi", method="adjusted")

    def depth(sigma2):
        w = 1 / (sigma2 + table.psi[:6])
        squares = w @ (table.y[:6] - w @ table.y[:6] / w.sum()) ** 2
        return (squares - np.log(w).sum() + np.log(w.sum())) / 2 - np.log(sigma2)

    best = optimize.minimize_scalar(depth, bounds=(1e-6, 50), options={"xatol": 1e-9}).x
    assert_allclose(fit.params.sigma2_v, best, rtol=1e-6)
    assert fit.sd[6] > np.sqrt(best)


def test_the_logit_scale_is_undone_by_integration():
    table = milk().assign(p=lambda t: t.yi / 2, v=lambda t: t.psi / 4)
    fit = jaxsae.fay_herriot("p ~ 1", table, variance="v", transform="logit")
    table = table.assign(p=logit(table.p), v=table.v / (table.p * (1 - table.p)) ** 2)
    inner = jaxsae.fay_herriot("p ~ 1", table, variance="v").summary()
    law = stats.norm(inner.estimate[0], np.sqrt(inner.gamma[0] * table.v[0]))
    assert_allclose(fit.estimate[0], integrate.quad(lambda t: expit(t) * law.pdf(t), -9, 9)[0])
    assert_allclose(fit.summary().lower, expit(inner.lower))


def squares(corners):
    def feature(name, x, y):
        ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        return {"properties": {"name": name}, "geometry": geometry}

    return {"features": [feature(f"a{j}", *corner) for j, corner in enumerate(corners)]}


# A strip of ten, three that meet as bricks do with no common corner, and an island.
CORNERS = [*((x, 0) for x in range(10)), (0, 5), (0.5, 6), (1.0000001, 5), (20, 20)]
PAIRS = [*((j, j + 1) for j in range(9)), (10, 11), (10, 12), (11, 12)]


def mapped():
    generator = np.random.default_rng(0)
    y = 2 * np.sin(np.arange(14) / 2) + generator.normal(0, 0.6, 14)
    y[4] = np.nan
    table = pd.DataFrame(
        {"area": [f"a{j}" for j in range(14)], "y": y, "psi": np.resize([0.2, 1], 14)}
    )
    links = np.zeros((14, 14))
    links[*np.transpose(PAIRS)] = 1
    return table, links + links.T


def test_neighbours_come_from_a_map(tmp_path):
    table, links = mapped()
    path = tmp_path / "map.geojson"
    path.write_text(json.dumps(squares(CORNERS)))
    fit = jaxsae.fay_herriot("y ~ 1", table, "area", "psi")
    for source in (path, jaxsae.Neighbours(squares(CORNERS), "name")):
        assert_allclose(read_links(source, fit._areas).toarray(), links)
    moran = fit.checks(proximity=path).set_index("check").loc["Moran's I"]
    assert moran.statistic > 0.3 and moran.p_value < 0.1
    with pytest.raises(InputError, match="no shape in area 'a13'"):
        jaxsae.fay_herriot("y ~ 1", table, "area", "psi", proximity=squares(CORNERS[:-1]))


def test_bym2_matches_quadrature():
    table, links = mapped()
    prior = hb.HalfNormal(2)
    fit = hb.fay_herriot("y ~ 1", table, "area", "psi", prior, proximity=squares(CORNERS))
    spatial = np.linalg.pinv(np.diag(links.sum(axis=1)) - links)
    for part in (slice(10), slice(10, 13)):
        spatial[part, part] /= stats.gmean(np.diag(spatial)[part])
    spatial[13, 13] = 1
    seen = table.y.notna().to_numpy()
    y = table.y[seen].to_numpy()
    sd, phi = np.meshgrid(np.linspace(0.02, 8, 200), np.linspace(0.005, 0.995, 100))
    sd, phi = sd.reshape(-1, 1, 1), phi.reshape(-1, 1, 1)
    theta = 1e5 + sd**2 * ((1 - phi) * np.eye(14) + phi * spatial)  # a flat intercept
    precision = np.linalg.inv(theta[:, seen][:, :, seen] + np.diag(table.psi[seen]))
    weights = np.exp(
        (np.linalg.slogdet(precision)[1] - precision @ y @ y - sd.ravel() ** 2 / 4) / 2
    )
    weights /= weights.sum()
    means = theta[..., seen] @ precision @ y
    variances = np.linalg.diagonal(theta - theta[..., seen] @ precision @ theta[:, seen])
    mean = weights @ means
    assert_exact(fit.draws, mean, np.sqrt(weights @ (variances + means**2) - mean**2))
    share = weights @ phi.ravel()
    spread = np.sqrt(weights @ phi.ravel() ** 2 - share**2)
    assert_exact(fit.parameter_draws["phi"][..., None], share, spread)


def test_crossed_and_nested_groups_match_importance_sampling():
    """Areas lie in states, and ages, which outnumber them, cut across both."""
    generator = np.random.default_rng(0)
    cells = pd.DataFrame({"area": np.repeat(range(4), 5), "age": np.tile(range(5), 4), "N": 30})
    cells["state"] = cells.area // 2
    sample = cells[cells.area < 3].loc[lambda t: t.index.repeat(2)]
    sample = sample.assign(y=1 * (generator.random(30) < expit(sample.age - 2 + sample.state)))
    fit = hb.logistic("y ~ 1", sample, "area", cells, count="N", groups=["state", "age"])

    count = 400_000
    eta = generator.normal(0, 3, (count, 1))
    log_weights = eta[:, 0] ** 2 * (1 / 9 - 1 / 100) / 2
    for name in ("area", "state", "age"):
        sd = np.abs(generator.standard_normal((count, 1)))
        eta = eta + (sd * generator.standard_normal((count, 5)))[:, cells[name]]
    log_weights += stats.bernoulli.logpmf(sample.y, expit(eta[:, sample.index])).sum(axis=1)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    unseen = (expit(eta) * np.where(cells.area < 3, 28, 30)).reshape(count, 4, 5).sum(axis=2)
    shares = (unseen + np.bincount(sample.area, sample.y, 4)) / 150
    mean = weights @ shares
    error = np.hypot(np.sqrt(weights**2 @ (shares - mean) ** 2), fit.mcse)
    assert np.all(np.abs(fit.estimate - mean) < ERRORS * error)
    ages = fit.parameter_draws["sigma2_age"] ** 0.5
    spread = np.sqrt(weights @ sd[:, 0] ** 2 - (weights @ sd[:, 0]) ** 2)
    assert abs(ages.mean() - weights @ sd[:, 0]) < ERRORS * spread * np.sqrt(
        weights @ weights + 1e-3
    )
    assert len(fit.aggregate("state").areas) == 2


def in_states():
    sample, areas = survey(n=(5, 9, 0, 7, 4, 6))
    sample["y"] += 20
    return sample, areas.assign(state=list("NNNSSS"), goal=[20.5] * 3 + [22, np.nan, 22])


def state_means(values, areas):
    weights = pd.get_dummies(areas.state).mul(areas.N, axis=0)
    return values @ (weights / weights.sum()).to_numpy()


@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_each_group_meets_its_own_benchmark(method):
    sample, areas = in_states()
    fit = jaxsae.nested_error("y ~ x", sample, "area", areas, "N")
    moved = fit.benchmark(mean="goal", by="state", method=method)
    assert_allclose(state_means(moved.estimate, areas), [20.5, 22])
    assert_allclose(moved.sd**2, fit.sd**2 + (moved.estimate - fit.estimate) ** 2)
    totals = areas.groupby("state").N.sum() * [20.5, 22]
    assert_allclose(fit.benchmark(dict(totals), by="state", method=method).estimate, moved.estimate)


def test_draws_are_benchmarked_one_by_one(tmp_path):
    sample, areas = in_states()
    fit = jaxsae.gcdp(sample, "y", "area", areas, size="N", constraints=[jaxsae.Mean("x")])
    fit.benchmark(mean="goal", by="state").save(tmp_path / "moved.npz")
    moved = jaxsae.load(tmp_path / "moved.npz")
    for values in (moved.draws, moved.calibrated_draws, moved.estimate):
        assert_allclose(state_means(values, areas) - [20.5, 22], 0, atol=1e-9)
    ratios = moved.draws / fit.draws
    assert_allclose(ratios[..., 0], ratios[..., 2])
    assert moved.aggregate("state").sd.max() < 1e-9


def test_bad_benchmarks_are_refused():
    sample, areas = in_states()
    areas = areas.assign(gap=[1] * 3 + [np.nan] * 3)
    fit = jaxsae.nested_error("y ~ x", sample, "area", areas, "N")
    cases = {"gap": "no benchmark for 'S'", "x": "one figure", 21: "a figure for each group"}
    for mean, message in [*cases.items(), ({"N": 20}, "no benchmark for 'S'")]:
        with pytest.raises(InputError, match=message):
            fit.benchmark(mean=mean, by="state")


def test_stepwise_finds_the_best_of_all_models():
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.standard_normal((80, 3)), columns=["a", "b c", "d"])
    table["y"] = table.a + table["b c"] + generator.standard_normal(80)
    chosen = jaxsae.stepwise(
        jaxsae.fay_herriot, "y ~ a * d + `b c`", table, variance=0.3, criterion="bic"
    )
    assert chosen.formula == "y ~ a + `b c`"
    assert list(chosen.steps.step) == ["start", "drop a:d", "drop d"]
    by_ml = jaxsae.fay_herriot(chosen.formula, table, variance=0.3, method="ml")
    assert_allclose(chosen.steps.bic.iloc[-1], by_ml.bic)
    assert "REML" in chosen.fit.method


def test_stepwise_drops_what_is_known_of_a_dropped_covariate():
    sample, areas = survey(n=[12] * 8)
    areas = areas.assign(p=0.3, q=0.3, r=0.4, mean_z=0)
    sample["z"] = np.cos(np.arange(len(sample)))
    known = {"shares": {"g": {level: level for level in "pqr"}}, "means": {"z": "mean_z"}}
    arguments = jaxsae.nested_error, "y ~ x + g + z", sample, "area", areas
    assert jaxsae.stepwise(*arguments, criterion="bic", **known).formula == "y ~ x"
    sample.loc[0, "z"] = np.nan
    with pytest.raises(InputError, match="different rows"):
        jaxsae.stepwise(*arguments, missing="drop", **known)


def test_browns_check_is_the_sum_of_squared_gaps():
    table = milk()
    fit = jaxsae.fay_herriot("yi ~ C(MajorArea)", table, variance="psi")
    checks = fit.checks().set_index("check")
    wald = np.sum((table.yi - fit.estimate) ** 2 / (table.psi + fit.sd**2))
    assert_allclose(
        checks.iloc[:, :2].loc["Brown's goodness of fit"], [wald, stats.chi2.sf(wald, 43)]
    )
    assert_allclose(
        checks.statistic["Brown's bias slope"], np.polyfit(fit.estimate, table.yi, 1)[0]
    )
    assert_allclose(
        checks.p_value["Shapiro-Wilk test of residuals"], stats.shapiro(fit.residuals)[1]
    )


@pytest.mark.parametrize("model", ["plain", "groups", "log", "units"])
def test_the_mse_of_an_aggregate_is_the_real_one(model):
    """Most areas are unsampled, so the error that they share is most of it."""
    generator = np.random.default_rng(0)
    areas = pd.DataFrame({"area": range(120), "x": np.linspace(-1, 1, 120), "N": 1e6})
    areas = areas.assign(half=areas.x > 0, state=areas.area // 6)
    seen = areas.area % 3 == 0
    ratios = []
    for _ in range(120):
        truth = areas.x + generator.normal(0, 0.5, 120)
        truth += (model == "groups") * generator.normal(0, 0.5, 20)[areas.state]
        table = areas.assign(y=(truth + generator.normal(0, 0.4, 120)).where(seen))
        if model == "units":
            sample = areas[seen].loc[lambda t: t.index.repeat(4)]
            sample["y"] = truth[sample.index] + generator.standard_normal(len(sample))
            fit = jaxsae.nested_error("y ~ x", sample, "area", areas, "N")
        elif model == "log":
            truth = np.exp(truth / 4)
            table["y"] = np.exp(table.y / 4)
            fit = jaxsae.fay_herriot("y ~ x", table, cv=0.1, transform="log", size="N")
        else:
            group = "state" if model == "groups" else None
            fit = jaxsae.fay_herriot("y ~ x", table, sd=0.4, size="N", group=group)
        halves = fit.aggregate("half")
        ratios.append((halves.estimate - truth.groupby(areas.half).mean()) ** 2 - halves.sd**2)
    assert_level(ratios, 0)


def test_a_direct_aggregate_is_the_direct_estimate_of_the_group():
    sample, areas = in_states()
    sample = sample.merge(areas[["area", "state"]])
    options = {"weights": "w", "clusters": "g", "indicators": {"gini": jaxsae.indicators.Gini()}}
    ours = jaxsae.direct(sample, "y", "area", areas=areas, **options).aggregate("state")
    theirs = jaxsae.direct(sample, "y", "state", **options)
    for first, second in ((ours, theirs), (ours["gini"], theirs["gini"])):
        assert_allclose([first.estimate, first.sd], [second.estimate, second.sd])


def test_a_census_supplies_the_groups_of_a_benchmark():
    sample, census = jaxsae.demo_census()
    fit = jaxsae.ebp("income ~ schooling", sample, "county", census, transform="log", replicates=0)
    goals = {"Upper": 18_000, "High": 17_000, "Lower": 20_000, "Far": 16_000}
    moved = fit.benchmark(mean=goals, by="region")
    by_household = census.county.map(dict(zip(moved.areas, moved.estimate, strict=True)))
    assert_allclose(by_household.groupby(census.region).mean()[list(goals)], list(goals.values()))
    with pytest.raises(InputError, match="varies within"):
        fit.benchmark(mean=goals, by="urban")
