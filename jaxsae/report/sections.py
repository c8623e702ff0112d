"""The body of the report: each quantity's estimates, and the model behind them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inputs.maps.neighbours import Neighbours
from ..inputs.table import Table
from ..results.census import CensusResult
from ..results.checks import standardised_gaps
from ..results.model import ModelResult
from ..results.panel import PanelResult
from ..results.result import Result
from . import markup
from .contents import Contents, fit_figures, parameter_table
from .glossary import COLUMNS, quantity_in_words
from .maps import side_by_side
from .plots import aligned, plot_against_direct, plot_cv, plot_estimates
from .residuals import plot_residuals

_SHOWN = (
    *("time", "n", "estimate", "lower", "upper", "sd", "cv"),
    *("change", "change_sd", "direct", "quality", "status"),
)
_NOTABLE = 0.01  # a p-value worth a sentence, among the several checks of a report


def _latest(result: Result, direct: Result | None) -> tuple[Result, Result | None]:
    """A map or a ranking can show only one time."""
    if not isinstance(result, PanelResult):
        return result, direct
    return result.at(), result.at()._own_direct()


def _thresholds(contents: Contents) -> tuple[float, ...]:
    return contents.quality._limits if contents.quality.margin is None else ()


def _gain(table: pd.DataFrame) -> str:
    ratios = (table.sd / table.direct_sd.where(table.direct_sd > 0)).dropna()
    if ratios.empty or not ratios.median():
        return "No area has a direct estimate with a standard error to compare with."
    return (
        f"Among the {len(ratios):,} direct estimates that have a standard error, ours is typically "
        f"{ratios.median():.0%} of theirs. The survey alone would need about "
        f"{ratios.median() ** -2:.1f} times its sample to be as precise."
    )


def estimates(contents: Contents, name: str, shapes: Neighbours | None) -> Iterator[str]:
    result = contents.results[name]
    direct = contents.direct.get(name)
    table = contents.table_of(name)
    shown, beside = _latest(result, direct)
    when = " at the last time" if shown is not result else ""
    yield markup.tagged("h2", quantity_in_words(name))
    if shapes is not None:
        caption = f"The estimates{when}, and their precision. Grey areas have no figure."
        yield markup.picture(side_by_side(shown, beside, shapes), caption)
    caption = f"Each area's estimate and interval{when}."
    yield markup.picture(plot_estimates(shown, beside, contents.level, least_sample=0), caption)
    compared = {result.method: result}
    if direct is not None:
        yield markup.tagged("h3", "Against the direct estimates")
        caption = "A larger point has a larger sample, and should lie nearer the line."
        yield markup.picture(plot_against_direct(result, direct, least_sample=0), caption)
        yield markup.tagged("h3", "The gain in precision")
        yield markup.tagged("p", _gain(table))
        compared["direct estimate"] = direct
    caption = "The areas in order of precision. Lower is better; dashed lines part the grades."
    yield markup.picture(plot_cv(compared, _thresholds(contents)), caption)
    columns = [name for name in _SHOWN if name in table and table[name].notna().any()]
    yield markup.tagged("h3", "Every estimate")
    yield markup.sortable(table[["area", *columns]])
    key = " ".join(f"{COLUMNS[name][0]}: {COLUMNS[name][1]}" for name in columns)
    yield markup.tagged("p", f"Intervals are at {100 * contents.level:g}%. {key}", "aside")


def comparisons(contents: Contents) -> Iterator[str]:
    if contents.comparison is None:
        return
    for name, results in contents.comparison._by_quantity().items():
        if len(results) < 2:
            continue
        results = dict(sorted(results.items(), key=lambda item: np.isnan(item[1].estimate).sum()))
        yield markup.tagged("h2", f"The methods side by side: {name}")
        caption = "Where the intervals overlap widely, the choice of method matters little."
        yield markup.picture(plot_estimates(results, None, contents.level), caption)
        caption = "Each method judges its precision by its own model, so lower need not be better."
        yield markup.picture(plot_cv(results, _thresholds(contents)), caption)
        tables = aligned(results, contents.level)
        wide = next(iter(tables.values()))[["area", "n"]].reset_index(drop=True)
        for method, table in tables.items():
            wide[f"{method} estimate"] = table.estimate.to_numpy()
            wide[f"{method} standard error"] = table.sd.to_numpy()
        yield markup.sortable(wide)


def _checks(contents: Contents, name: str, shapes: Neighbours | None) -> pd.DataFrame:
    result, direct = _latest(contents.results[name], contents.direct.get(name))
    checks = contents.checks_of(name)
    if shapes is None:
        return checks
    table = Table(result._areas.table.frame, "areas")  # so that the result's notes stay as they are
    with suppress(InputError):  # there are no residuals, or the map lacks an area, as a note says
        spatial = replace(result, _areas=replace(result._areas, table=table)).checks(direct, shapes)
        rows = [*checks.to_numpy(), *spatial[spatial.check == "Moran's I"].to_numpy()]
        return pd.DataFrame(rows, columns=checks.columns).infer_objects()
    return checks


def _parameters(result: Result) -> Iterator[str]:
    if len(result.params):
        yield markup.table(parameter_table(result).dropna(axis=1, how="all"))
    if figures := fit_figures(result):
        told = ", ".join(f"{name} {value:,.1f}" for name, value in figures.items())
        yield markup.tagged(
            "p", f"Fit: {told}. Between models of these data, a lower AIC is better."
        )
    if isinstance(result, ModelResult) and result._fitted is not None:
        figure = plot_residuals(result._fitted, result.residuals.to_numpy(), result._effects)
        caption = "Residuals should form a level band, and normal ones follow the diagonal."
        yield markup.picture(figure, caption)
    if isinstance(result, CensusResult):
        yield markup.tagged("p", "The survey should agree with the census in each covariate.")
        yield markup.table(result.comparison.rename(columns=lambda name: name.replace("_", " ")))


def models(contents: Contents, shapes: Neighbours | None) -> Iterator[str]:
    earlier = None
    for name, result in contents.results.items():
        # The indicators of one model share its parameters.
        is_new = earlier is None or not result.params.equals(earlier.params)
        parts = list(_parameters(result)) if is_new else []
        earlier = result
        figures = name in contents.direct and result._direct_figures(contents.direct[name])
        if figures and not isinstance(result, ModelResult):
            gaps = standardised_gaps(result.estimate, result.sd, *figures)
            if np.isfinite(gaps).any():
                caption = (
                    "Each direct estimate's gap from ours, in standard errors. Few should pass 2."
                )
                parts.append(markup.picture(plot_residuals(result.estimate, gaps, {}), caption))
        checks = _checks(contents, name, shapes)
        if not is_new:
            checks = checks[checks.check.str.match("Brown")]
        if len(checks):
            notable = "; ".join(checks.check[checks.p_value < _NOTABLE]) or "none"
            parts.append(markup.tagged("p", f"Checks with a p-value below {_NOTABLE}: {notable}."))
            parts.append(markup.table(checks.rename(columns={"p_value": "p-value"})))
        if parts:
            yield markup.tagged(
                "h2",
                "The model"
                if len(contents.results) == 1
                else f"The model for {quantity_in_words(name)}",
            )
            yield from parts
