"""Intervals for direct estimates. Each function gives every area's limit at a normal deviate."""

import numpy as np
from scipy.special import betaincinv, ndtr, stdtrit

from ...arrays import Floats


def student_limit(estimate: Floats, sd: Floats, freedom: Floats, z: float) -> Floats:
    return estimate + stdtrit(freedom, ndtr(z)) * sd


def korn_graubard_limit(
    share: Floats, sd: Floats, freedom: Floats, kish_size: Floats, z: float
) -> Floats:
    """Clopper and Pearson's limit at the effective size, p (1 - p) / variance.

    That size shrinks if the design has fewer degrees of freedom than so many units would. Where
    the variance is 0, as with no event at all, Kish's size stands in.
    """
    share = np.clip(share, 0, 1)
    size = np.divide(share * (1 - share), sd**2, out=kish_size.copy(), where=sd != 0)
    level = ndtr(abs(z))
    simple = stdtrit(np.maximum(kish_size - 1, 1), level)
    size *= np.minimum(simple / stdtrit(freedom, level), 1) ** 2
    events = size * share
    if z < 0:
        return np.where(events == 0, 0, betaincinv(events, size - events + 1, 1 - level))
    return np.where(events == size, 1, betaincinv(events + 1, size - events, level))
