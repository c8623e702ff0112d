import re
import shutil
import subprocess

import numpy as np
import pytest
from support import survey

import jaxsae
from jaxsae import report, simulate

LABELS = [
    "<script>document.title='run'</script>",
    r"$\frac{$",
    "_hidden",
    "Côte d'Or",
    "東京",
    "a & b",
]


def squares(labels):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    shapes = [
        {"type": "Polygon", "coordinates": [(corners + divmod(i, 3)).tolist()]}
        for i in range(len(labels))
    ]
    return {
        "features": [
            {"properties": {"name": label}, "geometry": shape}
            for label, shape in zip(labels, shapes, strict=True)
        ]
    }


@pytest.fixture(scope="module")
def fits():
    sample, areas = survey(n=(6, 6, 6, 2, 4, 0))
    sample, areas = (t.assign(area=[LABELS[int(a[1])] for a in t.area]) for t in (sample, areas))
    fit = jaxsae.gcdp(sample, "y", "area", areas, constraints=[jaxsae.Mean("x")])
    return {"gcdp": fit, "direct": jaxsae.direct(sample, "y", "area", areas=areas)}


@pytest.fixture(scope="module")
def page(fits, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    report.write_report(fits, path, direct=fits["direct"], geojson=squares(LABELS))
    return path


def test_the_page_is_self_contained_and_escaped(page):
    html = page.read_text()
    assert "<script" not in html and "&lt;script&gt;" in html and "東京" in html
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', html))
    assert "marked “no sample”" in html and "num_samples" in html


def test_chromium_shows_every_plot(page, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    probe = (
        "<script>onload = () => document.title += [...document.images].filter(i => "
        "i.naturalWidth).length + ' ' + (document.documentElement.scrollWidth <= "
        "innerWidth)</script>"
    )
    (tmp_path / "page.html").write_text(page.read_text() + probe)
    options = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path}",
        "--dump-dom",
    ]
    dom = subprocess.run(
        [browser, *options, (tmp_path / "page.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    assert "<title>Small area estimates8 true</title>" in dom


def test_plots_draw_the_right_numbers(fits):
    axes, table = (
        report.plot_estimates(fits).axes[0],
        fits["gcdp"].summary().sort_values("estimate"),
    )
    np.testing.assert_allclose(
        np.array(axes.collections[0].get_segments())[..., 0], table[["lower", "upper"]]
    )
    assert [tick.get_text().replace(r"\$", "$") for tick in axes.get_yticklabels()] == list(
        table.area
    )
    colours = (
        report.plot_map(fits["gcdp"], squares(LABELS[::-1])).axes[0].collections[0].get_array()
    )
    np.testing.assert_allclose(colours, fits["gcdp"].estimate[::-1])
    with pytest.raises(jaxsae.InputError, match="No property"):
        report.plot_map(fits["gcdp"], squares(["elsewhere"]))


def test_thousands_of_areas_stay_compact(tmp_path):
    fit = jaxsae.direct(survey(n=(3,) * 3000)[0], "y", "area")
    assert report.plot_estimates(fit).get_figheight() < 6
    report.write_report(fit, tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 2e6


def test_a_study_plots_its_summary():
    methods = {"mean": lambda sample, _: sample.groupby("area").y.mean()}
    summary = simulate.study(
        survey(n=(9, 9))[0], simulate.SimpleRandom(3), methods, y="y", area="area", replicates=5
    ).summary()
    assert report.plot_study(summary).axes[0].lines[0].get_xdata() == summary.aemse[0]
