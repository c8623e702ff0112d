"""A set of weights for each area: on its own units, and on the donors that all areas share."""

from typing import NamedTuple

from ...arrays import Floats, namespace, sums
from .design import Design, Donors


class Weights(NamedTuple):
    """A donor from the area itself has weight in both parts."""

    own: Floats  # (unit,)
    borrowed: Floats  # (area, donor)


class WeightedSites(NamedTuple):
    """Where the weights lie. Nothing here passes over the whole pool for each area."""

    design: Design
    donors: Donors

    def means(self, weights: Weights, values: Floats) -> Floats:
        """Each area's weighted sum of the units' values."""
        of_donors = values[self.donors.unit].astype(weights.borrowed.dtype)
        return self.design.by_area(weights.own * values) + weights.borrowed @ of_donors

    def on_own_units(self, weights: Weights) -> Floats:
        """What each area borrows back from each of its own units."""
        xp = namespace(weights)
        home = self.design.units.area[self.donors.unit]
        return sums(
            self.donors.unit, weights.borrowed[home, xp.arange(len(home))], len(weights.own)
        )

    def squares(self, weights: Weights) -> Floats:
        """Each area's Σw², which is one over its effective number of units."""
        xp = namespace(weights)
        own = weights.own * (weights.own + 2 * self.on_own_units(weights))
        return self.design.by_area(own) + xp.einsum("ad,ad->a", weights.borrowed, weights.borrowed)
