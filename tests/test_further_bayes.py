"""Counts, weights, clusters, maps and heavy tails under hierarchical Bayes, and their scores.

The independent answers come from importance sampling, in NumPy, from each model as it is defined.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.special import expit, logsumexp
from support import ERRORS, moments, survey

import jaxsae
from jaxsae import hb
from jaxsae.hb import area_spatial

pytestmark = pytest.mark.filterwarnings("ignore:NUTS diverged")
DRAWS = 1_500_000
PATH = pd.DataFrame({"from": [1, 2, 3], "to": [2, 3, 4]})  # and area 5 is an island


def spatial_covariance(links):
    """Of BYM2's spatial part, scaled in each connected part."""
    covariance = np.linalg.pinv(np.diag(links.sum(axis=1)) - links)
    _, part = sparse.csgraph.connected_components(links)
    for own in (np.flatnonzero(part == number) for number in set(part)):
        block = np.ix_(own, own)
        covariance[block] = (
            covariance[block] / stats.gmean(covariance[own, own]) if len(own) > 1 else 1
        )
    return covariance


def prior_effects(generator, is_spatial):
    """Of five areas, with a half-normal sd."""
    sd = np.abs(generator.normal(size=(DRAWS, 1)))
    effects = generator.normal(size=(DRAWS, 5))
    if is_spatial:
        links = np.diag([1.0, 1, 1, 0], 1)
        phi = generator.random((DRAWS, 1))
        spatial = generator.multivariate_normal(
            np.zeros(5), spatial_covariance(links + links.T), DRAWS
        )
        effects = np.sqrt(1 - phi) * effects + np.sqrt(phi) * spatial
    return sd * effects


def intercepts(generator, effects, centre, prior_mean):
    """Propose the overall level near the data. Returns the linear predictors, and log weights."""
    level = generator.normal(centre, 0.6, (DRAWS, 1))
    intercept = level - effects.mean(axis=1, keepdims=True)
    weights = stats.norm.logpdf(intercept, prior_mean, 10) - stats.norm.logpdf(level, centre, 0.6)
    return intercept + effects, weights[:, 0]


def assert_agrees(fit, values, log_weights):
    weights = np.exp(log_weights - logsumexp(log_weights))
    mean = weights @ values
    terms = np.array([values, (values - mean) ** 2])
    expected = weights @ terms
    noise = weights**2 @ (terms - expected[:, None]) ** 2
    found, error = moments(fit.draws)
    assert np.abs((found - expected) / np.sqrt(error**2 + noise)).max() < ERRORS


def assert_evidence(fit, log_weights):
    expected = logsumexp(log_weights) - np.log(len(log_weights))
    noise = np.exp(log_weights - expected).std() / np.sqrt(len(log_weights))
    found, error = fit._evidence.value
    assert abs(found - expected) < ERRORS * np.hypot(error, noise) < 0.2


COUNTS = pd.DataFrame({"count": [1, 3, 4, 9, 2], "years": [3.0, 4, 3, 4, 2]})


@pytest.mark.parametrize("layout", ["none", "patterns", "differences"])
def test_counts_and_their_evidence(layout, monkeypatch):
    if layout == "differences":  # as on a large map, with one pattern and a remainder
        monkeypatch.setattr(area_spatial, "_SMALL_MAP", 0)
        monkeypatch.setattr(area_spatial, "_PATTERNS", 1)
    fit = hb.poisson("count ~ 1", COUNTS, None, "years", None if layout == "none" else PATH)
    generator = np.random.default_rng(0)
    level = np.log(np.mean(COUNTS["count"] / COUNTS.years))
    eta, weights = intercepts(generator, prior_effects(generator, layout != "none"), level, level)
    terms = stats.poisson.logpmf(COUNTS["count"], COUNTS.years.values * np.exp(eta))
    assert_agrees(fit, np.exp(eta), weights + terms.sum(axis=1))
    assert_evidence(fit, weights + terms.sum(axis=1))
    whole = logsumexp(weights + terms.sum(axis=1))
    left_out = whole - logsumexp((weights + terms.sum(axis=1))[:, None] - terms, axis=0)
    assert_allclose(fit._scores().pointwise, left_out, atol=0.15)


