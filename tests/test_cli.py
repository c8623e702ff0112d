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
from jaxsae.cli import flags, main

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
    ("line", "message"),
    [
        (f"estimate {UNITS} --mean xx", "Did you mean 'x'"),
        (f"estimate {UNITS} --mean x=9", "--on-infeasible nearest"),
        (f"check {UNITS} --mean x=9", "asks for 9"),
        (f"estimate {UNITS} --method direct --mean x", "does not use --mean"),
        (f"estimate {UNITS} --shares g", "not of the form"),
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
    assert run("study --list").stdout.count("\n") == 10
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
