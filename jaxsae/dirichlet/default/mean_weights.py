"""The weights behind an estimate, on the distinct sampled units, made only when asked for."""

from functools import cached_property

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, Indices, sums
from ...errors import warn
from ...sampling.geometry.area import Constraints, prove_support
from ..units import distinct_rows, unit_table
from .design import Donors
from .model import AreaModel
from .reweighting import reweight
from .weights import WeightedSites

_TOLERANCE = 1e-4  # in sds, by which known values may disagree with each other or the estimate
_FLOOR = 1e-6  # of an equal share, so that soft raking has shut no unit out


class MeanWeights:
    def __init__(
        self, model: AreaModel, name: str, own_share: Floats, estimate: Floats, notes: list[str]
    ) -> None:
        self.model = model
        self.name = name
        self.own_share = own_share
        self.estimate = estimate
        self.notes = notes

    @cached_property
    def _numbers(self) -> dict[str, Floats]:
        return {self.name: self.model.sample.column(self.name)} | self.model.sample.numbers

    @cached_property
    def _distinct(self) -> tuple[Indices, Indices]:
        codes = [codes for codes, _ in self.model.sample.categories.values()]
        return distinct_rows([*self._numbers.values(), *codes])

    def values(self) -> Floats:
        return self._numbers[self.name][self._distinct[0]]

    def units(self) -> pd.DataFrame:
        first = self._distinct[0]
        categories = self.model.sample.categories.items()
        return unit_table(
            {name: column[first] for name, column in self._numbers.items()},
            {name: (codes[first], levels) for name, (codes, levels) in categories},
        )

    def _soft(self) -> Floats:
        """The (area, unit) typical weights of the drawn part."""
        sample = self.model.sample
        design = self.model.design
        everyone = np.arange(len(sample.pool))
        sites = WeightedSites(design, Donors(everyone, np.ones(len(everyone))))
        own, by_row = reweight(self.own_share, sites, np.float64).typical
        by_row[design.units.area, everyone] += own
        by_row += _FLOOR / len(everyone)
        first, unit = self._distinct
        return sums(unit[sample.pool], by_row.T, len(first)).T

    def _conditions(self, area: int) -> tuple[Floats, Floats, Floats]:
        """Return the (condition, row) values, and the limits on their means. The last is y's."""
        sample = self.model.sample
        found = [(known.variable.values, *[known.mean[area]] * 2) for known in self.model.known]
        for condition in sample.conditions:
            if condition.cuts is not None and condition.over is None:
                below = 1.0 * (condition.values < condition.cuts[area])
                found.append((below, condition.low[area], condition.high[area]))
        y = self._numbers[self.name]
        unit = y.std() or 1
        found.append(((y - y.mean()) / unit, *[(self.estimate[area] - y.mean()) / unit] * 2))
        values, low, high = map(np.array, zip(*found, strict=True))
        return values, low, high

    def _raked(self, area: int, soft: Floats, observed: Floats) -> tuple[Floats, int]:
        """Return the drawn part's weights, and 0, 1 or 2 for how much had to be given up."""
        values, low, high = self._conditions(area)
        features = values[:, self._distinct[0]]
        left = self.model.sample.drawn_share[area]
        low, high = ((end - features @ observed) / left for end in (low, high))
        live = np.flatnonzero(soft)
        for given_up, kept in enumerate((slice(None), slice(-1))):
            problem = Constraints(features[kept][:, live], low[kept], high[kept], soft[live])
            if (found := prove_support(problem, _TOLERANCE)) is not None:
                raked = np.zeros(len(soft))
                raked[live[found.support]] = found.weights
                return raked, given_up
        return soft / soft.sum(), 2

    def _say(self, areas: Flags, what: str) -> None:
        if areas.any():
            self.notes.append(what.format(self.model.sample.areas.named(areas)))
            warn(self.notes[-1])

    def weights(self) -> Floats:
        """Rake the typical weights with no ridge, to the known means and to the estimate."""
        sample = self.model.sample
        first, unit = self._distinct
        weights = np.zeros((len(sample.areas), len(first)))
        np.add.at(weights, (sample.area, unit), sample.members / sample.sizes[sample.area])
        given_up = np.zeros(len(weights), int)
        for area, soft in enumerate(self._soft()):
            if sample.unsampled[area] > 0:
                raked, given_up[area] = self._raked(area, soft, weights[area])
                weights[area] += sample.drawn_share[area] * raked
        self._say(
            given_up == 1, "The mean weights meet the known values but not the estimate in {}."
        )
        self._say(
            given_up == 2,
            "No weights on the sampled units meet the known values in {}, so the mean weights "
            "there only come near them.",
        )
        return weights
