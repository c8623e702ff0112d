"""Totals, and ratios of totals."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from ..arrays import Floats
from ..errors import InputError
from .contract import AreaPosterior, Indicator, Pooled, Range, Reducer


@dataclass(frozen=True)
class Total(Indicator):
    """The area's total of y. It needs ``size``, or for ``direct`` the weights."""

    _adds = "sum"


def _ratio(weights: Array, columns: Array) -> Array:
    above, below = weights @ columns
    return above / below


@dataclass(frozen=True)
class Ratio(Indicator):
    """The area's total of y over its total of another column.

    Args:
        denominator: That column.

    Example:
        >>> import jaxsae
        >>> per_head = jaxsae.indicators.Ratio("members")
    """

    denominator: str
    _adds = None

    @property
    def _needs(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.denominator,)

    def _columns(self, pooled: Pooled) -> list[Floats]:
        below = pooled.columns[self.denominator]
        if below.min() < 0 or not below.any():
            raise InputError(
                f"The denominator {self.denominator!r} must be positive, or zero in some units."
            )
        return [pooled.y, below]

    def _range(self, pooled: Pooled) -> Range:
        above, below = self._columns(pooled)
        if above.min() < 0:
            return -np.inf, np.inf
        return 0.0, 1.0 if np.all(above <= below) else np.inf

    def _value(self, weights: Floats, *columns: Floats) -> Floats:
        above, below = columns
        return (weights * above).sum(axis=-1) / (weights * below).sum(axis=-1)

    def _influence(self, weights: Floats, *columns: Floats) -> Floats:
        above, below = columns
        excess = above - self._value(weights, *columns)[..., None] * below
        return excess / (weights * below).sum(axis=-1, keepdims=True)

    def _draws(self, posterior: AreaPosterior) -> Floats:
        """Its excess over the pooled ratio has a link of its own, since y and the denominator may
        go together so closely that separate estimates of them would lose that.
        """
        pooled = posterior.pooled
        above, below = self._columns(pooled)
        usual = self._value(pooled.weights, above, below)
        excess = posterior.means(above - usual * below)
        # The mean of a denominator that is mostly 0 can be drawn as 0, which its ratio cannot use.
        least = below[below > 0].min() / len(below)
        return usual + excess / np.maximum(posterior.means(below), least)

    def _reducer(self) -> Reducer:
        return _ratio
