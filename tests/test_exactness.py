"""gcdp with a numeric epsilon, against answers found without sampling."""

import numpy as np
import pandas as pd
import pytest
from oracles import TwoAreas, by_rejection, exact_moments
from support import assert_exact, assert_level, assert_same_law, survey

import jaxsae
from jaxsae import Mean, Quantile, Shares, Variance

WALKS = ["hit_and_run", "hit_and_run_dense"]


def curved(k, epsilons):
    """One area for each epsilon, all of which sampled the same units; another holds the rest."""
    generator, local = np.random.default_rng(k), min(k, 5)
    x = np.sort(generator.gamma(4, size=k))[generator.permutation(k)]
    y = 12 * x - 1.5 * (x - 5) ** 2 + generator.normal(0, 8, k)
    rows = np.concatenate([np.tile(np.arange(local), len(epsilons)), np.arange(k)])
    sample = pd.DataFrame(
        {
            "area": np.repeat(np.arange(len(epsilons) + 1), [local] * len(epsilons) + [k]),
            "x": x[rows],
            "y": y[rows],
        }
    )
    target = x.mean() + 0.15 * x.std()
    areas = pd.DataFrame({"area": range(len(epsilons) + 1), "x": target, "epsilon": [*epsilons, 1]})
    exact = [exact_moments(e + (np.arange(k) < local), x, target, y) for e in epsilons]
    return sample, areas, np.transpose(exact)


@pytest.mark.parametrize(
    ("sampler", "k", "epsilons"),
    [("tilt", k, (0.01, 0.1, 1, 5)) for k in (3, 20, 200, 2000)]
    + [
        ("auto", 20, (0.01, 0.1, 1, 5)),
        ("hamiltonian", 3, (0.01, 1, 5)),
        ("hamiltonian", 20, (0.01, 0.1, 1, 5)),
        ("hamiltonian", 200, (0.02, 1)),
        ("hit_and_run", 3, (0.01, 1, 5)),
        ("hit_and_run", 20, (0.3, 1, 5)),
    ]
    + [
        ("hit_and_run", 200, (1, 5)),
        ("hit_and_run_dense", 3, (0.01, 1, 5)),
        ("hit_and_run_dense", 20, (1, 5)),
    ],
)
def test_one_mean(sampler, k, epsilons):
    sample, areas, exact = curved(k, epsilons)
    fits = jaxsae.gcdp(
        sample,
        ["y", "x"],
        "area",
        areas,
        constraints=[Mean("x")],
        epsilon="epsilon",
        sampler=sampler,
        num_samples=250 if sampler in WALKS or k > 200 else 1000,
    )
    assert_exact(fits["y"].draws[..., :-1], *exact)
    assert np.abs(fits["x"].draws - areas.x[0]).max() < 1e-8 * sample.x.std()


def test_a_tiny_epsilon_leaves_no_bias_that_a_long_run_would_show():
    """A unit with a tiny shape must carry much of each draw. With a tiny rate, it seldom did."""
    sample, areas, exact = curved(20, (0.01,))
    options = {"epsilon": "epsilon", "sampler": "tilt", "num_samples": 20_000}
    fit = jaxsae.gcdp(sample, "y", "area", areas, constraints=[Mean("x")], **options)
    assert_exact(fit.draws[..., :-1], *exact)


@pytest.mark.parametrize("sampler", WALKS)
def test_hit_and_run_warns_where_it_sticks(sampler):
    sample, areas, _ = curved(200, (0.01, 0.01))
    with pytest.warns(jaxsae.SamplingWarning, match="mixed poorly"):
        fit = jaxsae.gcdp(
            sample,
            ["y", "x"],
            "area",
            areas,
            constraints=[Mean("x")],
            epsilon="epsilon",
            sampler=sampler,
            num_samples=100,
            thin=4,
        )
    assert set(fit["y"].status[:2]) == {"poor mixing"}


def dirichlet_moments(alpha, y):
    mean = alpha @ y / alpha.sum()
    return mean, alpha @ (y - mean) ** 2 / alpha.sum() / (alpha.sum() + 1)


def alphas(sample, areas, epsilon):
    return epsilon + (sample.area.to_numpy() == areas.area.to_numpy()[:, None])


@pytest.mark.parametrize("epsilon", [0.05, 1])
def test_shares_give_independent_dirichlets(epsilon):
    sample, areas = survey(n=(8, 8, 8, 0))
    shares = {"p": 0.5, "q": 0.3, "r": 0.2}
    fit = jaxsae.gcdp(
        sample, "y", "area", areas, constraints=[Shares("g", shares)], epsilon=epsilon
    )
    parts = np.array(
        [
            [dirichlet_moments(a[sample.g == g], sample.y[sample.g == g]) for g in shares]
            for a in alphas(sample, areas, epsilon)
        ]
    )
    weights = np.array(list(shares.values()))
    assert_exact(fit.draws, parts[..., 0] @ weights, np.sqrt(parts[..., 1] @ weights**2))


