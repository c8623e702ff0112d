"""From a request to models that can be sampled: constrain, learn the prior, and borrow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..indicators import Indicator, Total
from ..sampling.geometry.rows import Flags, Floats
from ..sampling.problem import Area, Model, Settings
from .appraisal import Appraisal, appraise
from .borrowing import borrow
from .constraints import Mean
from .design import Design
from .easing import eased
from .feasibility import settle
from .predicted import residual_name
from .prior import Prior, fixed_prior, learnt_prior
from .quantities import Quantity, Wanted, lay_out
from .request import Request


@dataclass(frozen=True)
class Run:
    """Quantities that come from the same draws of the weights. Arrays are by area."""

    prior: Prior
    quantities: list[Quantity]
    model: Model
    appraisal: Appraisal[Floats]
    approximate: Flags  # the nearest targets stand in for those asked for
    bridge: Floats  # added to the drawn part's standard mean, where targets were eased
    shifts: Floats | None  # (draw, area): the coefficients' error, if no draw has it

    @property
    def design(self) -> Design:
        return self.prior.design


class Plan(NamedTuple):
    request: Request
    settings: Settings
    runs: list[Run]

    @property
    def models(self) -> list[Model]:
        return [run.model for run in self.runs]


def _level(request: Request, outcome: str) -> tuple[Floats, Floats]:
    """Return the mean residual to expect of each area's unsampled units, and draws of its error."""
    name = residual_name(outcome)
    draws = int(request.num_chains) * int(request.num_samples)
    wanted = [Wanted(name, None, Indicator())]
    run = _run(request, request.design([name]), wanted, draws, keeps_shifts=True)
    assert run.shifts is not None
    found = run.appraisal
    common = run.shifts - run.shifts.mean(axis=0)
    own_sd = np.sqrt(np.maximum(found.mse - found.shift_variance, 0))
    own = own_sd * np.random.default_rng([request.seed, 5]).standard_normal(common.shape)
    _, shift, unit = run.quantities[0].column
    return shift + unit * (found.estimate + run.bridge), unit * (common + own)


def _with_last_targets(design: Design, targets: Floats, errors: Floats) -> Design:
    last = design.conditions[-1]
    drawn = design.unsampled > 0
    low = design.low.copy()
    high = design.high.copy()
    low[drawn, -1] = high[drawn, -1] = (targets[drawn] - last.shift) / last.unit
    return replace(design, low=low, high=high, target_errors=errors / last.unit)


def _share_runs(request: Request) -> list[tuple[Design, list[Wanted]]]:
    """Sort the quantities into runs, so that asking for one more changes none of the others.

    Each learns its own prior, but for a total, which is the mean's. A fixed prior is the same for
    all quantities that have the same distinct units and constraints.
    """
    known = request.knowledge
    level_of = cache(partial(_level, request))

    @cache
    def design_for(columns: tuple[str, ...], predicted: str | None, level: bool) -> Design:
        more = [] if predicted is None else [Mean(predicted)]
        if not level:
            return request.design(columns, more)
        design = request.design(columns, [*more, Mean(residual_name(columns[0]), known=np.nan)])
        return _with_last_targets(design, *level_of(columns[0]))

    shared: list[tuple[Design, list[Wanted]]] = []
    for wanted in request.wanted:
        columns = wanted.outcome, *wanted.kind._needs
        level = request.learns and known.estimates_level(wanted)
        design = design_for(columns, known.variable_for(wanted), level)
        for place, (earlier, members) in enumerate(shared):
            if isinstance(wanted.kind, Total):
                joins = any(member[:2] == (wanted.outcome, None) for member in members)
                units = earlier.units if joins else None
            elif request.learns or known.predicted:
                units = None
            else:
                units = earlier.units.including(design.units)
            if units is not None:
                shared[place] = replace(earlier, units=units), [*members, wanted]
                break
        else:
            shared.append((design, [wanted]))
    return shared


def _prior(request: Request, design: Design, first: Quantity, draws: int) -> Prior:
    if not request.learns:
        return fixed_prior(design, request.epsilon)
    covariates = request.covariate_table(design, first.wanted)
    return learnt_prior(design, first, covariates, draws, request.seed, exact=not request.rakes)


def _run(
    request: Request, design: Design, wanted: Sequence[Wanted], draws: int, keeps_shifts: bool
) -> Run:
    exact = not request.rakes
    quantities, values, statistic = lay_out(design.units, wanted, request.learns)
    prior, bridge = eased(_prior(request, design, quantities[0], draws), request.tolerance)
    geometry = settle(prior, request.tolerance, request.on_infeasible == "nearest", exact)

    units = design.units
    areas = []
    appraisals = []
    shifts = []
    for index, footing in enumerate(geometry.areas):
        borrowing = borrow(prior, index, footing, exact)
        observed = np.bincount(units.own(index)[1]) / (units.n[index] + design.unsampled[index])
        features = partial(design.features, index)
        areas.append(
            Area(
                borrowing.alpha,
                observed,
                features,
                footing.rows,
                footing.point,
                borrowing.variation,
            )
        )
        appraisals.append(appraise(prior, index, borrowing))
        if keeps_shifts:
            shifts.append(borrowing.typical_borrowed.sum() * borrowing.shifts)

    if request.rakes and not request.learns:
        units.note(
            "Raked draws meet the constraints, but they are not the thesis's posterior for this "
            "epsilon. For that, leave out sampler."
        )
    has_a_mean = any(item.label is None for item in wanted)
    model = Model(
        areas=areas,
        ties=geometry.ties,
        values=values,
        statistic=statistic,
        cells=design.cells,
        sample_sizes=units.n,
        seed=int(request.seed),
        mean_weights=has_a_mean and request.keeps_weights(design),
    )
    appraisal = Appraisal(*np.array(appraisals).T)
    by_draw = np.transpose(shifts) if shifts else None
    return Run(prior, quantities, model, appraisal, geometry.approximate, bridge, by_draw)


def plan_runs(request: Request) -> Plan:
    """Do everything that comes before sampling."""
    shared = _share_runs(request)
    settings = request.settings(shared[0][0])
    keeps_shifts = request.learns and not request.rakes
    runs = [
        _run(request, design, wanted, settings.draws, keeps_shifts) for design, wanted in shared
    ]
    return Plan(request, settings, runs)
