"""Diagnostics, intervals, what is derived from draws, and saved files."""

import json

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import signal
from support import ROOT, survey

import jaxsae
from jaxsae.diagnostics import diagnose

SAMPLE, AREAS = survey()
AREAS["region"] = list("nnss")


@pytest.fixture(scope="module")
def fit():
    median = {"median": jaxsae.indicators.Quantile(0.5)}
    return jaxsae.gcdp(
        SAMPLE,
        "y",
        "area",
        AREAS,
        size="N",
        constraints=[jaxsae.Mean("x")],
        epsilon=1,
        indicators=median,
    )


@pytest.mark.parametrize("length", [101, 1000])
def test_diagnostics_agree_with_arviz(length):
    noise = np.random.default_rng(0).standard_normal((4, length))
    series = [signal.lfilter([1], [1, -rho], noise) for rho in (-0.4, 0, 0.9)]
    series += [
        np.exp(series[2]),
        np.round(series[2]),
        noise + np.arange(4)[:, None] / 2,
        noise * np.arange(1, 5)[:, None],
    ]
    ours = diagnose(np.stack(series, axis=2))
    np.testing.assert_allclose(ours.ess, [arviz.ess(s, method="bulk") for s in series], rtol=0.01)
    np.testing.assert_allclose(ours.rhat, [arviz.rhat(s) for s in series], rtol=1e-3)
    np.testing.assert_allclose(
        ours.mcse, np.ravel([arviz.mcse(s, method="mean") for s in series]), rtol=0.01
    )


def test_arviz_reads_the_draws(fit):
    np.testing.assert_allclose(
        arviz.ess(fit.to_xarray())["theta"].sel(area="a2"), fit.ess[2], rtol=0.01
    )


def test_intervals(fit):
    flat, plain, shortest = fit.draws.reshape(-1, 4), fit.summary(0.8), fit.summary(0.8, "hpd")
    for table in (plain, shortest):
        inside = (flat >= table.lower.to_numpy()) & (flat <= table.upper.to_numpy())
        np.testing.assert_allclose(inside.mean(axis=0), 0.8, atol=0.003)
    assert np.all(shortest.upper - shortest.lower <= plain.upper - plain.lower + 1e-3)

    weights, y = fit.mean_weights, fit.units.y.to_numpy()
    np.testing.assert_allclose(
        [weights @ y, weights @ fit.units.x], [fit.estimate, AREAS.x], atol=1e-9
    )
    sd = np.sqrt(np.sum(weights * (y - fit.estimate[:, None]) ** 2, axis=1) / 21)
    np.testing.assert_allclose(
        fit.summary(interval="wdp").upper, fit.estimate + 1.959964 * sd, rtol=1e-6
    )
    np.testing.assert_allclose(
        fit.summary(interval="wdp_simulated").sd, sd, rtol=4.5 / np.sqrt(2 * 4000)
    )


def test_what_is_derived_from_the_draws(fit):
    flat = fit.draws.reshape(-1, 4)
    np.testing.assert_allclose(
        fit.aggregate("region", total=True).draws[..., 1], 150 * fit.draws[..., 2:].sum(axis=2)
    )
    np.testing.assert_allclose(
        fit.difference("a3", "a0").draws[..., 0], fit.draws[..., 3] - fit.draws[..., 0]
    )
    np.testing.assert_allclose(fit.exceedance(1.0).probability, (flat > 1).mean(axis=0))
    np.testing.assert_allclose(
        fit.ranks()["rank"], (flat[:, :, None] >= flat[:, None]).sum(axis=2).mean(axis=0)
    )
    goal = fit.triple_goal().estimate
    assert list(goal.rank()) == list(fit.ranks()["rank"].rank())
    np.testing.assert_allclose(
        [np.mean(flat < value) for value in sorted(goal)], [1 / 8, 3 / 8, 5 / 8, 7 / 8], atol=1e-3
    )


def test_derived_quantities_are_calibrated_too(fit):
    wide = jaxsae.gcdp(
        SAMPLE,
        "y",
        "area",
        AREAS,
        size="N",
        constraints=[jaxsae.Mean("x")],
        epsilon=1,
        indicators={"median": jaxsae.indicators.Quantile(0.5)},
        interval="calibrated",
    )
    np.testing.assert_array_equal(wide.draws, fit.draws)
    assert wide.difference("a0", "a1").sd == pytest.approx(
        fit.difference("a0", "a1").sd * np.sqrt(26 / 23)
    )
    assert wide.exceedance(wide.summary(0.9).upper[0]).probability[0] == pytest.approx(
        0.05, abs=1e-3
    )


@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_any_result_can_be_benchmarked(fit, method):
    for result in (fit, jaxsae.direct(SAMPLE, "y", "area", areas=AREAS, size="N")):
        moved = result.benchmark(total=700, method=method)
        assert moved.estimate @ AREAS.N == pytest.approx(700)
        change = (
            moved.estimate / result.estimate
            if method == "ratio"
            else moved.estimate - result.estimate
        )
        np.testing.assert_allclose(change, change[0])
        np.testing.assert_allclose(
            moved.summary().sd ** 2, result.sd**2 + (moved.estimate - result.estimate) ** 2
        )


def test_saved_draws_come_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = jaxsae.load(tmp_path / "fit.npz")
    for view in (
        lambda r: r.summary(),
        lambda r: r.summary(interval="wdp_simulated"),
        lambda r: r["median"].summary(),
        lambda r: r.aggregate("region").summary(),
    ):
        pd.testing.assert_frame_equal(view(loaded), view(fit), check_exact=True)
    assert loaded.settings == fit.settings and loaded.settings["seed"] == 0


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_version_of_saved_draws_still_opens(version):
    loaded = jaxsae.load(ROOT / f"tests/formats/draws-{version}.npz")
    expected = pd.read_csv(ROOT / f"tests/formats/draws-{version}.csv")
    pd.testing.assert_frame_equal(loaded.summary(), expected, check_dtype=False)


def test_other_files_are_refused(tmp_path):
    (tmp_path / "text").write_text("draws")
    np.savez(
        tmp_path / "later",
        description=np.frombuffer(
            json.dumps({"format": "jaxsae draws", "version": 99}).encode(), np.uint8
        ),
    )
    for name, message in [
        ("text", "not a file of saved draws"),
        ("later.npz", "Upgrade"),
        ("absent", "Cannot read"),
    ]:
        with pytest.raises(jaxsae.InputError, match=message):
            jaxsae.load(tmp_path / name)
