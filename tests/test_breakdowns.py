"""Groups and maps of areas, outcomes with levels, and areas that are broken down by a column."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import ERRORS, survey

import jaxsae
from jaxsae import Mean
from jaxsae.cli import main

RATES = {"young": 0.004, "middle": 0.08, "old": 0.3}
LEVELS = ["employed", "inactive", "unemployed"]


def counties_by_age():
    generator = np.random.default_rng(12)
    keys = [(f"c{number}", age) for number in range(40) for age in RATES]
    cells = pd.DataFrame(keys, columns=["county", "age"])
    cells["N"] = generator.integers(3000, 6000, len(cells))
    sample = cells.loc[cells.index.repeat(10), ["county", "age"]].reset_index(drop=True)
    sample["y"] = 1 * (generator.random(len(sample)) < sample.age.map(RATES))
    sample["x"] = generator.normal(size=len(sample))
    return sample, cells


def test_each_column_of_a_key_is_a_grouping():
    sample, cells = counties_by_age()
    fit = jaxsae.gcdp(sample, "y", ["county", "age"], cells, size="N")
    found = fit.summary().groupby("age").estimate.mean()
    np.testing.assert_allclose(found, sample.groupby("age").y.mean(), atol=0.01)
    assert fit.params.explained_by_age > 0.8 and "'age'" in " ".join(fit.notes)


def along_a_road(effects):
    """Every fifth area is unsampled."""
    generator = np.random.default_rng(2)
    area = np.repeat(np.arange(100), np.resize([6, 6, 0, 6, 6], 100))
    sample = pd.DataFrame({"area": area, "y": effects[area] + generator.normal(size=len(area))})
    return sample, pd.DataFrame({"area": range(100), "region": [f"r{k // 10}" for k in range(100)]})


ROAD = pd.DataFrame({"from": range(99), "to": range(1, 100)})
STEPS = np.repeat(np.random.default_rng(0).normal(size=10), 10)
DESCRIBED = {
    "map": ({"proximity": ROAD}, 1.5 * np.sin(np.arange(100) / 8)),
    "region": ({"group": "region"}, STEPS),
    "covariates": ({"covariates": ["region"]}, STEPS),
}


@pytest.mark.parametrize("part", DESCRIBED)
def test_what_describes_areas_helps_if_it_matters_and_otherwise_costs_little(part):
    options, pattern = DESCRIBED[part]
    own = np.random.default_rng(1).normal(0, 0.25, 100)
    ratios = []
    shares = []
    for effects in (own + pattern, 2 * own):
        sample, areas = along_a_road(effects)
        told, untold = (jaxsae.gcdp(sample, "y", "area", areas, **o) for o in (options, {}))
        table = told.summary()
        assert np.mean((table.lower < effects) & (effects < table.upper)) > 0.87
        ratios.append(np.std(told.estimate - effects) / np.std(untold.estimate - effects))
        shares.append(told.params[f"explained_by_{part}"])
    assert ratios[0] < 0.7 and ratios[1] < 1.05
    assert shares[0] > 0.75 and shares[1] < 0.35


def labour_force():
    generator = np.random.default_rng(19)
    employed = 0.7 * generator.beta(1.5, 1.5, 40)
    truth = np.column_stack([employed, 0.7 - employed, np.full(40, 0.3)])
    area = np.repeat(range(40), 12)
    sample = pd.DataFrame(generator.multinomial(1, truth[area]), columns=LEVELS)
    return sample.assign(work=sample.idxmax(axis=1), area=area), truth


@pytest.mark.parametrize("y", [LEVELS, "work"], ids=["columns", "text"])
def test_the_shares_of_levels_add_up_in_every_draw(y):
    sample, truth = labour_force()
    fits = jaxsae.gcdp(sample, y, "area", num_samples=200)
    assert list(fits) == LEVELS
    draws = np.array([fit.draws for fit in fits.values()])
    np.testing.assert_allclose(draws.sum(axis=0), 1, atol=1e-6)
    assert draws.min() >= 0
    direct = sample.groupby("area")[LEVELS].mean().to_numpy()
    assert np.std(draws.mean(axis=(1, 2)).T - truth) < np.std(direct - truth)


@pytest.mark.parametrize("correlation", [0, 0.8, -0.6])
def test_two_outcomes_err_together_as_their_residuals_do(correlation):
    generator = np.random.default_rng(6)
    area = np.repeat(range(30), 100)
    both = [[1, correlation], [correlation, 1]]
    values = generator.multivariate_normal([0, 0], both, len(area))
    values += generator.multivariate_normal([0, 0], both, 30)[area]
    sample = pd.DataFrame(values, columns=["a", "b"]).assign(area=area)
    fits = jaxsae.gcdp(sample, ["a", "b"], "area")
    a, b = ((fit.draws - fit.estimate) / fit.sd for fit in fits.values())
    assert np.mean(a * b) == pytest.approx(correlation, abs=ERRORS / np.sqrt(len(area)))
    alone = jaxsae.gcdp(sample, "b", "area")
    np.testing.assert_array_equal(
        *(np.sort(fit.draws.reshape(4000, -1), axis=0) for fit in (fits["b"], alone))
    )


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(flags, **tables):
        for name, table in tables.items():
            table.to_csv(f"{name}.csv", index=False)
        files = " ".join(f"--{name} {name}.csv" for name in tables if name != "sample")
        line = shlex.split(f"estimate sample.csv {files} {flags}")
        done = CliRunner().invoke(main, line, catch_exceptions=False)
        return done.stderr if done.exit_code else pd.read_csv(io.StringIO(done.stdout))

    return run


@pytest.mark.parametrize("known", ["cells", "counts", "census"])
def test_by_gives_the_cells_of_a_key_of_two_columns(command, known):
    sample, cells = counties_by_age()
    wide = cells.pivot(index="county", columns="age", values="N").add_prefix("age_")
    flags, tables = {
        "cells": ("--size N", {"areas": cells}),
        "counts": ("--size N", {"areas": wide.assign(N=wide.sum(axis=1)).reset_index()}),
        "census": ("--population-weights N", {"population": cells}),
    }[known]
    found = command(f"--y y --area county --by age {flags}", sample=sample, **tables)
    expected = jaxsae.gcdp(sample, "y", ["county", "age"], cells, size="N").summary()
    both = found.merge(expected, on=["county", "age"], validate="1:1")
    assert len(both) == len(found) == len(cells)
    assert np.all(np.abs(both.estimate_x - both.estimate_y) < ERRORS * np.sqrt(2) * both.mcse_y)


def test_by_takes_a_known_mean_for_the_whole_area_and_not_for_each_cell(command):
    sample, cells = counties_by_age()
    sample["x"] += sample.age == "old"
    areas = pd.DataFrame({"county": cells.county.unique(), "N": 900, "x": 0.4})
    areas = areas.assign(age_young=450, age_middle=225, age_old=225)
    flags = "--y x --area county --by age --size N --mean x"
    found = command(flags, sample=sample, areas=areas)
    by_age = found.pivot(index="county", columns="age", values="estimate")
    np.testing.assert_allclose(by_age @ pd.Series({"young": 2, "middle": 1, "old": 1}) / 4, 0.4)
    assert (by_age.old - by_age.young).mean() == pytest.approx(1, abs=ERRORS * np.sqrt(2 / 400))


def test_by_without_an_areas_table_and_with_another_method(command):
    sample, _ = counties_by_age()
    found = command("--y y --area county --by age --method direct", sample=sample)
    expected = sample.groupby(["county", "age"]).y.mean()
    np.testing.assert_allclose(
        found.set_index(["county", "age"]).estimate[expected.index], expected
    )
    assert "Name it once" in command("--y y --area county --by county", sample=sample)
    assert "'age'" in command("--y y --area county --by aeg", sample=sample)


def test_the_flags_give_what_python_does(command):
    sample, areas = survey(n=(8,) * 11 + (0,))
    areas = areas.assign(sum_w=10 * areas.N, se=0.1, region=list("nse") * 4, g_p=1, g_q=2, g_r=2)
    road = pd.DataFrame({"from": areas.area[:-1].values, "to": areas.area[1:].values})
    flags = "--y y --area area --size N --mean x --known-sd x=se --total w=sum_w --shares g"
    found = command(f"{flags} --group region", sample=sample, areas=areas, proximity=road)
    known = [Mean("x", sd="se"), jaxsae.Total("w", "sum_w"), jaxsae.Shares("g")]
    options = {"size": "N", "constraints": known, "group": "region", "proximity": road}
    expected = jaxsae.gcdp(sample, "y", "area", areas, **options)
    np.testing.assert_allclose(found[["estimate", "sd"]].T, [expected.estimate, expected.sd], 1e-3)
    assert len(command("--y g --area area", sample=sample)) == 3 * 11
