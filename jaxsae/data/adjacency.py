"""Neighbours from a map."""

import os
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .boundaries import MapSource, read_boundaries
from .survey import Areas
from .table import Floats

_SLIVER = 1e-3  # of the smaller shape's width: a gap this thin was left by rounding or simplifying


@dataclass(frozen=True)
class Neighbours:
    """Areas whose shapes touch on a map, at an edge or a corner. Pass it as ``proximity``.

    Args:
        geojson: The path of a GeoJSON file of polygons, or its content.
        key: The property that holds the areas' labels. By default, the one that matches them.

    Example:
        >>> import jaxsae
        >>> neighbours = jaxsae.Neighbours("counties.geojson", key="GEOID")
    """

    geojson: MapSource
    key: str | None = None


def as_map(source: object) -> Neighbours | None:
    if isinstance(source, str | os.PathLike | dict):
        return Neighbours(source)
    return source if isinstance(source, Neighbours) else None


def touching(source: Neighbours, areas: Areas) -> Floats:
    """Return a matrix with 1 for each pair of neighbours."""
    import shapely

    boundaries = read_boundaries(source.geojson, list(areas.labels), source.key)
    undrawn = ~np.isin(np.arange(len(areas)), boundaries.places)
    areas.refuse(undrawn, "The map has no shape", "Add it, or give the neighbours as a table.")
    places = []
    shapes = []
    for place, polygons in zip(boundaries.places, boundaries.shapes, strict=True):
        for outline, *holes in polygons if place >= 0 else []:
            try:
                shapes.append(shapely.Polygon(outline, holes))
            except ValueError:
                raise InputError(
                    f"The map's shape for {areas.labels[place]!r} is not a polygon. Correct it."
                ) from None
            places.append(place)

    slack = _SLIVER * np.sqrt(shapely.area(shapes))
    first, second = shapely.STRtree(shapes).query(shapes, "dwithin", slack)
    found = np.zeros((len(areas), len(areas)), bool)
    found[np.array(places)[first], np.array(places)[second]] = True
    links = found & found.T & ~np.eye(len(areas), dtype=bool)
    areas.table.note(boundaries.notes[0])
    if (is_island := links.sum(axis=1) == 0).any():
        areas.table.note(f"On the map, no other area touches {areas.named(is_island)}.")
    return links.astype(float)
