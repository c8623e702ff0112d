"""All of a release's figures in one table: long, with a row for each figure, or wide."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from ..files.text_numbers import as_text
from ..results.comparison import MEAN
from ..results.quality import Quality
from .contents import Contents, Named
from .parts import WHOLE, Part
from .release import Publishing

_IN_WIDE = "estimate", "sd", "lower", "upper", "change", "change_sd", "quality", "status"


def _heads(contents: Contents, part: Part) -> dict[str, str]:
    """The columns that say which quantity a row is of."""
    name = contents.words(part.quantity) if contents.release.label else part.quantity
    if contents.comparison is None:
        return {"outcome": name}
    method = contents.method_of(part)
    indicator = part.quantity.removeprefix(method).removeprefix(": ")
    outcome = f"{MEAN} (indicator)" if indicator == MEAN else indicator or MEAN
    return {"outcome": contents.release.label.get(outcome, outcome), "method": method}


def place_columns(contents: Contents, part: Part, table: pd.DataFrame) -> pd.DataFrame:
    """Give a part's rows the key columns that the fit's own rows have."""
    first = contents.parts[0].keys
    if not contents.release.groupings:
        return table
    table = table.assign(
        **{name: WHOLE for name in contents.release.breakdown if name not in table}
    )
    if "area_name" in first and "area_name" not in table:
        table["area_name"] = [
            contents.release.label.get(name, name) for name in map(as_text, table.area)
        ]
    keys = [name for name in first if name in table]
    return table.assign(level=part.level)[["level", *keys, *table.columns.drop(keys)]]


def long_table(contents: Contents, with_direct: bool = False) -> pd.DataFrame:
    """Its index holds the place of each row's part."""
    is_comparison = contents.comparison is not None
    tables = []
    for number, part in enumerate(contents.parts):
        table = place_columns(
            contents, part, part.table(with_direct=with_direct and not is_comparison)
        )
        heads = _heads(contents, part)
        tables.append(table.assign(**heads)[[*heads, *table]].set_axis([number] * len(table)))
    table = pd.concat(tables)
    if is_comparison:
        own = [
            *tables[0].loc[:, :"n"],
            *(name for name in tables[0] if all(name in t for t in tables)),
        ]
        order = pd.factorize(table.outcome)[0]
        table = table[list(dict.fromkeys(own))].iloc[np.argsort(order, kind="stable")]
    if not with_direct:
        table = table[sorted(table, key=lambda name: name == "quality")]
    return table if table.outcome.nunique() > 1 else table.drop(columns="outcome")


def spread_out(
    contents: Contents, table: pd.DataFrame, across: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return the places of a long table, and a block of figures for each value of ``across``."""
    keys = table.loc[:, :"n"].columns.drop(["n", "outcome", "method", *across], errors="ignore")
    places = table[keys].copy()
    if breakdown := [name for name in contents.release.breakdown if name in table]:
        # A cell's label ends with its levels, which have columns of their own.
        is_cell = np.array([contents.parts[k].is_broken_down for k in table.index])
        is_cell &= table.get("level", "area") == "area"
        whole = places.area.astype(str).str.replace(
            f"(/(\\\\/|[^/])*){{{len(breakdown)}}}$", "", regex=True
        )
        places["area"] = np.where(is_cell, whole, places.area)
    row = (
        places.map(as_text, na_action="ignore")
        .groupby(list(keys), sort=False, dropna=False)
        .ngroup()
    )
    heads = [name for name in ("outcome", "method", *across) if name in table]
    titles = (
        table[heads].map(as_text).agg(", ".join, axis=1) if heads else pd.Series("", table.index)
    )
    figures = table.assign(part=table.index).set_axis(row)
    blocks = {
        title: block.reindex(range(row.max() + 1))
        for title, block in figures.groupby(titles.to_numpy(), sort=False)
    }
    return places.iloc[np.unique(row, return_index=True)[1]].reset_index(drop=True), blocks


def wide_table(contents: Contents) -> tuple[pd.DataFrame, dict[str, tuple[str, Part]]]:
    """Also returns, for each column of figures, its usual name and a part that fills it."""
    across = [name for name in contents.release.breakdown if name in contents.parts[0].keys]
    places, blocks = spread_out(contents, long_table(contents), across)
    columns, origins = {}, {}
    for title, block in blocks.items():
        for name in (
            name for name in ("n", *_IN_WIDE) if name in block and block[name].notna().any()
        ):
            heading = title if title and name == "estimate" else f"{title} {name}".strip()
            columns[heading] = block[name]
            origins[heading] = name, contents.parts[int(block.part.min())]
    return pd.concat([places, pd.DataFrame(columns)], axis=1), origins


def table_of(contents: Contents) -> pd.DataFrame:
    if contents.release.wide:
        return wide_table(contents)[0]
    return long_table(contents).reset_index(drop=True)


def release_table(
    results: Named,
    *,
    level: float = 0.95,
    quality: Quality | None = None,
    **release: Unpack[Publishing],
) -> pd.DataFrame:
    """Put results in one graded table, as the command does.

    Args:
        results: A result, several by name, or a ``Comparison``.
        level: The level of the intervals.
        quality: The rule for the grades. By default, ``Quality()``.
        **release: The options of a release, which ``jaxsae.report`` lists.

    Returns:
        A row for each quantity and area, or with ``wide=True`` for each area.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.gcdp(sample, "income", "county", areas, size="N")
        >>> table = jaxsae.report.release_table(fit, also="all", blank="withhold")
    """
    return table_of(Contents.of(results, None, level, quality, None, release))
