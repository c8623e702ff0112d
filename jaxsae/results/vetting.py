"""What every estimator's result goes through last, so that none skips a doubt that all can meet."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..arrays import Floats
from ..indicators.contract import Indicator, Pooled
from ..inputs.design import SurveyDesign
from ..inputs.doubts import flag
from ..inputs.survey import Survey
from ..inputs.table import Key
from .overall import Overall
from .quantity import Quantity
from .result import Result

Kind = TypeVar("Kind", bound=Result)
_ROUNDING = 1e-12


def beside_the_design(result: Kind, survey: Survey, design: SurveyDesign, values: Floats) -> Kind:
    """For a result whose estimates are the areas' means of these values of the sample."""
    overall = Overall.of(result.estimate, survey.codes, values, design)
    doubt_overall(result, overall)
    return replace(result, _overall=overall)


def doubt_overall(result: Result, overall: Overall) -> None:
    if overall.is_far:
        is_modelled = ~(result.sd <= _ROUNDING * np.abs(result.estimate))
        word = "far from the design"
        flag(result.status, result._areas, is_modelled, word, overall.sentence, quiet=True)


def vetted(result: Kind, y: Floats) -> Kind:
    """For estimates of the mean of y: a rate stays a rate, and an sd of 0 needs a whole census."""
    areas = result._areas
    quantity = result._quantity if result._quantity != Quantity() else Quantity.mean_of(y)
    estimate = np.clip(result.estimate, quantity.low, quantity.high)
    why = (
        "The model put the rate in {} outside 0 to 1, so it was moved to that limit. Use a model "
        "that is made for rates."
    )
    is_outside = np.abs(estimate - result.estimate) > _ROUNDING
    flag(result.status, areas, is_outside, "beyond 0 or 1", why, quiet=True)
    why = "The sd in {} is 0, since the sample shows no variation. Other values may well occur."
    is_census = result.n >= (np.inf if areas.sizes is None else areas.sizes)
    is_certain = result.sd <= _ROUNDING * np.abs(estimate)
    flag(result.status, areas, is_certain & ~is_census, "constant sample", why, quiet=True)
    sd = np.where(is_certain & (result.status != "ok"), 0, result.sd)
    return replace(result, estimate=estimate, sd=sd, _quantity=quantity)


def vetted_on_units(result: Kind, survey: Survey, y: Floats, clusters: Key | None = None) -> Kind:
    design = SurveyDesign.for_a_model(survey, clusters)
    return beside_the_design(vetted(result, y), survey, design, y)


def doubt_threshold(result: Result, kind: Indicator, pooled: Pooled) -> None:
    if why := kind._doubt(pooled):
        result._areas.table.note(why)  # even where an earlier doubt has taken the status
        flag(result.status, result._areas, True, "threshold out of range", why, quiet=True)
