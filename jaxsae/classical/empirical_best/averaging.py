"""Indicators that are averages over units. Neither they nor their bootstrap simulate any unit.

Given a replicate's effects, the true average has a known mean and variance. So the squared error
to be expected is (prediction - that mean)² + that variance.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from scipy.sparse import csr_array
from scipy.special import ndtr

from ...arrays import Floats
from ...indicators.contract import Average
from ...inputs.census.units import NONE, CensusUnits, SortedCensus
from ..search import batches
from ..unit_level.two_fold import Indices
from .fitting import Bootstrap
from .grouping import CensusGrouping
from .integrals import unit_moments

# Units are merged if their predictions lie within so many error sds. A cell keeps their mean and
# their variance, so the first width moves an estimate by under a part in a million.
_FINE = 1 / 32
_COARSE = 1 / 2  # in the bootstrap, where truth and prediction move alike
_WAVE = 100_000  # units that are worked on together
_ARRAYS = 8  # of one size, which an integral holds
_FAR = 2  # error sds beyond the largest prediction for a sampled unit
FITTED = np.zeros(1, np.intp)


class MergedUnits(NamedTuple):
    area: Indices
    cluster: Indices
    domain: Indices
    weight: Floats
    squares: Floats  # the sum of the squared weights
    spread: Floats  # the variance of x beta, over the error's
    x: Floats

    @classmethod
    def of(cls, units: CensusUnits, slopes: Floats, width: float) -> "MergedUnits":
        """``slopes`` is beta in units of the error's sd."""
        fitted = units.x @ slopes
        step = np.floor(fitted / width)
        keys = np.array([step, units.domain, units.cluster, units.area])
        order = np.lexsort(keys)
        starts = np.flatnonzero(np.diff(keys[:, order], prepend=np.nan).any(axis=0))
        offset = fitted - step * width
        columns = np.column_stack([np.ones(len(step)), units.weight, offset, offset**2, units.x])
        sums = np.add.reduceat((columns * units.weight[:, None])[order], starts)
        means = sums / sums[:, :1]
        first = order[starts]
        return cls(
            area=units.area[first],
            cluster=units.cluster[first],
            domain=units.domain[first],
            weight=sums[:, 0],
            squares=sums[:, 1],
            spread=means[:, 3] - means[:, 2] ** 2,
            x=means[:, 4:],
        )


class Averaged(NamedTuple):
    """Arrays are by (average, domain) or by domain, and the first average is y's own."""

    estimate: Floats
    mse: Floats
    errors: Floats  # (average, domain, replicate): their squares add up to the shared part of that
    at_floor: Floats  # the share of the population that is expected there
    at_ceiling: Floats
    far: Floats  # what units unlike any in the sample add to the mean of y + shift


def _waves(census: SortedCensus) -> Iterator[CensusUnits]:
    """Yield whole areas, several at a time."""
    wave: list[CensusUnits] = []
    count = 0
    for place in range(len(census.areas)):
        wave.append(census.units(place))
        count += len(wave[-1].area)
        if count >= _WAVE or place == len(census.areas) - 1:
            yield CensusUnits(*map(np.concatenate, zip(*wave, strict=True)))
            wave = []
            count = 0


@dataclass(frozen=True)
class Averaging:
    averages: Sequence[Average]
    census: SortedCensus
    grouping: CensusGrouping
    bootstrap: Bootstrap
    largest_fitted: float  # x beta, in the sample
    mesh: Mesh | None

    def _totals(self, values: Floats, weights: Floats, domain: Indices) -> Floats:
        """Sum the last axis by domain."""
        shape = len(self.census.domains), len(domain)
        matrix = csr_array((weights, (domain, np.arange(len(domain)))), shape)
        return (matrix @ values.reshape(-1, len(domain)).T).T.reshape(*values.shape[:-1], -1)

    def _law(
        self, cells: MergedUnits, which: Indices, generator: np.random.Generator | None = None
    ) -> tuple[Floats, Floats]:
        """Each (law, cell) mean and sd of t. With a generator, effects are drawn and then known."""
        laws = self.bootstrap.laws
        groups, group = self.grouping.of(cells.area, cells.cluster)
        variance = laws.error_variance[which, None] * (1 + cells.spread)
        if generator is None:
            effects, effect_variance = laws.effect_moments(which, groups)
            variance += effect_variance[:, group]
        else:
            effects = laws.drawn_effects(which, groups, generator)
        return laws.beta[which] @ cells.x.T + effects[:, group], np.sqrt(variance)

    def _moments(self, law: tuple[Floats, Floats], which: Indices) -> tuple[Floats, Floats]:
        return unit_moments(self.averages, *law, self.bootstrap.laws.scale(which), self.mesh)

    def _predicted(self, cells: MergedUnits) -> Floats:
        """The totals of each average, and then of the last three figures of ``Averaged``."""
        laws = self.bootstrap.laws
        scale = laws.scale(FITTED)
        centre, sd = law = self._law(cells, FITTED)
        means = self._moments(law, FITTED)[0][:, 0]
        at_floor = ndtr((scale.low - centre) / sd)
        at_ceiling = ndtr((centre - scale.high) / sd)
        limit = self.largest_fitted + _FAR * np.sqrt(laws.error_variance[0])
        far = (cells.x @ laws.beta[0] > limit) * (
            means[0] - self.averages[0].intercept + scale.shift
        )
        return self._totals(
            np.vstack([means, at_floor, at_ceiling, far]), cells.weight, cells.domain
        )

    def _errors(
        self, cells: MergedUnits, batch: slice, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Each (average, replicate, domain) total's expected error, and its variance."""
        truths = self.bootstrap.truths[batch]
        refits = self.bootstrap.refits[batch]
        true_mean, true_variance = self._moments(self._law(cells, truths, generator), truths)
        predicted, _ = self._moments(self._law(cells, refits), refits)
        errors = self._totals(predicted - true_mean, cells.weight, cells.domain)
        return errors, self._totals(true_variance, cells.squares, cells.domain)

    def run(self, seed: int, report: Callable[[float], None]) -> Averaged:
        laws = self.bootstrap.laws
        replicates = self.bootstrap.replicates
        slopes = laws.beta[0] / np.sqrt(laws.error_variance[0])
        generator = np.random.default_rng([seed, 1])
        count = len(self.averages)
        sizes = self.census.domains.sizes
        assert sizes is not None
        totals = np.zeros((count + 3, len(sizes)))
        errors = np.zeros((count, replicates, len(sizes)))
        variances = np.zeros((count, len(sizes)))
        for units in _waves(self.census):
            is_seen = units.row != NONE
            if is_seen.any():
                seen = units.at(is_seen)
                values = np.array([a.of(self.bootstrap.y[0, seen.row]) for a in self.averages])
                totals[:count] += self._totals(values, seen.weight, seen.domain)
            if not is_seen.all():
                unseen = units.at(~is_seen)
                totals += self._predicted(MergedUnits.of(unseen, slopes, _FINE))
                cells = MergedUnits.of(unseen, slopes, _COARSE)
                for batch in batches(replicates, _ARRAYS * len(cells.area)):
                    error, variance = self._errors(cells, batch, generator)
                    errors[:, batch] += error
                    variances += variance.sum(axis=1)
            report(len(is_seen))
        mse = (np.sum(errors**2, axis=1) + variances) / (replicates or np.nan) / sizes**2
        shared = (errors / sizes / np.sqrt(replicates or 1)).mT
        return Averaged(totals[:count] / sizes, mse, shared, *totals[count:] / sizes)
