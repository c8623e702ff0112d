"""What to tell the user when no population of the sampled units meets the constraints."""

import numpy as np

from ...sampling.geometry.area import AreaGeometry
from ...sampling.geometry.rows import ROUNDING, Indices
from ...sampling.geometry.shared import SharedGeometry
from .design import ExactDesign, Spanning

_MOST_NAMED = 6  # constraints, in one area's conflict


def own_fault(design: ExactDesign, area: int, donors: Indices, geometry: AreaGeometry) -> str:
    outside = []
    together = []
    for index, values in enumerate(design.features(area, donors)):
        condition = design.conditions[index]
        too_high = design.low[area, index] > values.max() + ROUNDING
        too_low = design.high[area, index] < values.min() - ROUNDING
        if too_high or too_low:
            drawn = design.drawn_share[area] * np.array([values.min(), values.max()])
            outside.append(condition.out_of_reach(area, design.known_part[area, index] + drawn))
        elif geometry.involved[index]:
            together.append(condition.request(area))
    if len(together) > _MOST_NAMED:
        together[_MOST_NAMED - 1 :] = [f"{len(together) - _MOST_NAMED + 1} more have targets"]
    reason = "; ".join(outside) or " and ".join(together) + ", which cannot hold together"
    return f"{design.areas.labels[area]}: {reason}"


def shared_fault(design: ExactDesign, spanning: list[Spanning], found: SharedGeometry) -> str:
    misses = []
    for row, moved, involved in zip(spanning, found.moved, found.involved, strict=True):
        if moved > ROUNDING:
            misses.append(f"{row.name} misses by {moved * design.conditions[row.feature].unit:.4g}")
        elif involved:
            misses.append(row.name)
    return f"At best, given the areas' own constraints, {'; '.join(misses)}"