def test_without_constraints_draws_match_the_closed_form():
    sample, areas = survey(n=(8, 8, 8, 0))
    mean, variance = np.transpose(
        [dirichlet_moments(a, sample.y) for a in alphas(sample, areas, 0.5)]
    )
    exact = jaxsae.closed_form(sample, "y", "area", areas, epsilon=0.5)
    np.testing.assert_allclose([exact.estimate, exact.sd**2], [mean, variance])
    assert_exact(
        jaxsae.gcdp(sample, "y", "area", areas, epsilon=0.5).draws, mean, np.sqrt(variance)
    )


def test_polya_completions_and_the_finite_correction_match_the_urn():
    sample, areas = survey(n=(8, 8, 8, 0))
    areas["N"] = [20, 30, 8, 25]
    exact = jaxsae.closed_form(sample, "y", "area", areas, size="N")
    populations = list(jaxsae.polya(sample, "y", "area", areas, size="N", num_samples=1500))
    assert populations[0].groupby("area").size().tolist() == areas.N.tolist()
    assert set(sample.y[:8]) <= set(populations[0].query("area == 'a0'").y)
    means, drawn = np.array([p.groupby("area").y.mean() for p in populations]), [0, 1, 3]
    assert_level(means[:, drawn], exact.estimate[drawn])
    assert_level((means - exact.estimate)[:, drawn] ** 2, exact.sd[drawn] ** 2)
    fit = jaxsae.gcdp(sample, "y", "area", areas, size="N", epsilon=1, fpc=True)
    assert_exact(fit.draws[..., drawn], exact.estimate[drawn], exact.sd[drawn])
    assert (fit.estimate[2], fit.sd[2]) == (pytest.approx(sample.y[16:].mean()), 0)


@pytest.mark.parametrize("sampler", ["tilt", "hamiltonian", *WALKS])
def test_intervals_against_rejection(sampler):
    sample, areas = survey()
    areas = areas.assign(low=[0.0, -0.9, np.nan, -0.25], high=[np.nan, 0.3, -0.5, -0.15])
    fits = jaxsae.gcdp(
        sample,
        ["y", "x"],
        "area",
        areas,
        constraints=[Mean("x", between=("low", "high"))],
        epsilon=1,
        sampler=sampler,
    )
    limits = zip(alphas(sample, areas, 1), areas.low.fillna(-9), areas.high.fillna(9), strict=True)
    for j, (alpha, low, high) in enumerate(limits):
        kept = by_rejection(
            alpha,
            lambda w, low=low, high=high: pd.Series(w[:, 0] @ sample.x.to_numpy()).between(
                low, high
            ),
        )
        for name in ("y", "x"):
            assert_same_law(fits[name].draws[..., [j]], kept @ sample[name].to_numpy())
        assert (
            low - 1e-8 < fits["x"].draws[..., j].min() < fits["x"].draws[..., j].max() < high + 1e-8
        )


def test_quantiles_with_and_without_ties():
    sample, areas = survey()
    sample["x"] = sample.x.round()
    areas["median"] = [0.0, 0.5, -1.0, np.nan]
    fit = jaxsae.gcdp(
        sample, "y", "area", areas, constraints=[Quantile("x", 0.5, "median")], epsilon=1
    )
    x, y, alpha = sample.x.to_numpy(), sample.y.to_numpy(), alphas(sample, areas, 1)
    assert_exact(fit.draws[..., [1]], *exact_moments(alpha[1], x <= 0.5, 0.5, y))
    for j in (0, 2):
        cut = areas["median"][j]
        kept = by_rejection(
            alpha[j], lambda w, c=cut: (w[:, 0] @ (x < c) <= 0.5) & (w[:, 0] @ (x <= c) >= 0.5)
        )
        assert_same_law(fit.draws[..., [j]], kept @ y)
    mean, variance = dirichlet_moments(alpha[3], y)
    assert_exact(fit.draws[..., [3]], mean, np.sqrt(variance))


def test_samplers_agree_under_several_constraints():
    sample, areas = survey()
    sample["square"] = sample.x**2
    constraints = [Mean("x"), Variance("x", 0.7, ddof=1), Mean("w", 10.2)]
    tilt, *others = (
        jaxsae.gcdp(
            sample,
            ["y", "square", "w"],
            "area",
            areas,
            size="N",
            constraints=constraints,
            epsilon=1,
            sampler=sampler,
        )
        for sampler in ["tilt", *WALKS]
    )
    for fits in (tilt, *others):
        np.testing.assert_allclose(
            fits["square"].draws - (areas.x**2).to_numpy(), 0.7 * 149 / 150, atol=1e-8
        )
        np.testing.assert_allclose(fits["w"].draws, 10.2, atol=1e-8)
    for fits in others:
        assert_same_law(tilt["y"].draws, fits["y"].draws)


