import io
import json
import os
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import ROOT, survey

import jaxsae
from jaxsae import Mean, Quantile, Shares, Variance
from jaxsae.cli import cache, flags, main

SAMPLE, AREAS = survey(n=(6, 6, 6, 2, 4, 0))
AREAS = AREAS.assign(
    region=list("nnnsss"),
    d=[1.2, 0.1, 2.5, 0.7, 1.9, 0.4],
    s=[3, 1, 6, 2, 5, 4],
    f=[7, 9, 4, 8, 5, 6],
    p=lambda t: t.s / 10,
)
UNITS = "sample.csv --areas areas.csv --y y --area area"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SAMPLE.assign(b=SAMPLE.y > 1).to_csv("sample.csv", index=False)
    AREAS.to_csv("areas.csv", index=False)


def run(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def expected(**options):
    return jaxsae.gcdp(SAMPLE, "y", "area", AREAS, size="N", constraints=[Mean("x")], **options)


def test_the_table_goes_to_standard_output_and_matches_python():
    result = run(f"estimate {UNITS} --size N --mean x --seed 3")
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(result.stdout)), expected(seed=3).summary(), check_dtype=False
    )


def test_settings_can_be_kept_and_rerun():
    os.mkdir("kept")
    assert (
        run(
            f"estimate {UNITS} --size N --mean x --out first.json --draws d.npz --save-config "
            "kept/run.toml"
        ).exit_code
        == 0
    )
    np.testing.assert_allclose(jaxsae.load("d.npz").draws, expected().draws)
    assert run("estimate --config kept/run.toml --out second.json").exit_code == 0
    first, second = (json.loads(open(name).read()) for name in ("first.json", "second.json"))  # noqa: SIM115
    assert first == second and first[0]["area"] == "a0"


def test_version_1_of_settings_still_opens():
    shutil.copy(ROOT / "tests/formats/settings-1.toml", "run.toml")
    table = pd.read_csv(io.StringIO(run("estimate --config run.toml").stdout))
    np.testing.assert_allclose(table.estimate, expected(seed=3).aggregate("region").estimate)


def test_indicators_get_rows_of_their_own():
    table = pd.read_csv(
        io.StringIO(run(f"estimate {UNITS} --indicator median --indicator below=1").stdout)
    )
    assert list(table.outcome.unique()) == ["y", "y: median", "y: below=1"]


def test_constraint_flags():
    given = {
        "mean": ("x", "x=mean x@region"),
        "between": ("x=:2.5",),
        "quantile": ("x:0.5=median",),
        "variance_of": ("x=v@all",),
        "ddof": 1,
        "shares": ("g=p|q:young,r:0.2",),
    }
    assert flags.constraints(given) == [
        Mean("x"),
        Mean("x", "mean x", over="region"),
        Mean("x", between=(None, 2.5)),
        Quantile("x", 0.5, "median"),
        Variance("x", "v", 1, over="all"),
        Shares("g", {("p", "q"): "young", "r": 0.2}),
    ]


@pytest.mark.parametrize(
    "line",
    [
        f"{UNITS} --method {method} --mean x"
        for method in (
            "gcdp",
            "regression",
            "synthetic",
            "composite",
            "nested-error",
            "hb-nested-error",
        )
    ]
    + [
        f"{UNITS} --method {method} --weights w"
        for method in ("direct", "closed-form", "hb-pseudo")
    ]
    + [
        f"areas.csv --area area --formula 'd ~ x' --variance 0.3 --method {m}"
        for m in ("james-stein", "fay-herriot", "hb-fay-herriot", "hb-unmatched")
    ]
    + [
        "areas.csv --y p --n 10 --model 3 --prior half-normal=0.5 --method hb-proportions",
        "areas.csv --y s --n 10 --overall beta=3,6 --method hb-beta-binomial",
        "areas.csv --y s --y f --overall 0.4,0.6 --method hb-dirichlet-multinomial",
        "sample.csv --areas areas.csv --y b --area area --count N --method hb-logistic",
        "areas.csv --y s --n 10 --method logistic-eb",
    ],
)
def test_every_method_is_reached(line):
    assert run(f"check {line}").stdout.startswith("The input is usable")


