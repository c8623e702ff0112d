"""The command's help, its comparisons, and the flags of an office's regular release."""

import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats
from support import reference, survey
from test_office_models import CORNERS, mapped, squares

import jaxsae
from jaxsae.cli import main
from jaxsae.cli.methods import flags_of
from jaxsae.cli.options import PARAMETERS
from jaxsae.methods import all_methods

METHODS = all_methods()
SAMPLE, AREAS = survey(n=(6, 8, 6, 3, 4, 0, 9, 5), effect=2)
SAMPLE = SAMPLE.assign(y=SAMPLE.y + 20, psu=np.resize([1, 2], len(SAMPLE)))
AREAS = AREAS.assign(state=list("nnnnssss"), goal=[21] * 4 + [22] * 4)
UNITS = "sample.csv --areas areas.csv --y y --area area --size N"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SAMPLE.to_csv("sample.csv", index=False)
    AREAS.to_csv("areas.csv", index=False)


def run(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def table(line):
    result = run(line)
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.mark.parametrize("method", METHODS)
def test_each_method_has_a_line_and_help_with_only_its_options(method):
    assert re.search(rf"^  {method} +\w.*\.$", run("methods").stdout, re.MULTILINE)
    shown = run(f"estimate --help --method {method}").stdout
    listed = {flag.replace("-", "_") for flag in re.findall(r"^  --([\w-]+)", shown, re.MULTILINE)}
    assert listed == flags_of(METHODS[method]) & {parameter.name for parameter in PARAMETERS[1:]}
    assert ("--epsilon" in shown) == (method in ("gcdp", "closed-form"))
    assert {
        flag.replace("-", "_") for flag in re.findall(r"--([\w-]+)", METHODS[method].example)
    } <= listed
    assert not re.search(r"(by|scale:|way:) \.", shown)


def test_compare_gives_each_method_its_own_options():
    methods = "--method direct --method fay-herriot --method nested-error"
    result = run(f"compare {UNITS} --mean x {methods} --out t.csv --report r.html")
    found = pd.read_csv("t.csv").groupby("method")
    direct = jaxsae.direct(SAMPLE, "y", "area", areas=AREAS)
    fits = {
        "direct": direct,
        "fay-herriot": jaxsae.fay_herriot(
            "y ~ x", AREAS.assign(y=direct.estimate, se=direct.sd), sd="se"
        ),
        "nested-error": jaxsae.nested_error("y ~ x", SAMPLE, "area", AREAS, "N"),
    }
    for name, fit in fits.items():
        assert_allclose(found.get_group(name)[["estimate", "sd"]].T, [fit.estimate, fit.sd])
    assert "direct: This method does not use --mean." in result.stderr
    assert "side by side" in Path("r.html").read_text()
    assert "None of these methods uses --thin" in run(f"compare {UNITS} {methods} --thin 2").stderr


def test_compare_loses_no_option_beside_a_formula():
    both = f"compare {UNITS} --method direct --method fay-herriot"
    result = run(f"{both} --formula y~1 --mean x")
    assert "fay-herriot: This method does not use --mean." in result.stderr
    result = run(f"{both} --formula x~1")
    assert result.exit_code == 1 and "name different outcomes" in result.stderr


@pytest.mark.parametrize("name", ["t.csv", "t.json", "t.parquet", "t.xlsx"])
def test_every_file_has_the_grades(name):
    run(f"estimate {UNITS} --method direct --cv-limits 0.02,0.05 --out {name}")
    read = {".csv": pd.read_csv, ".json": pd.read_json, ".parquet": pd.read_parquet}
    found = read.get(Path(name).suffix, pd.read_excel)(name)
    cv = found.cv * stats.t.ppf(0.975, found.df) / stats.norm.ppf(0.975)
    expected = np.select(
        [(cv <= 0.02) & (found.df > 2), cv <= 0.05], ["publish", "caution"], "withhold"
    )
    assert list(found.quality) == list(expected) and found.quality.nunique() > 1


def test_groups_are_benchmarked_and_aggregated():
    line = f"estimate {UNITS} --mean x --method nested-error --clusters psu"
    moved = table(f"{line} --benchmark-mean goal --benchmark-by state --benchmark-by difference")
    fit = jaxsae.nested_error("y ~ x", SAMPLE, "area", AREAS, "N", clusters="psu")
    expected = fit.benchmark(mean="goal", by="state", method="difference")
    assert_allclose(moved.estimate, expected.estimate)
    assert_allclose(
        table(f"{line} --aggregate state --report r.html").sd, fit.aggregate("state").sd
    )
    assert len(table(f"estimate {UNITS} --method synthetic --aggregate all")) == 1


def test_replicate_weights_and_indicators():
    schools = reference("peers/repweights_data_a")
    schools.to_csv("s.csv", index=False)
    design = "--weights weight --replicate-weights fay_ --replication fay --fay 0.5"
    found = table(f"estimate s.csv --method direct --y y --area domain {design} --indicator total")
    theirs = reference("peers/repweights_estimates_a").query("type == 'fay' & centre == 'full'")
    totals = found[found.outcome == "y: total"].sort_values("area")
    assert_allclose(totals.sd, theirs[theirs.statistic == "total_y"].se)


def test_a_panel_with_its_change_its_checks_and_a_chosen_model():
    panel = reference("peers/raoyu_data_a").assign(junk=lambda t: np.cos(t.index))
    panel.to_csv("p.csv", index=False)
    line = "estimate p.csv --method rao-yu --area area --time time --variance psi"
    model = "--formula 'y ~ x1 + x2 + junk' --select bic"
    fit = jaxsae.rao_yu("y ~ x1 + x2", panel, "area", "time", "psi")
    assert_allclose(table(f"{line} {model} --checks c.csv --report r.html").sd, fit.sd, rtol=1e-6)
    assert_allclose(pd.read_csv("c.csv").statistic, fit.checks().statistic, rtol=1e-5)
    assert_allclose(table(f"{line} {model} --change 1:6").sd, fit.change(1, 6).sd, rtol=1e-6)


def test_a_map_gives_the_neighbours():
    areas, links = mapped()
    areas.to_csv("d.csv", index=False)
    Path("m.geojson").write_text(json.dumps(squares(CORNERS)))
    line = "estimate d.csv --method fay-herriot --y y --area area --variance psi"
    fit = jaxsae.fay_herriot("y ~ 1", areas, "area", "psi", proximity=links)
    assert_allclose(table(f"{line} --proximity m.geojson --map-key name").estimate, fit.estimate)
    run(f"{line} --map m.geojson --report r.html")
    assert "Moran" in Path("r.html").read_text()


def test_direct_estimates_beside_a_poverty_map_count_the_same_people():
    sample, census = jaxsae.demo_census()
    sample.to_csv("s.csv", index=False)
    census.to_csv("c.csv", index=False)
    model = "--method ebp --formula 'income ~ schooling' --transform log --replicates 0"
    files = "s.csv --population c.csv --out t.xlsx"
    run(f"estimate {files} --area county {model} --population-weights members")
    found = pd.read_excel("t.xlsx").set_index("area").direct.dropna()
    totals = (
        sample.assign(all=sample.income * sample.members)
        .groupby("county")[["all", "members"]]
        .sum()
    )
    assert_allclose(found, (totals["all"] / totals.members)[found.index])
