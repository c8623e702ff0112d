"""Area boundaries from GeoJSON."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, listing, suggestion
from .labels import label_key

MapSource = str | os.PathLike[str] | dict

# Another property is a rival if it matches this share as many areas, and puts some elsewhere.
_RIVAL = 0.8
_RIVAL_OF_A_COUNTER = 0.3  # a row counter matches small codes by mere chance


class Boundaries(NamedTuple):
    shapes: list[list[list[np.ndarray]]]  # each feature's polygons
    places: list[int]  # each feature's area, or -1
    notes: list[str]


def _polygons(geometry: dict | None) -> list[list[np.ndarray]]:
    kind = geometry and geometry["type"]
    if geometry is None or kind not in ("Polygon", "MultiPolygon", "GeometryCollection"):
        return []
    if kind == "GeometryCollection":
        return [polygon for part in geometry["geometries"] for polygon in _polygons(part)]
    polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
    return [[np.array(ring, float)[:, :2] for ring in polygon] for polygon in polygons if polygon]


def _places(values: list[object], labels: Sequence[object]) -> list[int]:
    """A key of several columns, such as 01/003, also matches 01003."""
    texts = list(map(str, labels))
    run_together = [label_key(text.replace("/", "")) for text in texts]
    spellings = run_together, list(map(label_key, labels)), texts
    known = {text: place for spelling in spellings for place, text in enumerate(spelling)}
    return [known.get(str(value), known.get(label_key(value), -1)) for value in values]


def _is_counter(values: list[object]) -> bool:
    keys = set(map(label_key, values))
    return any(keys == set(map(str, range(start, start + len(values)))) for start in (0, 1))


def _choose(values: dict[str, list[object]], labels: Sequence[object]) -> str:
    """The property that matches the most areas, unless another could as well be meant."""
    places = {name: np.array(_places(column, labels)) for name, column in values.items()}
    found = {name: len(set(matched) - {-1}) for name, matched in places.items()}
    best = max(found, key=lambda name: (found[name], not _is_counter(values[name])))
    if not found[best]:
        raise InputError(
            f"No property of the map holds area labels such as {listing(labels, 3)}. It has "
            f"{listing(values)}."
        )
    share = _RIVAL_OF_A_COUNTER if _is_counter(values[best]) else _RIVAL
    rivals = [
        name
        for name, matched in places.items()
        if found[name] >= share * found[best] and np.any((matched >= 0) & (matched != places[best]))
    ]
    if rivals:
        raise InputError(
            f"The map's areas could be named by {listing([best, *rivals])}. Choose one with "
            "--map-key."
        )
    return best


def read_features(source: MapSource) -> tuple[list[list[list[np.ndarray]]], list[dict]]:
    """Return the polygons and the properties of each feature that has a shape."""
    try:
        content = source if isinstance(source, dict) else json.loads(Path(source).read_bytes())
        features = [
            (f, polygons) for f in content["features"] if (polygons := _polygons(f["geometry"]))
        ]
        properties = [{"id": f.get("id")} | (f.get("properties") or {}) for f, _ in features]
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, IndexError):
        features = []
    if not features:
        raise InputError("The map must be a GeoJSON FeatureCollection of polygons.")
    return [polygons for _, polygons in features], properties


def read_boundaries(source: MapSource, labels: Sequence[object], key: str | None) -> Boundaries:
    """Match a map's features to the areas, by the property ``key`` or by the one that fits."""
    shapes, properties = read_features(source)
    names = list(dict.fromkeys(name for given in properties for name in given))
    if key is not None and key not in names:
        raise InputError(f"The map has no property {key!r}. {suggestion(key, names)}")
    values = {name: [given.get(name) for given in properties] for name in ([key] if key else names)}
    key = _choose(values, labels)
    places = _places(values[key], labels)
    notes = [f"The map's shapes were matched to the areas by their property {key!r}."]
    drawn = set(places)
    if absent := [label for place, label in enumerate(labels) if place not in drawn]:
        notes.append(f"The map has no shape for {listing(absent, 50)}.")
    return Boundaries(shapes, places, notes)
