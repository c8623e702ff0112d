"""The columns that the sampler averages, and the way back to the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.table import Floats
from ..errors import InputError
from ..indicators import Custom, Gini, Indicator, Pooled, Quantile, Ratio, Total
from .design import Units


@dataclass(frozen=True)
class Statistic:
    """Means of the first columns, then each other indicator from its own columns."""

    means: int
    others: tuple[tuple[Indicator, int, int], ...]

    @property
    def known_by_repr(self) -> bool:
        """A user's function can change and keep its name, so its trace is never stored."""
        return all(type(kind) in (Gini, Quantile, Ratio) for kind, _, _ in self.others)

    def __call__(self, weights: Array, values: Array) -> Array:
        others = [kind._reduce(weights, values[:, start:stop]) for kind, start, stop in self.others]
        return jnp.hstack([weights @ values[:, : self.means], *others])


class Quantity(NamedTuple):
    """One statistic, which is ``shift + unit * draws`` in the user's units."""

    position: int
    shift: Any
    unit: Any
    limits: tuple[Any, Any]
    additive: bool | str


class Outcome(NamedTuple):
    mean: Quantity  # the next position holds the mean square
    indicators: dict[str, Quantity]


def check_indicators(indicators: Any) -> dict[str, Indicator]:
    if not isinstance(indicators, Mapping):
        raise InputError(
            "indicators must map names to indicators, as in {'median': Quantile(0.5)}."
        )
    checked = {}
    for name, given in indicators.items():
        if not isinstance(given, Indicator):
            try:
                unit = jax.ShapeDtypeStruct((7,), jnp.float32)
                shape = jax.eval_shape(given, unit, unit).shape
            except Exception as error:
                shape = type(error).__name__
            if shape != ():
                raise InputError(
                    f"Indicator {name!r} must come from jaxsae.indicators, or be a function "
                    f"f(weights, values) in jax.numpy that returns one number. It gave {shape}."
                )
            given = Custom(given)
        checked[str(name)] = given
    return checked


def plan_outcomes(
    units: Units, names: list[str], indicators: dict[str, Indicator]
) -> tuple[Floats, Statistic, dict[str, Outcome]]:
    """Return the (unit, column) table, the statistic that reduces it, and what each result is."""
    means: list[Floats] = []
    raw: list[Floats] = []
    others: list[tuple[Indicator, int, int]] = []
    outcomes, sizes = {}, units.survey.areas.sizes
    count = len(names) * (2 + sum(kind._is_mean for kind in indicators.values()))

    def add_mean(column: Floats) -> Quantity:
        # Standard columns keep float32 accurate, whatever the offset.
        shift, unit = (column.mean(), column.std()) if np.ptp(column) else (column[0], 0.0)
        means.append((column - shift) / (unit or 1))
        return Quantity(len(means) - 1, shift, unit, (column.min(), column.max()), True)

    for name in names:
        weights = np.bincount(units.unit, units.weight)
        pooled = Pooled(units.numbers[name], units.numbers, weights, units.survey.sample.note)
        outcomes[name] = Outcome(add_mean(pooled.y), {})
        means.append(means[-1] ** 2)
        for label, kind in indicators.items():
            columns = kind._columns(pooled)
            if not kind._is_mean:
                quantity = Quantity(count + len(others), 0.0, 1.0, kind._range(pooled), False)
                others.append((kind, count + len(raw), count + len(raw) + len(columns)))
                raw += columns
            elif not isinstance(kind, Total):
                quantity = add_mean(columns[0])
            elif sizes is None:
                raise InputError(f"Indicator {label!r} is a total, which needs size=.")
            else:
                position, shift, unit, (least, most), _ = add_mean(columns[0])
                quantity = Quantity(
                    position, shift * sizes, unit * sizes, (least * sizes, most * sizes), "sum"
                )
            outcomes[name].indicators[label] = quantity
    return np.column_stack(means + raw), Statistic(count, tuple(others)), outcomes
