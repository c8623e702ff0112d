"""The shapes of direct estimates' intervals, for rates and for quantiles."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri, stdtrit

from ...arrays import Flags, Floats
from ...results.interval_shapes import Student
from ...results.storage import storable
from .statistics import Distribution

WOODRUFF_DEVIATE = ndtri(0.975)  # a quantile's standard error is read off its 95% interval


@storable("Korn-Graubard interval")
@dataclass(frozen=True)
class KornGraubard:
    """Clopper and Pearson's limit at the effective size, p (1 - p) / variance.

    That size shrinks if the design has fewer degrees of freedom than so many units would. Where
    the variance is 0, as with no event at all, Kish's size stands in.
    """

    freedom: Floats
    kish_size: Floats
    sampled: Flags  # the others were taken whole

    def limit(self, estimate: Floats, sd: Floats, z: float) -> Floats:
        share = np.clip(estimate, 0, 1)
        size = np.divide(share * (1 - share), sd**2, out=self.kish_size.copy(), where=sd != 0)
        level = ndtr(abs(z))
        simple = stdtrit(np.maximum(self.kish_size - 1, 1), level)
        size *= np.minimum(simple / stdtrit(self.freedom, level), 1) ** 2
        events = size * share
        if z < 0:
            bounded = np.where(events == 0, 0, betaincinv(events, size - events + 1, 1 - level))
        else:
            bounded = np.where(events == size, 1, betaincinv(events + 1, size - events, level))
        student = Student(self.freedom).limit(estimate, sd, z)
        return np.where(self.sampled & ~np.isnan(sd), bounded, student)


@storable("Woodruff interval")
@dataclass(frozen=True)
class Woodruff:
    """The quantiles at the ends of the interval for the share at or below the estimate."""

    distribution: Distribution
    weights: Floats
    share: Floats
    share_sd: Floats
    freedom: Floats

    def at(self, deviate: Floats | float) -> Floats:
        return self.distribution.quantile(self.weights, self.share + deviate * self.share_sd)

    def limit(self, estimate: Floats, sd: Floats, z: float) -> Floats:
        deviate = stdtrit(self.freedom, ndtr(z))
        inverted = self.at(deviate)
        # With few degrees of freedom, the share's interval can pass 0 or 1.
        outer = np.minimum if z < 0 else np.maximum
        edge = outer(estimate + deviate * sd, self.at(np.sign(z) * WOODRUFF_DEVIATE))
        return np.where(np.isnan(inverted + sd), edge, inverted)
