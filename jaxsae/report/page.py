"""One HTML page with the results, the plots, the settings and every warning."""

import os
from collections.abc import Iterator, Mapping
from importlib.resources import files

from ..dirichlet.area_weights.result import AreaWeights
from ..errors import InputError
from ..files.shapes import MapSource
from ..files.writing import check_page_path, replacing
from ..inputs.maps.boundaries import read_boundaries
from ..inputs.maps.neighbours import Neighbours
from ..inputs.table import Key
from ..results.disclosure import LEAST_SAMPLE
from ..results.panel import PanelResult
from ..results.posterior import Posterior
from ..results.quality import Quality
from ..version import __version__
from . import markup, sections
from .chains import plot_chains
from .contents import Contents, Named
from .opening import opening
from .settings import settings_table
from .weights import weights_body


def _traces(contents: Contents) -> Iterator[str]:
    for name, result in contents.results.items():
        if isinstance(result, Posterior):
            caption = (
                f"{name}: the areas with the fewest effective draws (ESS). The chains should "
                "overlap, their ranks should be level, and R-hat should be below 1.05."
            )
            yield markup.picture(plot_chains(result), caption)


def _body(contents: Contents, shapes: Neighbours | None) -> Iterator[str]:
    notes = contents.notes
    if shapes is not None:
        widest = max(contents.results.values(), key=lambda result: len(result.areas))
        labels = widest.at().areas if isinstance(widest, PanelResult) else widest.areas
        notes += read_boundaries(shapes.geojson, list(labels), shapes.key).notes
    yield from opening(contents, list(dict.fromkeys(notes)))
    yield from sections.comparisons(contents)
    for name in contents.results:
        yield from sections.estimates(contents, name, shapes)
    yield from sections.models(contents, shapes)
    yield markup.folded("Traces of the simulation", _traces(contents))
    if contents.settings:
        yield markup.folded("Settings", [markup.table(settings_table(contents.settings))])


def write_report(
    results: Named | AreaWeights,
    path: str | os.PathLike[str],
    *,
    direct: Named | None = None,
    title: str = "Small area estimates",
    level: float = 0.95,
    geojson: MapSource | None = None,
    map_key: Key | None = None,
    settings: Mapping[str, object] | None = None,
    quality: Quality | None = None,
    least_sample: int = LEAST_SAMPLE,
) -> None:
    """Write a page that needs no other file, and no network.

    It opens with what was estimated and how much is fit to publish. Then come the maps, the plots
    and the table of each quantity, the model with its checks, and the settings.

    Args:
        results: A result, several by name, or a ``Comparison``. Each indicator gets a section.
            ``AreaWeights`` get a page of their own, on their spread and their targets.
        path: The file to write, whose name ends with ``.html``.
        direct: The direct estimates to set beside them, under the same names if there are several.
            An area-level model has its own already.
        title: The page's heading.
        level: The level of the intervals.
        geojson: The areas' map, as ``jaxsae.Neighbours`` takes it, for maps.
        map_key: Its properties that hold the areas' labels. By default, those that match them.
        settings: What to record of the run. By default, the first result's own settings.
        quality: The rule for the grades. By default, ``Quality()``.
        least_sample: No direct estimate from fewer respondents is shown beside a model's.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> direct = jaxsae.direct(sample, "income", "county")
        >>> fit = jaxsae.nested_error("income ~ age + degree", sample, "county", areas)
        >>> jaxsae.report.write_report({"income": fit}, "report.html", direct=direct)
    """
    check_page_path(path)
    if isinstance(results, AreaWeights):
        if direct is not None or geojson is not None:
            raise InputError("Weights have no estimates to compare or map. Report their means().")
        body = weights_body(results, settings)
    else:
        contents = Contents.of(results, direct, level, quality, settings, least_sample)
        body = _body(contents, None if geojson is None else Neighbours(geojson, map_key))
    folder = files(__package__)
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        markup.tagged("title", title),
        f"<style>{folder.joinpath('page.css').read_text('utf-8')}</style></head><body>",
        markup.tagged("h1", title),
        *body,
        markup.tagged("footer", f"Made with jaxsae {__version__}."),
        f"<script>{folder.joinpath('page.js').read_text('utf-8')}</script></body></html>\n",
    ]
    with replacing(path) as temporary:
        temporary.write_text("\n".join(parts), "utf-8")
