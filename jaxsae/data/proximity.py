"""The neighbours of each area, for spatial models."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from .adjacency import as_map, touching
from .labels import factorize, label_key, match
from .survey import Areas
from .table import Floats, Table


def _from_pairs(table: Table, areas: Areas) -> Floats:
    ends = []
    for name in ("from", "to"):
        table.refuse(table.is_missing(name), name, "missing", "Fill it in.")
        codes, levels = factorize(table.column(name))
        ends.append(match(levels, list(areas.labels), "proximity")[codes])
    repeated = pd.Index(ends[0] * len(areas) + ends[1]).duplicated()
    table.refuse(repeated, "to", "repeated", "List each pair once.")
    matrix = np.zeros((len(areas), len(areas)))
    matrix[ends[0], ends[1]] = table.numbers("weight") if len(table.frame.columns) > 2 else 1
    return matrix


def _order(given: Iterable[object], areas: Areas) -> np.ndarray | None:
    """Where each area stands among these headings, or None if they are not area labels."""
    headings = list(given)
    keys = set(map(label_key, areas.labels))
    found = sum(label_key(heading) in keys for heading in headings)
    only_count = isinstance(given, pd.RangeIndex) and found < len(areas)
    if only_count or 2 * found <= len(areas):
        return None
    return np.argsort(match(headings, list(areas.labels), "proximity"))


def _from_frame(frame: pd.DataFrame, areas: Areas) -> Floats:
    """Labels may head the columns, the rows, or both. An axis without them follows the other."""
    if frame.shape == (len(areas), len(areas) + 1):
        frame = frame.set_index(frame.columns[0])
    elif "notes" in frame.attrs:  # read from a file, so its index only numbers the lines
        frame = frame.set_axis([""] * len(frame))
    matrix = _from_array(frame, areas)
    columns = _order(frame.columns, areas)
    rows = _order(frame.index, areas)
    if columns is None and rows is None:
        areas.table.note("proximity has no area labels, so its rows follow those of the data.")
        return matrix
    return matrix[columns if rows is None else rows][:, rows if columns is None else columns]


def _from_array(source: object, areas: Areas) -> Floats:
    try:
        matrix = np.array(source.toarray() if hasattr(source, "toarray") else source, float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    count = len(areas)
    if matrix.shape != (count, count):
        raise InputError(
            f"proximity must be a {count} by {count} matrix, or a table of from, to and weight."
        )
    return matrix


def _both_ways(matrix: Floats, areas: Areas) -> Floats:
    """Nearest neighbours need not be mutual, but a list in which none is names each pair once."""
    one_way = (matrix > 0) & (matrix.T == 0)
    if not one_way.any():
        return matrix
    if np.array_equal(one_way, matrix > 0):
        areas.table.note("proximity lists each pair one way only, and was made symmetric.")
        return matrix + matrix.T
    areas.table.note(
        f"Some neighbours of {areas.named(one_way.any(axis=1))} are listed one way only, and were "
        "used so. If they are mutual, list the reverse pairs too."
    )
    return matrix


def _weights(source: object, areas: Areas) -> Floats:
    if shapes := as_map(source):
        matrix = touching(shapes, areas)
    elif {"from", "to"} <= set(map(label_key, getattr(source, "columns", ()))):
        matrix = _from_pairs(Table(source, "proximity"), areas)
    elif isinstance(source, pd.DataFrame):
        matrix = _from_frame(source, areas)
    else:
        matrix = _from_array(source, areas)
    usable = np.isfinite(matrix) & (matrix >= 0)
    areas.refuse(~usable.all(axis=1), "proximity is missing or negative", "Correct it.")
    areas.refuse(np.diagonal(matrix) != 0, "An area is its own neighbour", "Set the diagonal to 0.")
    matrix = _both_ways(matrix, areas)
    if not matrix.any():
        raise InputError("proximity gives no area a neighbour. Fit the model without it.")
    return matrix


def read_links(source: object, areas: Areas) -> NDArray[np.bool_]:
    """Return a symmetric matrix that says only whether two areas are neighbours."""
    matrix = _weights(source, areas)
    links = matrix > 0
    is_even = np.allclose(matrix, links * matrix.max(axis=1, keepdims=True))
    if not is_even or np.any(links != links.T):
        areas.table.note("This model counts all neighbours alike, and each pair both ways.")
    return links | links.T


def read_proximity(source: object, areas: Areas) -> Floats:
    """Return a square matrix with rows that sum to 1, or to 0 for an island."""
    matrix = _weights(source, areas)
    sums = matrix.sum(axis=1)
    if np.any((sums > 0) & (np.abs(sums - 1) > 1e-6)):
        areas.table.note("The rows of the proximity matrix were scaled to sum to 1.")
        matrix /= np.where(sums, sums, 1)[:, None]
    return matrix
