"""Plots that show whether the chains mixed."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import rankdata

from ..errors import InputError
from ..inputs.labels import match
from ..results.posterior import Posterior
from .style import COLOURS, canvas, literal, styled


@styled
def plot_chains(fit: Posterior, areas: Sequence[object] | None = None) -> Figure:
    """Plot the traces and the ranks of some areas' draws, which show whether the chains mixed.

    Args:
        fit: A result with draws.
        areas: Their labels. By default, the three with the fewest effective draws.

    Returns:
        The figure.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.gcdp(sample, "income", "county", areas, size="N")
        >>> figure = jaxsae.report.plot_chains(fit)
    """
    if not isinstance(fit, Posterior):
        raise InputError("Only a sampled result has chains to plot.")
    chosen = (
        np.argsort(fit.ess)[:3]
        if areas is None
        else match(list(areas), list(fit.areas), "The plot")
    )
    figure = canvas(0.5 + 1.6 * len(chosen))
    rows = figure.subplots(len(chosen), 2, squeeze=False, width_ratios=[2, 1])
    for (trace, histogram), area in zip(rows, chosen, strict=True):
        draws = fit.draws[..., area]
        ranks = rankdata(np.nan_to_num(draws)).reshape(draws.shape) / draws.size
        for chain, (path, ranked) in enumerate(zip(draws, ranks, strict=True)):
            colour = COLOURS[chain % len(COLOURS)]
            trace.plot(path, color=colour, linewidth=0.4, alpha=0.7)
            histogram.hist(ranked, bins=10, range=(0, 1), histtype="step", color=colour)
        title = f"{literal(fit.areas[area])}: ESS {fit.ess[area]:.0f}, R-hat {fit.rhat[area]:.3f}"
        trace.set_title(title, loc="left", fontsize=10)
    rows[-1, 0].set_xlabel("Draw")
    rows[-1, 1].set_xlabel("Rank among all chains")
    return figure
