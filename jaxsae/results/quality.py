"""Grades that say whether an estimate is precise enough to publish."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from ..arrays import Floats
from ..errors import InputError
from ..inputs.survey import finite_number

GRADES = "publish", "caution", "withhold"
CV_LIMITS = 0.166, 0.333  # Statistics Canada's limits for publishing freely, and at all
_USUAL_TAIL = 0.975
_LEAST_FREEDOM = 2.5  # an sd from two or three units may be a small part of the true one
_MOST_CV = 2  # a limit above this is in percents


@dataclass(frozen=True)
class Quality:
    """The rule that grades each estimate as ``publish``, ``caution`` or ``withhold``.

    An estimate whose status is not ``ok`` gets ``caution`` at best. One with no standard error, or
    with a standard error of zero that is not to be trusted, gets ``withhold``. Where the sd rests
    on few sampling units, the CV is first raised as a t interval's length is, and with three or
    fewer the grade is ``caution`` at best.

    Args:
        cv: The largest coefficients of variation, as shares, for ``publish`` and for ``caution``.
            The default is 0.166 and 0.333.
        margin: The largest margins of error, in place of ``cv``. A margin is half the interval's
            length, in the estimate's own units. It suits rates near 0 or 1, and changes.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.direct(sample, "income", "county")
        >>> table = fit.summary(quality=jaxsae.Quality(cv=(0.1, 0.2)))
    """

    cv: tuple[float, float] | None = None
    margin: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.cv is not None and self.margin is not None:
            raise InputError("Grade by the CV or by the margin of error, but not by both.")
        if np.shape(self._limits) != (2,):
            raise InputError("Give two limits: one to publish, and one to publish with caution.")
        first, second = (finite_number("A quality limit", limit, above=0) for limit in self._limits)
        if first > second:
            raise InputError("Give the quality limits in order, with the stricter one first.")
        if self.margin is None and second > _MOST_CV:
            raise InputError("The limits on the CV look like percents. Divide them by 100.")

    @property
    def _limits(self) -> tuple[float, float]:
        given = [limits for limits in (self.margin, self.cv) if limits is not None]
        return given[0] if given else CV_LIMITS

    def _grades(self, table: pd.DataFrame, freedom: Floats | float) -> NDArray[np.object_]:
        is_exact = table["sd"] == 0
        unsureness = stdtrit(freedom, _USUAL_TAIL) / ndtri(_USUAL_TAIL)
        measure = np.where(is_exact, 0, table["cv"] * unsureness)
        if self.margin is not None:
            measure = (table["upper"] - table["lower"]) / 2
        ranks = np.searchsorted(self._limits, measure)  # NaN comes last
        least = np.where(is_exact, GRADES.index("withhold"), GRADES.index("caution"))
        is_sound = (table["status"] == "ok") & (is_exact | (freedom >= _LEAST_FREEDOM))
        ranks = np.where(is_sound, ranks, np.maximum(ranks, least))
        return np.array(GRADES, object)[ranks]

    def __str__(self) -> str:
        measure = "coefficient of variation (CV)"
        form = "{:.1%}"
        if self.margin is not None:
            measure = "margin of error"
            form = "{:g}"
        first, second = map(form.format, self._limits)
        return (
            f"An estimate is graded “publish” if its {measure} is at most {first}, “caution” up to "
            f"{second}, and “withhold” beyond that. A flagged one gets “caution” at best."
        )
