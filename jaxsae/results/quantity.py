"""What kind of thing a result estimates: how it adds up over areas, and the values it can take."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Floats
from ..errors import InputError
from ..indicators.contract import Adding
from .storage import storable


@storable("quantity")
@dataclass(frozen=True)
class Quantity:
    adds: Adding = "mean"
    low: Floats | float = -np.inf  # for each area, or for all
    high: Floats | float = np.inf

    @classmethod
    def mean_of(cls, values: Floats) -> "Quantity":
        """Values that all lie from 0 to 1 make a rate. Any others could lie anywhere."""
        is_rate = not np.any((values < 0) | (values > 1))
        return cls("mean", 0.0, 1.0) if is_rate else cls()

    def require_additive(self, purpose: str) -> None:
        if self.adds is None:
            raise InputError(
                "This indicator is not a mean or a total, so the areas' values do not add up to "
                f"{purpose}"
            )

    def combined(self, weights: csr_array, adds: Adding) -> "Quantity":
        """That of weighted sums of the areas."""
        low, high = (np.broadcast_to(end, weights.shape[1]) for end in (self.low, self.high))
        added, subtracted = csr_array(weights.maximum(0)), csr_array(weights.minimum(0))
        return Quantity(adds, added @ low + subtracted @ high, added @ high + subtracted @ low)
