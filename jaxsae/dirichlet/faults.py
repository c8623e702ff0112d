"""What to tell the user when no population of the sampled units meets the constraints."""

import numpy as np

from ..errors import InfeasibleError
from ..sampling.geometry.area import AreaGeometry
from ..sampling.geometry.rows import ROUNDING, Flags, Floats, Indices
from ..sampling.geometry.shared import SharedGeometry
from .constraints import Condition
from .design import Design, Spanning


def _asked(low: float, high: float) -> str:
    if low == high:
        return f"{low:.6g}"
    if np.isfinite(low) and np.isfinite(high):
        return f"{low:.6g} to {high:.6g}"
    return f"at least {low:.6g}" if np.isfinite(low) else f"at most {high:.6g}"


def _as_given(condition: Condition, values: Floats) -> Floats:
    """Return to the user's units, where a zero should not print as rounding error."""
    values = condition.shift + condition.unit * values
    return np.where(np.abs(values) < 1e-12 * condition.unit, 0, values)


def own_fault(design: Design, area: int, donors: Indices, geometry: AreaGeometry) -> str:
    outside = []
    together = []
    for index, values in enumerate(design.features(area, donors)):
        condition = design.conditions[index]
        asked = _as_given(condition, np.array([condition.low[area], condition.high[area]]))
        text = f"{condition.name} asks for {_asked(*asked)}"
        too_high = design.low[area, index] > values.max() + ROUNDING
        too_low = design.high[area, index] < values.min() - ROUNDING
        if too_high or too_low:
            drawn = design.drawn_share[area] * np.array([values.min(), values.max()])
            least, most = _as_given(condition, design.known_part[area, index] + drawn)
            outside.append(f"{text}, but the sampled units reach only {least:.6g} to {most:.6g}")
        elif geometry.involved[index]:
            together.append(text)
    reason = "; ".join(outside) or " and ".join(together) + ", which cannot hold together"
    return f"{design.areas.labels[area]}: {reason}"


def shared_fault(design: Design, spanning: list[Spanning], found: SharedGeometry) -> str:
    misses = []
    for row, moved, involved in zip(spanning, found.moved, found.involved, strict=True):
        if moved > ROUNDING:
            misses.append(f"{row.name} misses by {moved * design.conditions[row.feature].unit:.4g}")
        elif involved:
            misses.append(row.name)
    return f"At best, given the areas' own constraints, {'; '.join(misses)}"


def infeasible(design: Design, flags: Flags, reasons: list[str]) -> InfeasibleError:
    labels = design.areas.labels[flags]
    count = "1 area" if len(labels) == 1 else f"{len(labels)} areas"
    lines = "".join(f"\n  {reason}." for reason in reasons)
    return InfeasibleError(
        f"No population of the sampled units meets the constraints in {count}:{lines}\n"
        "Check the known values and their units, drop a constraint there by leaving its value "
        "missing, or pass on_infeasible='nearest'.",
        labels,
    )
