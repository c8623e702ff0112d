"""Surveys on which a posterior could give a wrong figure that looks fine."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import ERRORS, assert_exact, survey
from test_coverage import gini

import jaxsae
from jaxsae import InfeasibleError, InputError, Mean, SamplingWarning, Shares, indicators

SAMPLE, AREAS = survey(n=(8,) * 6 + (0,))
PRIORS = pytest.mark.parametrize("epsilon", ["auto", 1])


def fit(sample=SAMPLE, areas=AREAS, y="y", **options):
    return jaxsae.gcdp(sample, y, "area", areas, **{"size": "N", "num_samples": 500} | options)


@PRIORS
@pytest.mark.parametrize("scale", [1, 0.01], ids=["expansion weights", "rescaled"])
def test_units_taken_with_certainty_stand_for_no_others(epsilon, scale):
    """So making them larger adds to the total just what it adds to them."""
    certain = SAMPLE.index % 8 == 0
    sample = SAMPLE.assign(w=scale * np.where(certain, 1, 179 / 7))
    totals = [
        fit(sample.assign(y=sample.y + giant * certain), weights="w", epsilon=epsilon, fpc=True)
        .aggregate(total=True)
        .summary()
        for giant in (0, 1000)
    ]
    error = np.hypot(totals[0].mcse[0], totals[1].mcse[0])
    assert totals[1].estimate[0] - totals[0].estimate[0] == pytest.approx(6000, abs=ERRORS * error)
    assert totals[1].sd[0] == pytest.approx(totals[0].sd[0], rel=ERRORS / np.sqrt(2000))


def test_the_gini_is_not_low_at_a_small_mass():
    generator = np.random.default_rng(8)
    errors = []
    for seed in range(6):
        y = np.exp(generator.normal(0, 0.25, (60, 1)) + generator.normal(0, 0.5, (60, 1000)))
        sample = pd.DataFrame({"area": np.repeat(range(60), 5), "y": y[:, :5].ravel()})
        areas = pd.DataFrame({"area": range(60), "N": 1000})
        found = fit(sample, areas, indicators={"g": indicators.Gini()}, num_samples=100, seed=seed)
        errors.append(found["g"].estimate.mean() / np.mean([gini(row) for row in y]) - 1)
    assert abs(np.mean(errors)) < 0.05


@pytest.mark.parametrize(
    "constraint", [Mean("x", SAMPLE.x.max() - 1e-3), Shares("g", {"lone": 1})], ids=str
)
@pytest.mark.filterwarnings("ignore::jaxsae.SamplingWarning")
@PRIORS
def test_an_area_that_must_be_made_of_one_unit_is_doubtful(constraint, epsilon):
    sample = SAMPLE.assign(g=["lone", *SAMPLE.g[1:]])
    table = fit(sample, constraints=[constraint], epsilon=epsilon, fpc=False).summary()
    assert set(table.status) == {"few similar units"}
    assert table.donors.max() < (5 if epsilon == "auto" else 1.1)  # the default rakes softly


def test_donors_count_the_units_behind_an_estimate():
    found = fit(size=None)
    borrowed = found.summary().borrowed[0]
    weights = borrowed / 48 + (1 - borrowed) / 8 * (SAMPLE.area == "a0")
    expected = [1 / (weights @ weights), 48]
    np.testing.assert_allclose(found.summary().donors[[0, 6]], expected, rtol=1e-5)


@PRIORS
def test_no_event_in_the_sample_is_doubtful(epsilon):
    found = fit(indicators={"poor": indicators.PovertyRate(-99)}, epsilon=epsilon)
    assert set(found.status) == {"ok"} and set(found["poor"].status) == {"constant sample"}
    assert set(fit(SAMPLE.assign(y=0), epsilon=epsilon).status) == {"constant sample"}
    assert set(jaxsae.closed_form(SAMPLE.assign(y=1), "y", "area").status) == {"constant sample"}


def test_no_event_among_the_units_that_an_area_may_use_is_doubtful():
    sample = SAMPLE.assign(y=1.0 * ((SAMPLE.g == "p") & (SAMPLE.x > 0)), is_p=SAMPLE.g == "p")
    options = {"constraints": [Shares("g", {"p": "p"})], "fpc": False}
    fits = fit(sample, AREAS.assign(p=[0.3] * 6 + [0]), ["y", "is_p"], **options)
    assert list(fits["y"].status) == ["ok"] * 6 + ["constant sample"]
    assert set(fits["is_p"].status) == {"ok"}  # that one is known


@PRIORS
def test_one_more_indicator_or_outcome_changes_nothing_else(epsilon):
    """The extra column tells apart units that y does not, and has a gap of its own."""
    sample = SAMPLE.assign(y=1.0 * (SAMPLE.y > 1), z=SAMPLE.w.mask(SAMPLE.index == 3))
    options = {"epsilon": epsilon, "missing": "drop"}
    alone = fit(sample, **options).summary()
    for other in (
        fit(sample, indicators={"ratio": indicators.Ratio("z")}, **options),
        fit(sample, y=["z", "y"], **options)["y"],
    ):
        pd.testing.assert_frame_equal(other.summary(), alone)


def test_your_own_functions_agree_with_the_indicators_that_they_repeat():
    def median(weights, values):
        """It has no derivative in the weights."""
        order = jnp.argsort(values)
        return values[order][jnp.argmax(jnp.cumsum(weights[order]) >= 0.5)]

    own = {"median": median, "rate": lambda weights, y: weights @ (y < 0)}
    theirs = fit(indicators={"median": indicators.Quantile(0.5), "rate": indicators.PovertyRate(0)})
    for name, found in fit(indicators=own).indicators.items():
        assert np.abs((found.estimate - theirs[name].estimate) / found.sd).max() < 0.5
        np.testing.assert_allclose(found.sd, theirs[name].sd, rtol=0.3)


def test_an_indicator_of_an_area_beyond_the_whole_sample_is_doubtful():
    sample = SAMPLE.assign(y=SAMPLE.y + 9 * SAMPLE.area.str[1].astype(int))
    areas = AREAS.assign(light=[0, 1, 2, 3, 4, 5, 9])
    with pytest.warns(SamplingWarning, match="beyond every sampled value"):
        found = fit(sample, areas, covariates=["light"], indicators={"m": indicators.Quantile(0.5)})
    assert list(found["m"].status) == ["ok"] * 6 + ["extrapolated"]
    assert found["m"].estimate[6] > sample.y.max()


@PRIORS
def test_no_calibration_or_benchmark_crosses_known_limits(epsilon):
    sample = SAMPLE.assign(doubled=-2 * SAMPLE.y)
    limits = [Mean("doubled", between=(-3, -1))]
    found = fit(sample, constraints=limits, epsilon=epsilon, interval="calibrated")
    assert not found.exceedance(1.5 + 1e-9).probability.any()
    for result in (found, found.benchmark(mean=1.45)):
        assert (
            0.5 - 1e-9 < result.calibrated_draws.min() < result.calibrated_draws.max() < 1.5 + 1e-9
        )
    assert found.benchmark(mean=1.45).estimate @ AREAS.N / AREAS.N.sum() == pytest.approx(1.45)
    with pytest.raises(InputError, match="out of reach"):
        found.benchmark(mean=1.6)


@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_a_benchmark_leaves_a_wholly_sampled_area_alone(method):
    areas = AREAS.assign(N=[8, *AREAS.N[1:]])
    for result in (fit(areas=areas), jaxsae.nested_error("y ~ x", SAMPLE, "area", areas, "N")):
        moved = result.benchmark(total=1500, method=method)
        assert moved.estimate @ areas.N == pytest.approx(1500)
        assert (moved.estimate[0], moved.sd[0]) == (result.estimate[0], result.sd[0])


@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_benchmarked_totals_add_up_and_other_indicators_are_refused(method):
    found = fit(indicators={"total": indicators.Total(), "ratio": indicators.Ratio("w")})
    moved = found["total"].benchmark(total=1500, method=method)
    assert moved.estimate.sum() == pytest.approx(1500)
    means = found.benchmark(total=1500, method=method).summary()
    np.testing.assert_allclose(moved.summary().upper, means.upper * AREAS.N)
    with pytest.raises(InputError, match="not a mean or a total"):
        found["ratio"].benchmark(mean=0.1)


def test_a_benchmark_keeps_the_width_of_a_wdp_interval():
    found = fit(epsilon=1, interval="wdp")
    moved = found.benchmark(mean=1.2)
    expected = np.hypot(found.summary().sd, moved.estimate - found.estimate)
    np.testing.assert_allclose(moved.summary().sd, expected)


def test_one_to_three_unsampled_units_get_the_urns_sd():
    areas = AREAS.assign(N=[9, 10, 11, 40, 40, 40, 1])
    exact = jaxsae.closed_form(SAMPLE, "y", "area", areas, size="N")
    found = fit(areas=areas, epsilon=1, fpc=True, num_samples=1000)
    assert_exact(found.draws, exact.estimate, exact.sd)


def test_a_last_unsampled_unit_may_lie_beyond_the_sample():
    areas = AREAS.assign(N=[9, *AREAS.N[1:]])
    beyond = SAMPLE.x.max() + 0.5
    areas.loc[0, "x"] = (SAMPLE.x[:8].sum() + beyond) / 9
    fits = fit(areas=areas, y=["y", "x"], constraints=[Mean("x")])
    np.testing.assert_allclose(fits["x"].draws[..., 0], areas.x[0], atol=1e-8)
    row = fits["y"].summary().iloc[0]
    assert row.lower < (SAMPLE.y[:8].sum() + 1 + 2 * beyond) / 9 < row.upper
    with pytest.raises(InfeasibleError):
        fit(areas=areas.assign(x=[30, *areas.x[1:]]), constraints=[Mean("x")])


def test_a_total_far_from_the_sample_is_doubtful():
    near = fit(constraints=[Mean("x")]).aggregate()
    total = near.estimate[0] + 5 * near.sd[0]
    with pytest.warns(SamplingWarning, match="far from what the sample suggests"):
        found = fit(constraints=[Mean("x"), Mean("y", total, over="all")])
    assert set(found.status) == {"far from total"}


def test_calibrated_draws_are_saved(tmp_path):
    found = fit(constraints=[Mean("y", 1.0, over="all")])
    found.save(tmp_path / "fit.npz")
    loaded = jaxsae.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(loaded.calibrated_draws, found.calibrated_draws)
    pd.testing.assert_frame_equal(
        loaded.benchmark(mean=1.1).summary(), found.benchmark(mean=1.1).summary()
    )
