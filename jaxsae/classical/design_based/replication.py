"""Variances from replicate weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Indices
from ...inputs.design import Domains
from ...inputs.replicates import ReplicateWeights
from ...results.deferred import Deferred
from ...results.errors import Errors
from .spread import Spread
from .statistics import Statistic

_RANK_TOLERANCE = 1e-5  # on singular values, as in R; rounded weights are not exactly dependent
_SAME_FACTOR = 0.1  # of their range; rounding and calibration part a unit's factors by less
_AMPLE = 30  # degrees of freedom, beyond which their exact number hardly moves an interval
_GLANCE = 48  # rows, which are enough to show that most areas have so many


@dataclass(frozen=True)
class Replication:
    weights: Floats
    replicates: ReplicateWeights
    domains: Domains

    def _directions(self, rows: Indices) -> int:
        """In how many ways the replicates set these rows apart: their units less their strata."""
        factors = self.replicates.weights[:, rows] / self.weights[rows] - 1
        one_unit = np.median(np.sum(factors**2, axis=0))
        gaps = factors - factors.mean(axis=1, keepdims=True)
        products = gaps.T @ gaps if len(rows) < len(gaps) else gaps @ gaps.T
        return int(np.sum(np.linalg.eigvalsh(products) > _SAME_FACTOR * one_unit))

    @cached_property
    def _freedom(self) -> Floats:
        """The rank of the replicates less one, or an area's own degrees of freedom if few."""
        columns = self.replicates.weights
        squares = np.linalg.eigvalsh(columns @ columns.T)
        rank = np.sum(squares > _RANK_TOLERANCE**2 * squares[-1] / len(squares))
        n = self.domains.n
        freedom = np.minimum(rank, n) - 1.0
        members = np.split(np.argsort(self.domains.codes, kind="stable"), np.cumsum(n)[:-1])
        for area in np.flatnonzero(n > 1):
            rows = members[area]
            glance = rows[np.linspace(0, len(rows) - 1, min(len(rows), _GLANCE)).astype(int)]
            if self._directions(glance) < _AMPLE:
                freedom[area] = min(freedom[area], self._directions(rows))
        return np.maximum(freedom, 1)

    def spread(self, statistic: Statistic, estimate: Floats) -> Spread:
        """A replicate that leaves an area empty is left out there, as in R."""
        gaps = statistic.at(self.replicates.weights) - estimate
        is_lost = np.isnan(gaps)
        gaps[is_lost] = 0
        if self.replicates.centre == "replicate_mean":
            gaps -= ~is_lost * gaps.sum(axis=0) / np.maximum(np.sum(~is_lost, axis=0), 1)
        variance = self.replicates.scales @ gaps**2
        everywhere = np.ones(len(estimate), bool)
        return Spread(
            variance=variance,
            freedom=self._freedom,
            sampled=everywhere,
            alone=self._alone,
            lonely=~everywhere,
            partial=is_lost.any(axis=0),
            errors=Deferred(Errors.of, 0 * variance, gaps.T * np.sqrt(self.replicates.scales)),
        )

    @cached_property
    def _alone(self) -> np.ndarray:
        """The rows of one sampling unit all get the same factor, in every replicate."""
        codes = self.domains.codes
        first = np.zeros(len(self.domains.n), np.intp)
        first[codes] = np.arange(len(codes))
        reach = np.ptp(self.replicates.weights[0] / self.weights)
        rows = np.arange(len(codes))  # those of the areas that may still be one unit
        alone = np.ones(len(first), bool)
        for column in self.replicates.weights:
            own = column[rows] / self.weights[rows]
            leading = (column[first] / self.weights[first])[codes[rows]]
            alone[codes[rows[np.abs(own - leading) > _SAME_FACTOR * reach]]] = False
            rows = rows[alone[codes[rows]]]
        return alone
