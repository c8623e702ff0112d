"""The default's array program: against its NumPy reference, compiled, and part by part."""

import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ERRORS, ROOT, assert_level, assert_same_law, shared_path, survey

import jaxsae
from jaxsae import Mean, indicators
from jaxsae.dirichlet.default import donors
from jaxsae.dirichlet.default.quadrature import POINTS, integrate
from jaxsae.sampling import noise, tasks
from jaxsae.sampling.quasi_newton import minimise


def rich_survey():
    """Clusters, weights, a covariate, regions and a map, each of which matters."""
    generator = np.random.default_rng(5)
    sample, areas = survey(n=(12,) * 22 + (3, 0), effect=0.4)
    area = pd.Index(areas.area).get_indexer(sample.area)
    areas["light"] = generator.standard_normal(24)
    areas["region"] = np.arange(24) % 4
    sample["psu"] = np.arange(len(sample)) // 3
    sample["y"] += generator.normal(0, 0.6, len(sample))[sample.psu]
    sample["y"] += (0.7 * areas.light + 0.5 * areas.region + np.sin(areas.index / 4)).values[area]
    return sample, areas, area


SAMPLE, AREAS, AREA = rich_survey()
ALONG_A_ROAD = np.eye(24, k=1) + np.eye(24, k=-1)
# Each option of ours, and the same for the reference.
OPTIONS = {
    "plain": ({}, {}),
    "weights": ({"weights": "w"}, {"weights": SAMPLE.w.to_numpy()}),
    "clusters": ({"clusters": "psu"}, {"cluster": SAMPLE.psu.to_numpy()}),
    "covariate": ({"covariates": ["light"]}, {"covariates": AREAS[["light"]].to_numpy()}),
    "group": ({"group": "region"}, {"groups": [AREAS.region.to_numpy()]}),
    "map": ({"proximity": ALONG_A_ROAD}, {"neighbours": ALONG_A_ROAD}),
}
EVERYTHING = {name: value for ours, _ in OPTIONS.values() for name, value in ours.items()}


def fit(sample=SAMPLE, areas=AREAS, y="y", **options):
    options = {"size": "N", "constraints": [Mean("x")]} | options
    return jaxsae.gcdp(sample, y, "area", areas, **options)


@pytest.mark.parametrize("name", OPTIONS)
def test_the_draws_have_the_law_of_the_reference(name):
    reference = runpy.run_path(shared_path("default_reference.py"))
    ours, theirs = OPTIONS[name]
    known = AREAS[["x"]].to_numpy(), AREAS.N.to_numpy()
    design = reference["design"](SAMPLE[["x"]].to_numpy(), AREA, *known, **theirs)
    draws = reference["posterior"](SAMPLE.y.to_numpy(), design, 4000, 1)
    assert_same_law(fit(**ours).draws, draws.reshape(4, 1000, -1))


def test_compiled_and_padded_it_makes_the_draws_that_numpy_does(monkeypatch):
    plain = fit(y=["y", "w"], num_samples=128, **EVERYTHING)
    monkeypatch.setattr(tasks, "is_worth_compiling", lambda *_: True)
    compiled = fit(y=["y", "w"], num_samples=128, **EVERYTHING)
    for name, found in compiled.items():
        assert not np.array_equal(found.draws, plain[name].draws)
        assert np.abs((found.draws - plain[name].draws) / found.sd).max() < 0.01
        pd.testing.assert_series_equal(found.params, plain[name].params, rtol=1e-6)


def test_threads_that_factor_many_matrices_do_not_wait_for_each_other():
    script = """
import os, jax, numpy as np
from concurrent.futures import ThreadPoolExecutor
from jaxsae.matrices import eigen
many = np.random.default_rng(0).random((4000, 6, 6))
work = jax.jit(lambda m: sum(eigen(m @ m.mT + k)[0].sum() for k in range(4)))
with ThreadPoolExecutor(os.cpu_count()) as pool:
    list(pool.map(lambda _: float(work(many)), range(4 * os.cpu_count())))
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, timeout=120)


def test_a_sample_of_a_large_pool_stands_for_all_of_it(monkeypatch):
    sample, areas = survey(n=(150,) * 7 + (3, 0), effect=0.8)
    sample["y"] += sample.x**2
    whole = fit(sample, areas, weights="w")
    monkeypatch.setattr(donors, "MOST_DONORS", 400)
    summary = fit(sample, areas, weights="w", seed=1)
    assert_same_law(summary.draws, whole.draws)
    np.testing.assert_allclose(summary.mean_weights @ summary.units.x, areas.x, atol=1e-6)


@pytest.mark.parametrize("shape", [0.05, 0.7, 3, 400])
def test_gamma_numbers_have_their_law(shape):
    found = noise.gammas(noise.keys(0, count=2), np.arange(400), np.full(50, shape)).ravel()
    levels = np.array([0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
    assert_level(found[:, None] < stats.gamma.ppf(levels, shape), levels)


def test_normal_numbers_are_independent_and_do_not_depend_on_the_batch():
    (key,) = noise.keys(3)
    found = noise.normals(key, np.arange(20_000), 7)
    assert stats.kstest(found.ravel(), "norm").pvalue > 1e-4
    assert np.abs(np.corrcoef(found.T) - np.eye(7)).max() < ERRORS / np.sqrt(20_000)
    assert_level((found[1:] * found[:-1]), 0)
    np.testing.assert_array_equal(noise.normals(key, np.arange(50, 60), 7), found[50:60])


@pytest.mark.parametrize("sharpness", [1, 30, 3000])
def test_the_quadrature_finds_a_posterior_of_any_sharpness(sharpness):
    laws = stats.beta(1 + sharpness * np.array([1, 2, 0.1]), 1 + sharpness * np.array([3, 1, 2]))
    blank = np.zeros(POINTS)
    points, weights, _ = integrate(lambda at: (laws.logpdf(at).sum(axis=1), blank), 3, blank)
    mean = weights @ points
    assert np.abs((mean - laws.mean()) / laws.std()).max() < 0.1
    np.testing.assert_allclose(np.sqrt(weights @ (points - mean) ** 2), laws.std(), rtol=0.1)


def test_the_search_solves_many_convex_problems_at_once():
    """The minimum of exp(t) - target * t is at the target's log."""
    targets = np.random.default_rng(0).lognormal(0, 2, (50, 4))

    def objective(at):
        return (np.exp(at) - targets * at).sum(axis=1), np.exp(at) - targets

    found = minimise(objective, 0 * targets, np.tile(np.eye(4), (50, 1, 1)), 1e-14, 1e-12, 200)
    assert found.solved.all()
    np.testing.assert_allclose(found.point, np.log(targets), atol=1e-4)


@pytest.mark.parametrize(
    "kind",
    [indicators.Gini(), indicators.QuintileShareRatio(), indicators.PovertyGap(1.2)],
    ids=lambda kind: type(kind).__name__,
)
def test_an_influence_value_is_the_derivative_of_its_indicator(kind):
    from jaxsae.indicators.contract import Pooled

    generator = np.random.default_rng(0)
    y = np.sort(generator.lognormal(size=301))
    weights = generator.dirichlet(np.full(301, 20))[None]
    columns = kind._columns(Pooled(y, {}, np.ones(301), print))
    moved = weights + 1e-7 * (np.eye(301) - weights)
    slopes = (kind._value(moved, *columns) - kind._value(weights, *columns)) / 1e-7
    influence = np.ravel(kind._influence(weights, *columns))
    np.testing.assert_allclose(influence - weights @ influence, slopes, atol=1e-3 * slopes.std())
