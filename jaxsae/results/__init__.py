"""What every estimator returns."""

from .posterior import Posterior
from .result import Result, Results

__all__ = ["Posterior", "Result", "Results"]
