"""From the program's output to results."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats
from ...indicators.contract import Indicator, Pooled, possible_range
from ...inputs.survey import Areas
from ...inputs.table import Table
from ...results.deferred import Deferred
from ...results.posterior import Posterior, Reweighting, judge
from ...results.quantity import Quantity
from .. import doubts
from ..request import Request
from ..wanted import Wanted
from . import explained, identities, statuses
from .distributions import OutcomePosterior
from .mean_weights import MeanWeights
from .means import Means, means_of
from .model import Solved, for_each
from .pairing import paired
from .planning import DefaultPlan
from .sample import Sample


class _Outcome(NamedTuple):
    wanted: Wanted
    solved: Solved
    means: Means
    areas: Areas  # with notes of its own
    params: pd.Series


class _Drawn(NamedTuple):
    wanted: Wanted
    draws: Floats
    low: Floats  # by area: the limits that hold for certain
    high: Floats
    values: Floats  # the units' values that it is made from
    means: Means | None  # if it is their mean
    is_extrapolated: Flags


def _means(solved: Solved, name: str) -> Means:
    values = solved.problem.values
    found = means_of(
        values, name, solved.problem.model, partial(solved.means, possible_range(values))
    )
    return found._replace(draws=found.draws[: solved.problem.model.settings.draws])


def _together(outcomes: Sequence[Solved], names: Sequence[str], alone: list[Means]) -> list[Means]:
    """Pair the outcomes' draws, and make them meet any identity among their columns."""
    free = [place for place, means in enumerate(alone) if not means.is_known]
    if len(free) < 2:
        return alone

    def finish(solved: Solved, place: int) -> Floats:
        return _means(solved, names[free[place]]).draws

    reordered = paired([outcomes[k] for k in free], [alone[k].draws for k in free], finish)
    draws = dict(zip(free, reordered, strict=True))
    for model in {id(outcomes[k].problem.model): outcomes[k].problem.model for k in free}.values():
        alike = [k for k in free if outcomes[k].problem.model is model]
        columns = [outcomes[k].problem.values for k in alike]
        if len(alike) > 1 and (found := identities.identities_among(columns, model)):
            involved = np.any([identity.weights for identity in found], axis=0)
            found = [identity._replace(weights=identity.weights[involved]) for identity in found]
            alike = np.array(alike)[involved].tolist()
            low, high = (np.array([alone[k][end] for k in alike]) for end in (1, 2))
            met = identities.meeting(np.array([draws[k] for k in alike]), found, low, high, model)
            draws.update(zip(alike, met, strict=True))
    return [
        means._replace(draws=draws.get(place, means.draws)) for place, means in enumerate(alone)
    ]


def _with_own_notes(areas: Areas) -> Areas:
    table = Table(areas.table.frame, areas.table.name, list(areas.table.notes))
    return replace(areas, table=table, flagged=list(areas.flagged))


def _in_a_census(kind: Indicator, pooled: Pooled, sample: Sample, draws: Floats) -> Floats:
    """An area that was wholly sampled has its own units' value, exactly."""
    wholly_sampled = np.flatnonzero(sample.unsampled == 0)
    if not len(wholly_sampled):
        return draws
    draws = draws.copy()
    columns = kind._columns(pooled)
    for area in wholly_sampled:
        rows = np.arange(*np.searchsorted(sample.area, [area, area + 1]))
        rows = rows[np.argsort(pooled.y[rows])]
        weights = sample.members[rows] / sample.members[rows].sum()
        draws[:, area] = kind._value(weights, *(column[rows] for column in columns))
    return draws


def _indicator(wanted: Wanted, posterior: OutcomePosterior) -> _Drawn:
    sample = posterior.model.sample
    pooled = posterior.pooled
    kind = wanted.kind._settled(pooled)
    values = kind._columns(pooled)[0]
    posterior.start_an_indicator()
    draws = kind._draws(posterior)[: posterior.model.settings.draws]
    low, high = (np.full(draws.shape[1], end) for end in kind._range(pooled))
    if (means := posterior.found) is not None:
        low, high = np.maximum(low, means.low), np.minimum(high, means.high)
    draws = _in_a_census(kind, pooled, sample, np.clip(draws, low, high))
    return _Drawn(wanted, draws, low, high, values, means, posterior.is_extrapolated)


