"""The top of the report: what was estimated, from what, how, and how much can be published."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..results.comparison import Comparison
from ..results.display import readable
from ..results.panel import PanelResult
from ..results.quality import GRADES
from ..results.result import Result
from . import markup
from .contents import UNNAMED, Contents
from .glossary import method_in_words, quantity_in_words


def _what(contents: Contents, first: Result) -> str:
    names = list(contents.results if contents.comparison is None else [UNNAMED])
    if names[0] == UNNAMED:
        names[0] = str(contents.settings.get("y", "the outcome"))
    where = f"{len(first.areas):,} areas" if len(first.areas) > 1 else "one area"
    if isinstance(first, PanelResult):
        times = first._panel.times
        where = f"{len(first._panel.areas):,} areas, at {len(times)} times up to {times[-1]}"
    others = f" It also gives {'; '.join(map(quantity_in_words, names[1:]))}." if names[1:] else ""
    return f"This report estimates {names[0]} in {where}.{others}"


def _data(first: Result) -> str:
    n = first.n
    if isinstance(first, PanelResult):
        n = np.bincount(first._panel.area, n)
    unsampled = int(np.sum(n == 0))
    sampled = len(n) - unsampled
    source = f"a sample of {np.sum(first.n):,.0f} units in {sampled:,} sampled areas"
    if np.isnan(first.n).any():
        source = f"{np.sum(first.n != 0):,} direct survey estimates for {sampled:,} sampled areas"
    if not unsampled:
        return f"It rests on {source}, and no area is unsampled."
    return f"It rests on {source}. The number of unsampled areas is {unsampled:,}."


def _verdict(grades: pd.Series) -> str:
    publish, caution, withhold = (int(grades.eq(grade).sum()) for grade in GRADES)
    return (
        f"{publish:,} of {len(grades):,} figures are fit to publish, {caution:,} should be "
        f"published only with caution, and {withhold:,} should be withheld."
    )


def _grade_table(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = []
    for name, table in tables.items():
        ends = readable(table.dropna(subset="estimate").sort_values("estimate")).estimate
        span = f"{ends.iloc[0]} to {ends.iloc[-1]}" if len(ends) else ""
        counts = {grade: int(table.quality.eq(grade).sum()) for grade in GRADES}
        rows.append(
            {"outcome": quantity_in_words(name), "estimates": span, "median_cv": table.cv.median()}
            | counts
        )
    return pd.DataFrame(rows)


def _methods(comparison: Comparison) -> str:
    told = [f"{name}: {method_in_words(result.method)}" for name, result in comparison.items()]
    return markup.bullets(told, "methods")


def _flags(tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    for name, table in tables.items():
        where = f"{name}: " if len(tables) > 1 else ""
        for word, count in table.status[table.status != "ok"].value_counts().items():
            yield f"{where}{count:,} of {len(table):,} areas are marked “{word}” in the table."


def opening(contents: Contents, notes: list[str]) -> Iterator[str]:
    first = max(contents.results.values(), key=lambda result: len(result.areas))
    tables = {name: contents.table_of(name) for name in contents.results}
    yield markup.tagged("p", f"{_what(contents, first)} {_data(first)}")
    if contents.comparison is None:
        yield markup.tagged("p", f"{method_in_words(first.method)} (Method: {first.method}.)")
        grades = pd.concat([table.quality for table in tables.values()])
        yield markup.tagged("p", _verdict(grades), "verdict")
        yield markup.table(_grade_table(tables))
    else:
        yield markup.tagged("p", f"It compares {len(contents.comparison)} methods.")
        yield _methods(contents.comparison)
        yield markup.table(contents.comparison.overview(contents.level, quality=contents.quality))
    yield markup.tagged("p", contents.quality, "aside")
    yield markup.bullets(_flags(tables), "warnings")
    if notes:
        yield markup.tagged("h3", "Notes on the data and the fit")
        yield markup.bullets(notes, "notes")
