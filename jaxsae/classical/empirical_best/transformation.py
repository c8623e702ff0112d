"""The scales on which the outcome is modelled: t = (b^λ - 1) / λ, for b = (y + shift) / unit.

λ = 0 is the log. The unit only keeps t of order one.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from ...arrays import Floats
from ...inputs.table import Table
from ...naming import argument

Values = TypeVar("Values", Floats, Array)

TRANSFORMS = "box_cox", "log", "log_shift", None
_POWERS = -1.0, 2.0  # the range that is searched
_LOG = 1e-12  # a power that gives the log to within rounding
_CEILING = 10  # under a negative power, predictions stop at this multiple of the largest y
_LEAST_SHIFTED = 0.01  # in sds; the likelihood has no limit as the least shifted y nears 0
_LEAST_IN_BOX_COX = 0.05  # of the median; a fixed amount would depend on the currency
_STARTS = 7


class Transformation(NamedTuple):
    """Each field has a value for every member of a batch. t is held between the limits."""

    power: Floats
    shift: Floats
    unit: Floats
    low: Floats
    high: Floats

    def forward(self, y: Floats | float) -> Floats:
        """``y`` is shaped (member, value). One that the model cannot give goes to ± infinity."""
        power, shift, unit, low, high = (field[:, None] for field in self)
        base = (y + shift) / unit
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.expm1(power * np.log(base)) / power
        t = np.where(base > 0, t, np.where(np.isinf(low) & (power == 1), base - 1, -np.inf))
        return np.where(t > high, np.inf, t)

    def back(self, t: Floats) -> Floats:
        power, shift, unit, low, high = (field[:, None] for field in self)
        with np.errstate(divide="ignore", invalid="ignore"):
            return base_of(np.clip(t, low, high), power, np) * unit - shift

    def mean_log_slope(self, y: Floats) -> Floats:
        """The mean log of dt/dy, which makes likelihoods on different scales comparable."""
        if np.all(self.power == 1):
            return -np.log(self.unit)
        logs = np.log((y + self.shift[:, None]) / self.unit[:, None])
        return (self.power - 1) * logs.mean(axis=-1) - np.log(self.unit)


def base_of(t: Values, power: Values, xp: ModuleType) -> Values:
    """Return b, with NumPy or ``jax.numpy``. Only an untransformed y has a negative one."""
    return xp.where(power * t > -1, xp.exp(xp.log1p(power * t) / power), 1 + power * t)


@dataclass(frozen=True)
class Family:
    """The transformations among which a fit chooses, by one parameter or none."""

    name: str | None
    shift: float
    unit: float
    largest: float  # the sample's y

    @classmethod
    def of(cls, name: str | None, y: Floats, sample: Table, outcome: str) -> "Family":
        if name is None:
            return cls(name, y.std() - y.mean(), y.std(), y.max())
        if name == "log_shift":
            return cls(name, 0.0, y.mean() - y.min(), y.max())
        if name == "log":
            remedy = (
                f"It has no log there. Correct it, or pass {argument('transform', 'log_shift')}."
            )
            sample.refuse(y <= 0, outcome, "zero or negative", remedy)
        shift = 0.0
        if y.min() <= 0:
            shift = _LEAST_IN_BOX_COX * np.median(y[y > y.min()] - y.min()) - y.min()
            sample.note(
                f"{outcome!r} is zero or negative in {sample.where(y <= 0)}, so {shift:.6g} was "
                "added to it for the Box-Cox transformation, and taken off again after."
            )
        return cls(name, shift, np.exp(np.log(y + shift).mean()), y.max())

    @property
    def has_parameter(self) -> bool:
        return self.name in ("box_cox", "log_shift")

    def limits(self, y: Floats) -> tuple[Floats, Floats]:
        """The parameter's range for each row of y. That of a shift is the log of the least b."""
        least = y.min(axis=-1)
        if self.name != "log_shift":
            return 0 * least + _POWERS[0], 0 * least + _POWERS[1]
        low = np.where(least > 0, least, _LEAST_SHIFTED * y.std(axis=-1))
        high = low + np.ptp(y, axis=-1) / 2
        return np.log(low / self.unit), np.log(high / self.unit)

    def starts(self, y: Floats) -> Floats:
        return np.linspace(*self.limits(y), _STARTS) if self.has_parameter else np.zeros(1)

    def at(self, parameter: Floats, y: Floats) -> Transformation:
        ones = np.ones(len(y))
        power = ones if self.name is None else _LOG * ones
        shift = self.shift * ones
        low = -np.inf * ones
        high = np.inf * ones
        if self.name == "log_shift":
            shift = self.unit * np.exp(parameter) - y.min(axis=-1)
        if self.name == "box_cox":
            power = np.where(np.abs(parameter) < _LOG, _LOG, parameter)
            log_ceiling = np.log(_CEILING * (self.largest + self.shift) / self.unit)
            low = np.where(power > 0, -1 / power, low)
            high = np.where(power < 0, np.expm1(power * log_ceiling) / power, high)
        return Transformation(power, shift, self.unit * ones, low, high)

    def usual_form(self, found: Transformation) -> tuple[dict[str, float], float, float]:
        """Return its parameters, and the a and b for which a + b t is the textbooks' form."""
        power = found.power.item()
        shift = found.shift.item()
        if self.name is None:
            return {}, self.unit - shift, self.unit
        named = {"lambda": power} if self.name == "box_cox" else {}
        if shift or self.name == "log_shift":
            named["shift"] = shift
        return named, np.expm1(power * np.log(self.unit)) / power, self.unit**power
