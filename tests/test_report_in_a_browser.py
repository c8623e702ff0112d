"""The report as a reader meets it, in Chromium."""

import re
import shutil

import numpy as np
import pytest
from support import survey

import jaxsae

NAMES = ["Fir", "Elm", "Dogwood", "Cedar", "Beech", "Ash & <Oak>"]
QUALITY = jaxsae.Quality(cv=(0.02, 0.05))


def squares(labels):
    def square(x, y):
        return [[[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]]

    features = [
        {
            "type": "Feature",
            "properties": {"code": label},
            "geometry": {"type": "Polygon", "coordinates": square(*divmod(k, 2))},
        }
        for k, label in enumerate(labels)
    ]
    return {"type": "FeatureCollection", "features": features}


@pytest.fixture(scope="module")
def fits():
    sample, areas = survey(n=(60, 40, 30, 12, 4, 0), effect=1)
    outcomes = {f"y{k}": 1000 * (sample.y + 10 + k) for k in range(5)}  # enough to be folded
    known = [jaxsae.Mean("x")]
    sample, areas = sample.assign(**outcomes), areas.assign(name=NAMES)
    return jaxsae.gcdp(sample, list(outcomes), "area", areas, size="N", constraints=known)


@pytest.fixture(scope="module")
def address(fits, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    shapes = squares(fits["y0"].areas)
    jaxsae.report.write_report(fits, path, geojson=shapes, names="name", quality=QUALITY)
    return path.as_uri()


@pytest.fixture
def page(request):
    """It must ask for nothing but itself, and raise no error."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    address = request.getfixturevalue("address")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program).new_page(offline=True)
        faults = []
        page.on("pageerror", faults.append)
        page.on("request", lambda asked: asked.url == address or faults.append(asked.url))
        page.goto(address)
        yield page
        assert faults == []


def names_shown(table):
    return table.locator("tbody tr:visible td:first-child").all_inner_texts()


def test_a_table_sorts_and_filters(page, fits):
    table = page.locator(".sortable").first
    rising = [NAMES[k] for k in np.argsort(fits["y0"].estimate)]
    for wanted in (rising, rising[::-1]):
        table.get_by_text("Estimate", exact=True).click()
        assert names_shown(table) == wanted
    table.locator("input").fill("<oak")
    assert names_shown(table) == ["Ash & <Oak>"]
    table.locator("input").fill("")
    table.locator("select").select_option("publish")
    fit_to_publish = fits["y0"].summary(quality=QUALITY).quality == "publish"
    assert set(names_shown(table)) == set(np.array(NAMES)[fit_to_publish])


def test_each_map_names_the_area_under_the_pointer_and_hatches_the_withheld(page, fits):
    page.locator("summary.heading").first.click()
    for number, name in enumerate(["y0", "y1"]):
        table = fits[name].summary(quality=QUALITY)
        assert 0 < table.quality.eq("withhold").sum() < len(table)
        for place, row in table.iterrows():
            shape = page.locator(".shapes").nth(number).locator("path").nth(place)
            shape.hover()
            shape.hover(position={"x": 20, "y": 20})  # scrolling hides the tip
            figures = (f"{round(value, -1):,.0f}" for value in (row.estimate, row.lower, row.upper))
            wanted = "{}: {} (95%: {} to {}), {}".format(NAMES[place], *figures, row.quality)
            assert page.locator(".tip").inner_text() == wanted
            fill = shape.evaluate("shape => getComputedStyle(shape).fill")
            assert ("hatch" in fill) == (row.quality == "withhold")


def test_nothing_is_wider_than_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    for heading in page.locator("summary").all():
        heading.click()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert page.locator(".shapes").first.bounding_box()["width"] > 300


def test_printing_unfolds_every_section(page):
    assert page.locator(".shapes path").count() == 6
    assert len(re.findall(rb"/Type /Page\b", page.pdf())) > 5
    assert page.locator("details:not([open])").count() == 0
    assert page.locator(".shapes path").count() == 5 * 6
