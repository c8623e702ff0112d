"""From the sampler's raw draws to results in the user's units."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..data.census import Census
from ..indicators import Gini, PovertyGap, PovertyRate, Proportion, Total
from ..results.posterior import Posterior, Reweighting, judge, sd_of
from ..results.result import Results
from ..sampling.geometry.rows import Floats
from ..sampling.problem import Draws
from . import calibration, gini, statuses
from .calibration import Known
from .counts import share_of
from .quantities import Quantity
from .request import Request
from .runs import Plan, Run

# Draws of a standard mean that differ by less than this are one number.
_RESOLUTION = {"float64": 1e-9, "float32": 1e-4}
_OTHER_SCALE = 1e-3  # stands in for the sd of an indicator that is no mean, as a share of its size


def _params(run: Run, quantity: Quantity, request: Request) -> pd.Series:
    prior = run.prior
    if prior.learning is None:
        mass = prior.mass.mean()
        return pd.Series({"epsilon": mass / len(prior.pool.units), "mass": mass})
    link = prior.learning.usual
    unit = quantity.column.unit
    lower, mass, upper = link.mass_quantiles
    params = {"mass": mass, "mass_lower": lower, "mass_upper": upper}
    if not link.cautious:
        params["sigma2_v"] = link.area_variance * unit**2
        params["sigma2_e"] = link.error_variance * unit**2
    if request.clusters is not None:
        params["sigma2_c"] = link.cluster_variance * unit**2
    coefficients = link.coefficients[1 + len(run.design.table) :] / prior.learning.covariate_units
    names = request.knowledge.covariates_for(quantity.wanted)
    return pd.Series(params | dict(zip(names, coefficients * unit, strict=True)))


def _flat(run: Run, draws: Draws, place: int) -> Floats:
    """One statistic as (draw, area). A wholly sampled area has a single value."""
    values = draws.statistics[..., place].reshape(len(draws.statistics), -1).T
    return np.where(run.design.unsampled == 0, values[:1], values)


def _stretched(values: Floats, factors: Floats) -> Floats:
    if np.all(factors == 1):
        return values
    return values + (factors - 1) * (values - values.mean(axis=0))


def _values(run: Run, quantity: Quantity, draws: Draws, means: Floats) -> Floats:
    """The quantity's (draw, area) values, given the standard means of its column."""
    bridge = run.design.drawn_share * run.bridge
    if quantity.value_at is None:
        return quantity.column.shift + quantity.column.unit * (means + bridge)
    values = _flat(run, draws, quantity.value_at)
    if bridge.any():  # it moves with the mean of its influence values, by the slope in the draws
        centred = means - means.mean(axis=0)
        values += bridge * share_of(np.sum(centred * values, axis=0), np.sum(centred**2, axis=0))
    if isinstance(quantity.wanted.kind, Gini) and run.prior.learning is not None:
        return gini.corrected(run, quantity.wanted.outcome, values)
    return values


def _calibrated(
    run: Run, quantity: Quantity, values: Floats, factors: Floats, known: Known
) -> Floats:
    errors = values - values.mean(axis=0)
    if run.shifts is not None and quantity.value_at is None:
        shifts = run.shifts - run.shifts.mean(axis=0)
        errors += shifts * run.design.drawn_share * quantity.column.unit
    errors *= factors
    varies = np.ptp(values, axis=0) > 0
    if run.design.target_errors is not None:
        slope = run.design.drawn_share * run.appraisal.last_slope * quantity.column.unit
        errors += slope * run.design.target_errors
        varies |= slope != 0
    errors = calibration.studentised(run, errors)
    wide = np.where(varies, values.mean(axis=0) + errors, values)
    low = np.maximum(known.low, quantity.limits[0])
    high = np.minimum(known.high, quantity.limits[1])
    return calibration.within_limits(wide, values, known._replace(low=low, high=high))


def _certain_limits(quantity: Quantity, known: Known) -> tuple[Floats, Floats]:
    """The sample's range is no certain limit, but 0 and 1 are for a share."""
    kind = quantity.wanted.kind
    is_rate = isinstance(kind, Proportion | PovertyRate) and not isinstance(kind, PovertyGap)
    if is_rate or quantity.limits == (0, 1):
        return np.maximum(known.low, 0), np.minimum(known.high, 1)
    return known.low, known.high


