"""What each indicator asks of the predictor: an average over units, or simulated censuses."""

from typing import NamedTuple

import numpy as np

from ...indicators.contract import Average, Indicator, Pooled
from ...results.quantity import Quantity


class PredictedIndicator(NamedTuple):
    label: str | None  # None for the mean
    kind: Indicator
    average: Average | None
    quantity: Quantity


def _target(label: str | None, kind: Indicator, pooled: Pooled) -> PredictedIndicator:
    kind = kind._settled(pooled)
    average = kind._average(pooled)
    if kind._needs:  # the sample need not have a ratio's denominator
        low, high = 0.0 if pooled.y.min() >= 0 else -np.inf, np.inf
    else:
        low, high = kind._range(pooled)
    if kind._adds == "sum":
        low, high = 0.0 if low >= 0 else -np.inf, np.inf
    return PredictedIndicator(label, kind, average, Quantity(kind._adds, low, high))


def read_targets(pooled: Pooled, indicators: dict[str, Indicator]) -> list[PredictedIndicator]:
    """The mean comes first."""
    kinds = [(None, Indicator()), *indicators.items()]
    return [_target(label, kind, pooled) for label, kind in kinds]
