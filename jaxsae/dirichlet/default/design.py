"""What the default's program knows before it looks at y, as arrays.

A table of ``any_length`` may end in rows of zeros, which count for nothing.
"""

from typing import NamedTuple

from ...arrays import Floats, Indices, any_length, namespace, share_of, sums


@any_length
class SampledUnits(NamedTuple):
    """The sampled units that stand for others, in order of area."""

    x: Floats  # (unit, variable): the known variables, standardised
    area: Indices
    share: Floats  # of its area's unsampled units, as its survey weight says
    cluster: Indices | None  # the part of its cluster that lies in its area
    whole_cluster: Indices | None  # as sampled: a village, say, cuts across age groups


@any_length
class Clusters(NamedTuple):
    area: Indices


class FinestGrouping(NamedTuple):
    """The grouping of areas that has most levels. It needs no column for each, as the rest do."""

    level: Indices  # (area,)
    scale: Floats  # (level,): a level's prior variance, over its block's ratio
    block: Indices  # a single number


class AreaTerms(NamedTuple):
    """All that describes whole areas. Each *block* of terms has a variance, which is learnt."""

    values: Floats  # (area, term): each block's variances add up to 1
    block: Indices  # (term,)
    doubts: Floats  # (block,): how much the prior doubts that the block matters
    grouping: FinestGrouping | None


class Design(NamedTuple):
    units: SampledUnits
    clusters: Clusters | None  # absent if none holds two units
    targets: Floats  # (area, variable): the means of x over the unsampled units
    unsampled: Floats  # (area,): how many there are; infinite with no correction for that
    terms: AreaTerms

    def by_area(self, values: Floats) -> Floats:
        """Add up values over each area's units."""
        return sums(self.units.area, values, len(self.targets))

    def counts(self) -> Floats:
        """The units' shares, scaled to add up to their area's effective sample size."""
        share = self.units.share
        return share_of(share, self.by_area(share**2)[self.units.area])

    def finite_part(self) -> Floats:
        """The variance of the unsampled units' mean error, over that of one error."""
        return 1 / namespace(self.unsampled).maximum(self.unsampled, 1)


@any_length
class Donors(NamedTuple):
    """The units that areas borrow from: all of a small pool, or an even sample of a large one."""

    unit: Indices
    stands_for: Floats  # how many units of the pool


@any_length
class Column(NamedTuple):
    """The values whose area means are wanted, standardised."""

    values: Floats  # (unit,)