@pytest.mark.parametrize(
    "line",
    ["--y b --count N --method hb-logistic", "--y y --mean x --weights w --method fay-herriot"],
)
def test_a_method_that_reads_the_areas_can_name_their_sheet(line):
    with pd.ExcelWriter("areas.xlsx") as book:
        pd.DataFrame({"note": ["not the areas"]}).to_excel(book, sheet_name="Notes", index=False)
        AREAS.to_excel(book, sheet_name="Areas", index=False)
    result = run(f"check sample.csv --area area --areas areas.xlsx --areas-sheet Areas {line}")
    assert result.stdout.startswith("The input is usable"), result.output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"estimate {UNITS} --mean xx", "Did you mean 'x'"),
        (f"estimate {UNITS} --mean x=9", "--on-infeasible nearest"),
        (f"check {UNITS} --mean x=9", "asks for 9"),
        (f"estimate {UNITS} --method direct --mean x", "does not use --mean"),
        (f"estimate {UNITS} --shares g=p", "not of the form"),
        (f"estimate {UNITS} --shares g", "g_p"),
        (f"estimate {UNITS} --epsilon -1", "above 0"),
        (f"estimate {UNITS} --draws areas.csv", "would overwrite"),
        (f"estimate {UNITS} --report nowhere/r.html", "Cannot write"),
        ("estimate absent.csv --y y --area area", "Cannot read absent.csv"),
        ("estimate sample.csv --y y", "needs --area"),
        ("estimate --config areas.csv", "not valid TOML"),
        ("study thesis-7", "Did you mean"),
    ],
)
def test_bad_input_gets_one_message_and_spares_the_output(line, message):
    with open("out.csv", "w") as file:
        file.write("old")
    result = run(f"{line} --out out.csv")
    assert result.exit_code == 1 and message in result.stderr and result.stderr.count("Error") == 1
    assert not result.stdout and os.path.getsize("out.csv") == 3


def test_studies_are_listed_and_written():
    assert run("study --list").stdout.count("\n") == 11
    assert "gcdp-across" in run("study thesis-6 --replicates 2 --out t.csv").stdout
    assert {"method", "area", "bias", "mae", "mse", "coverage", "length", "mse_mcse"} <= set(
        pd.read_csv("t.csv")
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_the_demo_shows_progress_on_a_terminal():
    screen, terminal = os.openpty()
    with subprocess.Popen(
        [sys.executable, "-m", "jaxsae", "demo"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    ) as demo:
        os.close(terminal)
        shown = b""
        try:
            while chunk := os.read(screen, 4096):
                shown += chunk
        except OSError:  # how Linux says that the terminal has closed
            pass
        assert b"Sampling" in shown and b"Juniper" in demo.stdout.read()


def test_repeated_flags_make_a_key_or_are_refused():
    with open("k.csv", "w") as file:
        file.write(
            "state,county,y\n01,001,10\n01,001,12\n02,001,50\n02,001,52\n01,003,5\n01,003,7\n"
        )
    line = "estimate k.csv --method direct --y y --area state --area county"
    assert run(f"{line} --save-config k.toml").stdout == run("estimate --config k.toml").stdout
    table = pd.read_csv(io.StringIO(run(line).stdout), dtype=str)
    assert list(table.estimate.map(float)) == [11, 51, 6] and list(table.state) == [
        "01",
        "02",
        "01",
    ]
    assert "--weights is given 2 times" in run(f"{line} --weights a --weights b").stderr


def test_missing_codes_and_shares_reach_a_model():
    SAMPLE.assign(y=[-9999, *SAMPLE.y[1:]], x=[*SAMPLE.x[:-1], ":"]).to_csv("s.csv", index=False)
    line = "s.csv --areas areas.csv --y y --area area --method nested-error --mean x --shares g=p:p"
    result = run(f"estimate {line} --missing-code y=-9999 --missing-code : --missing drop")
    sample = SAMPLE[1:-1].assign(p=SAMPLE.g == "p")
    expected = jaxsae.nested_error("y ~ x + p", sample, "area", AREAS)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(result.stdout)).estimate, expected.estimate)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("areas.csv --method fay-herriot --y d", "--sd for standard errors"),
        ("areas.csv --method fay-herriot --y d --sd 1 --mse x", "--mse x is not known"),
        ("areas.csv --method hb-proportions --y p", "Pass --n,"),
        (f"{UNITS} --method direct --form horvitz_thompson", "needs --weights, and --areas with"),
        (f"{UNITS} --method nested-error --mean w", "--mean w=COLUMN"),
        (f"{UNITS} --method nested-error --mean g", "Pass --shares."),
        (f"{UNITS} --mean x=0@region", "--mean x@region spans areas"),
        (f"{UNITS} --num-chains 0", "--num-chains must be"),
        (f"{UNITS} --mean num_samples=1", "no column 'num_samples'"),
        (f"{UNITS} --report r.pdf", "End its name with .html"),
        (f"{UNITS} --aggregate regoin", "Did you mean 'region'"),
    ],
)
def test_messages_speak_in_flags_and_come_before_any_fit(line, message):
    assert message in run(f"check {line}").stderr


