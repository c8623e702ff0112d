"""The default prior, survey weights, finite populations and indicators."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import assert_exact, assert_same_law, survey

import jaxsae
from jaxsae import Mean, indicators

SAMPLE, AREAS = survey(n=(6, 6, 6, 2, 4, 0))


def fit(sample=SAMPLE, areas=AREAS, **options):
    return jaxsae.gcdp(sample, "y", "area", areas, **{"constraints": [Mean("x")]} | options)


def test_the_mass_is_the_ratio_of_the_variances():
    sample, areas = survey(n=(12,) * 150)
    result = fit(sample, areas, num_chains=2, num_samples=300)
    model = jaxsae.nested_error("y ~ x", sample, "area", areas).params
    kept = 0.01 * sample.groupby("area").y.var().mean()  # the link never explains this much
    expected = (model.sigma2_e + kept) / (model.sigma2_v - kept / 12)
    assert result.params["mass"] == pytest.approx(expected, rel=0.05)
    assert result.params["mass_lower"] < 4 < result.params["mass_upper"]
    np.testing.assert_allclose(
        result.summary().borrowed, result.params["mass"] / (12 + result.params["mass"]), rtol=0.01
    )


@pytest.mark.parametrize("sampler", ["hit_and_run", "hit_and_run_dense", "hamiltonian"])
def test_every_exact_sampler_takes_the_learnt_prior(sampler):
    assert_same_law(fit(sampler=sampler, seed=1, thin=10).draws, fit(sampler="tilt").draws)


def test_a_benchmark_holds_in_every_draw():
    result = fit(size="N", constraints=[Mean("x"), Mean("y", 0.9, over="all")])
    whole = result.aggregate().summary().iloc[0]
    np.testing.assert_allclose([whole.estimate, whole.lower, whole.upper], 0.9, atol=1e-8)
    shares = (AREAS.N / AREAS.N.sum()).to_numpy()
    np.testing.assert_allclose(result.draws @ shares, 0.9, atol=1e-8)


def test_an_unsampled_area_is_widest_and_the_draws_need_no_calibration():
    result = fit()
    table = result.summary()
    assert table.sd.idxmax() == 5 and table.borrowed[5] == 1
    pd.testing.assert_frame_equal(table, result.summary(interval="posterior"))
    ends = np.quantile(result.draws, [0.025, 0.975], axis=(0, 1))
    np.testing.assert_allclose(ends, [table.lower, table.upper])
    np.testing.assert_allclose(table.sd, result.draws.std(axis=(0, 1), ddof=1))


def test_aggregates_carry_the_uncertainty_that_areas_share():
    result = fit(size="N")
    share = AREAS.N / AREAS.N.sum()
    assert result.aggregate().sd[0] > 1.2 * np.sqrt(share**2 @ result.sd**2)


def test_weights_become_counts_of_the_effective_size():
    result = jaxsae.closed_form(SAMPLE, "y", "area", AREAS, weights="w", epsilon=0.5)
    w, y = SAMPLE.w[:6], SAMPLE.y
    counts = w * w.sum() / (w @ w)
    assert result.estimate[0] == pytest.approx(
        (counts @ y[:6] + 0.5 * y.sum()) / (counts.sum() + 12)
    )
    assert_exact(fit(weights="w", epsilon=0.5, constraints=[]).draws, result.estimate, result.sd)


def test_a_census_has_no_error():
    areas = AREAS.assign(N=[6, 7, 100, 100, 100, 100])
    areas.loc[:1, "x"] = SAMPLE.x[:6].mean(), SAMPLE.x[6:12].sum() / 7
    row = fit(areas=areas, size="N").summary().iloc[0]
    np.testing.assert_allclose([row.estimate, row.lower, row.upper], SAMPLE.y[:6].mean())
    assert (row.sd, row.status) == (0, "ok")


@pytest.mark.parametrize("n", [(24,), (1,) * 24])
def test_an_unidentified_mass_is_cautious(n):
    result = fit(*survey(n=n), constraints=[])
    assert result.params.mass_lower < 1 < result.params.mass_upper and "cautious" in result.notes[0]


def test_rare_and_constant_outcomes():
    table = fit(SAMPLE.assign(y=SAMPLE.index == 0), constraints=[]).summary()
    assert (
        (table.estimate > 0).all() and (table.upper > table.lower).all() and table.lower.min() >= 0
    )
    np.testing.assert_array_equal(fit(SAMPLE.assign(y=3.5)).draws, 3.5)


@pytest.mark.parametrize("sampler", ["auto", "rake"])
def test_indicators_match_their_definitions_draw_by_draw(sampler):
    """Under a fixed prior, all the indicators come from the same weights."""
    sample = SAMPLE.assign(y=np.exp(SAMPLE.y / 3))
    y, w = sample.y.to_numpy(), sample.w.to_numpy()
    wanted = {
        "total": indicators.Total(),
        "high": indicators.Proportion(above=2),
        "median": indicators.Quantile(0.5),
        "ratio": indicators.Ratio("w"),
        "rate": indicators.PovertyRate(1),
        "gap": indicators.PovertyGap(1),
        "gini": indicators.Gini(),
        "log": lambda weights, values: weights @ jnp.log(values),
    }
    wanted |= {f"unit {i}": indicators.Proportion(equal=value) for i, value in enumerate(y)}
    result = fit(sample, size="N", indicators=wanted, epsilon=0.3, fpc=True, sampler=sampler)
    weights = np.stack([result[f"unit {i}"].draws for i in range(len(y))], axis=-1)
    order = np.argsort(y)
    expected = {
        "total": weights @ y * AREAS.N.to_numpy(),
        "high": weights @ (y > 2),
        "ratio": weights @ y / (weights @ w),
        "median": y[order][np.argmax(np.cumsum(weights[..., order], axis=-1) >= 0.5, axis=-1)],
        "rate": weights @ (y < 1),
        "gap": weights @ np.maximum(1 - y, 0),
        "log": weights @ np.log(y),
        "gini": np.sum(weights @ np.abs(y[:, None] - y) * weights, axis=-1) / (2 * weights @ y),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(result[name].draws, values, atol=1e-9, err_msg=name)
    assert result["total"].aggregate().estimate[0] == pytest.approx(result["total"].estimate.sum())
    with pytest.raises(jaxsae.InputError, match="not a mean"):
        result["median"].aggregate()
    with pytest.raises(jaxsae.InputError, match="returns one number"):
        fit(indicators={"bad": lambda weights, values: np.sort(values)[0]})


def test_several_outcomes_each_learn_their_own_prior():
    fits = jaxsae.gcdp(SAMPLE, ["y", "w"], "area", AREAS, constraints=[Mean("x")])
    assert list(fits.summary().outcome.unique()) == ["y", "w"]
    assert (
        fits["y"].params["mass"] == pytest.approx(fit().params["mass"]) != fits["w"].params["mass"]
    )


def test_float32_agrees_with_float64():
    single = jaxsae.gcdp(
        SAMPLE.assign(y=SAMPLE.y + 1e6),
        ["y", "x"],
        "area",
        AREAS,
        constraints=[Mean("x")],
        dtype="float32",
        seed=1,
    )
    assert_same_law(single["y"].draws - 1e6, fit().draws)
    assert np.abs(single["x"].draws - AREAS.x.to_numpy()).max() < 1e-4
