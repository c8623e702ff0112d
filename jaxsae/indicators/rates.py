"""Rates and poverty measures: each is the mean of a function of y."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..inputs.survey import finite_number
from ..naming import estimator
from .contract import AreaPosterior, Average, Indicator, Pooled, Range

_USUAL_LINE = 0.6  # of the median


class _Average(Indicator):
    _feels_the_top = False

    def _range(self, pooled: Pooled) -> Range:
        return 0.0, 1.0

    def _draws(self, posterior: AreaPosterior) -> Floats:
        return posterior.averaged(self)


@dataclass(frozen=True)
class Proportion(_Average):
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

    def _thresholds(self, pooled: Pooled) -> dict[str, float]:
        given = {"lower threshold": self.above, "upper threshold": self.below}
        stated = {name: value for name, value in given.items() if value is not None}
        return stated if np.ptp(self._columns(pooled)[0]) == 0 else {}

    def _average(self, pooled: Pooled) -> Average:
        self._columns(pooled)  # checks the arguments
        if self.equal is not None:
            raise InputError(
                "This indicator asks for one exact value, which has no chance under this model. "
                f"Give limits above and below it, or use {estimator('gcdp')}."
            )
        above = -np.inf if self.above is None else self.above
        return Average(0, above=above, below=np.inf if self.below is None else self.below)


@dataclass(frozen=True)
class PovertyRate(_Average):
    """The share of units below the poverty line.

    Args:
        line: The poverty line. By default, 60% of the pooled sample's median, held fixed.

    Example:
        >>> import jaxsae
        >>> poor = jaxsae.indicators.PovertyRate(12_000)
    """

    line: float | None = None
    _power: ClassVar[int] = 0  # of each shortfall, in Foster, Greer and Thorbecke's family

    def _line(self, pooled: Pooled) -> float:
        if self.line is not None:
            return finite_number("line", self.line)
        line = _USUAL_LINE * pooled.quantile(0.5)
        pooled.note(f"The poverty line is {line:.6g}, which is 60% of the sample's median.")
        return line

    def _settled(self, pooled: Pooled) -> Indicator:
        return replace(self, line=self._line(pooled))

    def _columns(self, pooled: Pooled) -> list[Floats]:
        line = self._line(pooled)
        if not self._power:
            return [(pooled.y < line).astype(float)]
        return [np.maximum(1 - pooled.y / line, 0) ** self._power]

    def _thresholds(self, pooled: Pooled) -> dict[str, float]:
        return {} if self.line is None else {"poverty line": self._line(pooled)}

    def _average(self, pooled: Pooled) -> Average:
        line = self._line(pooled)
        return Average(self._power, 1.0, -1 / line if self._power else 0.0, below=line)

    def _range(self, pooled: Pooled) -> Range:
        """A negative income falls short by more than the whole line."""
        return 0.0, np.inf if self._power and pooled.y.min() < 0 else 1.0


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
