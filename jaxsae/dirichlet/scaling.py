"""Columns in standard units, which keep single precision accurate whatever the offset."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats


class Scaled(NamedTuple):
    """The values are ``shift + unit * standard``. A constant has a unit of 0."""

    standard: Floats
    shift: float
    unit: float

    @classmethod
    def of(cls, values: Floats) -> "Scaled":
        if not np.ptp(values):
            return cls(np.zeros(len(values)), values[0], 0.0)
        mean = values.mean()
        centred = values - mean
        sd = np.sqrt(np.mean(centred**2))
        return cls(centred / sd, mean, sd)
