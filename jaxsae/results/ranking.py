"""Ranks of areas, and estimates whose spread and order are both right."""

import numpy as np
from scipy.stats import rankdata

from ..arrays import Floats


def ranks(draws: Floats) -> Floats:
    """Rank the areas within each draw, from 1 for the smallest."""
    return rankdata(draws, axis=1)


def triple_goal(draws: Floats) -> Floats:
    """Shen and Louis (1998): quantiles of the areas' expected distribution, by expected rank."""
    count = draws.shape[1]
    places = rankdata(ranks(draws).mean(axis=0))
    return np.quantile(draws, (2 * places - 1) / (2 * count))
