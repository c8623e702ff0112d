"""The result of predicting a census."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError
from ..inputs.table import Key
from .benchmarking import Benchmark
from .model import ModelResult
from .result import Columns, Interval, Limits


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CensusResult(ModelResult):
    """A ``ModelResult`` for the mean, with the other indicators as ``fit[name]``.

    ``comparison`` sets the survey beside the census, with a row for each column of the model.
    Its ``expected_mean`` is the census's in the sampled areas, weighted as the survey weights
    them, and ``z`` is the survey's gap from that in standard errors.
    """

    comparison: pd.DataFrame
    _range: tuple[float, float]
    _predict: Callable[[Key | None], "CensusResult"]

    def aggregate(self, by: Key | None = None) -> "CensusResult":  # type: ignore[override]
        """Predict other groups of the census's units, under the same fitted model.

        The groups need not be made of whole areas, and every indicator is computed afresh on
        their units. This goes through the census again.

        Args:
            by: A column of the census, or a list of several. By default, all units are one group.

        Returns:
            A result with a row for each group.
        """
        return self._predict(None if by == "all" else by)

    def _table(self, interval: Interval, diagnostics: dict[str, Floats]) -> Columns:
        sd, lower, upper = interval
        low = np.minimum(self._range[0], self.estimate)
        high = np.maximum(self._range[1], self.estimate)
        return super()._table((sd, np.maximum(lower, low), np.minimum(upper, high)), diagnostics)

    def _benchmark_terms(self) -> tuple[bool, Limits]:
        return super()._benchmark_terms()[0], self._range

    def _benchmarked(self, benchmark: Benchmark, by_draw: bool) -> Self:
        return replace(super()._benchmarked(benchmark, by_draw), _predict=_no_aggregates)


def _no_aggregates(by: Key | None) -> CensusResult:
    raise InputError(
        "Aggregates are predicted afresh, and would ignore the benchmark. Aggregate first, and "
        "then benchmark."
    )
