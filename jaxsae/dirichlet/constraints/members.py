"""A census of households, for a figure about persons: each row then stands for its members."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Indices
from ...inputs.census.tabulation import Tabulation
from ...inputs.table import Table

COUNTED_ALREADY = "was taken to count all of each row's"
_WEIGHT = "weight of all members"


class Members(NamedTuple):
    column: str  # of the sample, with each row's number of members
    together: Floats  # by area: how many members the average member's row has


def counts_members(members: Floats, weights: Floats, per_row: float, per_member: float) -> bool:
    """Whether survey weights already count a row's members, whatever their scale.

    If they do, rows look as large as they do to the average member, which is larger than average.
    """
    usable = np.isfinite(members * weights)
    seen = members[usable] @ weights[usable] / weights[usable].sum()
    return bool(abs(seen - per_member) < abs(seen - per_row))


def weigh_members(
    sample: Table, column: str, weights: str | None, census: Tabulation, places: Indices
) -> tuple[Members, str, dict[str, Floats]]:
    """Return the members, the column of weights that counts them, and any column to add."""
    members = sample.numbers(column)
    sample.refuse(members < 0, column, "negative", "A row has zero members or more.")
    found = Members(column, (census.squared_weights / census.counts)[places])
    per_row = census.counts.sum() / census.rows.sum()
    per_member = census.squared_weights.sum() / census.counts.sum()
    if weights is None:
        sample.note(f"Each sampled row counts for its {column!r}, as each row of population does.")
        return found, _WEIGHT, {_WEIGHT: members}
    given = sample.numbers(weights)
    if counts_members(members, given, per_row, per_member):
        sample.note(f"{weights!r} {COUNTED_ALREADY} {column!r}.")
        return found, weights, {}
    sample.note(f"{weights!r} counts rows, so it was multiplied by {column!r}.")
    return found, _WEIGHT, {_WEIGHT: given * members}
