"""A column's area means, given whatever the known values say of that very column."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ...indicators.contract import possible_range
from ...sampling import noise
from .conditioning import conditioned
from .identities import combination_of, limits_from_quantiles
from .model import AreaModel

OUTCOME_STREAM = (0,)


class Means(NamedTuple):
    draws: Floats  # (draw, area)
    low: Floats  # by area: the limits that hold for certain
    high: Floats
    is_far: Flags  # a known total or limit there is far from what the sample suggests
    is_known: bool  # the draws are those of the known variables
    is_suspect: bool  # the known variables fit it exactly, but perhaps by chance


def means_of(values: Floats, name: str, model: AreaModel, draw: Callable[[], Floats]) -> Means:
    """``draw`` gives the means as if nothing were known of the column itself."""
    sample = model.sample
    found = combination_of(values, name, model)
    if found is not None and found.is_certain:
        low, high = found.limits(model)
        if not found.coefficients.any():  # a constant sample sets no limit
            low, high = sample.whole_range(values, possible_range(values))
        return Means(found.draws(model), low, high, found.is_far(model), True, False)

    low, high = sample.whole_range(values, possible_range(values))
    means = Means(draw(), low, high, np.zeros(len(low), bool), False, found is not None)
    if known := limits_from_quantiles(values, model):
        keys = noise.keys(model.seed, count=len(known))
        draws, low, high, *_ = conditioned(means.draws, known, low, high, keys)
        return means._replace(draws=draws, low=low, high=high)
    return means
