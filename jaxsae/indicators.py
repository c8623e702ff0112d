"""Quantities other than the mean.

Pass them to ``gcdp``, ``ebp`` or ``direct`` by name, as ``indicators={"median": Quantile(0.5)}``,
and read ``fit["median"]``. A JAX function ``f(weights, values)`` that returns one number works too.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .data.survey import finite_number
from .data.table import Floats
from .errors import InputError

__all__ = [
    "Gini",
    "PovertyGap",
    "PovertyRate",
    "PovertySeverity",
    "Proportion",
    "Quantile",
    "QuintileShareRatio",
    "Ratio",
    "Total",
]

_FIFTH = 0.2
_TIE = 1e-12  # shares of a population that differ by less are equal


@dataclass(frozen=True)
class Pooled:
    """The distinct units that an indicator is prepared on."""

    y: Floats
    columns: dict[str, Floats]
    weights: Floats  # their survey weights, pooled over areas
    note: Callable[[str], None]

    def quantile(self, q: float) -> float:
        return float(np.quantile(self.y, q, weights=self.weights, method="inverted_cdf"))


Reducer = Callable[[Array, Array], Array]  # of one draw's weights, and its (site, column) values


class Indicator:
    """The mean of a column made from the pooled units, unless it has a ``_reducer``."""

    _needs: tuple[str, ...] = ()  # other columns of the sample

    def _columns(self, pooled: Pooled) -> list[Floats]:
        return [pooled.y]

    def _range(self, pooled: Pooled) -> tuple[float, float]:
        column = self._columns(pooled)[0]
        return column.min(), column.max()

    def _reducer(self) -> Reducer | None:
        return None

    def _of_sorted(self, weights: Array, values: Array) -> Array:
        """Its value in a whole population, if it has a ``_reducer``. The weights sum to 1."""
        raise NotImplementedError

    def _influence(self, pooled: Pooled) -> Floats:
        """The values that its prior is learnt on, whose mean moves as the indicator does."""
        return self._columns(pooled)[0]

    def _influence_divisor(self, pooled: Pooled) -> float:
        """What brings ``_influence`` to the indicator's own units."""
        return 1.0

    @property
    def _caution(self) -> float:
        """How far its mass gives way to the mean's, if that is smaller, from 0 to 1.

        Influence values are taken in the pool, and can hide how far unlike areas differ.
        """
        return 0.0


@dataclass(frozen=True)
class Total(Indicator):
    """The area's total of y. It needs ``size``, or for ``direct`` the weights."""


@dataclass(frozen=True)
class Proportion(Indicator):
    """The share of units whose y passes every test that is given.

    Args:
        above: y must be strictly above this.
        below: y must be strictly below this.
        equal: y must equal this.

    Example:
        >>> import jaxsae
        >>> middle = jaxsae.indicators.Proportion(above=20_000, below=50_000)
    """

    above: float | None = None
    below: float | None = None
    equal: float | None = None

    def _columns(self, pooled: Pooled) -> list[Floats]:
        tests = {"above": np.greater, "below": np.less, "equal": np.equal}
        given = {name: getattr(self, name) for name in tests if getattr(self, name) is not None}
        if not given:
            raise InputError("Proportion needs above=, below= or equal=.")
        passed = [
            tests[name](pooled.y, finite_number(name, value)) for name, value in given.items()
        ]
        return [np.all(passed, axis=0).astype(float)]


@dataclass(frozen=True)
class PovertyRate(Indicator):
    """The share of units below the poverty line.

    Args:
        line: The poverty line. By default, 60% of the pooled sample's median, held fixed.

    Example:
        >>> import jaxsae
        >>> poor = jaxsae.indicators.PovertyRate(12_000)
    """

    line: float | None = None
    _power = 0  # of each shortfall, in Foster, Greer and Thorbecke's family

    def _line(self, pooled: Pooled) -> float:
        if self.line is not None:
            return finite_number("line", self.line)
        line = 0.6 * pooled.quantile(0.5)
        pooled.note(f"The poverty line is {line:.6g}, which is 60% of the sample's median.")
        return line

    def _columns(self, pooled: Pooled) -> list[Floats]:
        line = self._line(pooled)
        if not self._power:
            return [(pooled.y < line).astype(float)]
        return [np.maximum(1 - pooled.y / line, 0) ** self._power]


