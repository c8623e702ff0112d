"""One HTML page with the results, the plots, the settings and every warning."""

import os
from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files
from typing import Unpack

from ..dirichlet.area_weights.result import AreaWeights
from ..errors import InputError
from ..files.shapes import MapSource
from ..files.writing import check_page_path, replacing
from ..inputs.maps.boundaries import read_boundaries
from ..inputs.maps.neighbours import Neighbours
from ..inputs.table import Key
from ..results.posterior import Posterior
from ..results.quality import Quality
from ..version import __version__
from . import markup, sections
from .chains import plot_chains
from .contents import TITLE, Contents, Named
from .opening import opening
from .page_map import PageMap, definitions
from .release import Publishing
from .release_sheet import source_line
from .settings import settings_table
from .weights import weights_body


def _traces(contents: Contents) -> Iterator[str]:
    """Independent draws have no chain to watch, and traces would show a figure that is blank."""
    for name, part in contents.main.items():
        result = part.result
        if isinstance(result, Posterior) and not (result._independent or part.is_blank.any()):
            caption = (
                f"{contents.words(name)}: the areas with the fewest effective draws (ESS). The "
                "chains should overlap, their ranks should be level, and R-hat should be below "
                "1.05."
            )
            yield markup.picture(plot_chains(result), caption)


def body_of(contents: Contents, shapes: Neighbours | None) -> Iterator[str]:
    notes = contents.notes
    page_map = None
    if shapes is not None:
        labels = max((sections.mapped(contents, name).index for name in contents.main), key=len)
        if labels.empty:
            raise InputError(
                "A map needs one figure for each whole area. Ask for larger areas too."
            )
        page_map = PageMap(read_boundaries(shapes.geojson, list(labels), shapes.key), labels)
        notes += page_map.boundaries.notes
        yield definitions()
    checks = sections.all_checks(contents, shapes)
    yield from opening(contents, checks, list(dict.fromkeys(notes)))
    yield from sections.comparisons(contents)
    for number, name in enumerate(contents.main):
        figures = sections.estimates(contents, name, page_map)
        yield sections.section(contents, contents.words(name), figures, is_first=not number)
    yield from sections.models(contents, checks)
    yield markup.folded("Traces of the simulation", _traces(contents))
    if contents.settings:
        yield markup.folded("Settings", [markup.table(settings_table(contents.settings))])
    yield markup.tagged("p", source_line(contents), "aside")


def write_report(
    results: Named | AreaWeights,
    path: str | os.PathLike[str],
    *,
    direct: Named | None = None,
    title: str = TITLE,
    level: float = 0.95,
    geojson: MapSource | None = None,
    map_key: Key | None = None,
    settings: Mapping[str, object] | None = None,
    quality: Quality | None = None,
    **release: Unpack[Publishing],
) -> None:
    """Write a page that needs no other file, and no network.

    It opens with how much is fit to publish, and with every failed check and doubt. Then come the
    map, the tables and the plots of each quantity, the model with its checks, and the settings.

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
        **release: The options of a release, which ``jaxsae.report`` lists.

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
        contents = Contents.of(results, direct, level, quality, settings, release)
        body = body_of(contents, None if geojson is None else Neighbours(geojson, map_key))
    write_page(body, path, title)


def write_page(body: Iterable[str], path: str | os.PathLike[str], title: str) -> None:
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
