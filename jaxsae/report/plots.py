"""Plots of estimates and their precision."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..errors import require_choice
from ..inputs.labels import label_key
from ..results.disclosure import LEAST_SAMPLE, concealed
from ..results.quality import CV_LIMITS
from ..results.result import Result
from .contents import Named
from .style import COLOURS, GREY, MOST_LABELS, WARNING, canvas, literal, styled


def aligned(results: Mapping[str, Result], level: float) -> dict[str, pd.DataFrame]:
    """Summaries with a row for each of the first result's areas."""
    tables = {
        name: result.summary(level).set_index(result.areas) for name, result in results.items()
    }
    first = next(iter(tables.values())).index
    return {
        name: table.reindex(first)
        if table.index.isin(first).all()
        else table.rename(label_key).reindex(first.map(label_key))
        for name, table in tables.items()
    }


def _names(table: pd.DataFrame) -> pd.Series:
    """The areas' names, if they have any that tell them apart."""
    return table.area_name if "area_name" in table and table.area_name.is_unique else table.area


def _named(results: Named) -> Mapping[str, Result]:
    return results if isinstance(results, Mapping) else {results.method: results}


@styled
def plot_estimates(
    results: Named,
    direct: Result | None = None,
    level: float = 0.95,
    *,
    least_sample: int = LEAST_SAMPLE,
) -> Figure:
    """Plot the estimates in order, with their intervals.

    Args:
        results: A result, or several by name to set side by side.
        direct: Direct estimates, to mark beside them.
        level: The level of the intervals.
        least_sample: No direct estimate from fewer respondents is shown beside a model's.

    Returns:
        The figure.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> direct = jaxsae.direct(sample, "income", "county")
        >>> fit = jaxsae.nested_error("income ~ age", sample, "county", areas)
        >>> figure = jaxsae.report.plot_estimates(fit, direct)
    """
    named = dict(_named(results))
    beside = {} if direct is None else {"\0direct": concealed(direct, least_sample)}
    tables = list(aligned(named | beside, level).values())
    order = np.argsort(tables[0].estimate.to_numpy())
    places = np.arange(len(order))
    few = len(order) <= MOST_LABELS
    figure = canvas(1.4 + len(order) * (0.12 + 0.08 * len(named)) if few else 5)
    axes = figure.subplots()
    size = 22 if few else 2
    if direct is not None:
        axes.scatter(
            tables[-1].estimate.iloc[order],
            places,
            size,
            GREY,
            marker="x" if few else ".",
            label="direct estimate",
        )
    for index, (name, table) in enumerate(zip(named, tables, strict=False)):
        rows = table.iloc[order]
        colour = COLOURS[index % len(COLOURS)]
        heights = places + 0.6 * ((len(named) - 1) / 2 - index) / len(named)
        axes.hlines(
            heights,
            rows.lower,
            rows.upper,
            colour,
            linewidth=1.5 if few else 0.5,
            alpha=1 if few else 0.2,
        )
        axes.scatter(rows.estimate, heights, size, colour, label=" " + literal(name), zorder=3)
        if (doubtful := rows.status.ne("ok") & rows.estimate.notna()).any():
            axes.scatter(
                rows.estimate[doubtful],
                heights[doubtful],
                70,
                "none",
                edgecolors=WARNING,
                label="see status" if index == 0 else None,
                zorder=4,
            )
    if few:
        axes.set_yticks(
            places, [literal(label) for label in _names(tables[0]).iloc[order]], fontsize=9
        )
        axes.set_ylim(-0.8, len(order) - 0.2)
    axes.set(
        xlabel=f"Estimate, with {100 * level:g}% interval", ylabel="" if few else "Areas, in order"
    )
    axes.grid(axis="x", alpha=0.25)
    figure.legend(loc="outside upper center", ncols=4, markerscale=1 if few else 3)
    return figure


