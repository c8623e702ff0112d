"""A workbook of the estimates, the model, the notes, the settings and a key to the columns."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError
from ..files.writing import Sheet, check_table_path, write_sheets
from ..results.disclosure import LEAST_SAMPLE
from ..results.display import decimals_of
from ..results.quality import Quality
from ..version import __version__
from .contents import Contents, Named, fit_figures, parameter_table
from .glossary import COLUMNS, method_in_words
from .settings import settings_table


def _number_formats(table: pd.DataFrame) -> pd.DataFrame:
    """The cells keep every digit. Each quantity shows as many as its standard errors justify."""
    formats = pd.DataFrame("General", table.index, table.columns)
    for _, rows in table.groupby(table.get("outcome", np.zeros(len(table))), sort=False):
        for name, places in decimals_of(rows).items():
            if name in table:
                formats.loc[rows.index, name] = f"#,##0.{'0' * places}".rstrip(".")
    return formats.assign(cv="0.0%")


def _estimates(contents: Contents) -> pd.DataFrame:
    table = contents.graded()
    if contents.comparison is None and contents.direct:
        beside = pd.concat(map(contents.table_of, contents.results), ignore_index=True)
        table[["direct", "direct_sd"]] = beside[["direct", "direct_sd"]]
    return table


def _model(contents: Contents) -> pd.DataFrame:
    rows = []
    for name, result in contents.results.items():
        rows.append((name, result.method, np.nan, np.nan, np.nan, method_in_words(result.method)))
        for parameter, value, error, meaning in parameter_table(result).to_numpy():
            rows.append((name, parameter, value, error, np.nan, meaning))
        for figure, value in fit_figures(result).items():
            rows.append((name, figure, value, np.nan, np.nan, "It compares models of these data."))
        for check, value, p_value, meaning in contents.checks_of(name).to_numpy():
            rows.append((name, check, value, np.nan, p_value, meaning))
    columns = ["outcome", "item", "value", "standard error", "p-value", "meaning"]
    return pd.DataFrame(rows, columns=columns)


def _key(contents: Contents, columns: pd.Index) -> pd.DataFrame:
    meanings = {name: meaning for name, (_, meaning) in COLUMNS.items()}
    meanings["quality"] = str(contents.quality)
    for end in ("lower", "upper"):
        meanings[end] = f"The {end} end of the {100 * contents.level:g}% interval."
    told = [meanings.get(name, "A column of the area's label.") for name in columns]
    return pd.DataFrame({"column": columns, "meaning": told})


def write_workbook(
    results: Named,
    path: str | os.PathLike[str],
    *,
    direct: Named | None = None,
    title: str = "Small area estimates",
    level: float = 0.95,
    quality: Quality | None = None,
    settings: Mapping[str, object] | None = None,
    least_sample: int = LEAST_SAMPLE,
) -> None:
    """Write an Excel workbook, with the sheets estimates, model, notes, settings and key.

    Args:
        results: A result, several by name, or a ``Comparison``.
        path: The file to write, whose name ends with ``.xlsx``.
        direct: The direct estimates to set beside them, under the same names if there are several.
        title: What the estimates are, for the sheet of settings.
        level: The level of the intervals.
        quality: The rule for the grades. By default, ``Quality()``.
        settings: What to record of the run. By default, the first result's own settings.
        least_sample: No direct estimate from fewer respondents is shown beside a model's.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.nested_error("income ~ age + degree", sample, "county", areas)
        >>> jaxsae.report.write_workbook(fit, "estimates.xlsx")
    """
    if Path(path).suffix.lower() != ".xlsx":
        raise InputError(f"A workbook's name must end with .xlsx, and {path} does not.")
    check_table_path(path)
    contents = Contents.of(results, direct, level, quality, settings, least_sample)
    table = _estimates(contents)
    recorded = {"title": title, **contents.settings, "version": f"jaxsae {__version__}"}
    sheets = {
        "estimates": Sheet(table, _number_formats(table)),
        "model": Sheet(_model(contents)),
        "notes": Sheet(pd.DataFrame({"note": contents.notes})),
        "settings": Sheet(settings_table(recorded)),
        "key": Sheet(_key(contents, table.columns)),
    }
    if contents.comparison is not None:
        sheets["methods"] = Sheet(contents.comparison.overview(level, quality=contents.quality))
    write_sheets(sheets, path)
