"""Area boundaries from GeoJSON."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, listing, suggestion
from .labels import label_key


def _polygons(geometry: dict[str, Any] | None) -> list[list[np.ndarray]]:
    kind = geometry and geometry["type"]
    if geometry is None or kind not in ("Polygon", "MultiPolygon", "GeometryCollection"):
        return []
    if kind == "GeometryCollection":
        return [polygon for part in geometry["geometries"] for polygon in _polygons(part)]
    polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
    return [[np.array(ring, float)[:, :2] for ring in polygon] for polygon in polygons if polygon]


def read_boundaries(
    source: Any, labels: Sequence[object], key: str | None
) -> tuple[list, list[int], str]:
    """Return each feature's polygons, its area's place or -1, and a note on areas without one."""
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
    names = list(dict.fromkeys(name for given in properties for name in given))
    if key is not None and key not in names:
        raise InputError(f"The map has no property {key!r}. {suggestion(key, names)}")
    exact, loose = (
        {spell(label): place for place, label in enumerate(labels)} for spell in (str, label_key)
    )
    places = {
        name: [
            exact.get(str(given.get(name)), loose.get(label_key(given.get(name)), -1))
            for given in properties
        ]
        for name in (names if key is None else [key])
    }
    found = {name: len(set(matched) - {-1}) for name, matched in places.items()}
    best = [name for name in found if found[name] == max(found.values())]
    if not found[best[0]]:
        raise InputError(
            f"No property of the map holds area labels such as {listing(labels, 3)}. It has "
            f"{listing(names)}."
        )
    if any(places[name] != places[best[0]] for name in best):
        raise InputError(
            f"The map's areas could be named by {listing(best)}. Choose one with --map-key."
        )
    drawn = set(places[best[0]])
    absent = [label for place, label in enumerate(labels) if place not in drawn]
    return (
        [polygons for _, polygons in features],
        places[best[0]],
        f"The map has no shape for {listing(absent, 4)}." * bool(absent),
    )
