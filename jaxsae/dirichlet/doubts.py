"""The statuses that the default and the exact posterior both give."""

from dataclasses import replace

from ..arrays import Flags, Floats
from ..indicators.contract import Pooled
from ..inputs.design import SurveyDesign
from ..inputs.doubts import Status, flag, with_doubts
from ..inputs.survey import Areas, Survey
from ..results.overall import Overall
from ..results.posterior import Posterior
from ..results.vetting import doubt_overall, doubt_threshold
from .wanted import Wanted

FEW_DONORS = 3
_MOST_UNSOLVED = 0.02


def effective_units(drawn_share: Floats, sizes: Floats, on_own: Floats, squares: Floats) -> Floats:
    """The number of sampled units behind each estimate: one over Σw².

    The drawn part's weights sum to ``on_own`` on the area's own units, and have these ``squares``.
    """
    observed = (1 - drawn_share + 2 * drawn_share * on_own) / sizes
    return 1 / (observed + drawn_share**2 * squares)


def of_the_input(status: Status, areas: Areas, moved: Flags) -> None:
    why = (
        "The targets are out of reach in {}, so the nearest are used. Intervals there are too "
        "narrow."
    )
    flag(status, areas, moved, "nearest target", why)
    with_doubts(status, areas)


def few_similar_units(status: Status, areas: Areas, few: Flags, quiet: bool = False) -> None:
    why = (
        "Hardly any sampled units resemble {}, so the interval there may be too narrow. Remove a "
        "constraint there."
    )
    flag(status, areas, few, "few similar units", why, quiet)


def constant_sample(status: Status, areas: Areas, constant: Flags, wanted: Wanted) -> None:
    why = (
        f"{wanted.name} has one value in all the sampled units that can stand for {{}}, "
        "so its interval shows too little uncertainty. Other values may well occur there."
    )
    flag(status, areas, constant, "constant sample", why, quiet=True)


def unsolved_proposals(status: Status, areas: Areas, share: Floats) -> None:
    why = (
        "Many proposals could not be solved in {}, which may bias the draws. Remove a "
        "constraint there."
    )
    flag(status, areas, share > _MOST_UNSOLVED, "unsolved proposals", why)


def vetted(result: Posterior, wanted: Wanted, survey: Survey, design: SurveyDesign) -> Posterior:
    """Raise the doubts that every estimator shares."""
    y = survey.sample.numbers(wanted.outcome)
    pooled = Pooled(y, {}, design.weights, result._areas.table.note)
    doubt_threshold(result, wanted.kind, pooled)
    if wanted.kind._adds is None:
        return result
    values = wanted.kind._columns(pooled)[0]
    means = result.estimate / wanted.multiple(survey.areas.sizes)
    overall = Overall.of(means, survey.codes, values, design)
    doubt_overall(result, overall)
    return replace(result, _overall=overall)
