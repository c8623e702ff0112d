"""Neighbours from a map."""

import os
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ...errors import InputError
from ...files.shapes import MapSource
from ..survey import Areas
from ..table import Key
from .boundaries import read_boundaries

_SLIVER = 1e-3  # of the smaller shape's width: a gap this thin was left by rounding or simplifying


@dataclass(frozen=True)
class Neighbours:
    """Areas whose shapes touch on a map, at an edge or a corner. Pass it as ``proximity``.

    Args:
        geojson: The path of a map in GeoJSON or TopoJSON, a shapefile or a GeoPackage. Or the
            content of a GeoJSON file.
        key: The property that holds the areas' labels, or a list of several that make them
            together. By default, those that match.

    Example:
        >>> import jaxsae
        >>> neighbours = jaxsae.Neighbours("counties.geojson", key="GEOID")
    """

    geojson: MapSource
    key: Key | None = None


def as_map(source: object) -> Neighbours | None:
    if isinstance(source, str | os.PathLike | dict):
        return Neighbours(source)
    return source if isinstance(source, Neighbours) else None


def touching(source: Neighbours, areas: Areas) -> csr_array:
    """Return a matrix with 1 for each pair of neighbours."""
    import shapely

    boundaries = read_boundaries(source.geojson, list(areas.labels), source.key)
    undrawn = ~np.isin(np.arange(len(areas)), boundaries.places)
    remedy = " ".join([*boundaries.notes[1:-1], "Add it, or give the neighbours as a table."])
    areas.refuse(undrawn, "The map has no shape", remedy)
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
    ends = np.array(places)[[first, second]]
    ends = ends[:, ends[0] != ends[1]]
    found = csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(areas), len(areas))).sign()
    links = csr_array(found.multiply(found.T))
    for note in boundaries.notes:
        areas.table.note(note)
    if (is_island := links.sum(axis=1) == 0).any():
        areas.table.note(f"On the map, no other area touches {areas.named(is_island)}.")
    return links
