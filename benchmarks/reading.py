"""The time and the peak memory of reading a CSV file, beside pandas' own reader.

Usage: python benchmarks/reading.py [MB...]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import markdown

ROWS_PER_MB = 19_000
# In a process of its own, so that the peak is this file's. Importing is not counted.
MEASURE = """
import re, sys, time, jaxsae, pandas
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
before, start = peak(), time.perf_counter()
{}(sys.argv[1])
print(time.perf_counter() - start, peak() - before)
"""


def write_survey(path, rows):
    generator = np.random.default_rng(0)
    columns = {
        "id": np.arange(rows),
        "county": np.char.mod("%05d", generator.integers(3000, size=rows)),
        "sex": generator.choice(["female", "male"], rows),
        "age": generator.integers(18, 90, rows),
        "income": generator.lognormal(10, 1, rows).round(2),
        "weight": generator.uniform(50, 2000, rows).round(4),
        "score": generator.standard_normal(rows).round(6),
        "degree": generator.integers(2, size=rows),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def measure(megabytes):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "survey.csv"
        write_survey(path, megabytes * ROWS_PER_MB)
        row = {"File (MB)": path.stat().st_size / 1e6}
        for reader in ("jaxsae.read_table", "pandas.read_csv"):
            command = [sys.executable, "-c", MEASURE.format(reader), path]
            seconds, memory = map(float, subprocess.check_output(command).split())
            row |= {f"{reader}, s": seconds, f"{reader}, MB": memory}
    return row


if __name__ == "__main__":
    markdown(map(measure, map(int, sys.argv[1:] or (20, 200))))
