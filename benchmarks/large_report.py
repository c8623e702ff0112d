"""A report on 3,000 areas and twenty outcomes, with maps: its size, and its speed in Chromium.

Usage: python benchmarks/large_report.py
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from common import linear_survey, markdown, timed
from playwright.sync_api import sync_playwright

import jaxsae

AREAS, OUTCOMES = 3000, 20


def hexagon(label):
    row, column = divmod(label, 60)
    angles = np.pi / 3 * np.arange(7)
    centre = np.array([np.sqrt(3) * (column + row % 2 / 2), 1.5 * row])
    ring = 0.1 * (centre + np.column_stack([np.sin(angles), np.cos(angles)]))
    shape = {"type": "Polygon", "coordinates": [ring.round(6).tolist()]}
    return {"type": "Feature", "properties": {"code": label}, "geometry": shape}


def write(path):
    sample, areas, known = linear_survey([10] * AREAS, 2)
    noise = np.random.default_rng(1).normal(size=(OUTCOMES, len(sample)))
    outcomes = {f"y{k}": 1.2 + sample.y + noise[k] for k in range(OUTCOMES)}
    sample = sample.assign(**outcomes)
    fits = jaxsae.gcdp(sample, list(outcomes), "area", areas, constraints=known, num_samples=100)
    direct = {name: jaxsae.direct(sample, name, "area") for name in outcomes}
    shapes = {"type": "FeatureCollection", "features": list(map(hexagon, range(AREAS)))}
    return timed(lambda: jaxsae.report.write_report(fits, path, direct=direct, geojson=shapes))[0]


def in_a_browser(path):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        table = page.locator(".sortable").first
        steps = {
            "Opening": lambda: page.goto(path.as_uri()),
            "Sorting": lambda: table.locator("th").nth(2).click(),
            "Filtering": lambda: table.locator("input").fill("29"),
            "Unfolding": lambda: page.locator("summary.heading").first.click(),
        }
        drawn = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
        for name, step in steps.items():
            yield f"{name} (s)", timed(step)[0] + timed(lambda: page.evaluate(drawn))[0]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.html"
        row = {"Writing (s)": write(report), "MB": report.stat().st_size / 1e6}
        markdown([row | dict(in_a_browser(report))])
