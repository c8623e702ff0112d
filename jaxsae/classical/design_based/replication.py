"""Variances from replicate weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats
from ...inputs.replicates import ReplicateWeights
from ...inputs.survey import Survey
from .spread import Spread
from .statistics import Statistic

_RANK_TOLERANCE = 1e-5  # on singular values, as in R; rounded weights are not exactly dependent
_SAME_FACTOR = 0.1  # of their range; rounding and calibration part a unit's factors by less


@dataclass(frozen=True)
class Replication:
    survey: Survey
    weights: Floats
    replicates: ReplicateWeights
    centre: str

    @cached_property
    def _freedom(self) -> Floats:
        """The rank of the replicates less one, or an area's rows less one if that is smaller."""
        columns = self.replicates.weights
        squares = np.linalg.eigvalsh(columns @ columns.T)
        rank = np.sum(squares > _RANK_TOLERANCE**2 * squares[-1] / len(squares))
        return np.maximum(np.minimum(rank, self.survey.n) - 1.0, 1)

    def spread(self, statistic: Statistic, estimate: Floats) -> Spread:
        """A replicate that leaves an area empty is left out there, as in R."""
        gaps = statistic.at(self.replicates.weights) - estimate
        is_lost = np.isnan(gaps)
        gaps[is_lost] = 0
        if self.centre == "replicate_mean":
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
        )

    @cached_property
    def _alone(self) -> np.ndarray:
        """The rows of one sampling unit all get the same factor, in every replicate."""
        codes = self.survey.codes
        first = np.zeros(len(self.survey.n), np.intp)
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
