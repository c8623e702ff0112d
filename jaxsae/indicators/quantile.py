"""Quantiles."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import exprel, ndtr, ndtri

from ..arrays import Flags, Floats, namespace
from ..inputs.survey import finite_number
from .contract import AreaDistributions, AreaPosterior, Indicator, Pooled, Reducer

_TIE = 1e-12  # shares of a population that differ by less are equal
_EDGE = 0.05  # of the way from an end to q: a drawn share stays this far inside 0 and 1


def _quantile(weights: Array, columns: Array) -> Array:
    """Bisection on the ranks is several times faster than sorting each draw."""
    values, ranks, levels = columns.T
    enough = (levels[0] - 8 * jnp.finfo(weights.dtype).eps) * weights.sum()

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.floor((ends[0] + ends[1]) / 2)
        reached = jnp.sum(weights * (ranks <= middle)) >= enough
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    _, rank = lax.while_loop(lambda e: e[1] - e[0] > 1, halve, (ranks.min() - 1, ranks.max()))
    return jnp.where(ranks >= rank, values, jnp.inf).min() + 0 * enough  # NaN if the draw is


class _ShareAtOrBelow(NamedTuple):
    """The share of each area at or below a value of its own."""

    counted: Flags  # (area, site)

    def _value(self, weights: Floats, *columns: Floats) -> Floats:
        return (weights * self.counted).sum(axis=-1)

    def _influence(self, weights: Floats, *columns: Floats) -> Floats:
        return self.counted - self._value(weights)[..., None]


def _read_off(law: AreaDistributions, orders: Floats) -> Floats:
    """Return each area's quantiles of (draw, area) orders."""
    areas, sites = law.weights.shape
    rows = 2 * np.arange(areas)[:, None]  # so that all the areas' distributions make one ladder
    ladder = np.cumsum(law.weights, axis=1) + rows
    places = np.searchsorted(ladder.ravel(), orders.T + rows) - sites * (rows // 2)
    return law.values[np.minimum(places, sites - 1)].T


@dataclass(frozen=True)
class Quantile(Indicator):
    """The smallest y with at least a given share of the area at or below it.

    Args:
        q: That share.

    Example:
        >>> import jaxsae
        >>> median = jaxsae.indicators.Quantile(0.5)
    """

    q: float = 0.5
    _adds = None
    _feels_the_top = False

    @property
    def _order(self) -> float:
        return finite_number("q", self.q, 0, 1)

    def _average(self, pooled: Pooled) -> None:
        return None

    def _columns(self, pooled: Pooled) -> list[Floats]:
        ranks = np.unique(pooled.y, return_inverse=True)[1].astype(float)
        return [pooled.y, ranks, np.full(len(ranks), self._order)]

    def _places(self, weights: Floats) -> tuple[Floats, Floats]:
        """The first site that reaches a share q, and the first that passes it."""
        reached = namespace(weights).cumsum(weights, axis=-1)[..., :-1]
        slack = _TIE * weights.shape[-1] ** 0.5
        return (reached < self.q - slack).sum(axis=-1), (reached <= self.q + slack).sum(axis=-1)

    def _value(self, weights: Floats, *columns: Floats) -> Floats:
        return columns[0][self._places(weights)[0]]

    def _in_population(self, weights: Floats, values: Floats) -> Floats:
        """Where exactly a share q lies at or below a value, it is half way to the next."""
        first, last = self._places(weights)
        return (values[first] + values[last]) / 2

    def _influence(self, weights: Floats, *columns: Floats) -> Floats:
        """That of the share below it, over the density in a band of shares around q."""
        y = columns[0]
        band = min(self.q, 1 - self.q) / 2
        lower, upper = (Quantile(self.q + side * band)._value(weights, y) for side in (-1, 1))
        share = _ShareAtOrBelow(y <= self._value(weights, y)[..., None])
        return -share._influence(weights) * (upper - lower)[..., None] / (2 * band)

    def _draws(self, posterior: AreaPosterior) -> Floats:
        """Woodruff's method: draw the share below the estimate, and read the law at q less that."""
        law = posterior.law
        share = _ShareAtOrBelow(law.values <= self._value(law.weights, law.values)[:, None])
        edge = _EDGE * min(self.q, 1 - self.q)

        def score(shares: Floats) -> Floats:
            return ndtri(np.clip(shares, edge, 1 - edge))

        surprise = score(share._value(law.weights)) - score(posterior.measured(share))
        # In a tail, a surprising share may mean another spread as well as another level. A wider
        # law then moves the quantile further out than a narrower one moves it in.
        z = ndtri(self.q)
        bend = z / (z**2 + 1)
        orders = ndtr(z + surprise * exprel(bend * surprise))
        draws = _read_off(law, np.clip(orders, edge, 1 - edge))
        return np.clip(draws, *posterior.quantile_limits(self.q))

    def _reducer(self) -> Reducer:
        return _quantile
