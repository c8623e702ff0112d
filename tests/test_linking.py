"""The linking model: clusters, area covariates, and what is reported of them."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import survey

import jaxsae
from jaxsae import InputError, Mean, simulate
from jaxsae.cli import main

SHORT = {"constraints": [Mean("x")], "num_samples": 100}


def clustered(areas=30, clusters=3, units=4, seed=0):
    """The variances of areas, clusters and units are 0.25, 0.49 and 1. Light has a slope of 0.4."""
    generator = np.random.default_rng(seed)
    sample, known = survey(seed, (clusters * units,) * areas + (0,))
    known["light"] = 10 + 2 * generator.standard_normal(len(known))
    sample["psu"] = np.arange(len(sample)) // units
    sample["y"] += generator.normal(0, 0.7, areas * clusters)[sample.psu]
    sample["y"] += 0.4 * sample.area.map(known.set_index("area").light)
    return sample, known


SAMPLE, AREAS = clustered()


def fit(sample=SAMPLE, areas=AREAS, **options):
    return jaxsae.gcdp(sample, "y", "area", areas, **SHORT | options)


def test_params_agree_with_the_analysis_of_variance():
    """In a large balanced sample the posterior means are the classical estimates."""
    sample, areas = clustered(areas=200)
    params = fit(sample, areas, clusters="psu", covariates=["light"], constraints=[]).params
    y = sample.y.to_numpy().reshape(200, 3, 4)
    within = y.var(axis=2, ddof=1).mean()
    between_clusters = y.mean(axis=2).var(axis=1, ddof=1).mean()
    line, squares, *_ = np.polyfit(areas.light[:200], y.mean(axis=(1, 2)), 1, full=True)
    assert params.sigma2_e == pytest.approx(within, rel=0.02)
    assert params.sigma2_c == pytest.approx(between_clusters - within / 4, abs=0.06)
    assert params.sigma2_v == pytest.approx(squares[0] / 198 - between_clusters / 3, abs=0.04)
    assert params.light == pytest.approx(line[0], rel=0.03)


def test_clusters_may_be_numbered_within_areas_or_across_them():
    across = fit(clusters="psu")
    within = fit(SAMPLE.assign(psu=SAMPLE.psu % 3).sample(frac=1, random_state=0), clusters="psu")
    pd.testing.assert_series_equal(across.params, within.params)
    np.testing.assert_allclose(across.sd, within.sd, rtol=1e-4)


def test_a_covariate_is_the_same_in_any_units():
    plain = fit(covariates=["light"])
    scaled = fit(areas=AREAS.assign(light=1e9 - 1e6 * AREAS.light), covariates=["light"])
    assert scaled.params.light * -1e6 == pytest.approx(plain.params.light)
    assert np.all(np.abs(scaled.estimate - plain.estimate) < 4.5 * np.sqrt(2) * plain.mcse)


def test_an_unsampled_area_follows_its_covariate():
    bright, dark = (
        fit(areas=AREAS.assign(light=[*AREAS.light[:-1], light]), covariates=["light"])
        for light in (13, 7)
    )
    gap = bright.estimate[-1] - dark.estimate[-1]
    error = np.hypot(bright.mcse[-1], dark.mcse[-1])
    assert gap == pytest.approx(6 * bright.params.light, abs=4.5 * error)


@pytest.mark.parametrize(
    ("psu", "note"),
    [(SAMPLE.area, "cannot tell cluster effects from area"), (SAMPLE.index, "change nothing")],
)
def test_clusters_that_the_sample_cannot_tell_apart_are_noted(psu, note):
    found = fit(SAMPLE.assign(psu=psu), clusters="psu", weights="w", size="N")
    assert note in " ".join(found.notes)
    # Cluster effects average out in an unsampled area, so only the sampled ones must not narrow.
    assert np.all((found.sd >= 0.95 * fit(weights="w", size="N").sd)[found.n > 0])


def test_an_area_that_knows_less_is_less_sure_and_costs_the_others_little():
    sample, areas = survey(n=(12,) * 30, effect=0.3)
    sample["x"] += np.repeat(np.linspace(-1, 1, 30), 12)
    sample["y"] += 2 * np.repeat(np.linspace(-1, 1, 30), 12)
    areas["x"] = np.linspace(-1, 1, 30)
    knowing, ignorant, found = (
        fit(sample, areas.assign(x=x), num_samples=1000)
        for x in (areas.x, np.nan, areas.x.mask(areas.index == 0))
    )
    assert found.sd[0] == pytest.approx(ignorant.sd[0], rel=0.1)
    assert found.sd[0] > 2 * knowing.sd[0]
    np.testing.assert_allclose(found.sd[1:], knowing.sd[1:], rtol=0.1)


def test_clusters_do_not_undo_the_weights():
    """A poor stratum holds a fifth of each area, but half of its sampled clusters."""
    generator = np.random.default_rng(1)
    cluster = np.repeat(np.arange(320), 20)
    rate = generator.beta([6, 1], [4, 9], (160, 2)).ravel()[cluster]
    sample = pd.DataFrame({"area": cluster // 8, "psu": cluster, "y": generator.binomial(1, rate)})
    sample["w"] = np.where(cluster % 2, 400.0, 100.0)
    areas = pd.DataFrame({"area": range(40), "N": 40_000})
    whole = fit(sample, areas, constraints=[], size="N", weights="w", clusters="psu").aggregate()
    design = jaxsae.direct(sample.assign(all=1), "y", "all", weights="w", clusters="psu")
    assert abs(whole.estimate[0] - design.estimate[0]) < design.sd[0]
    assert 0.9 * design.sd[0] < whole.sd[0] < 2 * design.sd[0]


def test_a_giant_value_moves_the_total_but_hardly_its_own_area():
    sample, areas = survey(n=(12,) * 30, effect=0.2)
    plain, giant = (
        fit(sample.assign(y=sample.y + added * (sample.index == 0)), areas, num_samples=1000)
        for added in (0, 60)
    )
    moves = giant.estimate - plain.estimate
    assert moves.mean() == pytest.approx(60 / len(sample), rel=0.2)
    assert moves[0] < 0.4 * 60 / 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": "psu", "epsilon": 1}, "numeric epsilon fixes the prior"),
        ({"covariates": ["light"], "epsilon": 1}, "numeric epsilon fixes the prior"),
        ({"covariates": ["lihgt"]}, "Did you mean 'light'"),
        ({"covariates": ["N"], "areas": AREAS.assign(N=5)}, "same in every area"),
        (
            {"covariates": ["N"], "areas": AREAS.assign(N=[np.nan] + [5] * 30)},
            "missing in area 'a0'",
        ),
        ({"covariates": ["light"], "areas": None}, "columns of areas"),
        ({"clusters": "psu", "sample": SAMPLE.assign(psu=SAMPLE.psu.shift())}, "'psu' .* missing"),
    ],
)
def test_bad_clusters_and_covariates_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)


def test_the_command_takes_clusters_and_covariates(tmp_path):
    SAMPLE.to_csv(tmp_path / "sample.csv", index=False)
    AREAS.to_csv(tmp_path / "areas.csv", index=False)
    flags = f"{tmp_path}/sample.csv --areas {tmp_path}/areas.csv --y y --area area --mean x"
    flags += " --clusters psu --covariate light --num-samples 100"
    done = CliRunner().invoke(main, f"estimate {flags} --out {tmp_path}/out.csv")
    assert done.exit_code == 0, done.output
    expected = fit(clusters="psu", covariates=["light"]).summary()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").sd, expected.sd, rtol=1e-3)
    assert "can be met" in CliRunner().invoke(main, f"check {flags}").output
    assert "numeric epsilon" in CliRunner().invoke(main, f"check {flags} --epsilon 1").output


def test_a_two_stage_sample_has_the_weights_of_its_chances():
    frame = pd.DataFrame({"area": np.repeat([0, 1], [10, 6]), "y": np.arange(16.0)})
    frame["psu"] = [0, 0, 0, 0, 0, 1, 1, 1, 2, 3, 0, 0, 0, 1, 1, 1]
    population = simulate.designs.Population(frame, "y", "area")
    design = simulate.TwoStage("psu", {0: 2, 1: 1}, 2)
    generator = np.random.default_rng(0)
    samples = [design(population, generator) for _ in range(600)]
    assert all(s.groupby("area").psu.nunique().tolist() == [2, 1] for s in samples)
    weights = np.array([np.bincount(s.y.astype(int), s.weight, 16) for s in samples])
    assert np.all(np.abs(weights.mean(axis=0) - 1) < 4.5 * weights.std(axis=0) / np.sqrt(600))