def two_area_tables(copies):
    counts = np.tile(TwoAreas.alpha - 1, (copies, 1)).astype(int)
    area, unit = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    sample = pd.DataFrame({"area": area, "x": TwoAreas.x[unit], "v": TwoAreas.v[unit]})
    areas = pd.DataFrame(
        {"x": np.tile(TwoAreas.x_share, copies), "N": np.tile(1000 * TwoAreas.size, copies)}
    )
    return sample, areas.assign(area=range(2 * copies), region=np.arange(2 * copies) // 2)


@pytest.mark.parametrize(
    ("sampler", "joint_rows"),
    [("auto", 13), ("auto", 0), ("hamiltonian", 0), *((walk, 0) for walk in WALKS)],
)
def test_regions_against_convolution(sampler, joint_rows, monkeypatch):
    """The second region's target is four sds from where its areas would be."""
    monkeypatch.setattr(
        "jaxsae.sampling.chains.effort._MOST_JOINT_ROWS", joint_rows
    )  # else it is coupled
    sample, areas = two_area_tables(2)
    areas["v"] = [0.55, 0.55, 0.85, np.nan]
    constraints = [Mean("x"), Mean("v", over="region")]
    fit = jaxsae.gcdp(
        sample, "v", "area", areas, size="N", constraints=constraints, epsilon=1, sampler=sampler
    )
    assert_exact(
        fit.draws[..., [0, 2]], *np.transpose([TwoAreas.first_area(v) for v in (0.55, 0.85)])
    )
    assert np.abs(fit.aggregate("region").draws - [0.55, 0.85]).max() < 1e-8


def test_coupling_reaches_the_tail_under_a_far_target(monkeypatch):
    """Thirty like regions together show a twentieth of an sd, which one region's error hides."""
    monkeypatch.setattr("jaxsae.sampling.chains.effort._MOST_JOINT_ROWS", 0)
    sample, areas = two_area_tables(30)
    constraints = [Mean("x"), Mean("v", over="region")]
    fit = jaxsae.gcdp(
        sample, "v", "area", areas.assign(v=0.85), size="N", constraints=constraints, epsilon=1
    )
    mean, sd = TwoAreas.first_area(0.85)
    errors = fit.draws[..., ::2] - mean
    assert_level(errors.mean(axis=(0, 1)), 0)
    assert_level((errors**2).mean(axis=(0, 1)), sd**2)


@pytest.mark.parametrize("joint_rows", [13, 0], ids=["joint", "coupled"])
def test_own_and_shared_inequalities_against_rejection(joint_rows, monkeypatch):
    """An area's inequality must hold in the state that coupling reports, and not only before it."""
    monkeypatch.setattr("jaxsae.sampling.chains.effort._MOST_JOINT_ROWS", joint_rows)
    sample, areas = survey(n=(7, 7, 6))
    areas["high"], share = [-0.3, 0.1, np.nan], (areas.N / areas.N.sum()).to_numpy()
    constraints = [Mean("x", between=(None, "high")), Mean("y", between=(0.55, 0.7), over="all")]
    fits = jaxsae.gcdp(
        sample, ["y", "x"], "area", areas, size="N", constraints=constraints, epsilon=1
    )
    x, y = sample.x.to_numpy(), sample.y.to_numpy()
    kept = by_rejection(
        alphas(sample, areas, 1),
        lambda w: (
            np.all((w @ x)[:, :2] <= [-0.3, 0.1], axis=1) & (abs(w @ y @ share - 0.625) <= 0.075)
        ),
    )
    assert_same_law(fits["y"].draws, kept @ y)
    assert_same_law(fits["x"].draws, kept @ x)
    assert np.all(fits["x"].draws[..., :2] <= np.array([-0.3, 0.1]) + 1e-8)
    assert np.abs(fits["y"].draws @ share - 0.625).max() <= 0.075 + 1e-8


def test_constraints_within_areas_regions_and_the_whole_all_hold():
    sample, areas = survey(n=(8, 8, 8, 0))
    areas = areas.assign(region=list("nnss"), w=[10.0, 10.0, 10.5, 10.5])
    sample["is_p"] = 1.0 * (sample.g == "p")
    constraints = [
        Mean("x"),
        Mean("w", over="region"),
        Shares("g", {"p": 0.4}, over="all"),
        Mean("y", 1.1, over="all"),
    ]
    fits = jaxsae.gcdp(
        sample, ["y", "x", "w", "is_p"], "area", areas, size="N", constraints=constraints, epsilon=1
    )
    for name, by, target in [
        ("x", "area", areas.x.to_numpy()),
        ("w", "region", [10, 10.5]),
        ("is_p", "all", 0.4),
        ("y", "all", 1.1),
    ]:
        assert np.abs(fits[name].aggregate(by).draws - target).max() < 1e-8
