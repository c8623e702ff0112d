"""Quantities other than the mean.

Pass them to ``gcdp``, ``ebp`` or ``direct`` by name, as ``indicators={"median": Quantile(0.5)}``,
and read ``fit["median"]``. A JAX function ``f(weights, values)`` that returns one number works too.
"""

from .contract import Indicator as Indicator
from .custom import Custom as Custom
from .inequality import Gini, QuintileShareRatio
from .quantile import Quantile
from .rates import PovertyGap, PovertyRate, PovertySeverity, Proportion
from .totals import Ratio, Total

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
