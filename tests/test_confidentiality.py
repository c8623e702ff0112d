"""No respondent's own value is published or passed on without a word."""

import gzip
import tempfile
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import survey

import jaxsae
from jaxsae.cli import main
from jaxsae.files.pieces import LargeFile

LONE = 41_237.0


@pytest.fixture
def folder(tmp_path, monkeypatch):
    sample, areas = survey(n=(8, 8, 8, 8, 2, 1))
    sample["y"] = (30_000 + 1000 * sample.y).round()
    sample.loc[sample.area == "a5", "y"] = LONE
    sample.to_csv(tmp_path / "survey.csv", index=False)
    areas.to_csv(tmp_path / "areas.csv", index=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(flags, command="estimate"):
    typed = f"{command} survey.csv --areas areas.csv --y y --area area {flags}"
    done = CliRunner().invoke(main, typed.split())
    assert done.exit_code == 0, done.output
    return done


def test_direct_warns_of_small_samples():
    sample, _ = survey(n=(5, 2, 1))
    with pytest.warns(jaxsae.DisclosureWarning, match="'a1', 'a2'"):
        jaxsae.direct(sample, "y", "area")
    with warnings.catch_warnings(action="error"):
        jaxsae.direct(sample, "y", "area", least_sample=1)


@pytest.mark.parametrize("method", ["gcdp", "nested-error", "composite"])
def test_no_small_direct_estimate_stands_beside_a_models(folder, method):
    done = run(f"--method {method} --mean x --out out.xlsx --report out.html")
    table = pd.read_excel("out.xlsx")
    assert table.direct.isna().tolist() == [False] * 4 + [True] * 2
    assert table.estimate.notna().all()
    assert "41237" not in (folder / "out.html").read_text().replace(",", "")
    assert "--least-sample" in done.stderr
    run(f"--method {method} --mean x --out out.xlsx --least-sample 1")
    assert pd.read_excel("out.xlsx").direct.iloc[-1] == LONE


def test_a_comparison_conceals_them_and_direct_alone_says_so(folder):
    done = run("--method direct --method nested-error --mean x", "compare")
    assert "41237" not in done.stdout
    assert "too few to show" in done.stdout
    done = run("--method direct --least-sample 2")
    assert "41237" in done.stdout
    assert "area 'a5', so publishing it could disclose" in done.stderr


@pytest.mark.parametrize("epsilon", ["auto", 1.0])
def test_saved_draws_say_that_they_hold_records(epsilon, tmp_path):
    sample, areas = survey()
    options = {"constraints": [jaxsae.Mean("x")], "epsilon": epsilon}
    fit = jaxsae.gcdp(sample, "y", "area", areas, **options)

    def held(path):
        with np.load(path) as file:
            numbers = np.concatenate([file[name].ravel() for name in file.files])
        return np.isin(sample[["x", "y"]], numbers).sum(axis=0)

    with pytest.warns(jaxsae.DisclosureWarning, match="records=False"):
        fit.save(tmp_path / "all.npz")
    assert held(tmp_path / "all.npz").min() == len(sample)
    with warnings.catch_warnings(action="error"):
        fit.save(tmp_path / "bare.npz", records=False)
    assert held(tmp_path / "bare.npz").max() <= 2  # the ends of a range
    for kind in (None, "wdp"):
        again = jaxsae.load(tmp_path / "bare.npz").summary(interval=kind)
        assert again.equals(fit.summary(interval=kind))


def test_the_command_says_so_too(folder):
    assert "--records no" in run("--draws d.npz").stderr
    assert "--records no" not in run("--draws d.npz --records no").stderr
    assert jaxsae.load("d.npz").units is None


def test_an_unpacked_census_has_no_name_on_disk(tmp_path, monkeypatch):
    (tmp_path / "census.csv.gz").write_bytes(gzip.compress(b"area,x\na,1\nb,2\n"))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    pieces = LargeFile(tmp_path / "census.csv.gz").pieces(["area"], None, [])
    assert next(pieces).x.iloc[0] == 1
    assert not list(scratch.iterdir())
