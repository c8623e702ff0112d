"""The linear conditions that constraints come to, and what they are made from."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...arrays import Floats, Indices
from ...errors import InfeasibleError, InputError
from ...inputs.survey import Areas
from ...naming import argument

if TYPE_CHECKING:
    from .kinds import Constraint

Categories = tuple[Indices, list]  # codes, and the levels that they stand for


class Condition(NamedTuple):
    """``low <= mean of values <= high``, with limits for each area or for the group it is in."""

    name: str
    variable: str  # the column of the sample that it is about
    values: Floats  # one for each unit
    low: Floats
    high: Floats
    over: str | None
    cuts: Floats | None = None  # if given, what is averaged is ``values < cut``, area by area
    shift: float = 0.0  # with ``unit``, takes the values back to the user's scale
    unit: float = 1.0
    sd: Floats | None = None  # the standard error of a known value that is itself an estimate
    total_of: Floats | None = None  # if it was given as a total, the number of units in that

    def in_areas(self, kept: np.ndarray) -> "Condition":
        by_area = {name: getattr(self, name) for name in ("low", "high", "cuts", "sd", "total_of")}
        return self._replace(**{name: v[kept] for name, v in by_area.items() if v is not None})

    def as_given(self, values: Floats) -> Floats:
        """Return to the user's units, where a zero should not print as rounding error."""
        values = self.shift + self.unit * values
        return np.where(np.abs(values) < 1e-12 * self.unit, 0, values)

    def request(self, area: int) -> str:
        """Say what it asks of one area, or of that area's group."""
        low, high = self.as_given(np.array([self.low[area], self.high[area]]))
        asked = f"at least {low:.6g}" if np.isfinite(low) else f"at most {high:.6g}"
        if np.isfinite(low) and np.isfinite(high):
            asked = f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
        return f"{self.name} asks for {asked}"

    def out_of_reach(self, area: int, reach: Floats) -> str:
        least, most = self.as_given(reach)
        return f"{self.request(area)}, but the sampled units reach only {least:.6g} to {most:.6g}"


class Context(NamedTuple):
    areas: Areas
    numbers: dict[str, Floats]  # columns of the units
    categories: dict[str, Categories]
    constraints: Sequence["Constraint"]


def groups_of(areas: Areas, over: str | None) -> tuple[Indices, list]:
    if over is None:
        return np.arange(len(areas)), list(areas.labels)
    if over == "all":
        return np.zeros(len(areas), np.intp), ["all"]
    return areas.groups(over)


def sizes_for(condition: Condition, areas: Areas) -> Floats:
    if areas.sizes is None:
        raise InputError(
            f"{condition.name} spans areas, so it needs their populations. Pass {argument('size')}."
        )
    return areas.sizes


def infeasible(areas: Areas, flags: np.ndarray, reasons: Sequence[str]) -> InfeasibleError:
    labels = areas.labels[flags]
    count = "1 area" if len(labels) == 1 else f"{len(labels)} areas"
    lines = "".join(f"\n  {reason}." for reason in reasons)
    return InfeasibleError(
        f"No population of the sampled units meets the constraints in {count}:{lines}\n"
        "Check the known values and their units, drop a constraint there by leaving its value "
        f"missing, or pass {argument('on_infeasible', 'nearest')}.",
        labels,
    )


def note_slight_moves(areas: Areas, moved: Floats, slight: np.ndarray) -> None:
    if slight.any():
        areas.table.note(
            f"Targets that disagree slightly were moved by up to {moved[slight].max():.1g} sd in "
            f"{areas.named(slight)}."
        )


def note_overruled(condition: Condition, areas: Areas, overruled: np.ndarray) -> None:
    if overruled.any():
        areas.table.note(
            f"{condition.name} disagrees with the sample in {areas.named(overruled)}. The "
            "whole population was sampled there, so the sample stands."
        )
