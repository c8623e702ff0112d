"""The body of the report: each quantity's estimates, and the model behind them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from ..errors import InputError
from ..inputs.maps.neighbours import Neighbours, touching
from ..inputs.maps.proximity import rows_summing_to_one
from ..inputs.table import Table
from ..results.census import CensusResult
from ..results.checks import NOTABLE, standardised_gaps
from ..results.model import ModelResult
from ..results.panel import PanelResult
from ..results.result import Result
from . import markup
from .contents import Contents, fit_figures, parameter_table
from .glossary import COLUMNS
from .page_map import PageMap
from .parts import AREAS, Part
from .plots import aligned, plot_against_direct, plot_cv, plot_estimates
from .residuals import plot_residuals
from .rounding import LIKE_THE_ESTIMATE, Rounding
from .tables import place_columns

_MANY_QUANTITIES = 4
_SHOWN = (
    *("n", "estimate", "lower", "upper", "sd", "cv"),
    *("change", "change_sd", "direct", "quality", "status"),
)


def _thresholds(contents: Contents) -> tuple[float, ...]:
    return contents.quality._limits if contents.quality.margin is None else ()


def _readable(contents: Contents, part: Part) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    table = place_columns(contents, part, part.table())
    keys = ["level"] * (part is not contents.main[part.quantity]) + ["area_name", "area"]
    keys += [*contents.release.breakdown, "time"]
    table = table[[name for name in (*keys, *_SHOWN) if name in table]]
    table = table.drop(columns=[k for k in ("n", "direct") if k in table and table[k].isna().all()])
    rounding = Rounding.of(part)
    return table, {name: table[name].map(rounding) for name in LIKE_THE_ESTIMATE if name in table}


def _larger_areas(contents: Contents, name: str) -> Iterator[str]:
    parts = [part for part in contents.parts if part.quantity == name][1:]
    if parts:
        tables, texts = zip(*(_readable(contents, part) for part in parts), strict=True)
        table = pd.concat(tables, ignore_index=True)
        table["level"] = table.level.map(contents.level_words)
        rounded = pd.concat(map(pd.DataFrame, texts), ignore_index=True)
        yield markup.tagged("h3", "Larger areas")
        yield markup.sortable(table, dict(rounded.items()))


def mapped(contents: Contents, name: str) -> pd.DataFrame:
    """The rows that a map can show, by label: whole areas, at the last time."""
    parts = [part for part in contents.parts if part.quantity == name and part.level == AREAS]
    table = parts[-1].table()
    if "time" in table and (timing := parts[-1].result._areas.timing) is not None:
        table = table[timing.time == timing.time.max()]
    if parts[-1].is_broken_down:
        table = table.iloc[:0]
    return table.assign(name=table.get("area_name", table.area)).set_index("area")


def _plots(contents: Contents, part: Part) -> Iterator[str]:
    result, direct = part.shown()
    if np.isnan(result.estimate).all():
        return
    latest, beside = result, direct
    if (timing := result._areas.timing) is not None:
        latest = replace(
            result, estimate=np.where(timing.time == timing.time.max(), result.estimate, np.nan)
        )
        if isinstance(result, PanelResult):
            latest, beside = result.at(), result.at()._own_direct()
    figure = plot_estimates(latest, beside, contents.level, least_sample=0)
    if part.is_rate:
        figure.axes[0].xaxis.set_major_formatter(PercentFormatter(1))
    when = "" if timing is None else " at the last time"
    yield markup.picture(figure, f"Each area's estimate and interval{when}.")
    compared = {result.method: result}
    if direct is not None:
        yield markup.tagged("h3", "Against the direct estimates")
        figure = plot_against_direct(result, direct, least_sample=0)
        for axis in (figure.axes[0].xaxis, figure.axes[0].yaxis) if part.is_rate else ():
            axis.set_major_formatter(PercentFormatter(1))
        yield markup.picture(
            figure, "A larger point has a larger sample, and should lie nearer the line."
        )
        yield markup.tagged("h3", "The gain in precision")
        compared["direct estimate"] = direct
    caption = "The areas in order of precision. Lower is better; dashed lines part the grades."
    yield markup.picture(plot_cv(compared, _thresholds(contents)), caption)


def estimates(contents: Contents, name: str, page_map: PageMap | None) -> Iterator[str]:
    part = contents.main[name]
    if page_map is not None and len(table := mapped(contents, name)):
        when = "" if part.result._areas.timing is None else " at the last time"
        caption = f"{contents.words(name)}{when}. Point at an area for its name and its interval."
        yield page_map.figure(table, Rounding.of(part), contents.level, caption)
    yield from _larger_areas(contents, name)
    yield markup.tagged("h3", "Every estimate")
    table, texts = _readable(contents, part)
    yield markup.sortable(table, texts)
    key = " ".join(f"{COLUMNS[name][0]}: {COLUMNS[name][1]}" for name in _SHOWN if name in table)
    yield markup.tagged("p", f"Intervals are at {100 * contents.level:g}%. {key}", "aside")
    yield from _plots(contents, part)


def comparisons(contents: Contents) -> Iterator[str]:
    if contents.comparison is None:
        return
    if contents.scores is not None:
        yield markup.tagged("h2", "The Bayesian fits, by how well they predict")
        yield markup.table(contents.scores.rename(columns=lambda name: name.replace("_", " ")))
    by_quantity: dict[str, dict[str, Result]] = {}
    for part in contents.main.values():
        method = contents.method_of(part)
        name = part.quantity.removeprefix(method).removeprefix(": ") or "mean"
        by_quantity.setdefault(name, {})[method] = part.shown()[0]
    for name, results in by_quantity.items():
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


def all_checks(contents: Contents, shapes: Neighbours | None) -> dict[str, pd.DataFrame]:
    """Each quantity's checks, with Moran's I if there is a map. Those of one model come once."""
    links = None
    first = contents.parts[0].result
    places = first._places
    with suppress(InputError):  # the map lacks an area, as a note says
        links = shapes and touching(
            shapes, replace(places, table=Table(places.table.frame, "areas"))
        )
    found = {}
    earlier = None
    for name, part in contents.main.items():
        result = part.result
        checks = contents.checks_of(name)
        residuals = result._residuals_by_area(result._direct_figures(part.direct))
        if links is not None and residuals is not None and result.areas.equals(first.areas):
            rows = [*checks.to_numpy(), *result._morans_i(residuals, rows_summing_to_one(links))]
            checks = pd.DataFrame(rows, columns=checks.columns).infer_objects()
        if earlier is not None and len(result.params) and result.params.equals(earlier.params):
            checks = checks[checks.check.str.match("Brown|overall")]
        found[name] = checks.astype({"p_value": float})
        earlier = result
    return found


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


def models(contents: Contents, all_found: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    earlier = None
    for name, part in contents.main.items():
        result = part.result
        # The indicators of one model share its parameters.
        is_new = earlier is None or not result.params.equals(earlier.params)
        parts = list(_parameters(result)) if is_new else []
        earlier = result
        figures = part.direct and result._direct_figures(part.direct)
        if figures and not isinstance(result, ModelResult):
            gaps = standardised_gaps(result.estimate, result.sd, *figures)
            if np.isfinite(gaps).any():
                caption = (
                    "Each direct estimate's gap from ours, in standard errors. Few should pass 2."
                )
                parts.append(
                    markup.picture(plot_residuals(part.shown()[0].estimate, gaps, {}), caption)
                )
        checks = all_found[name]
        if len(checks):
            notable = "; ".join(checks.check[checks.p_value < NOTABLE]) or "none"
            parts.append(markup.tagged("p", f"Checks with a p-value below {NOTABLE}: {notable}."))
            parts.append(markup.table(checks.rename(columns={"p_value": "p-value"})))
        if parts:
            title = (
                "The model" if len(contents.main) == 1 else f"The model for {contents.words(name)}"
            )
            yield section(contents, title, parts)


def section(contents: Contents, title: str, parts: Iterable[str], is_first: bool = False) -> str:
    """In a large report a section is folded, so that a browser lays out only what is opened."""
    is_large = len(contents.main) > _MANY_QUANTITIES
    if is_large and not is_first:
        return markup.folded(title, parts, "heading")
    return "\n".join([markup.tagged("h2", title), *parts])
