"""A map of the results."""

import os
import textwrap
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

from ..data.boundaries import read_boundaries
from ..errors import require_choice
from ..results.result import Result
from .style import canvas, styled


def _outline(polygons: list[list[np.ndarray]]) -> Path:
    """A hole shows only if it winds against its outer ring, which files do not all ensure."""
    rings = []
    for polygon in polygons:
        for index, ring in enumerate(polygon):
            clockwise = np.sum(np.diff(ring[:, 0]) * (ring[1:, 1] + ring[:-1, 1])) > 0
            rings.append(Path(ring[::-1] if clockwise == (index == 0) else ring, closed=True))
    return Path.make_compound_path(*rings)


@styled
def plot_map(
    result: Result,
    geojson: str | os.PathLike[str] | dict[str, Any],
    key: str | None = None,
    column: str = "estimate",
) -> Figure:
    """Colour the features of a GeoJSON file by a column of the summary.

    ``key`` is the property that holds the areas' labels; by default, the one that matches most.
    """
    table = result.summary()
    require_choice("column", column, table.select_dtypes("number").columns)
    shapes, places, notes = read_boundaries(geojson, list(result.areas), key)
    values = np.append(table[column].to_numpy(float), np.nan)[places]
    colours = matplotlib.colormaps["viridis"].with_extremes(bad="#dddddd")
    patches = PathCollection(
        [_outline(shape) for shape in shapes],
        cmap=colours,
        edgecolors="white",
        linewidths=0.5 if len(shapes) < 500 else 0.1,
    )
    patches.set_array(np.ma.masked_invalid(values))

    figure, points = (
        canvas(5.5),
        np.concatenate([polygon[0] for shape in shapes for polygon in shape]),
    )
    axes, (low, high) = figure.subplots(), (points.min(axis=0), points.max(axis=0))
    axes.add_collection(patches, autolim=False)
    in_degrees = np.abs(points[:, 0]).max() <= 360 and np.abs(points[:, 1]).max() <= 90
    aspect = 1 / np.cos(np.radians((low[1] + high[1]) / 2)) if in_degrees else 1
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=aspect)
    axes.set_axis_off()
    figure.colorbar(patches, ax=axes, shrink=0.7, label=column)
    lines = textwrap.wrap(" ".join(notes), 110, max_lines=4)
    axes.set_title("\n".join(lines), fontsize=9, parse_math=False)
    return figure