def _result(quantity: _Drawn, outcome: _Outcome, plan: DefaultPlan) -> Posterior:
    request = plan.request
    wanted = quantity.wanted
    model, moved = plan.setting_of[wanted[:2]]
    sample = model.sample
    areas = outcome.areas
    for text in sample.survey.notes:
        areas.table.note(text)
    fit = outcome.solved.fit
    mixing = outcome.solved.mixing
    status = statuses.status_of(wanted, areas, outcome.solved, moved, *quantity[4:])

    multiple = wanted.multiple(areas.sizes)
    draws = quantity.draws * multiple if np.ndim(multiple) else np.ascontiguousarray(quantity.draws)
    draws = draws.reshape(request.num_chains, request.num_samples, len(areas))
    fresh = None if mixing is None else mixing.fresh
    fields = judge(draws, areas, status, most_ess=fresh, independent=mixing is None)
    fields["_areas"] = request.with_census(areas)
    limits = quantity.low * multiple, quantity.high * multiple
    donors = doubts.effective_units(sample.drawn_share, sample.sizes, fit.on_own, fit.squares)
    result = Posterior(
        method=wanted.method,
        n=sample.survey.n,
        params=outcome.params,
        notes=areas.table.notes,
        interval=request.interval_of(wanted),
        settings=request.recorded_for(wanted),
        _range=limits,
        _quantity=Quantity(wanted.kind._adds, *limits),
        _independent=mixing is None,
        _columns={"borrowed": sample.drawn_share * (1 - fit.own_share), "donors": donors},
        **fields,
    )
    return doubts.vetted(result, wanted, sample.survey, sample.design)


def _variance_of_units(solved: Solved, estimate: Floats) -> Floats:
    """Of the outcome within each area, which the WDP interval needs."""
    sample = solved.problem.model.sample
    observed = sample.observed_part((solved.problem.values - estimate[sample.area]) ** 2)
    return (
        observed
        + sample.drawn_share * np.maximum(solved.fit.variance, 0) * solved.problem.scaled.unit**2
    )


def _with_weights(result: Posterior, outcome: _Outcome, request: Request) -> Posterior:
    """Add what an outcome's mean has beside its draws."""
    solved = outcome.solved
    model = solved.problem.model
    made = MeanWeights(
        model, outcome.wanted.outcome, solved.fit.own_share, result.estimate, result.notes
    )
    is_kept = request.keeps_weights(len(result.areas), len(model.sample.rows))
    reweighting = Reweighting(
        values=Deferred(made.values),
        variance=_variance_of_units(solved, result.estimate),
        mean_weights=Deferred(made.weights) if is_kept else None,
    )
    return replace(result, _units=Deferred(made.units), _reweighting=reweighting)


def _results_of(outcome: _Outcome, plan: DefaultPlan) -> list[tuple[Wanted, Posterior]]:
    name = outcome.wanted.outcome
    means = outcome.means
    values = outcome.solved.problem.values
    nowhere = np.zeros(len(outcome.areas), bool)
    mean = _Drawn(outcome.wanted, means.draws, means.low, means.high, values, means, nowhere)
    found = [(outcome.wanted, _with_weights(_result(mean, outcome, plan), outcome, plan.request))]

    posteriors: dict[tuple, OutcomePosterior] = {}
    for wanted in plan.request.wanted:
        if wanted.outcome == name and wanted.label is not None:
            model = plan.setting_of[wanted[:2]].model
            if (key := (id(model), wanted.columns)) not in posteriors:
                columns = {column: model.sample.column(column) for column in wanted.columns}
                pooled = Pooled(
                    columns[name], columns, model.sample.weight, outcome.areas.table.note
                )
                posteriors[key] = OutcomePosterior(model, name, pooled, means)
            found.append((wanted, _result(_indicator(wanted, posteriors[key]), outcome, plan)))
    if not means.is_known and (told := explained.in_words(outcome.params, repr(name))):
        outcome.areas.table.note(told)
    return found


def finish(plan: DefaultPlan, solved: Sequence[Solved]) -> list[tuple[Wanted, Posterior]]:
    wanted = [item for item in plan.request.wanted if item.label is None]
    names = [item.outcome for item in wanted]
    alone = for_each(lambda k: _means(solved[k], names[k]), range(len(names)), solved[0].problem)
    means = _together(solved, names, alone)
    found = []
    for item, part, drawn in zip(wanted, solved, means, strict=True):
        areas = _with_own_notes(part.problem.model.sample.areas)
        found += _results_of(_Outcome(item, part, drawn, areas, explained.params_of(part)), plan)
    return found
