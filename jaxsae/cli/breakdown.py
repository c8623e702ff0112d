"""``--by``: each area is broken down by some columns, and its cells become the areas."""

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..inputs.census.reading import Census
from ..inputs.labels import in_order, match
from ..inputs.shares import known_shares, level_columns, level_members
from ..inputs.survey import Areas, areas_among, read_areas
from ..inputs.table import COUNTED, Table, names_of
from . import flags
from .flags import Given

_WHOLE = "whole area"  # the column that says which area a cell is part of
_SIZE = "units in the cell"
_KNOWN = "mean", "total", "known_sd", "between", "quantile", "variance_of", "shares"


def _cells_of_the_census(given: Given, areas: Areas, by: list[str]) -> pd.DataFrame:
    key = [*names_of(given["area"]), *by]
    pieces = Census(given["population"], "drop", []).pieces([], [key])
    cells = Table(pd.concat(areas_among(piece, key) for piece in pieces).drop_duplicates(), "cells")
    codes, labels = cells.groups(given["area"])
    rows = match(labels, list(areas.labels), "population")[codes]
    return areas.table.frame.iloc[rows].assign(**{name: cells.column(name).values for name in by})


def _sampled_levels(given: Given, by: list[str]) -> pd.DataFrame:
    levels = areas_among(Table(given["sample"], "sample"), by)
    return levels.iloc[in_order(list(Table(levels, "sample").labels(by)))]


def _shares_of_levels(given: Given, areas: Areas, name: str, levels: list) -> np.ndarray | None:
    """Each area's share of each level, if the areas table has them. That uses up their flag."""
    stated = dict(
        zip(given.get("shares", ()), flags.shares(given.get("shares", ()), True), strict=True)
    )
    own = [text for text, known in stated.items() if known.variable == name and not known.over]
    given["shares"] = tuple(text for text in stated if text not in own)
    columns = stated[own[0]].known if own else None
    try:
        columns = columns or level_columns(f"--by {name}", name, levels, areas.table)
    except InputError:
        if own:
            raise
        return None
    members = level_members(name, list(columns), levels)
    if not (np.all(members.sum(axis=0) == 1) and np.all(members.sum(axis=1) == 1)):
        raise InputError(
            f"--by {name} needs one column of --areas for each of {listing(levels)}, and for no "
            "other level. Or give --areas a row for each area and level."
        )
    figures = np.column_stack([areas.table.numbers_or_constant(c) for c in columns.values()])
    return known_shares(f"--by {name}", figures, True, areas.sizes, areas) @ members


def _tells_areas_apart(column: object, table: Table) -> bool:
    if not isinstance(column, str):
        return False
    values = table.numbers_or_constant(column)
    return bool(np.isfinite(values).all() and np.ptp(values))


def _for_whole_areas(given: Given, has_sizes: bool, table: Table) -> None:
    """Say that each known value is of a whole area, and not of one of its cells."""
    means = [known for known in flags.means(given.get("mean", ())) if known.over is None]
    columns = [known.variable if known.known is None else known.known for known in means]
    if has_sizes:
        columns = [column for column in columns if _tells_areas_apart(column, table)]
        for name in _KNOWN:
            given[name] = tuple(t if "@" in t else f"{t}@{_WHOLE}" for t in given.get(name, ()))
    elif len(means) < sum(len(given.get(name, ())) for name in _KNOWN):
        raise InputError(
            "What is known of whole areas can be shared among their cells only if the cells' sizes "
            "are known. Give --size, and each level's count in --areas, or a row for each cell."
        )
    elif means:
        given["mean"] = ()
        table.note("The known means are of whole areas, so they were used as covariates.")
    given["covariate"] = tuple(dict.fromkeys([*given.get("covariate", ()), *map(str, columns)]))


def _crossed(given: Given, areas: Areas, by: list[str], is_default: bool) -> pd.DataFrame:
    """Return a row for each area and level, and adapt the other options to that table."""
    notes = areas.table.notes
    levels = _sampled_levels(given, by)
    rows = np.repeat(np.arange(len(areas)), len(levels))
    added = {name: np.tile(levels[name].to_numpy(), len(areas)) for name in by}
    cells = areas.table.frame.iloc[rows].assign(**added, **{_WHOLE: areas.labels[rows]})

    shares = None
    if len(by) == 1 and areas.sizes is not None:
        shares = _shares_of_levels(given, areas, by[0], list(levels[by[0]]))
    if shares is not None:
        sizes = (shares * np.array(areas.sizes)[:, None]).round(6).ravel()
        cells = cells.assign(**{_SIZE: sizes})[sizes > 0]
        given["size"] = _SIZE
    elif given.pop("size", None):
        notes.append(
            f"The areas table has no sizes for each level of {listing(by)}, so the cells are taken "
            "to be large, and cannot be added up."
        )
    if any(given.get(name) for name in _KNOWN) and not is_default:
        raise InputError(
            f"This method needs what is known of each cell. Give --areas a row for each area and "
            f"level of {listing(by)}, or use --method gcdp."
        )
    if is_default:
        _for_whole_areas(given, shares is not None, areas.table)
    return cells


def broken_down(options: Given, is_default: bool) -> Given:
    """Put the columns of ``--by`` in the areas' key, and give each cell a row of ``areas``."""
    given = dict(options)
    if "by" not in given or "area" not in given:
        given.pop("by", None)  # the method then asks for --area
        return given
    by = list(names_of(given.pop("by")))
    if repeated := set(by) & set(names_of(given["area"])):
        raise InputError(f"{listing(repeated)} is in both --area and --by. Name it once.")
    table = Table(given["areas"], "areas") if "areas" in given else None
    if table is not None and not all(map(table.has, by)):
        areas = read_areas(table, given["area"], given.get("size"))
        if "population" in given:
            cells = _cells_of_the_census(given, areas, by)
            given.pop("size", None)  # the census counts each cell
        else:
            cells = _crossed(given, areas, by, is_default)
        given["areas"] = cells.reset_index(drop=True)
        given["areas"].attrs = table.frame.attrs | {"notes": table.notes, COUNTED: True}
    given["area"] = [*names_of(given["area"]), *by]
    return {name: value for name, value in given.items() if not isinstance(value, tuple) or value}
