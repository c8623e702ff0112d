"""A map's polygons and properties, from GeoJSON, TopoJSON, a shapefile or a GeoPackage."""

import json
import os
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError, optional_module
from .archives import ZIP

MapSource = str | os.PathLike[str] | dict
Shape = list[list[Floats]]  # its polygons, each of which is an outline and then any holes

SUFFIXES = ".geojson", ".json", ".topojson", ".shp", ".gpkg"
# GDAL opens many formats, some of which point at other files or hosts. It gets only these.
_SHAPEFILE = b"\0\0\x27\x0a"
_GEOPACKAGE = b"SQLite format 3\0"
_FORMATS = "The map must hold polygons, as GeoJSON, TopoJSON, a shapefile or a GeoPackage."


class Layer(NamedTuple):
    shapes: list[Shape]
    properties: dict[str, list[object]]  # each has a value for every shape


def _polygons(geometry: dict | None) -> Shape:
    kind = geometry and geometry["type"]
    if geometry is None or kind not in ("Polygon", "MultiPolygon", "GeometryCollection"):
        return []
    if kind == "GeometryCollection":
        return [polygon for part in geometry["geometries"] for polygon in _polygons(part)]
    polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
    return [[np.array(ring, float)[:, :2] for ring in polygon] for polygon in polygons if polygon]


def _unbroken(ring: Floats) -> Floats:
    """A step from 179 to -179 is a short one. One from -180 to 180 does go round the globe."""
    steps = np.abs(np.diff(ring[:, 0]))
    if not 180 < steps.max(initial=0) < 360:
        return ring
    longitudes = np.unwrap(ring[:, 0], period=360)
    is_closed = abs(longitudes[0] - longitudes[-1]) < 180  # and so it holds no pole
    return np.column_stack([longitudes, ring[:, 1]]) if is_closed else ring


def _in_one_piece(shapes: list[Shape]) -> list[Shape]:
    """Cut the globe where the map has its widest gap, which need not be at longitude 180."""
    points = np.concatenate([polygon[0] for shape in shapes for polygon in shape])
    is_in_degrees = np.all(np.abs(points).max(axis=0) < [180.001, 90.001])
    if not is_in_degrees or np.ptp(points[:, 0]) <= 180:
        return shapes
    shapes = [[list(map(_unbroken, polygon)) for polygon in shape] for shape in shapes]
    outlines = [polygon[0][:, 0] for shape in shapes for polygon in shape]
    spans = np.array([(outline.min(), outline.max()) for outline in outlines])
    spans -= 360 * np.floor((spans[:, :1] + 180) / 360)
    west, east = spans[np.argsort(spans[:, 0])].T
    gaps = west - np.append(east.max() - 360, np.maximum.accumulate(east)[:-1])
    cut = west[gaps.argmax()] - 1e-9

    def east_of_the_cut(ring: Floats) -> Floats:
        return ring - [360 * np.floor((ring[:, 0].min() - cut) / 360), 0]

    return [[list(map(east_of_the_cut, polygon)) for polygon in shape] for shape in shapes]


def _layer(geometries: list[dict | None], properties: list[dict]) -> Layer:
    """Leave out the features that have no polygon."""
    found = [(_polygons(one), own) for one, own in zip(geometries, properties, strict=True)]
    shapes = [shape for shape, _ in found if shape]
    kept = [own for shape, own in found if shape]
    names = dict.fromkeys(name for own in kept for name in own)
    columns = {name: [own.get(name) for own in kept] for name in names}
    return Layer(_in_one_piece(shapes) if shapes else [], columns)


def _from_geojson(content: dict) -> Layer:
    if content.get("type") in ("GeometryCollection", "Polygon", "MultiPolygon"):
        raise InputError(
            "The map's shapes have no names. Save it as a FeatureCollection, with a property that "
            "holds each area's label."
        )
    features = [content] if content.get("type") == "Feature" else content["features"]
    properties = [{"id": one.get("id")} | (one.get("properties") or {}) for one in features]
    return _layer([one["geometry"] for one in features], properties)


def _through_gdal(source: str | bytes) -> dict[str, Layer]:
    import shapely

    library = optional_module("pyogrio", "maps")
    layers = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the rings' winding and such, which do not matter
            for name in [name for name, kind in library.list_layers(source) if kind]:
                about, _, packed, columns = library.raw.read(source, layer=name, force_2d=True)
                shapes = shapely.from_wkb(packed, on_invalid="ignore")
                geometries = [shape.__geo_interface__ if shape else None for shape in shapes]
                values = dict(zip(about["fields"], (c.tolist() for c in columns), strict=True))
                rows = [{k: v[row] for k, v in values.items()} for row in range(len(shapes))]
                layers[name] = _layer(geometries, rows)
    except (library.errors.DataSourceError, library.errors.DataLayerError) as error:
        raise InputError(
            "The map cannot be read. A shapefile needs its .shx and .dbf files beside it. "
            f"({error})"
        ) from None
    return layers


def _zipped_shapefiles(path: Path) -> dict[str, Layer]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.lower().endswith(".shp")]
        names = [name for name in names if archive.open(name).read(4) == _SHAPEFILE]
    found = [_through_gdal(f"/vsizip/{{{path}}}/{name}") for name in names]
    return {name: layer for layers in found for name, layer in layers.items()}


def _layers(source: MapSource) -> dict[str, Layer]:
    if not isinstance(source, dict):
        path = Path(source).resolve()
        with path.open("rb") as file:
            start = file.read(len(_GEOPACKAGE))
        if start.startswith((_SHAPEFILE, _GEOPACKAGE)):
            return _through_gdal(str(path))
        if start.startswith(ZIP):
            return _zipped_shapefiles(path)
    content = source if isinstance(source, dict) else json.loads(Path(source).read_bytes())
    if content.get("type") == "Topology":
        return _through_gdal(json.dumps({"type": "Topology"} | content).encode())
    return {"": _from_geojson(content)}


def read_layers(source: MapSource) -> dict[str, Layer]:
    """Return the layers that have polygons, by name. Coordinates may be projected."""
    try:
        layers = {name: layer for name, layer in _layers(source).items() if layer.shapes}
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, zipfile.BadZipFile):
        layers = {}
    if not layers:
        raise InputError(_FORMATS)
    return layers


def is_map(path: str) -> bool:
    """Whether a file holds shapes, and not a table."""
    if Path(path).suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(".shp") for name in archive.namelist())
    return Path(path).suffix.lower() in SUFFIXES
