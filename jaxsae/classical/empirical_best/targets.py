"""What each indicator asks of the predictor: an average over units, or simulated censuses."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...indicators import (
    Custom,
    Gini,
    Indicator,
    PovertyRate,
    Proportion,
    Quantile,
    QuintileShareRatio,
    Ratio,
    Total,
)
from ...indicators.contract import Pooled
from ...inputs.models.regression import UnitData
from .integrals import Average


class PredictedIndicator(NamedTuple):
    label: str | None  # None for the mean
    kind: Indicator
    average: Average | None
    limits: tuple[float, float]

    @property
    def feels_the_top(self) -> bool:
        """Whether a few very large values of y could move it far."""
        return not isinstance(self.kind, PovertyRate | Proportion | Quantile)

    @property
    def additive(self) -> bool | str:
        if isinstance(self.kind, Total):
            return "sum"
        return self.average is not None and not isinstance(self.kind, Ratio)


def _target(label: str | None, kind: Indicator, pooled: Pooled) -> PredictedIndicator:
    least = 0.0 if pooled.y.min() >= 0 else -np.inf
    if isinstance(kind, PovertyRate):
        line = kind._line(pooled)
        slope = -1 / line if kind._power else 0.0
        most = 1.0 if least == 0 or not kind._power else np.inf
        return PredictedIndicator(
            label, kind, Average(kind._power, 1.0, slope, below=line), (0, most)
        )
    if isinstance(kind, Proportion):
        kind._columns(pooled)  # checks its arguments
        if kind.equal is not None:
            raise InputError(
                f"Indicator {label!r} asks for one exact value, which has no chance under this "
                "model. Give limits above and below it, or use gcdp."
            )
        above = -np.inf if kind.above is None else kind.above
        below = np.inf if kind.below is None else kind.below
        return PredictedIndicator(label, kind, Average(0, above=above, below=below), (0, 1))
    if isinstance(kind, Quantile):
        kind._columns(pooled)
        return PredictedIndicator(label, kind, None, (least, np.inf))
    if isinstance(kind, Gini | QuintileShareRatio | Custom):
        return PredictedIndicator(label, kind, None, kind._range(pooled))
    # About the sample's mean, the variance of y survives a large offset.
    return PredictedIndicator(label, kind, Average(1, -pooled.y.mean()), (least, np.inf))


def read_targets(data: UnitData, indicators: dict[str, Indicator]) -> list[PredictedIndicator]:
    """The mean comes first."""
    weights = np.ones(len(data.y)) if data.survey.weights is None else data.survey.weights
    pooled = Pooled(data.y, {}, weights, data.survey.sample.note)
    kinds = [(None, Indicator()), *indicators.items()]
    return [_target(label, kind, pooled) for label, kind in kinds]
