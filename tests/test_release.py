"""From one run to something that can be published."""

import html
import re
import shlex
import time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from support import survey

import jaxsae
from jaxsae import progress, report
from jaxsae.cli import main

NAMES = ["Ash", "Beech", "Cedar", "Dogwood", "Elm", "Fir"]
FIT = "estimate sample.csv --areas areas.csv --area area --size N --mean x"


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample, areas = survey(n=(60, 40, 30, 12, 4, 0), effect=1)
    sample = sample.assign(y=1000 * (sample.y + 10), poor=1 * (sample.y < -0.5))
    areas = areas.assign(name=NAMES, region=list("nnnsss"), g_p=40, g_q=30, g_r=areas.N - 70)
    sample.to_csv("sample.csv", index=False)
    areas.to_csv("areas.csv", index=False)
    return sample, areas


def run(line, code=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


def table(line):
    run(f"{line} --out out.csv")
    return pd.read_csv("out.csv")


def words_of(path):
    with open(path, encoding="utf-8") as page:
        return html.unescape(re.sub(r"<[^>]+>", " ", page.read()))


def fitted(tables, y):
    return jaxsae.gcdp(tables[0], y, "area", tables[1], size="N", constraints=[jaxsae.Mean("x")])


def test_one_run_gives_what_the_separate_runs_give():
    fit = f"{FIT} --y y --y poor --indicator total"
    together = table(f"{fit} --also region --also all")
    for level, flag in {
        "area": "",
        "region": "--aggregate region",
        "all": "--aggregate all",
    }.items():
        alone, rows = table(f"{fit} {flag}"), together[together.level == level]
        columns = ["outcome", "area", "n", "estimate", "sd", "lower", "upper", "quality"]
        pd.testing.assert_frame_equal(rows[columns].reset_index(drop=True), alone[columns])


def test_a_breakdown_adds_up_to_every_level(tables):
    areas = tables[1].set_index("area")
    rows = table(f"{FIT} --y y --by g --also region --also all --names name")
    cells = rows[(rows.level == "area") & (rows.g != "all")].copy()
    cells["place"] = cells.area.str[:2]
    cells["N"] = [areas.loc[place, f"g_{g}"] for place, g in zip(cells.place, cells.g, strict=True)]
    cells["region"] = cells.place.map(areas.region)
    assert list(cells.area_name) == list(cells.place.map(areas.name))
    larger = rows.drop(cells.index)
    assert len(larger) == 6 + 2 * 4 + 4
    for row in larger.itertuples():
        inside = cells[(cells.place == row.area) | (cells.region == row.area) | (row.area == "all")]
        inside = inside[(inside.g == row.g) | (row.g == "all")]
        assert row.estimate == pytest.approx(np.average(inside.estimate, weights=inside.N))


def test_a_wide_table_has_the_long_ones_figures():
    fit = f"{FIT} --y y --y poor --by g --also all --label 'poor=In need'"
    long, wide = table(fit), table(f"{fit} --wide").set_index("area")
    assert list(wide.index) == [*(f"a{k}" for k in range(6)), "all"]
    for row in long.itertuples():
        found = wide.loc[row.area.split("/")[0]]
        column = f"{row.outcome}, {row.g}"
        assert (found[column], found[f"{column} sd"]) == (row.estimate, row.sd)
    assert set(long.outcome) == {"y", "In need"}


@pytest.mark.parametrize("grades", [["withhold"], ["caution", "withhold"]])
def test_a_blank_figure_is_in_no_output(grades):
    fit = f"{FIT} --y y --cv-limits 0.02,0.05"
    whole = table(fit)
    hidden = whole.quality.isin(grades)
    assert set(whole.quality) == {"publish", "caution", "withhold"}
    blank = table(f"{fit} --blank {grades[0]}")
    figures = ["estimate", "sd", "lower", "upper", "cv", "mcse"]
    assert blank.loc[hidden, figures].isna().all(axis=None)
    pd.testing.assert_frame_equal(blank[~hidden], whole[~hidden])

    run(f"{fit} --blank {grades[0]} --out out.xlsx --report out.html")
    book = openpyxl.load_workbook("out.xlsx")
    cells = [c.value for page in book for row in page for c in row if isinstance(c.value, float)]
    in_workbook = np.isclose(whole.estimate.to_numpy()[:, None], cells, rtol=1e-12).any(axis=1)
    in_report = [f" {round(value, -1):,.0f} " in words_of("out.html") for value in whole.estimate]
    assert list(in_workbook) == in_report == list(~hidden)


def test_the_release_sheet_can_be_published(tables):
    fits = fitted(tables, ["y", "poor"])
    options = {"names": "name", "label": {"y": "Income", "poor": "In need"}, "source": "A survey."}
    quality = jaxsae.Quality(cv=(0.02, 0.05))
    report.write_workbook(fits, "out.xlsx", title="Our title", quality=quality, **options)
    page = openpyxl.load_workbook("out.xlsx")["release"]
    rows = list(page.values)
    assert rows[0][0] == "Our title"
    assert rows[-1][0] == "Source: A survey."
    assert [name for name in rows[3] if name] == ["Income", "In need"]
    assert [row[0] for row in rows[5:11]] == NAMES
    marks = {"publish": None, "caution": "*", "withhold": "x"}
    for row, wanted in zip(
        rows[5:11], fits["y"].summary(quality=quality).itertuples(), strict=True
    ):
        figure = None if wanted.quality == "withhold" else pytest.approx(wanted.estimate, rel=1e-14)
        assert row[2:4] == (figure, marks[wanted.quality])
    assert {"*", "x"} <= {row[0].split()[0] for row in rows[12:]}
    assert (page["C6"].number_format, page["G6"].number_format) == ("#,##0", "#,##0.0%")


def test_the_report_rounds_rates_as_percents(tables):
    fit = fitted(tables, "poor")
    report.write_report(fit, "out.html", names=dict(zip(fit.areas, NAMES, strict=True)))
    assert re.search(rf"Ash +a0 +60 +{fit.estimate[0]:.1%} ", words_of("out.html"))


def test_the_report_opens_with_failed_checks_known_values_and_gains(tables):
    sample, areas = tables
    sample = sample.assign(y=np.exp(sample.y / 1500))
    direct = jaxsae.direct(sample, "y", "area")
    fit = jaxsae.nested_error("y ~ x", sample, "area", areas)
    report.write_report(fit, "out.html", direct=direct)
    opening = words_of("out.html").partition("Before you publish")[2].partition("Every estimate")[0]
    failed = fit.checks(direct).query("p_value < 0.01").check
    assert len(failed)
    assert all(f"“{check}” failed" in opening for check in failed)
    assert "Known values used: the covariates x." in opening
    assert f"{(fit.sd[:5] < direct.sd).sum()} of the 5 areas" in opening


def test_a_panel_gives_levels_and_changes_together():
    generator = np.random.default_rng(0)
    area, year = np.indices((12, 4)).reshape(2, -1)
    y = 20 + generator.normal(size=12)[area] + year + generator.normal(0, 1.5, 48)
    rows = pd.DataFrame({"area": area, "year": 2020 + year, "y": y, "se": 1, "N": 100 + area})
    rows.to_csv("panel.csv", index=False)
    fit = "estimate panel.csv --method rao-yu --area area --time year --sd se --formula 'y ~ year'"
    both = table(f"{fit} --size N --change 2020:2023 --also all")
    levels, changes = (part for _, part in both.groupby("outcome", sort=False))
    by_time = levels.pivot(index="area", columns="time", values="estimate")
    wanted = (by_time[2023] - by_time[2020])[changes.area]
    np.testing.assert_allclose(changes.estimate, wanted)
    np.testing.assert_allclose(changes.sd[:12], table(f"{fit} --size N --change 2020:2023").sd)
    assert list(changes.area)[-1] == "all"


def test_the_settings_file_keeps_a_release():
    flags = "--names name --label 'y=Pay, in euros' --also region --wide --blank caution"
    first = table(f"{FIT} --y y --y poor {flags} --save-config release.toml")
    pd.testing.assert_frame_equal(table("estimate --config release.toml"), first)
    assert "Pay, in euros" in first


def test_python_gives_the_commands_table(tables):
    options = {"names": "name", "also": ["region", "all"], "blank": "withhold"}
    ours = report.release_table(fitted(tables, ["y", "poor"]), **options)
    theirs = table(f"{FIT} --y y --y poor --names name --also region --also all --blank withhold")
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--names nmae", "name"),
        ("--also regoin", "region"),
        ("--label yy=Pay", "--label names 'yy'"),
        ("--label Pay", "="),
        ("--source Us", "--source needs"),
    ],
)
def test_a_slip_in_a_release_is_refused(flags, advice):
    result = CliRunner().invoke(main, shlex.split(f"{FIT} --y y {flags}"), catch_exceptions=False)
    assert result.exit_code
    assert advice in result.stderr
    assert not result.stdout


def test_a_log_gets_plain_lines_of_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_LINE", 0.05)
    told = ""
    with progress.progress_bar("Sampling", 4, None) as advance:
        advance(1)
        for _ in range(600):
            time.sleep(0.05)
            if "\n" in (told := told + capsys.readouterr().err):
                break
    assert re.match(r"Sampling: 25% done after \d+ s.\n", told)
