"""How long the empirical best predictor takes, in a fresh process and with compiling included.

Usage: python benchmarks/census.py [emdi] [nation]
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import floor, markdown

import jaxsae
from jaxsae import indicators

EMDI_SECONDS = 155.3  # of CPU time, where the floor took 3 microseconds
EMDI_FLOOR = 3e-6


def like_emdi():
    """A made-up census of the size of emdi's example, with that benchmark's settings."""
    generator = np.random.default_rng(0)
    census = pd.DataFrame(generator.standard_normal((25_000, 14))).add_prefix("x")
    formula = "y ~ " + " + ".join(census)
    area = generator.integers(94, size=len(census))
    t = 9.7 + 0.1 * census.sum(axis=1) + generator.normal(0, 0.15, 94)[area]
    census["area"] = area
    sample = census.assign(y=np.exp(generator.normal(t, 0.3))).query("area < 70")[:1945]
    asked = {f"q{q}": indicators.Quantile(q) for q in (0.1, 0.25, 0.5, 0.75, 0.9)}
    asked |= {"rate": indicators.PovertyRate(), "gap": indicators.PovertyGap()}
    asked |= {"gini": indicators.Gini(), "qsr": indicators.QuintileShareRatio()}
    options = {"indicators": asked, "simulations": 50, "replicates": 50}
    return lambda: jaxsae.ebp(formula, sample, "area", census, **options)


def nation(folder):
    sample = pd.read_parquet(Path(folder) / "sample.parquet")
    poor = {"poor": indicators.PovertyRate()}
    census = Path(folder) / "census.parquet"
    return lambda: jaxsae.ebp("y ~ x0 + x1 + x2 + x3 + g", sample, "area", census, indicators=poor)


def write_nation(folder, rows, areas):
    """Rows are in no order, and all differ. One in a hundred is sampled."""
    generator = np.random.default_rng(0)
    census = pd.DataFrame(generator.standard_normal((rows, 4))).add_prefix("x")
    t = 9 + 0.2 * census.sum(axis=1)
    census["area"] = generator.integers(areas, size=rows)
    census["g"] = generator.integers(2, size=rows)
    census.to_parquet(Path(folder) / "census.parquet")
    sample = census[::100]
    t = t[::100] + 0.2 * sample.g + generator.normal(0, 0.15, areas)[sample.area]
    sample = sample.assign(y=np.exp(t + generator.normal(0, 0.5, len(sample))))
    sample.to_parquet(Path(folder) / "sample.parquet")


def in_a_fresh_process(*arguments):
    environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    done = subprocess.run(
        [sys.executable, __file__, "child", *map(str, arguments)],
        env=environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout or "{}")


def against_emdi():
    found = in_a_fresh_process("like_emdi")
    theirs = EMDI_SECONDS / EMDI_FLOOR / floor()
    yield found | {
        "emdi, estimated from the floor (s)": theirs,
        "Times as fast": theirs / found["Seconds"],
        "In CPU time": theirs / found["CPU seconds"],
    }


def scaling():
    for rows, areas in ((1_000_000, 300), (10_000_000, 3000)):
        with tempfile.TemporaryDirectory() as folder:
            in_a_fresh_process("write", folder, rows, areas)  # so that its memory is not counted
            yield {"Rows": f"{rows:,}", "Areas": areas} | in_a_fresh_process("nation", folder)


if sys.argv[1:3] == ["child", "write"]:
    write_nation(sys.argv[3], *map(int, sys.argv[4:]))
elif sys.argv[1:2] == ["child"]:
    work = {"like_emdi": like_emdi, "nation": nation}[sys.argv[2]](*sys.argv[3:])
    start, used = time.perf_counter(), time.process_time()
    work()
    figures = {"Seconds": time.perf_counter() - start, "CPU seconds": time.process_time() - used}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps(figures | {"Peak memory (GB)": peak}))
else:
    print(f"The floor is {floor():,.0f} draws a second.")
    for name in sys.argv[1:] or ["emdi", "nation"]:
        markdown({"emdi": against_emdi, "nation": scaling}[name]())
