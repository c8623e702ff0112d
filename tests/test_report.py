import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import milk, survey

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
    assert html.count("<script") == 1 and "&lt;script&gt;" in html and "東京" in html
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', html))
    assert "marked “no sample”" in html and "num_samples" in html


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


def test_grades_follow_the_limits_and_the_status():
    y = [9, 11, 7, 13, 1, 19, 5, 5, 4]
    fit = jaxsae.direct({"area": list("aabbccdde"), "y": y}, "y", "area", df=1e9)
    cases = {
        jaxsae.Quality(): ["publish", "caution", "withhold"],
        jaxsae.Quality(cv=(0.35, 1)): ["publish", "publish", "caution"],
        jaxsae.Quality(margin=(1, 2)): ["caution", "withhold", "withhold"],
    }
    for quality, grades in cases.items():  # d is constant, and e has one unit
        assert list(fit.summary(quality=quality).quality) == [*grades, "withhold", "withhold"]
    for limits in ((20, 30), (0.3, 0.2), (0.1,)):
        with pytest.raises(jaxsae.InputError):
            jaxsae.Quality(cv=limits)


def test_an_area_level_report_opens_with_its_verdict_and_shows_the_model(tmp_path):
    fit = jaxsae.fay_herriot("yi ~ C(MajorArea)", milk(), sd="SD", n="ni")
    settings = {"constraints": repr([jaxsae.Mean("age", between=(1, None))]), "fpc": True}
    report.write_report(fit, tmp_path / "r.html", title="Milk & <b>", settings=settings)
    text = re.sub(r"data:[^\"]*", "", (tmp_path / "r.html").read_text())
    publishable = int(np.sum(fit.sd / fit.estimate <= 0.166))
    order = [
        "<h1>Milk &amp; &lt;b&gt;",
        "10,150 units in 43 sampled areas",
        f"{publishable} of 43 figures are fit to publish",
        "Before you publish",
        "mean of age (between 1)",
        "Every estimate",
        ">1.10<",
        "Against the direct estimates",
        f"AIC {fit.aic:.1f}",
        "goodness of fit",
        "<details><summary>Settings",
    ]
    places = [text.index(part) for part in order]
    assert places == sorted(places)


def test_the_workbook_keeps_every_digit_and_explains_itself(fits, tmp_path):
    report.write_workbook(fits["gcdp"], tmp_path / "w.xlsx", direct=fits["direct"])
    book = openpyxl.load_workbook(tmp_path / "w.xlsx")
    assert book.sheetnames == ["estimates", "model", "notes", "settings", "key", "release"]
    assert book["estimates"].freeze_panes == "A2"
    assert book["estimates"]["C2"].number_format.startswith("#,##0.0")
    sheets = pd.read_excel(tmp_path / "w.xlsx", sheet_name=None)
    table = sheets["estimates"]
    assert list(table) == [*fits["gcdp"].summary(), "quality", "direct", "direct_sd"]
    np.testing.assert_allclose(table.estimate, fits["gcdp"].estimate, rtol=1e-15)
    np.testing.assert_allclose(
        table.direct, np.where(table.n < 3, np.nan, fits["direct"].estimate), rtol=1e-15
    )
    assert list(sheets["key"].column) == list(table)
    assert not sheets["settings"].value.astype(str).str.contains("None|=").any()


def test_a_notebook_shows_escaped_tables(fits):
    for shown in (fits["gcdp"], jaxsae.Results(fits)):
        assert "&lt;script&gt;" in shown._repr_html_() and "<script" not in shown._repr_html_()
    overview = jaxsae.compare(fits).overview()
    assert list(overview.areas) == [6, 5] and overview.median_sd[0] == np.median(fits["gcdp"].sd)