def test_proportions_on_a_map():
    table = pd.DataFrame({"p": [0.1, 0.25, 0.3, 0.6, 0], "n": [10, 12, 9, 11, 6]})
    fit = hb.proportions("p ~ 1", table, n="n", proximity=PATH)
    generator = np.random.default_rng(1)
    eta, weights = intercepts(generator, prior_effects(generator, True), -1, 0)
    p, size = expit(eta), table.n.values[:4] - 1
    weights += stats.beta.logpdf(table.p[:4], p[:, :4] * size, (1 - p[:, :4]) * size).sum(axis=1)
    weights += 6 * np.log(1 - p[:, 4])
    assert_agrees(fit, p, weights)
    assert_evidence(fit, weights)


def test_clusters_on_a_map():
    events = np.array([[0, 1], [1, 1], [3, 1], [4, 3], [0, 2]])
    area, psu, unit = np.indices((5, 2, 4)).reshape(3, -1)
    sample = pd.DataFrame(
        {"area": area + 1, "psu": 2 * area + psu, "y": 1 * (unit < events[area, psu])}
    )
    people = pd.DataFrame({"area": range(1, 6), "N": 10**9})
    fit = hb.logistic("y ~ 1", sample, "area", people, count="N", clusters="psu", proximity=PATH)
    generator = np.random.default_rng(2)
    eta, weights = intercepts(generator, prior_effects(generator, True), -0.4, 0)
    sd = np.abs(generator.normal(size=(DRAWS, 1)))
    chance = expit(eta[..., None] + sd[..., None] * generator.normal(size=(DRAWS, 5, 2)))
    weights += np.sum(events * np.log(chance) + (4 - events) * np.log1p(-chance), axis=(1, 2))
    nodes, masses = np.polynomial.hermite_e.hermegauss(21)
    shares = sum(mass * expit(eta + sd * node) for node, mass in zip(nodes, masses, strict=True))
    assert_agrees(fit, shares / masses.sum(), weights)
    assert_evidence(fit, weights)


@pytest.mark.parametrize("clusters", [None, "psu"])
def test_weights_undo_informative_sampling(clusters):
    """Cases are three times as likely to be sampled, or else clusters with many of them are."""
    generator = np.random.default_rng(3)
    area, psu, _ = np.indices((40, 60, 12)).reshape(3, -1)
    cluster = generator.normal(0, 0.8 if clusters else 0, (40, 60))[area, psu]
    people = pd.DataFrame({"area": area, "psu": psu})
    people["y"] = 1 * (
        generator.random(len(area)) < expit(generator.normal(-1, 0.5, 40)[area] + cluster)
    )
    people["w"] = np.where(cluster > 0 if clusters else people.y, 4.0, 12.0)
    luck = generator.random((40, 60))[area, psu] if clusters else generator.random(len(area))
    sample = people[luck < 1 / people.w]
    truth = people.groupby("area").y.mean().to_numpy()
    table = hb.logistic(
        "y ~ 1", sample, "area", people[["area"]], weights="w", clusters=clusters
    ).summary()
    design = jaxsae.direct(
        sample.assign(all=1), "y", "all", "w", clusters=clusters and ["area", "psu"]
    )
    allowed = ERRORS * design.sd[0]
    error = abs(table.estimate.mean() - truth.mean())
    assert error < allowed
    assert error < abs(sample.y.mean() - truth.mean()) / 3
    assert np.mean((table.lower <= truth) & (truth <= table.upper)) > 0.95 - ERRORS * 0.035


@pytest.mark.parametrize("options", [{"effects": "t"}, {"variance_df": 4}])
def test_heavy_tails(options):
    y = np.array([0.3, -0.6, 0.9, 0.1, 4.0])
    fit = hb.fay_herriot("y ~ 1", {"y": y}, sd=1, prior=hb.HalfNormal(1), **options)
    generator = np.random.default_rng(4)
    is_t = "effects" in options
    shape = generator.standard_t(4, (DRAWS, 5)) if is_t else generator.normal(size=(DRAWS, 5))
    effects = np.abs(generator.normal(size=(DRAWS, 1))) * shape
    level = generator.normal(0.8, 1.2, (DRAWS, 1))
    theta = level + effects - effects.mean(axis=1, keepdims=True)
    weights = (stats.norm if is_t else stats.t(4)).logpdf(y - theta).sum(axis=1)
    assert_agrees(fit, theta, weights - stats.norm.logpdf(level[:, 0], 0.8, 1.2))


