"""What the weights reached beside what was known, and what follows for each area."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats
from ...inputs.doubts import Status, all_ok, flag
from ...inputs.survey import Areas
from ...sampling.geometry.rows import violation
from ..constraints.conditions import infeasible, note_slight_moves
from .problem import CalibrationProblem
from .reading import Inputs, Target

_EXACT = 1e-6  # in sds; a smaller miss is not worth a note
_SDS_ALLOWED = 3  # of a known value that is itself an estimate
_MOST_REASONS = 8


class Misses(NamedTuple):
    """Arrays are (inhabited area, target), and the first target is the size."""

    names: list[str]
    low: Floats  # in the user's units, as are the next two
    high: Floats
    reached: Floats
    in_sds: Floats  # of the sample's values
    excess: Floats  # the same, beyond what an estimate's own error allows

    @classmethod
    def of(cls, targets: Sequence[Target], problem: CalibrationProblem, means: Floats) -> "Misses":
        multiple = np.column_stack([problem.sizes, *(target.multiple for target in targets)])

        def as_given(standard: Floats) -> Floats:
            values = problem.shift + problem.unit * standard
            return np.where(np.abs(values) < 1e-12 * problem.unit, 0, values) * multiple

        in_sds = violation(means, problem.low, problem.high)
        excess = np.maximum(in_sds - _SDS_ALLOWED * problem.sd, 0)
        names = ["The size", *(target.name for target in targets)]
        low, high, reached = map(as_given, (problem.low, problem.high, means))
        return cls(names, low, high, reached, in_sds, excess)

    def table(self, inputs: Inputs, tolerance: float) -> pd.DataFrame:
        is_stated = np.isfinite(self.low) | np.isfinite(self.high)
        is_stated[:, 0] = False
        area, target = np.nonzero(is_stated)
        low, high, reached = (part[is_stated] for part in (self.low, self.high, self.reached))
        columns = {
            "target": np.array(self.names, object)[target],
            "known": np.where(low == high, low, np.nan),
            "lower": low,
            "upper": high,
            "reached": reached,
            "miss": reached - np.clip(reached, low, high),
            "miss_in_sds": self.in_sds[is_stated],
            "met": self.excess[is_stated] <= tolerance,
        }
        rows = np.flatnonzero(inputs.is_inhabited)[area]
        labels = inputs.areas.labelled(columns)
        return pd.DataFrame(
            {name: np.asarray(part)[rows] for name, part in labels.items()} | columns
        )

    def _reason(self, area: int) -> str:
        worst = self.excess[area].argmax()
        reached = self.reached[area, worst]
        asked = np.clip(reached, self.low[area, worst], self.high[area, worst])
        return f"{self.names[worst]} asks for {asked:.6g}, but the nearest fit gives {reached:.6g}"

    def _refuse(self, areas: Areas, is_missed: Flags, limits: str) -> None:
        missed = np.flatnonzero(is_missed)
        reasons = [f"{areas.labels[area]}: {self._reason(area)}" for area in missed[:_MOST_REASONS]]
        if len(missed) > _MOST_REASONS:
            reasons.append(f"{len(missed) - _MOST_REASONS} more areas miss a target too")
        raise infeasible(areas, is_missed, [*reasons, *filter(None, [limits])])

    def status(self, inputs: Inputs, tolerance: float, nearest: bool, limits: str) -> Status:
        """``limits`` says what else, beside the targets, holds the weights back."""
        areas = inputs.areas
        worst = np.zeros(len(areas))
        worst[inputs.is_inhabited] = self.excess.max(axis=1)
        is_missed = ~(worst <= max(tolerance, _EXACT))
        if is_missed.any() and not nearest:  # no area is then empty
            self._refuse(areas, is_missed, limits)
        note_slight_moves(areas, worst, (worst > _EXACT) & ~is_missed)
        status = all_ok(len(areas))
        flag(status, areas, ~inputs.is_inhabited, "empty", "The size and all weights are 0 in {}.")
        why = "No weights meet every target in {}, so the nearest fit is used."
        flag(status, areas, is_missed, "nearest target", f"{why} {limits}.".removesuffix(" ."))
        return status
