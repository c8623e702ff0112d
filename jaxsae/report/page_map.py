"""The report's maps, in SVG. The page holds the shapes once, and each map only its own colours."""

import json
from dataclasses import dataclass, field
from html import escape

import matplotlib
import numpy as np
import pandas as pd
import shapely
from matplotlib.ticker import MaxNLocator

from ..arrays import Floats
from ..files.shapes import Shape
from ..inputs.maps.boundaries import Boundaries
from .maps import frame_of
from .rounding import Rounding

_WIDTH = 4000  # in units of the picture, to which coordinates are rounded
_DETAIL = 1.5  # in those units; finer detail would not show
_CLASSES = 7
_COLOURS = [
    matplotlib.colors.to_hex(c) for c in matplotlib.colormaps["YlGnBu"](np.linspace(0.1, 0.9, 9))
]
_NO_FIGURE = 9
_PLAIN, _HATCHED = "0123456789", "abcdefghij"  # a letter for each shape's fill


def definitions() -> str:
    """The fills, plain and hatched."""
    colours = [*_COLOURS, "#dddddd"]
    patterns = "".join(
        f'<pattern id="hatch-{letter}" width="28" height="28" patternUnits="userSpaceOnUse" '
        f'patternTransform="rotate(45)"><rect width="28" height="28" fill="{colour}"/>'
        f'<rect width="7" height="28" fill="{"#fff" if "f" < letter < "j" else "#333"}"/></pattern>'
        for letter, colour in zip(_HATCHED, colours, strict=True)
    )
    rules = [f".f{k}{{fill:{colour}}}" for k, colour in zip(_PLAIN, colours, strict=True)]
    rules += [f".f{letter}{{fill:url(#hatch-{letter})}}" for letter in _HATCHED]
    style = f"<style>{''.join(rules)}</style>"
    return f'{style}<svg class="fills" aria-hidden="true"><defs>{patterns}</defs></svg>'


def _path(shape: Shape, corner: Floats, scale: Floats) -> str:
    steps = []
    for ring in (ring for polygon in shape for ring in polygon if len(ring) > 2):
        line = shapely.simplify(shapely.LineString((ring - corner) * scale), _DETAIL)
        points = shapely.get_coordinates(line).round().astype(int)
        moves = " ".join(map(str, np.diff(points, axis=0)[:-1].ravel())).replace(" -", "-")
        steps.append(f"M{points[0, 0]} {points[0, 1]}l{moves or '0 0'}z")
    return "".join(steps)


def _swatch(letter: str, text: str) -> str:
    box = f'<svg viewBox="0 0 90 60"><rect class="f{letter}" width="90" height="60"/></svg>'
    return f"<span>{box} {escape(text)}</span>"


def _classes(values: Floats, scale_of: Floats, rounding: Rounding) -> tuple[np.ndarray, str]:
    """Each value's colour, and the legend. The classes are set by the values ``scale_of``."""
    if np.isnan(scale_of).all():
        return np.full(len(values), _NO_FIGURE), ""
    low, high = np.nanquantile(scale_of, [0.01, 0.99])
    ticks = MaxNLocator(_CLASSES, steps=[1, 2, 5, 10]).tick_values(low, high)
    breaks = [tick for tick in ticks if low < tick < high]
    shades = np.linspace(0, len(_COLOURS) - 1, len(breaks) + 1).round().astype(int)
    if len(breaks) > 1:  # the breaks are round numbers, and show only the digits that they have
        step = (breaks[1] - breaks[0]) * (100 if rounding.is_percent else 1)
        rounding = Rounding(rounding.is_percent, -int(np.floor(np.log10(step) + 1e-9)))
    ends = list(map(rounding, breaks))
    texts = (
        [f"under {ends[0]}", *map("{} to {}".format, ends, ends[1:]), f"{ends[-1]} or more"]
        if ends
        else [rounding(low)]
    )
    legend = "".join(
        _swatch(_PLAIN[shade], text) for shade, text in zip(shades, texts, strict=True)
    )
    return np.where(np.isnan(values), _NO_FIGURE, shades[np.digitize(values, breaks)]), legend


@dataclass
class PageMap:
    """The first map that it makes has the shapes. The page's script copies them to the others."""

    boundaries: Boundaries
    labels: pd.Index  # of the areas that the boundaries were matched to
    _is_drawn: bool = field(default=False, init=False)

    def figure(self, table: pd.DataFrame, rounding: Rounding, level: float, caption: str) -> str:
        """``table`` has a row for some of the labels, as its index, and their ``name``."""
        rows = table.reindex(self.labels).reset_index(drop=True).reindex(self.boundaries.places)
        is_withheld = (rows.quality == "withhold").to_numpy()
        estimate = rows.estimate.to_numpy(float)
        cv = rows.cv.to_numpy(float)
        measures = {"Estimate": (estimate, estimate, rounding), "CV": (cv, cv, Rounding(True, 0))}
        if "direct" in rows and rows.direct.notna().any():
            measures["Direct estimate"] = rows.direct.to_numpy(float), estimate, rounding
        views = {}
        for name, measure in measures.items():
            shades, legend = _classes(*measure)
            fills = np.where(
                is_withheld, np.array([*_HATCHED])[shades], np.array([*_PLAIN])[shades]
            )
            views[name] = (
                "".join(fills),
                legend + _swatch("j", "withheld") + _swatch("9", "no figure"),
            )
        tips = [_tip(row, rounding, level) for row in rows.itertuples()]

        low, high, aspect = frame_of(self.boundaries.shapes)
        scale = _WIDTH / max((high - low) * [1, aspect]) * np.array([1, -aspect])
        width, height = np.abs((high - low) * scale)
        fills, legend = views["Estimate"]
        paths = ""
        if not self._is_drawn:
            corner = np.array([low[0], high[1]])
            paths = "".join(
                f'<path class="f{fill}" d="{_path(shape, corner, scale)}">'
                f"<title>{escape(tip)}</title></path>"
                for shape, fill, tip in zip(self.boundaries.shapes, fills, tips, strict=True)
            )
        self._is_drawn = True
        choices = "".join(f"<option>{name}</option>" for name in views)
        data = escape(json.dumps({"views": views, "tips": tips}, ensure_ascii=False), quote=False)
        return (
            f'<figure class="map"><template>{data}</template><div class="controls"><label>Show '
            f'<select>{choices}</select></label></div><svg class="shapes" role="img" aria-label="'
            f'{escape(caption)}" viewBox="0 0 {width:.0f} {height:.0f}">{paths}</svg>'
            f'<div class="legend">{legend}</div><figcaption>{escape(caption)}</figcaption></figure>'
        )


def _tip(row: pd.Series, rounding: Rounding, level: float) -> str:
    if pd.isna(row.name):
        return ""
    if pd.isna(row.estimate):
        return f"{row.name}: no figure"
    interval = (
        ""
        if pd.isna(row.lower)
        else f" ({level:.0%}: {rounding(row.lower)} to {rounding(row.upper)})"
    )
    return f"{row.name}: {rounding(row.estimate)}{interval}, {row.quality}"
