"""The neighbours of each area, for spatial models."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array, issparse

from ...errors import InputError
from ..labels import factorize, label_key, match
from ..survey import Areas
from ..table import Table
from .neighbours import as_map, touching


def _from_pairs(table: Table, areas: Areas) -> csr_array:
    ends = []
    for name in ("from", "to"):
        table.refuse(table.is_missing(name), name, "missing", "Fill it in.")
        codes, levels = factorize(table.column(name))
        ends.append(match(levels, list(areas.labels), "proximity")[codes])
    repeated = pd.Index(ends[0] * len(areas) + ends[1]).duplicated()
    table.refuse(repeated, "to", "repeated", "List each pair once.")
    weights = table.numbers("weight") if len(table.frame.columns) > 2 else np.ones(len(table))
    return csr_array((weights, (ends[0], ends[1])), (len(areas), len(areas)))


def _order(given: Iterable[object], areas: Areas) -> np.ndarray | None:
    """Where each area stands among these headings, or None if they are not area labels."""
    headings = list(given)
    keys = set(map(label_key, areas.labels))
    found = sum(label_key(heading) in keys for heading in headings)
    only_count = isinstance(given, pd.RangeIndex) and found < len(areas)
    if only_count or 2 * found <= len(areas):
        return None
    return np.argsort(match(headings, list(areas.labels), "proximity"))


def _from_frame(frame: pd.DataFrame, areas: Areas) -> csr_array:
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


def _from_array(source: object, areas: Areas) -> csr_array:
    try:
        matrix = source if issparse(source) else np.array(source, float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    count = len(areas)
    if getattr(matrix, "shape", ()) != (count, count):
        raise InputError(
            f"proximity must be a {count} by {count} matrix, or a table of from, to and weight."
        )
    return csr_array(matrix, dtype=float, copy=True)


def _both_ways(matrix: csr_array, areas: Areas) -> csr_array:
    """Nearest neighbours need not be mutual, but a list in which none is names each pair once."""
    links = matrix.sign()
    one_way = (links - links.multiply(links.T)).sum(axis=1)
    if not one_way.any():
        return matrix
    if one_way.sum() == links.nnz:
        areas.table.note("proximity lists each pair one way only, and was made symmetric.")
        return matrix + matrix.T
    areas.table.note(
        f"Some neighbours of {areas.named(one_way > 0)} are listed one way only, and were "
        "used so. If they are mutual, list the reverse pairs too."
    )
    return matrix


def _weights(source: object, areas: Areas) -> csr_array:
    if shapes := as_map(source):
        matrix = touching(shapes, areas)
    elif {"from", "to"} <= set(map(label_key, getattr(source, "columns", ()))):
        matrix = _from_pairs(Table(source, "proximity"), areas)
    elif isinstance(source, pd.DataFrame):
        matrix = _from_frame(source, areas)
    else:
        matrix = _from_array(source, areas)
    rows = np.repeat(np.arange(len(areas)), np.diff(matrix.indptr))
    faults = np.bincount(rows, ~(np.isfinite(matrix.data) & (matrix.data >= 0)), len(areas))
    areas.refuse(faults > 0, "proximity is missing or negative", "Correct it.")
    areas.refuse(matrix.diagonal() != 0, "An area is its own neighbour", "Set the diagonal to 0.")
    matrix.eliminate_zeros()
    if not matrix.nnz:
        raise InputError("proximity gives no area a neighbour. Fit the model without it.")
    return csr_array(_both_ways(matrix, areas))


def read_links(source: object, areas: Areas) -> csr_array:
    """Return a symmetric matrix with 1 for each pair of neighbours."""
    matrix = _weights(source, areas)
    links = matrix.sign()
    largest = matrix.max(axis=1).toarray().ravel()
    is_even = np.allclose(matrix.data, np.repeat(largest, np.diff(matrix.indptr)))
    if not is_even or (links != links.T).nnz:
        areas.table.note("This model counts all neighbours alike, and each pair both ways.")
    return csr_array((links + links.T).sign())


def read_proximity(source: object, areas: Areas) -> csr_array:
    """Return a square matrix with rows that sum to 1, or to 0 for an island."""
    matrix = _weights(source, areas)
    sums = matrix.sum(axis=1)
    if np.any((sums > 0) & (np.abs(sums - 1) > 1e-6)):
        areas.table.note("The rows of the proximity matrix were scaled to sum to 1.")
        return rows_summing_to_one(matrix)
    return matrix


def rows_summing_to_one(matrix: csr_array) -> csr_array:
    sums = matrix.sum(axis=1)
    return csr_array(diags_array(1 / np.where(sums, sums, 1)) @ matrix)
