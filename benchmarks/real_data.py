"""Whole runs of the command on public data, in a fresh process, without and with its cache."""

import os
import shlex
import subprocess
import sys
import tempfile

import pandas as pd
from common import DATA, floor, markdown, timed

CORN = (
    "cornsoybean.csv --y CornHec --area County --mean CornPix=MeanCornPixPerSeg --mean "
    "SoyBeansPix=MeanSoyBeansPixPerSeg"
)
SCHOOLS = "apistrat.csv --y api00 --area cname --weights pw --mean meals --mean ell"
INCOME = (
    "incomedata.csv --y income --area prov --size Nd --weights weight --indicator poverty-rate "
    "--shares 'age=0|1:age1,2:age2,3:age3,4:age4,5:age5' --shares "
    "educ=0:educ0,1:educ1,2:educ2,3:educ3 "
    "--shares labor=0:labor0,1:labor1,2:labor2,3:labor3"
)


def cases():
    def read(name):
        return pd.read_csv(DATA / f"{name}.csv")

    corn = read("cornsoybeanmeans").rename(columns={"CountyIndex": "County"})
    schools = read("apipop").groupby("cname", as_index=False)[["meals", "ell"]].mean()
    provinces = (
        read("sizeprov")
        .merge(read("sizeprovage"))
        .merge(read("sizeprovedu"))
        .merge(read("sizeprovlab"))
    )
    yield "Iowa corn, 2 means", CORN, corn, 2
    yield "California schools, 2 means", SCHOOLS, schools, 1
    yield "The same, epsilon 1", f"{SCHOOLS} --epsilon 1", schools, 1
    yield "Spanish income and poverty rate, 13 shares", INCOME, provinces, 1


def run(name, line, areas, repeats):
    with tempfile.TemporaryDirectory() as folder:
        areas.to_csv(f"{folder}/areas.csv", index=False)
        command = [
            sys.executable,
            "-m",
            "jaxsae",
            "estimate",
            *shlex.split(line),
            "--areas",
            f"{folder}/areas.csv",
            "--out",
            f"{folder}/out.csv",
        ]
        options = {
            "cwd": DATA,
            "env": os.environ | {"JAX_COMPILATION_CACHE_DIR": folder},
            "check": True,
            "capture_output": True,
        }
        cold, *warm = (timed(lambda: subprocess.run(command, **options))[0] for _ in range(repeats))
        table = pd.read_csv(f"{folder}/out.csv")
    return {
        "Data": name,
        "Seconds": cold,
        "With a warm cache": warm[0] if warm else "",
        "Least ESS": table.ess.min(),
        "Flagged": int((table.status != "ok").sum()),
    }


if __name__ == "__main__":
    print(f"The floor is {floor():,.0f} draws a second.")
    markdown(run(*case) for case in cases())