@styled
def plot_against_direct(
    result: Result, direct: Result, *, least_sample: int = LEAST_SAMPLE
) -> Figure:
    """Show how far each estimate moved from the direct one. Larger samples have larger points.

    Args:
        result: What any estimator returns.
        direct: The direct estimates of the same quantity.
        least_sample: No direct estimate from fewer respondents is shown beside a model's.

    Returns:
        The figure.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> direct = jaxsae.direct(sample, "income", "county")
        >>> fit = jaxsae.nested_error("income ~ age", sample, "county", areas)
        >>> figure = jaxsae.report.plot_against_direct(fit, direct)
    """
    shown = concealed(direct, least_sample)
    ours, theirs = aligned({"ours": result, "direct": shown}, 0.95).values()
    figure = canvas(4.5)
    axes = figure.subplots()
    n = theirs.n.fillna(1).clip(lower=1)
    axes.scatter(
        theirs.estimate,
        ours.estimate,
        (60 if len(n) <= 200 else 12) * np.sqrt(n / n.max()),
        COLOURS[0],
        alpha=0.6,
        linewidths=0,
    )
    middle = ours.estimate.median()
    axes.axline((middle, middle), slope=1, color=GREY, linewidth=1)
    axes.set(xlabel="Direct estimate", ylabel=f"Estimate by {literal(result.method)}")
    return figure


@styled
def plot_cv(results: Named, thresholds: Sequence[float] = CV_LIMITS) -> Figure:
    """Plot each method's coefficients of variation in order, against limits for publishing.

    Args:
        results: A result, or several by name to set side by side.
        thresholds: The limits, as shares.

    Returns:
        The figure.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> direct = jaxsae.direct(sample, "income", "county")
        >>> fit = jaxsae.nested_error("income ~ age", sample, "county", areas)
        >>> figure = jaxsae.report.plot_cv({"model": fit, "direct": direct})
    """
    figure = canvas(3.8)
    axes = figure.subplots()
    top = max(thresholds, default=0)
    for index, (name, table) in enumerate(aligned(_named(results), 0.95).items()):
        cv = 100 * np.sort(table.cv.dropna())
        axes.plot(
            np.arange(1, len(cv) + 1),
            cv,
            ".-" if len(cv) <= MOST_LABELS else "-",
            color=COLOURS[index % len(COLOURS)],
            label=" " + literal(name),
        )
        top = max(top, np.max(cv, initial=0) / 100)
    for threshold in thresholds:
        axes.axhline(100 * threshold, color=GREY, linestyle="--", linewidth=1)
        axes.annotate(
            f"{100 * threshold:g}%",
            (0.01, 100 * threshold),
            xycoords=("axes fraction", "data"),
            va="bottom",
            color="#555",
        )
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(
        xlabel="Areas, from the most precise",
        ylabel="Coefficient of variation (%)",
        ylim=(0, 112 * min(top, 1.5) or None),
    )
    figure.legend(loc="outside upper center", ncols=4)
    return figure


@styled
def plot_study(
    summary: pd.DataFrame, measures: Sequence[str] = ("aemse", "coverage", "length")
) -> Figure:
    """Plot a study's scores, with bars of two Monte Carlo standard errors.

    Args:
        summary: What the study's ``summary()`` returns.
        measures: Its columns to plot.

    Returns:
        The figure.

    Example:
        >>> import jaxsae
        >>> population, _ = jaxsae.demo_data()
        >>> methods = {"mean": lambda sample, areas: sample.groupby("county").income.mean()}
        >>> design = jaxsae.simulate.SimpleRandom(2)
        >>> study = jaxsae.simulate.study(
        ...     population, design, methods, y="income", area="county", replicates=20
        ... )
        >>> figure = jaxsae.report.plot_study(study.summary(), ["aemse"])
    """
    figure = canvas(1.2 + 0.25 * len(summary), 3 + 2.2 * len(measures))
    places = -np.arange(len(summary))
    panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for axes, measure in zip(panels, measures, strict=True):
        require_choice("measure", measure, [name for name in summary if f"{name}_mcse" in summary])
        axes.errorbar(
            summary[measure], places, xerr=2 * summary[f"{measure}_mcse"], fmt="o", color=COLOURS[0]
        )
        axes.set_xlabel(measure)
        axes.grid(alpha=0.25)
    labels = (
        summary.method
        if summary.scenario.nunique() == 1
        else summary.scenario + ": " + summary.method
    )
    panels[0].set_yticks(places, [literal(label, 60) for label in labels])
    return figure
