"""What every indicator says of itself, so that no estimator need ask which kind it is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np
from jax import Array, lax

from ..arrays import Floats

Adding = Literal["mean", "sum"] | None  # how the areas' values make a group's
Range = tuple[float, float]
Reducer = Callable[[Array, Array], Array]  # of one draw's weights, and its (site, column) values

_PERCENT = 100
FEW_UNITS = 30  # in a smaller sample of incomes, a Gini's interval covers well under 90%


@dataclass(frozen=True)
class Pooled:
    """The units that an indicator is prepared on."""

    y: Floats
    columns: dict[str, Floats]
    weights: Floats  # their survey weights, pooled over areas
    note: Callable[[str], None]

    def quantile(self, q: float) -> float:
        return float(np.quantile(self.y, q, weights=self.weights, method="inverted_cdf"))


def possible_range(values: Floats) -> Range:
    """The limits that values like these are taken to have in the whole population.

    A sample's own extremes are no limits. But a sign is one, as is the top of a share, or of
    percents that reach 100, and a variable with two values has no third.
    """
    least = float(values.min())
    most = float(values.max())
    if least < most and len(values) > 2 and np.all((values == least) | (values == most)):
        return least, most
    if least < 0:
        return -np.inf, 0.0 if most <= 0 else np.inf
    return 0.0, 1.0 if most <= 1 else most if most == _PERCENT else np.inf


class Average(NamedTuple):
    """The mean of (intercept + slope · y)^power, over units with above < y < below."""

    power: int
    intercept: float = 0.0
    slope: float = 1.0
    above: float = -np.inf
    below: float = np.inf

    def of(self, y: Floats) -> Floats:
        inside = (self.above < y) & (y < self.below)
        return inside * (self.intercept + self.slope * y) ** self.power


class AreaDistributions(NamedTuple):
    """Each area's estimated distribution of y."""

    values: Floats  # (site,), in order
    weights: Floats  # (area, site)


class Measure(Protocol):
    """A function of a distribution. Weights are (..., site), in y's order, and sum to 1."""

    def _value(self, weights: Floats, *columns: Floats) -> Floats: ...

    def _influence(self, weights: Floats, *columns: Floats) -> Floats: ...


class AreaPosterior(Protocol):
    """What the default posterior offers an indicator. Draws are shaped (draw, area)."""

    @property
    def pooled(self) -> Pooled: ...

    @property
    def law(self) -> AreaDistributions: ...

    def outcome_means(self) -> Floats:
        """Draws of the mean of y."""

    def means(self, column: Floats) -> Floats:
        """Draws of the mean of another column, from a link of its own."""

    def measured(self, measure: Measure) -> Floats:
        """Draws of a function of the distribution of y."""

    def averaged(self, indicator: "Indicator") -> Floats:
        """The same for the mean of a function of y, which may be known in whole or in part."""

    def quantile_limits(self, q: float) -> tuple[Floats, Floats]:
        """What any known quantiles of y say of this one."""


class Indicator:
    """The mean of y. Other indicators change what they must."""

    _adds: ClassVar[Adding] = "mean"
    _needs: tuple[str, ...] = ()  # other columns of the sample, by whose totals y's is divided
    _feels_the_top: ClassVar[bool] = True  # a few very large values of y could move it far
    _least_units: ClassVar[int] = 0  # with fewer, its value in a sample is far from unbiased

    @property
    def _order(self) -> float | None:
        """If it is a quantile, the share that lies at or below it."""
        return None

    @property
    def _is_average(self) -> bool:
        """Whether it is the mean of its first column."""
        return self._adds == "mean"

    def _thresholds(self, pooled: Pooled) -> dict[str, float]:
        """The values of y that it compares the units with, by what they are called."""
        return {}

    def _doubt(self, pooled: Pooled) -> str:
        """Say so if a threshold parts none of the sample from the rest."""
        for name, value in self._thresholds(pooled).items():
            if not pooled.y.min() <= value <= pooled.y.max():
                return (
                    f"The {name} is {value:.6g}, but the sampled values run from "
                    f"{pooled.y.min():.6g} to {pooled.y.max():.6g}. Check that both are on the "
                    "same scale, and in the same units."
                )
        return ""

    def _average(self, pooled: Pooled) -> Average | None:
        """The average that gives its value under a continuous model, if one does."""
        # About the sample's mean, the variance of y survives a large offset.
        return Average(1, -pooled.y.mean())

    def _settled(self, pooled: Pooled) -> "Indicator":
        """Return itself with any setting fixed that it takes from the sample."""
        return self

    def _columns(self, pooled: Pooled) -> list[Floats]:
        """The units' values that the other methods take. It also checks the arguments."""
        return [pooled.y]

    def _range(self, pooled: Pooled) -> Range:
        """The values that it could take in a population."""
        return possible_range(pooled.y)

    def _value(self, weights: Floats, *columns: Floats) -> Floats:
        """Its value under weights shaped (..., site). A total gives its mean."""
        return (weights * columns[0]).sum(axis=-1)

    def _influence(self, weights: Floats, *columns: Floats) -> Floats:
        """How fast the value moves as weight goes to each site. They average 0."""
        return columns[0] - self._value(weights, *columns)[..., None]

    def _draws(self, posterior: AreaPosterior) -> Floats:
        """Its draws under the default posterior."""
        return posterior.outcome_means()

    def _reducer(self) -> Reducer | None:
        """How a chain finds its value from unsorted sites, unless it is a column's mean."""
        return None

    def _in_population(self, weights: Floats, values: Floats) -> Floats:
        """Its value in a simulated census, whose values are in order."""
        return self._value(weights, values)


@dataclass(frozen=True)
class Sorting:
    """The reducer of an indicator that needs the values in order."""

    kind: Indicator

    def __call__(self, weights: Array, columns: Array) -> Array:
        values, weights = lax.sort((columns[:, 0], weights), num_keys=1, is_stable=False)
        return self.kind._value(weights, values)  # type: ignore[arg-type, return-value]