@dataclass(frozen=True)
class PovertyGap(PovertyRate):
    """The mean shortfall below the poverty line, as a share of it.

    Args:
        line: The poverty line. By default, 60% of the pooled sample's median, held fixed.

    Example:
        >>> import jaxsae
        >>> gap = jaxsae.indicators.PovertyGap(12_000)
    """

    _power = 1

    def _line(self, pooled: Pooled) -> float:
        return finite_number("The poverty line", super()._line(pooled), above=0)


@dataclass(frozen=True)
class PovertySeverity(PovertyGap):
    """The mean square of the shortfall as a share of the line, which stresses the poorest.

    Args:
        line: The poverty line. By default, 60% of the pooled sample's median, held fixed.

    Example:
        >>> import jaxsae
        >>> severity = jaxsae.indicators.PovertySeverity(12_000)
    """

    _power = 2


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

    def _columns(self, pooled: Pooled) -> list[Floats]:
        ranks = np.unique(pooled.y, return_inverse=True)[1].astype(float)
        return [pooled.y, ranks, np.full(len(ranks), finite_number("q", self.q, 0, 1))]

    def _reducer(self) -> Reducer:
        return _quantile

    def _of_sorted(self, weights: Array, values: Array) -> Array:
        """Where exactly a share q lies at or below a value, it is half way to the next."""
        reached = jnp.cumsum(weights)
        slack = _TIE * len(weights) ** 0.5
        first = jnp.sum(reached < self.q - slack)
        last = jnp.sum(reached <= self.q + slack)
        return (values[first] + values[last]) / 2

    def _influence(self, pooled: Pooled) -> Floats:
        cut = pooled.quantile(self.q)
        return 1.0 * (pooled.y > cut if cut < pooled.y.max() else pooled.y == cut)

    @property
    def _caution(self) -> float:
        return abs(2 * self.q - 1)  # most areas have no unit beyond an extreme pooled quantile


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

    def _range(self, pooled: Pooled) -> tuple[float, float]:
        above, below = self._columns(pooled)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nanmin(above / below), np.nanmax(above / below)

    def _reducer(self) -> Reducer:
        return _ratio

    def _influence(self, pooled: Pooled) -> Floats:
        above, below = self._columns(pooled)
        return above - below * (pooled.weights @ above) / (pooled.weights @ below)


@dataclass(frozen=True)
class _Sorting:
    """The reducer of an indicator that needs the values in order."""

    kind: Indicator

    def __call__(self, weights: Array, columns: Array) -> Array:
        values, weights = lax.sort((columns[:, 0], weights), num_keys=1, is_stable=False)
        return self.kind._of_sorted(weights, values)


@dataclass(frozen=True)
class Gini(Indicator):
    """Half the mean absolute difference between two units, over the mean."""

    def _range(self, pooled: Pooled) -> tuple[float, float]:
        return 0, 1 if pooled.y.min() >= 0 else np.inf

    def _reducer(self) -> Reducer:
        return _Sorting(self)

    def _of_sorted(self, weights: Array, values: Array) -> Array:
        return (weights * (2 * jnp.cumsum(weights) - weights - 1)) @ values / (weights @ values)

    def _influence(self, pooled: Pooled) -> Floats:
        """A unit's mean distance from the others, less the Gini times its y."""
        order = np.argsort(pooled.y)
        y = pooled.y[order]
        weights = pooled.weights[order] / pooled.weights.sum()
        mean = weights @ y
        distance = y * (2 * np.cumsum(weights) - 1) - 2 * np.cumsum(weights * y) + mean
        gini = weights @ distance / (2 * mean) if mean else 0
        return (distance - gini * y)[np.argsort(order)]

    def _influence_divisor(self, pooled: Pooled) -> float:
        return float(np.average(pooled.y, weights=pooled.weights))

    @property
    def _caution(self) -> float:
        return 0.25  # more than this costs accuracy where only the areas' levels differ


