"""Weighted statistics of each area's own sample: their values, and each row's share of the error.

``at`` takes weights shaped (replicate, row), and gives values shaped (replicate, area).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats
from ...indicators import Indicator
from ...inputs.design import Domains
from ...results.storage import storable

Indices = NDArray[np.intp]
_TIE = 1e-13  # a cumulative share this close below a level reaches it, but for rounding
_LEAST_WIDTH = 32  # areas are padded to powers of two from here, since each size is compiled


@dataclass(frozen=True)
class Quotient:
    """A weighted total over another, as a mean or a ratio is; or over a known ``divisor``."""

    domains: Domains
    above: Floats
    below: Floats | None
    divisor: Floats | float = 1.0

    @property
    def is_total(self) -> bool:
        return self.below is None

    def _denominator(self, weights: Floats) -> Floats:
        if self.below is None:
            return np.where(self.domains.n > 0, self.divisor, np.nan)
        totals = self.domains.totals(weights * self.below)
        return np.where(totals != 0, totals, np.nan)

    def at(self, weights: Floats) -> Floats:
        totals = self.domains.totals
        return np.array([totals(each * self.above) / self._denominator(each) for each in weights])

    def estimate(self, weights: Floats) -> Floats:
        rough = self.at(weights[None])[0]
        if self.is_total:
            return rough
        return rough + self.domains.totals(self.scores(weights, rough))  # undoes the sum's rounding

    def scores(self, weights: Floats, estimate: Floats) -> Floats:
        codes = self.domains.codes
        expected = 0 if self.below is None else estimate[codes] * self.below
        return weights * (self.above - expected) / self._denominator(weights)[codes]

    def magnitude(self, weights: Floats) -> Floats:
        return self.domains.totals(weights * np.abs(self.above)) / self._denominator(weights)


@storable("distribution")
@dataclass(frozen=True)
class Distribution:
    """Each area's values in order."""

    domains: Domains
    y: Floats

    @cached_property
    def _rows(self) -> list[Indices]:
        return np.split(np.lexsort([self.y, self.domains.codes]), np.cumsum(self.domains.n)[:-1])

    def sampled(self) -> Iterator[tuple[int, Indices]]:
        return ((area, rows) for area, rows in enumerate(self._rows) if len(rows))

    def quantile(self, weights: Floats, levels: Floats) -> Floats:
        """The least y whose cumulative weight reaches each area's level; NaN beyond 0 and 1."""
        found = np.full(len(levels), np.nan)
        for area, rows in self.sampled():
            if 0 <= levels[area] <= 1 + _TIE:
                reached = np.cumsum(weights[rows])
                place = np.searchsorted(reached, (levels[area] - _TIE) * reached[-1])
                found[area] = self.y[rows[min(place, len(rows) - 1)]]
        return found


@partial(jax.jit, static_argnums=0)
def _of_sorted(kind: Indicator, weights: Floats, values: Floats) -> Floats:
    shares = weights / weights.sum(axis=1, keepdims=True)
    return jax.vmap(kind._value, (0, None))(shares, values)


@dataclass(frozen=True)
class Functional:
    """A smooth function of an area's whole distribution, such as its Gini."""

    kind: Indicator
    distribution: Distribution
    is_total = False

    def _padded(self, rows: Indices, weights: Floats) -> tuple[Floats, Floats]:
        extra = max(_LEAST_WIDTH, 1 << (len(rows) - 1).bit_length()) - len(rows)
        values = np.pad(self.distribution.y[rows], (0, extra), "edge")
        return np.pad(weights[:, rows], ((0, 0), (0, extra))), values

    def at(self, weights: Floats) -> Floats:
        found = np.full((len(weights), len(self.distribution.domains.n)), np.nan)
        with jax.enable_x64(True):
            for area, rows in self.distribution.sampled():
                found[:, area] = _of_sorted(self.kind, *self._padded(rows, weights))
        return np.where(np.isfinite(found), found, np.nan)

    def estimate(self, weights: Floats) -> Floats:
        return self.at(weights[None])[0]

    def scores(self, weights: Floats, estimate: Floats) -> Floats:
        scores = np.zeros(len(weights))
        for _, rows in self.distribution.sampled():
            (own,), values = self._padded(rows, weights[None])
            shares = own / own.sum()
            with np.errstate(divide="ignore", invalid="ignore"):
                scores[rows] = (shares * self.kind._influence(shares, values))[: len(rows)]
        return scores

    def magnitude(self, weights: Floats) -> Floats:
        return np.abs(self.estimate(weights))


Statistic = Quotient | Functional