def test_a_run_says_what_it_wrote_and_check_foresees_its_flags():
    AREAS.assign(x=[*AREAS.x[:-1], SAMPLE.x.max() - 0.01]).to_csv("areas.csv", index=False)
    checked = run(f"check {UNITS} --mean x")
    fitted = run(f"estimate {UNITS} --mean x --out t.csv --draws d.npz --records no")
    assert "1 of 6 areas would be flagged (few similar units)" in checked.stdout
    assert "Wrote t.csv, d.npz.\nWarning: 1 of 6 areas were flagged" in fitted.stderr
    assert checked.stderr and fitted.stderr.startswith(checked.stderr)
    assert "counts as 1" in run("check sample.csv --method hb-pseudo --y b --area area").stderr


SETTINGS = 'sample = "sample.csv"\nmethod = "direct"\ny = "y"\narea = "area"\n'


@pytest.mark.parametrize(
    "content",
    [
        SETTINGS.encode("utf-16"),
        f'version = "1"\n{SETTINGS}level = "0.95"'.encode(),
        f"{SETTINGS}max-file-mb = Infinity\n".encode(),
        SETTINGS.replace('"sample.csv"', r"'.\sample.csv'").encode(),
    ],
)
def test_settings_as_people_save_them(content):
    with open("run.toml", "wb") as file:
        file.write(content)
    plain = run("estimate sample.csv --method direct --y y --area area").stdout
    assert run("estimate --config run.toml --save-config again.toml").stdout == plain
    assert run("estimate --config again.toml").stdout == plain


@pytest.mark.parametrize("path", [r"C:\Users\survey.csv", r"C:\temp\new.csv"])
def test_a_windows_path_in_double_quotes_is_explained(path):
    with open("run.toml", "w") as file:
        file.write(f'sample = "{path}"')
    assert "single quotes" in run("estimate --config run.toml").stderr


def test_the_cache_keeps_the_latest_programs_within_its_limit(tmp_path):
    (folder := tmp_path / "cache").mkdir()
    for age in range(5):
        (folder / str(age)).write_bytes(bytes(100))
        os.utime(folder / str(age), (1000 - age,) * 2)
    cache.prune(folder, 250)
    assert sorted(os.listdir(folder)) == ["0", "1"]


def test_a_poverty_map_from_a_census_file():
    sample, census = jaxsae.demo_census()
    sample.to_csv("s.csv", index=False)
    census.assign(schooling=[-9, *census.schooling[1:]]).to_csv("c.csv", index=False)
    line = "s.csv --population c.csv --area county --missing-code schooling=-9 --missing drop"
    model = "--method ebp --formula 'income ~ schooling' --transform log --replicates 5"
    result = run(f"estimate {line} {model} --indicator poverty-rate=12000 --aggregate region")
    poor = {"poor": jaxsae.indicators.PovertyRate(12_000)}
    fit = jaxsae.ebp(
        "income ~ schooling",
        sample,
        "county",
        census[1:],
        transform="log",
        indicators=poor,
        replicates=0,
    )
    table = pd.read_csv(io.StringIO(result.stdout))
    np.testing.assert_allclose(table.estimate[4:], fit["poor"].aggregate("region").estimate)
    known = "--y income --predicted 'income ~ schooling' --shares urban --quantile members:0.5"
    assert "can be met" in run(f"check {line} {known}").stdout
