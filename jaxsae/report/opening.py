"""The top of the report: what was estimated, from what, how, and how much can be published."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ..results.comparison import Comparison
from ..results.panel import PanelResult
from ..results.quality import GRADES
from ..results.result import Result
from . import markup
from .contents import UNNAMED, Contents
from .glossary import method_in_words
from .review import review
from .rounding import Rounding


def _what(contents: Contents, first: Result) -> str:
    names = list(contents.main if contents.comparison is None else [UNNAMED])
    if names[0] == UNNAMED:
        names[0] = str(contents.settings.get("y", "the outcome"))
    where = f"{len(first.areas):,} areas" if len(first.areas) > 1 else "one area"
    if isinstance(first, PanelResult):
        times = first._panel.times
        where = f"{len(first._panel.areas):,} areas, at {len(times)} times up to {times[-1]}"
    others = f" It also gives {'; '.join(map(contents.words, names[1:]))}." if names[1:] else ""
    return f"This report estimates {contents.words(names[0])} in {where}.{others}"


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


def _grade_table(contents: Contents) -> pd.DataFrame:
    rows = []
    for name, part in contents.main.items():
        table = part.table(hidden=part.graded.quality.eq("withhold").to_numpy())
        ends = map(Rounding.of(part), (table.estimate.min(), table.estimate.max()))
        span = " to ".join(filter(None, ends))
        grades = pd.concat(each.graded.quality for each in contents.parts if each.quantity == name)
        counts = {grade: int(grades.eq(grade).sum()) for grade in GRADES}
        head = {"outcome": contents.words(name), "estimates": span}
        rows.append(head | {"median_cv": part.graded.cv.median()} | counts)
    return pd.DataFrame(rows)


def _methods(comparison: Comparison) -> str:
    told = [f"{name}: {method_in_words(result.method)}" for name, result in comparison.items()]
    return markup.bullets(told, "methods")


def opening(
    contents: Contents, checks: Mapping[str, pd.DataFrame], notes: list[str]
) -> Iterator[str]:
    first = max((part.result for part in contents.main.values()), key=lambda fit: len(fit.areas))
    yield markup.tagged("p", f"{_what(contents, first)} {_data(first)}")
    if contents.comparison is None:
        yield markup.tagged("p", f"{method_in_words(first.method)} (Method: {first.method}.)")
        grades = pd.concat([part.graded.quality for part in contents.parts])
        yield markup.tagged("p", _verdict(grades), "verdict")
        yield markup.table(_grade_table(contents))
    else:
        yield markup.tagged("p", f"It compares {len(contents.comparison)} methods.")
        yield _methods(contents.comparison)
        yield markup.table(contents.comparison.overview(contents.level, quality=contents.quality))
    yield markup.tagged("p", contents.quality, "aside")
    yield from review(contents, checks)
    if notes:
        yield markup.tagged("h3", "Notes on the data and the fit")
        yield markup.bullets(notes, "notes")
