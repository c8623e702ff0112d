"""The plots and the page for area weights."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.figure import Figure

from ..dirichlet.area_weights.result import AreaWeights
from . import markup
from .settings import settings_table
from .style import COLOURS, GREY, MOST_LABELS, WARNING, canvas, literal, styled

_MOST_MISSES = 1000  # rows of the page's table
_EXACT = 1e-7  # in sds; smaller misses are drawn at 0


@styled
def plot_weights(weights: AreaWeights) -> Figure:
    """Plot how uneven each area's weights are, and how closely they meet each target.

    Args:
        weights: What ``area_weights`` returns.

    Returns:
        The figure.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> known = [jaxsae.Mean("age"), jaxsae.Mean("degree")]
        >>> weights = jaxsae.area_weights(sample, "county", areas, size="N", constraints=known)
        >>> figure = jaxsae.report.plot_weights(weights)
    """
    areas = weights.summary().query("status != 'empty'")
    targets = weights.targets()
    worst = targets.groupby("target", sort=False).miss_in_sds.max()
    names = worst.index[worst.rank(method="first", ascending=False) <= MOST_LABELS]
    shown = targets[targets.target.isin(names)]
    height = 1 + 0.22 * len(names)
    figure = canvas(3.2 + height)
    grid = figure.add_gridspec(2, height_ratios=[3.2, height])

    axes = figure.add_subfigure(grid[0]).subplots()
    colours = np.where(areas.status == "ok", COLOURS[0], WARNING)
    axes.scatter(areas.effective_rows, areas.largest_ratio, c=colours, alpha=0.7, linewidths=0)
    axes.set(xlabel="Effective number of rows", ylabel="Largest ratio to a starting weight")
    axes.set_xlim(left=0)
    if areas.largest_ratio.max() > 30 * areas.largest_ratio.min():
        axes.set_yscale("log")

    axes = figure.add_subfigure(grid[1]).subplots()
    misses = np.sign(shown["miss"]) * shown.miss_in_sds * (shown.miss_in_sds > _EXACT)
    colours = np.where(shown.met, COLOURS[0], WARNING)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.scatter(misses, -names.get_indexer(shown.target), c=colours, alpha=0.7, linewidths=0)
    axes.set_yticks(-np.arange(len(names)), [literal(name, 50) for name in names])
    axes.set(xlabel="Reached less known, in sds of the sample", ylim=(-len(names), 1))
    return figure


def weights_body(weights: AreaWeights, settings: Mapping[str, object] | None) -> Iterator[str]:
    areas = weights.summary()
    targets = weights.targets()
    missed = targets[~targets.met].drop(columns="met")
    yield markup.tagged(
        "p",
        f"These are weights for {len(areas):,} areas, on the rows of one sample. They meet "
        f"{targets.met.sum():,} of {len(targets):,} targets. In the middle area they are as even "
        f"as {areas.effective_rows.median():,.0f} equal weights would be.",
    )
    yield markup.bullets(weights.notes, "notes")
    caption = (
        "Above, each point is an area; one with few effective rows or a large ratio rests on a few "
        "respondents. Below, each point is one area's target. Red marks a miss."
    )
    yield markup.picture(plot_weights(weights), caption)
    yield markup.tagged("h2", "Areas")
    yield markup.sortable(areas)
    if len(missed):
        yield markup.tagged("h2", "Targets that were missed")
        if len(missed) > _MOST_MISSES:
            yield markup.tagged("p", f"These are the worst {_MOST_MISSES:,} of {len(missed):,}.")
        yield markup.sortable(missed.nlargest(_MOST_MISSES, "miss_in_sds"))
    if settings:
        yield markup.folded("Settings", [markup.table(settings_table(settings))])
