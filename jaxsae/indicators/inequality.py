"""Measures of inequality."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, namespace
from ..errors import InputError
from .contract import FEW_UNITS, AreaPosterior, Indicator, Pooled, Range, Reducer, Sorting
from .quantile import Quantile

_FIFTH = 0.2


class _Inequality(Indicator):
    _adds = None
    _least_units = FEW_UNITS

    def _average(self, pooled: Pooled) -> None:
        return None

    def _draws(self, posterior: AreaPosterior) -> Floats:
        return posterior.measured(self)

    def _reducer(self) -> Reducer:
        return Sorting(self)


@dataclass(frozen=True)
class Gini(_Inequality):
    """Half the mean absolute difference between two units, over the mean."""

    def _range(self, pooled: Pooled) -> Range:
        return 0.0, 1.0 if pooled.y.min() >= 0 else np.inf

    def _value(self, weights: Floats, *columns: Floats) -> Floats:
        amounts = weights * columns[0]
        lead = 2 * namespace(weights).cumsum(weights, axis=-1) - weights - 1
        return (amounts * lead).sum(axis=-1) / amounts.sum(axis=-1)

    def _influence(self, weights: Floats, *columns: Floats) -> Floats:
        (y,) = columns
        amount_below = np.cumsum(weights * y, axis=-1)
        mean = amount_below[..., -1:]
        # Each value's mean distance from the others.
        distance = y * (2 * np.cumsum(weights, axis=-1) - 1) + mean - 2 * amount_below
        return (distance - self._value(weights, y)[..., None] * (mean + y)) / mean


@dataclass(frozen=True)
class QuintileShareRatio(_Inequality):
    """The total of y in the richest fifth, over that in the poorest.

    A unit that straddles the edge of a fifth is split between the two sides.
    """

    def _columns(self, pooled: Pooled) -> list[Floats]:
        if pooled.y.min() <= 0:
            raise InputError(
                "The quintile share ratio needs positive values, since the poorest fifth of a "
                "small area could otherwise have nothing. Use the Gini, or a ratio of quantiles."
            )
        return [pooled.y]

    def _range(self, pooled: Pooled) -> Range:
        return 1.0, np.inf

    def _fifths(self, weights: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The totals of the poorest fifth and of the richest, for a population of one."""
        xp = namespace(weights)
        reached = xp.cumsum(weights, axis=-1)
        poorest = xp.clip(_FIFTH - (reached - weights), 0, weights)
        richest = xp.clip(reached - (1 - _FIFTH), 0, weights)
        return (poorest * y).sum(axis=-1), (richest * y).sum(axis=-1)

    def _value(self, weights: Floats, *columns: Floats) -> Floats:
        poorest, richest = self._fifths(weights, columns[0])
        return richest / namespace(weights).where(poorest > 0, poorest, np.nan)

    def _influence(self, weights: Floats, *columns: Floats) -> Floats:
        """A unit's excess over the top fifth's edge, plus the ratio times its lack below."""
        (y,) = columns
        poorest, richest = (total[..., None] for total in self._fifths(weights, y))
        bottom, top = (Quantile(q)._value(weights, y)[..., None] for q in (_FIFTH, 1 - _FIFTH))
        pull = (np.maximum(y - top, 0) + np.maximum(bottom - y, 0) * richest / poorest) / poorest
        return pull - (weights * pull).sum(axis=-1, keepdims=True)
