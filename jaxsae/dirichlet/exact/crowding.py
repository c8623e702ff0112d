"""More constraints than an area's weights have mass: no chain can mix there."""

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Flags
from ...naming import argument
from ...sampling.problem import Area

_MASS_FOR_A_CONSTRAINT = 2  # with this much, an effective draw takes about 15 steps


def crowded(areas: Sequence[Area], sampler: str) -> Flags:
    """Raked draws come from no chain, so they need not mix."""
    return np.array([area.is_crowded and sampler != "rake" for area in areas])


def _epsilon_for(area: Area) -> float:
    lacking = _MASS_FOR_A_CONSTRAINT * area.rows.equalities - area.alpha.counts.sum()
    return lacking / len(area.alpha.donors)


def explanation(areas: Sequence[Area]) -> str:
    """It holds {} for the names of the crowded areas, of which there must be one."""
    worst = max((area for area in areas if area.is_crowded), key=_epsilon_for)
    digit = 10.0 ** (math.floor(math.log10(_epsilon_for(worst))) - 1)
    epsilon = digit * math.ceil(round(_epsilon_for(worst) / digit, 6))
    return (
        "No chain can mix in {}, so do not rely on the results there. There are more constraints "
        "than the total of alpha, which is the area's sample plus epsilon for each pooled unit: "
        f"at worst, {worst.rows.equalities} against {worst.alpha.total:.3g}. "
        f"Use {argument('epsilon', float(format(epsilon, '.2g')))} or more, remove constraints, or "
        f"use {argument('epsilon', 'auto')}."
    )
