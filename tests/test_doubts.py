"""Figures that could look fine and be wrong: each is right, or is not graded publish."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.linalg import hadamard
from support import survey

import jaxsae
from jaxsae.cli import main
from jaxsae.indicators import Gini, PovertyRate, Total


def published(fit):
    return (fit.summary(quality=jaxsae.Quality()).quality == "publish").to_numpy()


def informative():
    """Large clusters have a higher y, and are taken whole."""
    generator = np.random.default_rng(2)
    sizes = generator.choice([3, 20], 320)
    psu = np.repeat(range(320), sizes)
    level = (sizes == 20) + 0.5 * generator.normal(size=320)
    y = (
        10
        + 0.3 * generator.normal(size=40)[psu // 8]
        + level[psu]
        + generator.normal(size=len(psu))
    )
    return pd.DataFrame({"area": psu // 8, "psu": psu, "y": y})


def test_a_model_far_from_the_design_is_doubted():
    sample = informative()
    areas = pd.DataFrame({"area": range(40), "N": 50_000})
    fit = jaxsae.nested_error("y ~ 1", sample, "area", areas, "N", clusters="psu")
    assert set(fit.status) == {"far from the design"}
    overall = fit.checks().set_index("check").loc["overall figure"]
    assert_allclose(overall.statistic, fit.estimate[sample.area].mean() - sample.y.mean())
    whole = jaxsae.gcdp(sample, "y", "area", areas, size="N", clusters="psu").aggregate()
    assert whole.status[0] != "ok" or abs(whole.estimate[0] - sample.y.mean()) < 0.1
    assert set(jaxsae.nested_error("y ~ 1", sample, "area", areas, "N").status) == {"ok"}


@pytest.mark.parametrize("estimator", [jaxsae.nested_error, jaxsae.composite, jaxsae.synthetic])
def test_so_is_one_with_a_wrong_census(estimator):
    sample, areas = survey(n=[30] * 12)
    assert "far from the design" not in estimator("y ~ x", sample, "area", areas).status
    fit = estimator("y ~ x", sample, "area", areas.assign(x=areas.x + 2.5))
    assert not published(fit).any() or abs(fit.estimate.mean() - sample.y.mean()) < 0.3


@pytest.mark.parametrize("crosses", [True, False])
def test_clusters_across_areas_share_their_error(crosses):
    generator = np.random.default_rng(10)
    village, age, _ = np.indices((40, 12, 2)).reshape(3, -1)
    effect = 0.7 * generator.normal(size=(40, 12))[village, 0 if crosses else age]
    y = 10 + 0.3 * generator.normal(size=12)[age] + effect + generator.normal(size=len(age))
    sample = pd.DataFrame({"age": age, "village": village, "y": y})
    areas = pd.DataFrame({"age": range(12), "N": 100_000})
    whole = jaxsae.nested_error("y ~ 1", sample, "age", areas, "N", clusters="village").aggregate()
    assert_allclose(whole.sd, sample.groupby("village").y.mean().sem(), rtol=0.25)


@pytest.mark.parametrize("mean", [1, 1e6])
def test_relative_weights_are_rescaled_once(mean):
    sample, areas = survey(n=[10] * 6)
    sample["w"] *= areas.N.sum() / sample.w.sum()
    scaled = sample.assign(w=sample.w * mean / sample.w.mean())
    shared = {"y": "y", "area": "area", "areas": areas, "size": "N", "weights": "w"}
    fit = jaxsae.gcdp(scaled, **shared)
    assert_allclose(fit.estimate, jaxsae.gcdp(sample, **shared).estimate, atol=1e-6)
    assert any("rescaled" in note for note in fit.notes)
    direct = jaxsae.direct(scaled, indicators={"total": Total()}, **shared)
    assert_allclose(direct["total"].estimate, areas.N * direct.estimate)


def test_weights_of_a_million_give_no_total_without_a_word():
    sample, _ = survey(n=[10] * 6)
    sample["w"] *= 1e6 / sample.w.mean()
    fit = jaxsae.direct(sample, "y", "area", "w", indicators={"total": Total()})
    assert set(fit["total"].status) == {"scaled weights"}


def with_replicates(sample, factors):
    columns = pd.DataFrame(factors * sample.w.to_numpy()[:, None]).rename(columns=lambda k: k + 1)
    return sample.join(columns.add_prefix("rep"))


def by_replicates(sample, **kind):
    return jaxsae.direct(sample, "y", "area", "w", replicate_weights="rep", **kind)


def test_a_paired_jackknife_gives_the_designs_sd():
    stratum, half = np.repeat(range(30), 10), np.tile(np.repeat([0, 1], 5), 30)
    y = np.random.default_rng(0).normal(500, 100, 300)
    sample = pd.DataFrame({"area": "a", "w": 20.0, "y": y, "s": stratum, "c": half})
    sample = with_replicates(sample, np.where(stratum[:, None] == range(30), 2 * half[:, None], 1))
    fit = by_replicates(sample, replication="jk2")
    assert_allclose(fit.sd, jaxsae.direct(sample, "y", "area", "w", "s", ["s", "c"]).sd)
    assert published(fit).all()
    with pytest.warns(jaxsae.SamplingWarning, match="0.71 times"):
        assert not published(by_replicates(sample, replication="jkn")).any()


@pytest.mark.parametrize("wrong", [{"replication": "fay"}, {"replication": "sdr"}, {"scale": 0.01}])
def test_replicates_on_a_wrong_scale_are_doubted(wrong):
    sample = survey(n=[200] * 3)[0].assign(y=lambda rows: rows.y + 50)
    rows = np.arange(600)
    fay = 1 + 0.25 * hadamard(64)[1:][rows // 2 % 63] * np.where(rows % 2, 1, -1)[:, None]
    sample = with_replicates(sample, fay)
    assert published(by_replicates(sample, replication="fay", fay=0.75)).all()
    with warnings.catch_warnings(action="ignore"):
        assert set(by_replicates(sample, **wrong).status) == {"doubtful replicates"}


def test_a_domain_has_its_own_degrees_of_freedom_under_replicates():
    psu = np.repeat(range(60), 10)
    area = np.searchsorted([2, 7], psu, "right")
    sample = pd.DataFrame({"area": area, "w": 9.0, "y": np.random.default_rng(1).normal(size=600)})
    sample = with_replicates(sample, (psu[:, None] != np.arange(60)) * 60 / 59)
    assert by_replicates(sample).summary().df.tolist() == [1, 4, 59]


def test_an_unsure_sd_is_not_published():
    sample = pd.DataFrame({"area": list("aabbbcccccccc"), "y": 100 + np.arange(13) % 2})
    assert published(jaxsae.direct(sample, "y", "area", least_sample=0)).tolist() == [0, 0, 1]
    areas = pd.DataFrame({"area": list("abc"), "N": [2, 900, 900]})
    fit = jaxsae.survey_regression("y ~ 1", sample, "area", areas, size="N")
    assert published(fit).tolist() == [1, 0, 1]  # the first was wholly sampled
    row = fit.summary().iloc[1]
    assert_allclose(row.upper - row.estimate, 4.302653 * row.sd, rtol=1e-6)


@pytest.mark.parametrize("estimator", [jaxsae.survey_regression, jaxsae.nested_error])
def test_an_sd_of_zero_is_withheld(estimator):
    sample, areas = survey()
    fit = estimator("y ~ 1", sample.assign(y=1), "area", areas, size="N")
    assert set(fit.summary(quality=jaxsae.Quality()).quality) == {"withhold"}


def test_a_gini_from_a_handful_is_doubted():
    sample = survey(n=(6, 200))[0].assign(y=lambda rows: np.exp(rows.y / 4))
    fit = jaxsae.direct(sample, "y", "area", indicators={"gini": Gini()})
    assert fit["gini"].status.tolist() == ["small sample", "ok"]


def test_a_warning_about_a_figure_sets_its_grade():
    sample, areas = survey(n=[100] * 30)
    sample["y"] += 50 + 30 * (sample.area == "a0")
    assert not published(jaxsae.synthetic("y ~ x", sample, "area", areas))[0]
    close = areas.assign(y=50 + np.sin(np.arange(30)))
    fit = jaxsae.fay_herriot("y ~ 1", close, "area", sd=3)
    assert set(fit.status) == {"no area variance"}
    assert [doubt.sentence in fit.notes for doubt in fit._doubts] == [True]


def test_poverty_does_not_depend_on_the_currency():
    sample, census = jaxsae.demo_census()
    sample.loc[::30, "income"] = 0

    def rates(unit, line=12_000):
        options = {"indicators": {"poor": PovertyRate(line * unit)}, "replicates": 0}
        stated = sample.assign(income=sample.income * unit)
        return jaxsae.ebp("income ~ schooling + urban", stated, "county", census, **options)["poor"]

    assert_allclose(rates(1e-4).estimate, rates(1).estimate, atol=1e-5)
    off = rates(1, 1e9)
    assert "ok" not in off.status
    assert any("poverty line is 1e+09" in note for note in off.notes)


def run(line):
    done = CliRunner().invoke(main, line.split())
    assert done.exit_code == 0, done.output
    return pd.read_csv(io.StringIO(done.stdout))


def test_fay_herriot_from_units_uses_every_sampled_area(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases = np.array([0, 0, 1, 2, 3, 5, 7, 9, 11, 14])
    areas = pd.DataFrame({"area": range(10), "x": cases + np.resize([3, -3], 10)})
    sample = areas.loc[areas.index.repeat(25)].assign(
        y=1 * (np.arange(25) < cases[:, None]).ravel()
    )
    sample.to_csv("survey.csv", index=False)
    areas.to_csv("areas.csv", index=False)
    line = "estimate survey.csv --y y --area area --mean x --method fay-herriot"
    alone = run(line)
    assert alone.n.tolist() == [25] * 10
    assert_allclose(alone.direct, cases / 25)
    pd.testing.assert_frame_equal(alone, run(f"{line} --areas areas.csv"))


@pytest.mark.parametrize("flags", ["", "--benchmark-indicator below=20"])
def test_the_command_benchmarks_an_indicator(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample, areas = survey(n=[12] * 6)
    sample.assign(y=sample.y + 20).to_csv("survey.csv", index=False)
    areas.to_csv("areas.csv", index=False)
    line = "estimate survey.csv --areas areas.csv --y y --area area --size N --indicator below=20"
    before, after = run(line), run(f"{line} --benchmark-mean 0.3 --benchmark-sd 0.02 {flags}")
    assert_allclose(after.estimate[:6], before.estimate[:6])
    assert_allclose(after.estimate[6:].mean(), 0.3)
