"""The shape of an interval that comes from no draws, as data.

Each gives every area's limit at a normal deviate z, such as -1.96 or 1.96.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit, gammaincinv, logit, ndtr, ndtri, stdtrit

from ..arrays import Floats
from .storage import storable

_USUAL_DEVIATES = ndtri((1 + np.array([0.5, 0.8, 0.9, 0.95, 0.99])) / 2)


class Shape(Protocol):
    def limit(self, estimate: Floats, sd: Floats, z: float) -> Floats: ...


@storable("normal interval")
@dataclass(frozen=True)
class Normal:
    keeps_in_range: bool = True  # R's plain interval does not

    def limit(self, estimate: Floats, sd: Floats, z: float) -> Floats:
        return estimate + z * sd


@storable("t interval")
@dataclass(frozen=True)
class Student:
    freedom: Floats

    def limit(self, estimate: Floats, sd: Floats, z: float) -> Floats:
        return estimate + np.where(sd == 0, 0, stdtrit(self.freedom, ndtr(z)) * sd)


@storable("logit interval")
@dataclass(frozen=True)
class Logit:
    def limit(self, estimate: Floats, sd: Floats, z: float) -> Floats:
        return expit(logit(estimate) + z * sd / (estimate * (1 - estimate)))


@storable("gamma interval")
@dataclass(frozen=True)
class Gamma:
    def limit(self, estimate: Floats, sd: Floats, z: float) -> Floats:
        return gammaincinv((estimate / sd) ** 2, ndtr(z)) * sd**2 / estimate


def _reach(shape: Shape, estimate: Floats, sd: Floats, z: float) -> Floats:
    """How many sds the limit lies from the estimate, with its sign."""
    gap = shape.limit(estimate, sd, z) - estimate
    return np.divide(gap, sd, out=np.full(len(sd), z), where=sd > 0)


@storable("interval of sums")
@dataclass(frozen=True)
class OfSums:
    """For weighted sums of estimates, whose own intervals have the shape ``parts``.

    As in Cornish and Fisher's expansion, a part's lean counts by the cube of its share of the sd,
    and its excess over the normal length by the fourth power. The latter is Satterthwaite's rule.
    """

    parts: Shape
    estimate: Floats
    sd: Floats
    weights: csr_array

    def limit(self, estimate: Floats, sd: Floats, z: float) -> Floats:
        near, far = (_reach(self.parts, self.estimate, self.sd, end) for end in (z, -z))
        terms = csr_array(self.weights.multiply(self.sd))
        variance = terms.power(2).sum(axis=1)
        variance = np.where(variance > 0, variance, 1)
        lean = terms.power(3) @ ((near + far) / 2) / variance**1.5
        excess = terms.power(4) @ ((near - far) / 2 - z) / variance**2
        # A part with an sd of 0 may have an interval all the same, as a rate with no event does.
        own = self.parts.limit(self.estimate, self.sd, z) - self.estimate
        opposite = self.parts.limit(self.estimate, self.sd, -z) - self.estimate
        flat = self.weights.maximum(0).power(2) @ np.where(self.sd == 0, own**2, 0)
        flat += self.weights.minimum(0).power(2) @ np.where(self.sd == 0, opposite**2, 0)
        reach = (z + lean + excess) * sd
        return estimate + np.where(flat > 0, np.sign(z) * np.sqrt(reach**2 + flat), reach)


@storable("tabulated interval")
@dataclass(frozen=True)
class Tabulated:
    """Limits at the usual levels, which stand in for a shape that holds the survey's records."""

    deviates: Floats
    limits: Floats  # (deviate, area)

    @classmethod
    def of(cls, shape: Shape, estimate: Floats, sd: Floats) -> "Tabulated":
        deviates = np.concatenate([-_USUAL_DEVIATES[::-1], _USUAL_DEVIATES])
        return cls(deviates, np.array([shape.limit(estimate, sd, z) for z in deviates]))

    def limit(self, estimate: Floats, sd: Floats, z: float) -> Floats:
        nearest = np.abs(self.deviates - z).argmin()
        stretch = z / self.deviates[nearest] - 1
        return self.limits[nearest] + stretch * (self.limits[nearest] - estimate)
