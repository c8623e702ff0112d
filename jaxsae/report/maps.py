"""A map of the results."""

import textwrap

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

from ..arrays import Floats
from ..errors import require_choice
from ..files.shapes import MapSource, Shape
from ..inputs.maps.boundaries import Boundaries, read_boundaries
from ..inputs.table import Key
from ..results.result import Result
from .style import canvas, styled

_MANY_SHAPES = 500  # with more, their borders would hide them


def _outline(polygons: list[list[np.ndarray]]) -> Path:
    """A hole shows only if it winds against its outer ring, which files do not all ensure."""
    rings = []
    for polygon in polygons:
        for index, ring in enumerate(polygon):
            clockwise = np.sum(np.diff(ring[:, 0]) * (ring[1:, 1] + ring[:-1, 1])) > 0
            rings.append(Path(ring[::-1] if clockwise == (index == 0) else ring, closed=True))
    return Path.make_compound_path(*rings)


def frame_of(shapes: list[Shape]) -> tuple[Floats, Floats, float]:
    """The map's corners, and how much longer a unit is north to south, as a degree is."""
    points = np.concatenate([polygon[0] for shape in shapes for polygon in shape])
    low = points.min(axis=0)
    high = points.max(axis=0)
    in_degrees = np.abs(points[:, 0]).max() <= 360 and np.abs(points[:, 1]).max() <= 90
    return low, high, 1 / np.cos(np.radians((low[1] + high[1]) / 2)) if in_degrees else 1


def draw(axes: Axes, boundaries: Boundaries, values: Floats, colours: str) -> PathCollection:
    shapes = boundaries.shapes
    patches = PathCollection(
        [_outline(shape) for shape in shapes],
        cmap=matplotlib.colormaps[colours].with_extremes(bad="#dddddd"),
        edgecolors="white",
        linewidths=0.5 if len(shapes) < _MANY_SHAPES else 0,
    )
    patches.set_array(np.ma.masked_invalid(np.append(values, np.nan)[boundaries.places]))
    axes.add_collection(patches, autolim=False)
    low, high, aspect = frame_of(shapes)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=aspect)
    axes.set_axis_off()
    return patches


@styled
def plot_map(
    result: Result, geojson: MapSource, key: Key | None = None, column: str = "estimate"
) -> Figure:
    """Colour a map of the areas by a column of the summary.

    Args:
        result: What any estimator returns. For a ``PanelResult``, pass ``result.at(time)``.
        geojson: The areas' map, as ``jaxsae.Neighbours`` takes it.
        key: Its properties that hold the areas' labels. By default, those that match them.
        column: Such as ``"estimate"`` or ``"cv"``.

    Returns:
        The figure. Areas with no value are grey.

    Example:
        >>> import jaxsae
        >>> sample, census = jaxsae.demo_census()
        >>> fit = jaxsae.direct(sample, "income", "county")
        >>> figure = jaxsae.report.plot_map(fit, jaxsae.demo_map())
    """
    table = result.summary()
    require_choice("column", column, table.select_dtypes("number").columns)
    boundaries = read_boundaries(geojson, list(result.areas), key)
    figure = canvas(5.5)
    axes = figure.subplots()
    patches = draw(axes, boundaries, table[column].to_numpy(float), "viridis")
    figure.colorbar(patches, ax=axes, shrink=0.7, label=column)
    lines = textwrap.wrap(" ".join(boundaries.notes), 95, max_lines=6)
    axes.set_title("\n".join(lines), fontsize=9, parse_math=False)
    return figure
