"""Jiang, Lahiri and Wan's (2002) jackknife MSE, equation 4.4 in Rao."""

from collections.abc import Iterable

import numpy as np

from ...arrays import Floats


def jackknife(
    estimate: Floats, g1: Floats, refits: Iterable[Floats | tuple[Floats, Floats]]
) -> Floats:
    """``refits`` yields batches of the estimates and g1, each row with one area left out of the
    fit.

    Where the correction of g1 would make it negative, g1 is left as it is.
    """
    bias = 0 * g1
    spread = 0 * g1
    count = 0
    for estimates, g1s in refits:
        bias += np.sum(g1s - g1, axis=0)
        spread += np.sum((estimates - estimate) ** 2, axis=0)
        count += len(estimates)
    share = 1 - 1 / count
    return np.where(g1 > share * bias, g1 - share * bias, g1) + share * spread
