"""Sizes that many groups of areas can be padded to, so that they share a compiled program."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from . import devices
from .problem import Group, Statistic

SMALL_LAW = 256  # units; building a larger law is nothing beside sampling it


class Shape(NamedTuple):
    """What the groups that share a program have in common."""

    statistic: Statistic
    mean_weights: bool
    areas: int
    own_rows: int
    sites: int
    units: int
    merged: bool
    columns: int
    loading: tuple[int, ...]


def shapes_of(groups: Sequence[Group]) -> list[Shape]:
    """Return a shape for each group of one model."""
    model = groups[0].model
    own_rows = max(len(area.rows.low) for area in model.areas)
    most = max(len(area.alpha.own) + len(area.alpha.donors) for area in model.areas)
    most = min(most, len(model.values))
    # A few tied units more or less must not change the shape of a small sample.
    if (pool := model.sample_sizes.sum()) <= SMALL_LAW:
        most = math.ceil(pool / 2 ** math.floor(math.log2(pool / most)))
    units = devices.rounded_up(max(most, own_rows + 2))
    sites = units
    if model.cells is not None:
        sites = devices.rounded_up(max(model.cells.max() + 1, own_rows + 2))
    return [
        Shape(
            statistic=model.statistic,
            mean_weights=model.mean_weights,
            areas=len(group.members),
            own_rows=own_rows,
            sites=sites,
            units=units,
            merged=model.cells is not None,
            columns=model.values.shape[1],
            loading=() if group.shared is None else group.shared.loading.shape,
        )
        for group in groups
    ]