def test_the_weighted_nested_error_model_follows_its_formulas():
    """Given each draw of the variances, the mean and variance are the pseudo-EBLUP's, in full."""
    sample, areas = survey(n=(6, 9, 4, 7, 8, 5, 0), effect=1.5)
    fit = hb.nested_error("y ~ x", sample, "area", areas, weights="w")
    x, known = (np.column_stack([np.ones(len(t)), t.x]) for t in (sample, areas))
    members = 1.0 * (areas.area.to_numpy()[:, None] == sample.area.to_numpy())
    w = sample.w.to_numpy()
    shares = members * w / np.maximum(members @ w, 1e-9)[:, None]
    means, variances = [], []
    for between, within in zip(
        *(fit.parameter_draws[f"sigma2_{k}"].ravel() for k in "ve"), strict=True
    ):
        gamma = members.any(axis=1) * between / (between + within * np.sum(shares**2, axis=1))
        z = w[:, None] * (x - members.T @ (gamma[:, None] * shares @ x))
        to_beta = np.linalg.solve(z.T @ x, z.T)
        gap = known - gamma[:, None] * shares @ x
        spread = to_beta @ (within * np.eye(len(w)) + between * members.T @ members) @ to_beta.T
        means.append(gamma * (shares @ sample.y) + gap @ to_beta @ sample.y)
        variances.append((1 - gamma) * between + np.diag(gap @ spread @ gap.T))
    found, error = moments(fit.draws)
    expected = [np.mean(means, axis=0), np.mean(variances, axis=0) + np.var(means, axis=0)]
    assert np.abs((found - expected) / error).max() < ERRORS


def test_a_large_map_has_the_scaled_law():
    """Two lattices and an island: the sparse pieces give the precision that a full inverse does."""
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(15, 15))
    links = sparse.block_diag([sparse.kronsum(line, line), line, [[0]]]).toarray()
    links = links[np.ix_(*[np.random.default_rng(0).permutation(241)] * 2)]
    areas = jaxsae.fay_herriot("y ~ 1", {"y": np.arange(241.0)}, sd=1)._areas
    layout = area_spatial.read_map(links, areas, np.zeros(241), np.ones(241))
    rest = layout.remainder
    precision = np.zeros((241, 241))
    precision[rest.first, rest.second] = precision[rest.second, rest.first] = -rest.pair_precision
    precision += np.diag((rest.share == 0) - precision.sum(axis=1))
    assert_allclose(np.linalg.pinv(precision), spatial_covariance(links), atol=1e-8)
    assert_allclose(precision @ layout.patterns * layout.spectrum, layout.patterns, atol=1e-8)
    values = np.linalg.eigvalsh(precision)[2:]
    assert_allclose(rest.log_precision, np.log(values).sum() + np.log(layout.spectrum).sum())


def test_scores_prefer_the_true_model():
    generator = np.random.default_rng(5)
    x, other = generator.normal(size=(2, 40))
    table = {"count": generator.poisson(20 * np.exp(x / 2 + generator.normal(0, 0.2, 40)))}
    table |= {"x": x, "other": other}
    fits = {name: hb.poisson(f"count ~ {name}", table, exposure=20) for name in ("other", "x")}
    scores = jaxsae.compare(fits).scores().set_index("method")
    assert list(scores.index) == ["x", "other"]
    assert scores.elpd_difference["other"] < -2 * scores.difference_sd["other"]
    assert scores.bayes_factor["x"] == 1 and scores.bayes_factor["other"] < 1e-6
    fits["x"] = hb.poisson("count ~ x", table | {"count": table["count"] + 1}, exposure=20)
    with pytest.raises(jaxsae.InputError, match="same observations"):
        jaxsae.compare(fits).scores()
