"""Maps in each format, with their keys, their namesakes and the 180th meridian."""

import zipfile

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from scipy import sparse

import jaxsae
from jaxsae.inputs.maps.proximity import read_links
from jaxsae.inputs.survey import read_areas
from jaxsae.inputs.table import Table

NAMES = ["Ash", "Brook", "Cliff"]


def ring(west, east, south=0, north=1):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def collection(properties, rings=None):
    rings = rings or [[ring(x, x + 1)] for x in range(len(properties))]
    features = [
        {
            "properties": own,
            "geometry": {"type": "MultiPolygon", "coordinates": [[r] for r in parts]},
        }
        for own, parts in zip(properties, rings, strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


def estimates(**key):
    """The areas' estimates are 10, 20, 30 and so on."""
    areas = pd.DataFrame(key).assign(y=lambda table: 10.0 + 10 * table.index)
    sample = pd.concat([areas.assign(y=areas.y + step) for step in (-1, 0, 1)])
    return jaxsae.direct(sample, "y", list(key))


def painted(fit, shapes, **options):
    axes = jaxsae.report.plot_map(fit, shapes, **options).axes[0]
    values = np.ma.filled(axes.collections[0].get_array(), 0).round().tolist()
    return values, axes.get_title().replace("\n", " ")


def links(shapes, names=NAMES):
    return read_links(shapes, read_areas(Table({"name": names}, "areas"), "name"))


def write_layer(path, names, layer=None):
    """Squares of a kilometre, in metres."""
    boxes = [shapely.box(5e5 + 1e3 * x, 4e6, 5e5 + 1e3 * (x + 1), 4e6 + 1e3) for x in range(3)]
    options = {"geometry_type": "Polygon", "crs": "EPSG:32633", "layer": layer}
    pyogrio.raw.write(path, shapely.to_wkb(boxes), [np.array(names, object)], ["name"], **options)


@pytest.mark.parametrize("kind", ["shp", "zip", "gpkg", "topojson"])
def test_each_format_is_drawn_and_gives_neighbours(kind, tmp_path):
    source = tmp_path / f"map.{kind}"
    order = ["Brook", "Ash", "Cliff"]
    if kind == "gpkg":
        write_layer(source, ["North", "South", "Ash"], "regions")
        write_layer(source, order, "districts")
    elif kind == "topojson":
        parts = [{"type": "Polygon", "arcs": [[x]], "id": name} for x, name in enumerate(order)]
        layer = {"type": "GeometryCollection", "geometries": parts}
        arcs = [ring(x, x + 1) for x in range(3)]
        source = {"type": "Topology", "arcs": arcs, "objects": {"districts": layer}}
    else:
        write_layer(tmp_path / "map.shp", order)
    if kind == "zip":
        files = list(tmp_path.iterdir())
        with zipfile.ZipFile(source, "w") as archive:
            for path in files:
                archive.write(path, f"inner/{path.name}")
    assert painted(estimates(name=NAMES), source)[0] == [20, 10, 30]
    assert links(source).toarray().tolist() == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]


def test_what_is_no_map_is_refused(tmp_path):
    fit = estimates(name=NAMES)
    with pytest.raises(jaxsae.InputError, match="no names"):
        painted(fit, {"type": "GeometryCollection", "geometries": []})
    (tmp_path / "pointer.shp").write_text("<OGRVRTDataSource></OGRVRTDataSource>")
    with pytest.raises(jaxsae.InputError, match="must hold polygons"):
        painted(fit, tmp_path / "pointer.shp")
    write_layer(tmp_path / "map.shp", NAMES)
    (tmp_path / "map.shx").unlink()
    with pytest.raises(jaxsae.InputError, match="files beside it"):
        painted(fit, tmp_path / "map.shp")


def test_a_key_may_lie_in_two_properties():
    fit = estimates(state=["01", "01", "04"], county=["003", "005", "003"])
    pairs = [(4, 3), (1, 3), (4, 5), (1, 5)]
    shapes = collection([{"ST": state, "CO": f"00{county}"} for state, county in pairs])
    assert painted(fit, shapes)[0] == [30, 10, 0, 20]
    assert painted(fit, shapes, key=["ST", "CO"])[0] == [30, 10, 0, 20]


@pytest.mark.parametrize(
    ("regions", "names", "right"),
    [
        ("NNNN", "ABCC", [10, 20, 30, 30]),  # one district in two pieces
        ("NNNSS", "ABCDC", [10, 20, 30, 0, 0]),  # the areas are those of the north
        ("NSNS", "ABCC", [10, 20, 0, 0]),  # nothing says which is meant
        ("NNNSSS", "ABCABC", [0] * 6),  # codes that start again in each region
    ],
)
def test_no_shape_takes_a_namesakes_figure(regions, names, right):
    shapes = collection([{"region": r, "name": n} for r, n in zip(regions, names, strict=True)])
    values, caption = painted(estimates(name=list("ABC")), shapes)
    assert values == right
    assert "'C'" in caption


def test_regions_are_painted_on_a_map_of_their_districts():
    shapes = collection([{"region": r, "name": f"d{x}"} for x, r in enumerate("NNNSS")])
    assert painted(estimates(region=["N", "S"]), shapes)[0] == [10, 10, 10, 20, 20]


@pytest.mark.parametrize(
    "middle", [[ring(179, 180), ring(-180, -179)], [ring(179, -179)], [ring(179, 181)]]
)
def test_a_country_across_180_is_in_one_piece(middle):
    rings = [[ring(177, 179)], middle, [ring(-179, -177)]]
    if middle[0][1][0] == 181:
        rings[2] = [ring(181, 183)]
    shapes = collection([{"name": name} for name in NAMES], rings)
    axes = jaxsae.report.plot_map(estimates(name=NAMES), shapes).axes[0]
    assert axes.get_xlim() == pytest.approx((177, 183))
    assert links(shapes).toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_very_many_neighbours_stay_sparse_or_are_refused():
    count = 90_000
    chain = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(count, count))
    assert links(chain, np.arange(count)).nnz == 2 * (count - 1)
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=count)})
    with pytest.raises(jaxsae.InputError, match="90,000 areas"):
        jaxsae.fay_herriot("y ~ 1", data, variance=0.5, proximity=chain)
