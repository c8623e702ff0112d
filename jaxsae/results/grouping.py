"""Groups of a result's areas, and the weights that add its estimates up to them."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..arrays import Flags, Floats, Indices
from ..errors import InputError
from ..inputs.labels import distinct, joined
from ..inputs.survey import Areas, Timing
from ..inputs.table import Key, Table
from ..naming import argument


def by_area(areas: Areas, values: object, name: str) -> NDArray:
    """Line up a mapping from labels, or a sequence in the areas' order."""
    if isinstance(values, dict | pd.Series):
        given = {joined(k) if isinstance(k, tuple) else k: v for k, v in values.items()}
        lined = pd.Series(given).reindex(areas.labels)
        areas.refuse(lined.isna().to_numpy(), f"{name} is missing", "Index it by area.")
        return lined.to_numpy()
    if np.asarray(values, object).shape != (len(areas),):
        raise InputError(f"{name} needs one value for each of the {len(areas)} areas.")
    return np.asarray(values)


def sizes_of(areas: Areas, size: object) -> Floats | None:
    if size is None:
        return areas.sizes
    if isinstance(size, str):
        return areas.positive(size)
    sizes = np.asarray(by_area(areas, size, "size"), float)
    areas.refuse(~(np.isfinite(sizes) & (sizes > 0)), "size is not positive", "Correct it.")
    return sizes


def required(sizes: Floats | None) -> Floats:
    if sizes is None:
        raise InputError(f"This needs the areas' population sizes. Pass {argument('size')}.")
    return sizes


def is_whole(by: object) -> bool:
    return by is None or (isinstance(by, str) and by == "all")


def groups_of(areas: Areas, by: object) -> tuple[Indices, list]:
    """``by`` is None or "all", columns of the areas table, or a group for each area."""
    if is_whole(by):
        return np.zeros(len(areas), np.intp), ["all"]
    is_key = isinstance(by, list | tuple) and all(
        isinstance(name, str) and areas.table.has(name) for name in by
    )
    if isinstance(by, str) or is_key:
        return areas.having(cast(Key, by)).groups(cast(Key, by))
    groups = pd.Series(by_area(areas, by, "by"))
    areas.refuse(groups.isna().to_numpy(), "by is missing", "Give every area a group.")
    return distinct(groups, "by")


def listed(labels: list, like: Areas, columns: pd.DataFrame | None = None) -> Areas:
    """New areas, with their own copy of the doubts that were raised of the old."""
    frame = pd.DataFrame(index=range(len(labels))) if columns is None else columns
    table = Table(frame.assign(area=labels), "the table of groups")
    doubts = [*like.doubts.values(), *like.flagged]
    return Areas(table, pd.Index(labels, tupleize_cols=False), flagged=doubts)


def _shared_columns(areas: Areas, codes: Indices, sizes: Floats | None) -> pd.DataFrame:
    """The columns that describe whole groups, and those of the sizes, added up."""
    first = np.unique(codes, return_index=True)[1]
    columns = {}
    for name, column in areas.table.frame.items():
        values = column.to_numpy()
        if sizes is not None and values.dtype.kind in "iuf" and np.array_equal(values, sizes):
            columns[name] = np.bincount(codes, sizes)
        elif np.array_equal(kinds := pd.factorize(column.astype(str))[0], kinds[first][codes]):
            columns[name] = values[first]
    return pd.DataFrame(columns, range(len(first)))


def merged(areas: Areas, by: object, sizes: Floats | None) -> tuple[Indices, Areas]:
    """Return each area's group, and the groups as areas. Rows at different times stay apart."""
    codes, labels = groups_of(areas, by)
    timing = areas.timing
    if timing is not None:
        codes, pairs = pd.factorize(codes * len(timing.times) + timing.time)
        place, time = np.divmod(pairs, len(timing.times))
        labels = [joined([labels[k], timing.times[t]]) for k, t in zip(place, time, strict=True)]
        timing = Timing(place, time, timing.times)
    groups = listed(labels, areas, _shared_columns(areas, codes, sizes))
    return codes, replace(
        groups, sizes=None if sizes is None else np.bincount(codes, sizes), timing=timing
    )


def lacks_areas(areas: Areas, codes: Indices, groups: Areas) -> Flags:
    """Which groups lack, at their time, an area that they have at another."""
    if areas.timing is None or groups.timing is None:
        return np.zeros(len(groups), bool)
    ever = np.unique([groups.timing.place[codes], areas.timing.place], axis=1)[0]
    return np.bincount(codes) < np.bincount(ever)[groups.timing.place]


def summing(codes: Indices, weights: Floats) -> csr_array:
    return csr_array((weights, (codes, np.arange(len(codes)))))


def subtracting(first: Indices, second: Indices, count: int) -> csr_array:
    """A row for each pair of places, which takes the second from the first."""
    rows = np.tile(np.arange(len(first)), 2)
    signs = np.repeat([1.0, -1.0], len(first))
    return csr_array((signs, (rows, np.append(first, second))), (len(first), count))
