"""The targets as arrays in standard units. The first target is always the area's size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Indices
from ...sampling.geometry.rows import ROUNDING
from .reading import Target

CUT_UNIT = 0.5  # about the sd of being below a quantile


class Cut(NamedTuple):
    """A target whose column differs from area to area."""

    target: int
    values: Floats  # (row, member)
    cuts: Floats  # (area,)

    def columns(self, areas: Indices, rows: slice) -> Floats:
        """Return its (area, row) values."""
        return (self.values[rows] < self.cuts[areas, None, None]).sum(axis=2) / CUT_UNIT


class Edges(NamedTuple):
    """A target at the very end of its column's range, such as a count of 0, shuts rows out."""

    of_area: Floats  # (area, edge): 1 if the area's target is on that edge
    is_off: Floats  # (edge, row): 1 if the row is not

    def shut_out(self, areas: Indices, rows: slice) -> Flags:
        return self.of_area[areas] @ self.is_off[:, rows] > 0


@dataclass(frozen=True)
class CalibrationProblem:
    """The limits and the sds are shaped (area, target)."""

    x: Floats  # (target, row); 0 for a cut
    share: Floats  # (row,): the starting weights, which sum to 1
    sizes: Floats
    low: Floats
    high: Floats
    sd: Floats
    cuts: list[Cut]
    groups: dict[int, Indices]  # for each target that is about groups, the areas' groups
    edges: Edges
    shift: Floats  # (target,): with ``unit``, takes values back to the user's units
    unit: Floats

    def pooled(self, means: Floats) -> Floats:
        """Put each group's mean in place of its areas' own, for the targets that are about it."""
        means = means.copy()
        for target, group in self.groups.items():
            totals = np.bincount(group, self.sizes * means[:, target])
            means[:, target] = (totals / np.bincount(group, self.sizes))[group]
        return means


def _edges(x: Floats, low: Floats, high: Floats, is_exact: Flags, adds_up: bool) -> Edges:
    least, most = x.min(axis=1), x.max(axis=1)
    of_area = []
    is_off = []
    for limit, end in ((high, least), (low, most)):
        is_on = is_exact & (least < most) & (np.abs(limit - end) < ROUNDING)
        for target in np.flatnonzero(is_on.any(axis=0)):
            of_area.append(is_on[:, target])
            is_off.append(np.abs(x[target] - end[target]) > ROUNDING)
    edges = Edges(
        np.array(of_area, np.float32).reshape(-1, len(low)).T,
        np.array(is_off, np.float32).reshape(-1, x.shape[1]),
    )
    # Every area must keep some row, and if rows add up, every row some area. The rest are missed.
    has_an_area = np.zeros(x.shape[1], bool)
    for area in range(len(low) if of_area else 0):
        is_shut = edges.shut_out(np.array([area]), slice(None))[0]
        if is_shut.all():
            edges.of_area[area] = 0
        has_an_area |= is_shut.all() | ~is_shut
    if adds_up:
        edges.is_off[:, ~has_an_area] = 0
    return edges


def problem_of(
    targets: Sequence[Target], weights: Floats, sizes: Floats, adds_up: bool
) -> CalibrationProblem:
    share = weights / weights.sum()
    x = np.zeros((1 + len(targets), len(share)))
    x[0] = 1
    shift, unit = np.zeros(len(x)), np.ones(len(x))
    cuts = []
    for place, target in enumerate(targets, 1):
        if target.cuts is not None:
            cuts.append(Cut(place, target.values.reshape(len(share), -1), target.cuts))
            unit[place] = CUT_UNIT
        elif np.ptp(target.values):
            shift[place] = share @ target.values
            x[place] = target.values - shift[place]
            unit[place] = np.sqrt(share @ x[place] ** 2)
            x[place] /= unit[place]
        else:
            shift[place] = target.values[0]
            unit[place] = abs(shift[place]) or 1

    ones = np.ones(len(sizes))
    low = (np.column_stack([ones, *(target.low for target in targets)]) - shift) / unit
    high = (np.column_stack([ones, *(target.high for target in targets)]) - shift) / unit
    sd = np.column_stack([0 * ones, *(target.sd for target in targets)]) / unit
    groups = {k: target.group for k, target in enumerate(targets, 1) if target.group is not None}
    edges = _edges(x, low, high, sd == 0, adds_up)
    return CalibrationProblem(x, share, sizes, low, high, sd, cuts, groups, edges, shift, unit)
