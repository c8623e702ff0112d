"""One HTML page with the results, the plots, the settings and every warning."""

import base64
import io
import os
import warnings
from collections.abc import Iterator, Mapping
from html import escape
from importlib.resources import files
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from .. import __version__
from ..data.boundaries import read_boundaries
from ..data.output import check_page_path, replacing
from ..results.display import readable
from ..results.posterior import Posterior
from ..results.result import Result
from .chains import plot_chains
from .maps import plot_map
from .plots import CV_THRESHOLDS, plot_against_direct, plot_cv, plot_estimates

_LEGEND = (
    "n is the sample size; sd the standard error; lower and upper the ends of the interval; cv "
    "the sd over the estimate. Where shown, ess is the effective number of draws, rhat should be "
    "close to 1, mcse is the error due to simulation, borrowed is the share of the estimate that "
    "comes from the pooled sample, and donors is the effective number of sampled units behind it."
)


def _figure(figure: Figure, caption: str) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the table shows any label that the font lacks
        figure.savefig(image, format="png", dpi=120)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img alt="{escape(caption)}" '
        f'src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'
    )


def _table(table: pd.DataFrame) -> str:
    numeric = set(table.select_dtypes("number")) - {"area"}
    kinds = [' class="number"' * (name in numeric) for name in table]
    doubtful = table["status"].ne("ok") if "status" in table else [False] * len(table)

    def row(tag: str, cells: Any, flagged: bool = False) -> str:
        inside = "".join(
            f"<{tag}{kind}>{escape(str(cell))}</{tag}>"
            for kind, cell in zip(kinds, cells, strict=True)
        )
        return ('<tr class="doubtful">' if flagged else "<tr>") + inside + "</tr>"

    body = "\n".join(
        map(row, ["td"] * len(table), readable(table).itertuples(index=False), doubtful)
    )
    inside = f"<thead>{row('th', table.columns)}</thead><tbody>{body}</tbody>"
    return f'<div class="scroll" tabindex="0"><table>{inside}</table></div>'


def _pairs(values: Mapping[Any, Any], *headings: str) -> str:
    return _table(pd.DataFrame(list(values.items()), columns=list(headings)))


def _section(
    name: str, result: Result, direct: Result | None, level: float, geojson: Any, key: str | None
) -> Iterator[str]:
    table = result.summary(level)
    precise = int((table.cv <= CV_THRESHOLDS[0]).sum())
    ends = readable(table.dropna(subset="estimate").sort_values("estimate")).estimate
    yield f"<h2>{escape(name)}</h2>"
    yield f"<p>Estimates run from {ends.iloc[0]} to {ends.iloc[-1]}. "
    yield (
        f"The coefficient of variation is at most {CV_THRESHOLDS[0]:.1%} in {precise:,} of "
        f"{len(table):,} areas.</p>"
    )
    yield _figure(plot_estimates(result, direct, level), "Each area's estimate and interval.")
    if geojson is not None:
        yield _figure(
            plot_map(result, geojson, key), "The estimates on the map. Grey areas have none."
        )
    if direct is not None:
        yield _figure(
            plot_against_direct(result, direct),
            "Areas with small samples should move the most from the line.",
        )
    compared = {result.method: result} | ({} if direct is None else {"direct": direct})
    yield _figure(
        plot_cv(compared),
        "Many offices publish freely below the lower line, and not at all above the upper.",
    )
    yield _table(table) + f'<p class="lead">{_LEGEND}</p>'
    if isinstance(result, Posterior):
        yield _figure(
            plot_chains(result),
            "The areas with the fewest effective draws. Chains should overlap, and their ranks "
            "be level.",
        )
    if len(result.params):
        yield "<h3>Parameters</h3>" + _pairs(result.params.to_dict(), "parameter", "value")


def write_report(
    results: Result | Mapping[str, Result],
    path: str | os.PathLike[str],
    *,
    direct: Result | Mapping[str, Result] | None = None,
    title: str = "Small area estimates",
    level: float = 0.95,
    geojson: Any = None,
    map_key: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Write a page that needs no other file. Several results, by name, each get a section."""
    check_page_path(path)
    named = dict(results) if isinstance(results, Mapping) else {"Estimates": results}
    first = next(iter(named.values()))
    directs = direct if isinstance(direct, Mapping) else {next(iter(named)): direct}
    alerts = []
    for name, result in named.items():
        counts = pd.Series(result.status)[result.status != "ok"].value_counts()
        where = f"{name}: " * (len(named) > 1)
        alerts += [
            f"{where}{count:,} of {len(result.areas):,} areas are marked “{word}” in the table."
            for word, count in counts.items()
        ]
    notes = dict.fromkeys(note for result in named.values() for note in result.notes)
    if geojson is not None:
        notes |= dict.fromkeys(read_boundaries(geojson, list(first.areas), map_key).notes)

    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{files(__package__).joinpath('page.css').read_text()}</style></head><body>",
        f'<h1>{escape(title)}</h1><p class="lead">{len(first.areas):,} areas, by '
        f"{escape(first.method)}. Made with jaxsae {__version__}.</p>",
        "<h2>Warnings and notes</h2>",
    ]
    for kind, items in (("warnings", alerts), ("notes", notes)):
        parts += [
            f'<ul class="{kind}">' + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"
        ] * bool(items)
    parts += ["<p>No area was flagged.</p>"] * (not alerts)
    for name, result in named.items():
        parts += _section(name, result, directs.get(name), level, geojson, map_key)
    if settings := settings or getattr(first, "settings", None):
        parts += [
            "<h2>Settings</h2>",
            _pairs({k: str(v) for k, v in settings.items() if v is not None}, "setting", "value"),
        ]
    with replacing(path) as temporary:
        temporary.write_text("\n".join([*parts, "</body></html>\n"]), "utf-8")
