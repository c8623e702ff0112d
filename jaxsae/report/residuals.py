"""Plots of a model's residuals."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from ..arrays import Floats
from .style import COLOURS, GREY, canvas, styled

_MOST_POINTS = 5000  # more would only hide each other


def _point_size(count: int) -> float:
    return 16 if count < 300 else 4


def _against_normal(axes: Axes, values: Floats, name: str) -> None:
    ordered = np.sort(values[np.isfinite(values)])
    expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    axes.plot(
        expected, ordered, ".", color=COLOURS[0], markersize=_point_size(len(ordered)) ** 0.5 + 3
    )
    axes.axline((0, 0), slope=1, color=GREY, linewidth=1)
    axes.set(xlabel="Normal quantile", title=f"Q-Q plot of {name}")


@styled
def plot_residuals(fitted: Floats, residuals: Floats, effects: Mapping[str, Floats]) -> Figure:
    """Standardised residuals against fitted values, and their quantiles against normal ones."""
    others = {
        f"{level} effects": values
        for level, values in effects.items()
        if np.isfinite(values).any() and not np.array_equal(values, residuals, equal_nan=True)
    }
    figure = canvas(3.3, 10)
    first, *rest = figure.subplots(1, 2 + len(others))
    some = slice(None, None, len(fitted) // _MOST_POINTS + 1)
    first.scatter(fitted[some], residuals[some], _point_size(len(fitted)), COLOURS[0], alpha=0.6)
    first.axhline(0, color=GREY, linewidth=1)
    first.set(xlabel="Fitted value", ylabel="Standardised value", title="Residuals")
    for axes, (name, values) in zip(rest, ({"residuals": residuals} | others).items(), strict=True):
        _against_normal(axes, values, name)
    return figure