def _result(run: Run, quantity: Quantity, draws: Draws, request: Request) -> Posterior:
    design = run.design
    count = len(design.areas)
    wanted = quantity.wanted
    is_mean = quantity.value_at is None
    interval = request.interval_of(wanted)

    stretch, shortfall = calibration.urn_shortfall(run, quantity)
    means = _stretched(_flat(run, draws, quantity.mean_at), stretch)
    values = np.clip(_values(run, quantity, draws, means), *quantity.limits)
    resolution = _RESOLUTION[request.precision]
    if is_mean:
        resolution *= quantity.column.unit
        known = calibration.known_of(design, quantity.column, values, resolution)
    else:
        resolution *= _OTHER_SCALE * np.nanmax(np.abs(values), initial=0)
        known = Known.nothing(count)

    variance = share_of(means.var(axis=0), design.drawn_share**2)
    if run.shifts is not None:
        variance += run.appraisal.shift_variance
    factors = calibration.factors(run, quantity, variance) * shortfall
    factors[np.ptp(values, axis=0) <= resolution] = 1
    wide = _calibrated(run, quantity, values, factors, known)
    status = statuses.status_of(run, quantity, request, draws, known, values.mean(axis=0))

    additive: bool | str = is_mean
    multiple = np.ones(count)
    if isinstance(wanted.kind, Total):
        assert design.areas.sizes is not None
        additive = "sum"
        multiple = design.areas.sizes
    shape = request.num_chains, request.num_samples, count
    values = (values * multiple).reshape(shape)
    wide = wide * multiple
    resolution *= multiple.max()
    fields = judge(values, design.areas, status, resolution, draws.fresh, independent=request.rakes)
    if request.population is not None:
        census = Census(request.population, request.missing, [])
        further = partial(census.area_column, request.area)
        fields["_areas"] = replace(design.areas, from_census=further)
    if interval == "calibrated":
        fields["sd"] = sd_of(wide)
    low, high = _certain_limits(quantity, known)
    borrowed = design.drawn_share * run.prior.mass / run.prior.total
    return Posterior(
        method="gcdp" if wanted.label is None else f"gcdp, {wanted.label}",
        n=design.units.n,
        params=_params(run, quantity, request),
        notes=design.units.survey.notes,
        interval=interval,
        settings=request.recorded | {"y": wanted.outcome, "additive": additive},
        _widened_draws=wide.reshape(shape),
        _range=(quantity.limits[0] * multiple, quantity.limits[1] * multiple),
        _certain=(low * multiple, high * multiple),
        _columns={"borrowed": borrowed, "donors": statuses.donors(run)},
        **fields,
    )


def _with_weights(result: Posterior, run: Run, quantity: Quantity, draws: Draws) -> Posterior:
    """Add what an outcome's mean has beside its draws."""
    units = run.design.units
    first = draws.statistics[..., quantity.mean_at].mean(axis=(1, 2))
    second = draws.statistics[..., quantity.mean_at + 1].mean(axis=(1, 2))
    variance = np.maximum(second - first**2, 0) * quantity.column.unit**2
    reweighting = Reweighting(units.numbers[quantity.wanted.outcome], variance, draws.mean_weights)
    return replace(result, units=units.frame(), _reweighting=reweighting)


def finish(plan: Plan, drawn: Sequence[Draws]) -> Posterior | Results:
    """Calibrate each run's draws, and gather them by outcome."""
    request = plan.request
    found = {}
    for run, draws in zip(plan.runs, drawn, strict=True):
        for quantity in run.quantities:
            result = _result(run, quantity, draws, request)
            if quantity.wanted.label is None:
                result = _with_weights(result, run, quantity, draws)
            found[quantity.wanted[:2]] = result
    for outcome, label, _ in request.wanted:
        if label is not None:
            found[outcome, None].indicators[label] = found[outcome, label]
    if request.is_single:
        return found[request.outcomes[0], None]
    return Results({outcome: found[outcome, None] for outcome in request.outcomes})
