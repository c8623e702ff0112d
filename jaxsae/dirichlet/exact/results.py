"""From the chains' raw draws to results in the user's units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...inputs.design import SurveyDesign
from ...results.posterior import Posterior, Reweighting, judge, sd_of
from ...results.quantity import Quantity
from ...sampling.problem import Draws
from .. import doubts
from ..request import Request
from ..wanted import Wanted
from . import calibration, statuses
from .calibration import Known
from .quantities import ChainQuantity
from .runs import ExactPlan, OutcomeRun

# Draws of a standard mean that differ by less than this are one number.
_RESOLUTION = {"float64": 1e-9, "float32": 1e-4}
_OTHER_SCALE = 1e-3  # stands in for the sd of an indicator that is no mean, as a share of its size


def _flat(run: OutcomeRun, draws: Draws, place: int) -> Floats:
    """One statistic as (draw, area). A wholly sampled area has a single value."""
    values = draws.statistics[..., place].reshape(len(draws.statistics), -1).T
    return np.where(run.design.unsampled == 0, values[:1], values)


def _stretched(values: Floats, factors: Floats) -> Floats:
    if np.all(factors == 1):
        return values
    return values + (factors - 1) * (values - values.mean(axis=0))


def _values(run: OutcomeRun, quantity: ChainQuantity, draws: Draws, stretch: Floats) -> Floats:
    if quantity.value_at is not None:
        return _flat(run, draws, quantity.value_at)
    means = _stretched(_flat(run, draws, quantity.mean_at), stretch)
    return quantity.column.shift + quantity.column.unit * means


def _calibrated(quantity: ChainQuantity, values: Floats, factors: Floats, known: Known) -> Floats:
    low = np.maximum(known.low, quantity.reach[0])
    high = np.minimum(known.high, quantity.reach[1])
    wide = _stretched(values, factors)
    return calibration.within_limits(wide, values, known._replace(low=low, high=high))


def _result(run: OutcomeRun, quantity: ChainQuantity, draws: Draws, request: Request) -> Posterior:
    design = run.design
    count = len(design.areas)
    wanted = quantity.wanted
    interval = request.interval_of(wanted)

    stretch, shortfall = calibration.urn_shortfall(run, quantity)
    values = np.clip(_values(run, quantity, draws, stretch), *quantity.reach)
    resolution = _RESOLUTION[request.precision]
    if quantity.value_at is None:
        resolution *= quantity.column.unit
        known = calibration.known_of(design, quantity.column, values, resolution)
    else:
        resolution *= _OTHER_SCALE * np.nanmax(np.abs(values), initial=0)
        known = Known.nothing(count)

    factors = calibration.student_factors(run) * shortfall
    factors[np.ptp(values, axis=0) <= resolution] = 1
    wide = _calibrated(quantity, values, factors, known)
    status = statuses.status_of(run, quantity, request, draws, values.mean(axis=0))

    multiple = wanted.multiple(design.areas.sizes) * np.ones(count)
    shape = request.num_chains, request.num_samples, count
    values = (values * multiple).reshape(shape)
    wide = wide * multiple
    resolution *= multiple.max()
    fields = judge(values, design.areas, status, resolution, draws.fresh)
    fields["_areas"] = request.with_census(design.areas)
    if interval == "calibrated":
        fields["sd"] = sd_of(wide)
    low = np.maximum(known.low, quantity.possible[0])
    high = np.minimum(known.high, quantity.possible[1])
    prior = run.prior
    borrowed = design.drawn_share * prior.mass / prior.total
    result = Posterior(
        method=wanted.method,
        n=design.units.n,
        params=pd.Series(
            {"epsilon": prior.mass.mean() / len(prior.donors), "mass": prior.mass.mean()}
        ),
        notes=design.units.survey.notes,
        interval=interval,
        settings=request.recorded_for(wanted),
        _widened_draws=wide.reshape(shape),
        _range=(quantity.reach[0] * multiple, quantity.reach[1] * multiple),
        _quantity=Quantity(wanted.kind._adds, low * multiple, high * multiple),
        _columns={"borrowed": borrowed, "donors": statuses.donors(run)},
        **fields,
    )
    survey = design.units.survey
    return doubts.vetted(result, wanted, survey, SurveyDesign.for_a_model(survey))


def _with_weights(
    result: Posterior, run: OutcomeRun, quantity: ChainQuantity, draws: Draws
) -> Posterior:
    """Add what an outcome's mean has beside its draws."""
    units = run.design.units
    first = draws.statistics[..., quantity.mean_at].mean(axis=(1, 2))
    second = draws.statistics[..., quantity.mean_at + 1].mean(axis=(1, 2))
    variance = np.maximum(second - first**2, 0) * quantity.column.unit**2
    reweighting = Reweighting(units.numbers[quantity.wanted.outcome], variance, draws.mean_weights)
    return replace(result, _units=units.frame(), _reweighting=reweighting)


def finish(plan: ExactPlan, drawn: Sequence[Draws]) -> list[tuple[Wanted, Posterior]]:
    found = []
    for run, draws in zip(plan.runs, drawn, strict=True):
        for quantity in run.quantities:
            result = _result(run, quantity, draws, plan.request)
            if quantity.wanted.label is None:
                result = _with_weights(result, run, quantity, draws)
            found.append((quantity.wanted, result))
    return found
