"""A full disk, a kill, a damaged cache, another study's checkpoint, and a container's limits."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pytest
from support import survey

import jaxsae
from jaxsae import machine
from jaxsae.files.writing import write_table

DIRECT = "-m jaxsae estimate survey.csv --method direct --y y --area area"
STUDY = "-m jaxsae study thesis-3"


def python(flags, folder, through=(), **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([*through, sys.executable, *flags.split()], cwd=folder, **options)


@pytest.mark.parametrize(
    "flags",
    [
        f"{DIRECT} --out old.xlsx",
        f"-u {DIRECT}",
        f"{STUDY} --replicates 2 --workers 1 --checkpoint kept.jsonl",
    ],
)
def test_a_full_disk_gives_one_line_and_keeps_the_old_file(flags, tmp_path):
    survey(n=[4] * 300)[0].to_csv(tmp_path / "survey.csv", index=False)
    (tmp_path / "old.xlsx").write_text("last year's")
    small_files = "sh", "-c", 'ulimit -f 2; exec "$@"', "sh"
    with (tmp_path / "piped").open("w") as out:
        job = python(f"-B {flags}", tmp_path, small_files, stdout=out)
        said = job.communicate()[1]
    assert job.returncode == 1
    assert said.startswith("Error: Cannot write")
    assert said.count("\n") == 1
    assert (tmp_path / "old.xlsx").read_text() == "last year's"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", ["next.csv", "next.parquet"])
def test_a_named_pipe_is_written_through(name, tmp_path):
    table = pd.DataFrame({"area": ["a", "b"], "estimate": [1.5, 2.5]})
    write_table(table, tmp_path / f"plain-{name}")
    os.mkfifo(tmp_path / name)
    with open(os.open(tmp_path / name, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_table(table, tmp_path / name)
        assert reader.read() == (tmp_path / f"plain-{name}").read_bytes()
    assert (tmp_path / name).is_fifo()


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_no_worker_outlives_a_study_even_without_pgrep(stop, tmp_path):
    kept = tmp_path / "kept.jsonl"
    flags = f"{STUDY} --replicates 5000 --workers 2 --checkpoint {kept.name}"
    job = python(flags, tmp_path, env=os.environ | {"PATH": "", "TMPDIR": str(tmp_path)})
    while job.poll() is None and not (kept.exists() and kept.read_text().count("\n") > 1):
        time.sleep(0.2)
    workers = psutil.Process(job.pid).children()
    assert len(workers) >= 2
    job.send_signal(stop)
    said = job.communicate(timeout=60)[1]  # which waits for all that share its pipes
    assert "pgrep" not in said
    time.sleep(0.5)
    assert all(not w.is_running() or w.status() == psutil.STATUS_ZOMBIE for w in workers)


def test_a_cut_program_in_the_cache_is_replaced(tmp_path):
    survey()[0].to_csv(tmp_path / "survey.csv", index=False)
    env = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    env["XDG_CACHE_HOME"] = str(tmp_path)
    flags = "-m jaxsae estimate survey.csv --y y --area area --epsilon 1"
    first = python(flags, tmp_path, env=env).communicate()
    cut = {path: path.stat().st_size // 2 for path in tmp_path.rglob("*-cache")}
    assert cut
    for path, size in cut.items():
        os.truncate(path, size)
    assert python(flags, tmp_path, env=env).communicate() == first
    assert all(path.stat().st_size > size for path, size in cut.items())


def shrunk(sample, areas, share):
    return share * sample.y.mean() + (1 - share) * sample.groupby("area").y.mean()


def closure(share):
    options = {"share": share}
    return lambda sample, areas: shrunk(sample, areas, **options)


@pytest.mark.parametrize("make", [closure, lambda share: partial(shrunk, share=share)])
def test_a_checkpoint_knows_all_of_its_study(make, tmp_path):
    people = pd.DataFrame({"area": np.repeat(list("abcd"), 50), "y": np.arange(200) % 37})

    def run(population=people, share=0.1):
        options = {"y": "y", "area": "area", "replicates": 4, "checkpoint": tmp_path / "kept"}
        design = jaxsae.simulate.SimpleRandom(3)
        return jaxsae.simulate.study(population, design, {"shrunk": make(share)}, **options).table

    assert run().equals(run(people.copy()))
    swapped = people.assign(y=people.y + np.r_[500, -500, [0] * 198])
    for changes in ({"share": 0.9}, {"population": swapped}):
        with pytest.raises(jaxsae.InputError, match="belongs to a study with other"):
            run(**changes)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/jobs/7/step",
            {
                "memory.max": "max",
                "jobs/7/memory.max": "200000000",
                "jobs/7/step/memory.max": "900000000",
                "jobs/cpu.max": "50000 100000",
                "jobs/7/cpu.max": "max 100000",
            },
        ),
        (
            "5:memory:/jobs/7\n3:cpu,cpuacct:/jobs/7",
            {
                "memory/jobs/memory.limit_in_bytes": "200000000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/jobs/7/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/jobs/7/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_any_enclosing_control_group_sets_the_limits(membership, files, tmp_path, monkeypatch):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    for name in ("memory", "_cpu_quota"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    assert machine.cores() == 1
    with pytest.raises(jaxsae.InputError, match=r"the budget is 0.1 GB"):
        jaxsae.gcdp(survey()[0], "y", "area", num_samples=10**6)