@dataclass(frozen=True)
class QuintileShareRatio(Indicator):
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

    def _range(self, pooled: Pooled) -> tuple[float, float]:
        return 1, np.inf

    def _reducer(self) -> Reducer:
        return _Sorting(self)

    def _of_sorted(self, weights: Array, values: Array) -> Array:
        reached = jnp.cumsum(weights)
        poorest = jnp.clip(_FIFTH - (reached - weights), 0, weights) @ values
        richest = jnp.clip(reached - (1 - _FIFTH), 0, weights) @ values
        return jnp.where(poorest > 0, richest / poorest, jnp.nan)

    def _influence(self, pooled: Pooled) -> Floats:
        """A unit's excess over the top fifth's edge, plus the ratio times its lack below."""
        top = pooled.quantile(1 - _FIFTH)
        excess = np.maximum(pooled.y - top, 0)
        lack = np.maximum(pooled.quantile(_FIFTH) - pooled.y, 0)
        richest = _FIFTH * top + np.average(excess, weights=pooled.weights)
        return excess + lack * richest / self._influence_divisor(pooled)

    def _influence_divisor(self, pooled: Pooled) -> float:
        """The poorest fifth's total, for a population of one."""
        bottom = pooled.quantile(_FIFTH)
        lack = np.maximum(bottom - pooled.y, 0)
        return float(_FIFTH * bottom - np.average(lack, weights=pooled.weights))

    @property
    def _caution(self) -> float:
        return Gini()._caution


@dataclass(frozen=True)
class Custom(Indicator):
    function: Reducer

    def __call__(self, weights: Array, columns: Array) -> Array:
        return jnp.asarray(self.function(weights, columns[:, 0]), weights.dtype)

    def _range(self, pooled: Pooled) -> tuple[float, float]:
        return -np.inf, np.inf

    def _reducer(self) -> Reducer:
        return self

    def _of_sorted(self, weights: Array, values: Array) -> Array:
        return self(weights, values[:, None])

    @cached_property
    def _gradient(self) -> Callable[[Floats, Floats], Array]:
        return jax.jit(jax.grad(self))

    def _influence(self, pooled: Pooled) -> Floats:
        """The gradient in the weights, or NaN if the function cannot be differentiated."""
        with jax.enable_x64(True):
            try:
                shares = pooled.weights / pooled.weights.sum()
                return np.asarray(self._gradient(shares, pooled.y[:, None]))
            except (ValueError, TypeError, NotImplementedError, jax.errors.JaxRuntimeError):
                return np.full(len(pooled.y), np.nan)


def check_indicators(indicators: Mapping[str, Indicator | Callable] | None) -> dict[str, Indicator]:
    if indicators is None:
        return {}
    if not isinstance(indicators, Mapping):
        raise InputError(
            "indicators must map names to indicators, as in {'median': Quantile(0.5)}."
        )
    checked: dict[str, Indicator] = {}
    for name, given in indicators.items():
        if isinstance(given, Indicator):
            checked[str(name)] = given
            continue
        try:
            vector = jax.ShapeDtypeStruct((7,), jnp.float32)
            shape = jax.eval_shape(given, vector, vector).shape
        except Exception as error:
            shape = type(error).__name__
        if shape != ():
            raise InputError(
                f"Indicator {name!r} must come from jaxsae.indicators, or be a function "
                f"f(weights, values) in jax.numpy that returns one number. It gave {shape}."
            )
        checked[str(name)] = Custom(given)
    return checked
