"""A workbook of the estimates, the model, the notes, the settings and a key to the columns."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from ..errors import InputError
from ..files.writing import Sheet, check_table_path, write_sheets
from ..results.display import DECIMALS
from ..results.quality import Quality
from ..version import __version__
from .contents import TITLE, Contents, Named, fit_figures, parameter_table
from .glossary import COLUMNS, method_in_words
from .release import Publishing
from .release_sheet import write_release
from .rounding import LIKE_THE_ESTIMATE, Rounding
from .settings import settings_table
from .tables import long_table, wide_table


def _format(name: str, rounding: Rounding) -> str:
    if name in LIKE_THE_ESTIMATE:
        return rounding.in_excel
    if name == "cv":
        return "0.0%"
    return f"#,##0.{'0' * DECIMALS[name]}".rstrip(".") if name in DECIMALS else "General"


def _estimates(contents: Contents) -> tuple[Sheet, dict[str, str]]:
    """Return the sheet, whose cells keep every digit, and each column's usual name."""
    if contents.release.wide:
        table, origins = wide_table(contents)
        kinds = {name: origins[name][0] if name in origins else name for name in table}
        forms = {name: _format(kind, Rounding.of(part)) for name, (kind, part) in origins.items()}
        return Sheet(
            table, pd.DataFrame(dict.fromkeys(table, "General") | forms, table.index)
        ), kinds
    table = long_table(contents, with_direct=True)
    roundings = map(Rounding.of, contents.parts)
    by_part = [[_format(name, rounding) for name in table] for rounding in roundings]
    formats = pd.DataFrame(by_part, columns=table.columns).loc[table.index]
    return Sheet(table, formats), {name: name for name in table}


def _model(contents: Contents) -> pd.DataFrame:
    rows = []
    for name, part in contents.main.items():
        result = part.result
        rows.append((name, result.method, np.nan, np.nan, np.nan, method_in_words(result.method)))
        for parameter, value, error, meaning in parameter_table(result).to_numpy():
            rows.append((name, parameter, value, error, np.nan, meaning))
        for figure, value in fit_figures(result).items():
            rows.append((name, figure, value, np.nan, np.nan, "It compares models of these data."))
        for check, value, p_value, meaning in contents.checks_of(name).to_numpy():
            rows.append((name, check, value, np.nan, p_value, meaning))
    columns = ["outcome", "item", "value", "standard error", "p-value", "meaning"]
    return pd.DataFrame(rows, columns=columns)


def _key(contents: Contents, kinds: dict[str, str]) -> pd.DataFrame:
    meanings = {name: meaning for name, (_, meaning) in COLUMNS.items()}
    meanings["quality"] = str(contents.quality)
    for end in ("lower", "upper"):
        meanings[end] = f"The {end} end of the {100 * contents.level:g}% interval."
    told = [meanings.get(name, "A column of the area's label.") for name in kinds.values()]
    return pd.DataFrame({"column": list(kinds), "meaning": told})


def write_workbook(
    results: Named,
    path: str | os.PathLike[str],
    *,
    direct: Named | None = None,
    title: str = TITLE,
    level: float = 0.95,
    quality: Quality | None = None,
    settings: Mapping[str, object] | None = None,
    **release: Unpack[Publishing],
) -> None:
    """Write an Excel workbook, whose last sheet is ready to publish.

    Args:
        results: A result, several by name, or a ``Comparison``.
        path: The file to write, whose name ends with ``.xlsx``.
        direct: The direct estimates to set beside them, under the same names if there are several.
        title: What the estimates are, to head that sheet.
        level: The level of the intervals.
        quality: The rule for the grades. By default, ``Quality()``.
        settings: What to record of the run. By default, the first result's own settings.
        **release: The options of a release, which ``jaxsae.report`` lists.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.nested_error("income ~ age + degree", sample, "county", areas)
        >>> jaxsae.report.write_workbook(fit, "estimates.xlsx")
    """
    if Path(path).suffix.lower() != ".xlsx":
        raise InputError(f"A workbook's name must end with .xlsx, and {path} does not.")
    check_table_path(path)
    write_contents(Contents.of(results, direct, level, quality, settings, release), path, title)


def write_contents(contents: Contents, path: str | os.PathLike[str], title: str) -> None:
    estimates, kinds = _estimates(contents)
    recorded = {"title": title, **contents.settings, "version": f"jaxsae {__version__}"}
    sheets: dict = {
        "estimates": estimates,
        "model": Sheet(_model(contents)),
        "notes": Sheet(pd.DataFrame({"note": contents.notes})),
        "settings": Sheet(settings_table(recorded)),
        "key": Sheet(_key(contents, kinds)),
    }
    if contents.comparison is not None:
        sheets["methods"] = Sheet(
            contents.comparison.overview(contents.level, quality=contents.quality)
        )
    if contents.scores is not None:
        sheets["scores"] = Sheet(contents.scores)
    sheets["release"] = partial(write_release, contents=contents, title=title)
    write_sheets(sheets, path)
