"""The neighbours of each area, for spatial models."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .labels import factorize, match
from .survey import Areas
from .table import Floats, Table


def read_proximity(source: Any, areas: Areas) -> Floats:
    """Return a square matrix with rows that sum to 1, or to 0 for an island."""
    labels, count = list(areas.labels), len(areas)
    if {"from", "to"} <= set(map(str, getattr(source, "columns", ()))):
        table, ends = Table(source, "proximity"), []
        for name in ("from", "to"):
            table.refuse(table.is_missing(name), name, "missing", "Fill it in.")
            codes, levels = factorize(table.column(name))
            ends.append(match(levels, labels, "proximity")[codes])
        table.refuse(
            pd.Index(ends[0] * count + ends[1]).duplicated(),
            "to",
            "repeated",
            "List each pair once.",
        )
        matrix: Floats = np.zeros((count, count))
        matrix[ends[0], ends[1]] = table.numbers("weight") if len(table.frame.columns) > 2 else 1
    else:
        if isinstance(source, pd.DataFrame) and set(source.index) == set(source.columns) == set(
            labels
        ):
            source = source.loc[labels, labels]
        try:
            matrix = np.array(source.toarray() if hasattr(source, "toarray") else source, float)
        except (TypeError, ValueError):
            matrix = np.zeros(0)
    if matrix.shape != (count, count):
        raise InputError(
            f"proximity must be a {count} by {count} matrix, or a table of from, to and weight."
        )
    areas.refuse(
        ~(np.isfinite(matrix) & (matrix >= 0)).all(axis=1),
        "proximity is missing or negative",
        "Correct it.",
    )
    areas.refuse(np.diagonal(matrix) != 0, "An area is its own neighbour", "Set the diagonal to 0.")
    sums = matrix.sum(axis=1)
    if not sums.any():
        raise InputError("proximity gives no area a neighbour. Fit the model without it.")
    if np.any((sums > 0) & (np.abs(sums - 1) > 1e-6)):
        areas.table.note("The rows of the proximity matrix were scaled to sum to 1.")
        matrix /= np.where(sums, sums, 1)[:, None]
    return matrix
