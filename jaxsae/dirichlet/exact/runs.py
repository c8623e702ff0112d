"""From a request with a numeric epsilon to models that the chains can sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, share_of
from ...errors import warn
from ...naming import option
from ...sampling.problem import Area, Model, Settings
from ..constraints.kinds import Mean
from ..request import Request
from ..wanted import Wanted
from . import crowding
from .design import ExactDesign, prepare_design
from .feasibility import Footing, settle
from .prior import Prior, fixed_prior
from .quantities import ChainQuantity, lay_out

# How many arrays of draws a result holds or passes through.
_ARRAYS_PER_OUTCOME = 7
_ARRAYS_PER_INDICATOR = 4


class Typical(NamedTuple):
    """About the posterior mean weights t of each area's drawn part, over the sample's rows."""

    on_own: Floats  # Σt over the area's own rows
    squares: Floats  # t·t
    carriers: Floats  # the effective number of rows behind what the area borrows


@dataclass(frozen=True)
class OutcomeRun:
    """Quantities that come from the same draws of the weights. Arrays are by area."""

    prior: Prior
    quantities: list[ChainQuantity]
    model: Model
    typical: Typical
    approximate: Flags  # the nearest targets stand in for those asked for

    @property
    def design(self) -> ExactDesign:
        return self.prior.design


class ExactPlan(NamedTuple):
    request: Request
    settings: Settings
    runs: list[OutcomeRun]

    @property
    def models(self) -> list[Model]:
        return [run.model for run in self.runs]


def _share_runs(request: Request) -> list[tuple[ExactDesign, list[Wanted]]]:
    """Sort the quantities into runs, so that asking for one more changes none of the others.

    The prior is the same for all that have the same distinct units and constraints.
    """
    known = request.knowledge

    @cache
    def design_for(columns: tuple[str, ...], predicted: tuple[str, ...]) -> ExactDesign:
        design = prepare_design(
            known.sample,
            columns,
            request.area,
            known.areas,
            size=known.size,
            weights=known.weights,
            constraints=[*known.constraints, *map(Mean, predicted)],
            fpc=request.is_finite,
            tolerance=request.tolerance,
            missing=request.missing,
        )
        design.areas.doubts.update(known.doubts)
        return design

    shared: dict[tuple, list[tuple[ExactDesign, list[Wanted]]]] = {}
    for wanted in request.wanted:
        predicted = known.variables_for(wanted)[:1]
        design = design_for(wanted.columns, predicted)
        alike = shared.setdefault(predicted, [])
        for place, (earlier, members) in enumerate(alike):
            if (units := earlier.units.including(design.units)) is not None:
                alike[place] = replace(earlier, units=units), [*members, wanted]
                break
        else:
            alike.append((design, [wanted]))
    return [run for alike in shared.values() for run in alike]


def _typical(prior: Prior, area: int, footing: Footing, rows_behind: Floats) -> Sequence[float]:
    """``rows_behind`` counts the rows of each distinct unit that stand for others."""
    units = prior.design.units
    own_units, place = units.own(area)
    own_tilt, tilt = np.split(footing.tilt, [len(own_units)])
    counts = prior.counts[units.rows(area)]
    own = counts * own_tilt[place]
    borrowed = np.zeros(units.count)
    borrowed[prior.donors] = tilt * prior.mass[area] / len(prior.donors)
    total = own.sum() + borrowed.sum()
    by_row = share_of(borrowed, rows_behind)
    borrowed_back = (counts > 0) * by_row[own_units[place]]
    squares = own @ (own + 2 * borrowed_back) + borrowed @ by_row
    carriers = borrowed.sum() ** 2 / (borrowed @ by_row)
    return (own + borrowed_back).sum() / total, squares / total**2, carriers


def _run(request: Request, design: ExactDesign, wanted: Sequence[Wanted]) -> OutcomeRun:
    units = design.units
    quantities, values, statistic = lay_out(units, wanted)
    prior = fixed_prior(design, request.epsilon)
    is_raked = request.sampler == "rake"
    geometry = settle(prior, request.tolerance, request.on_infeasible == "nearest", not is_raked)

    areas = []
    typical = []
    rows_behind = np.bincount(units.unit, prior.counts > 0)
    for index, footing in enumerate(geometry.areas):
        # The thesis conditions its prior as it is, so only the excluded units are left out.
        own_tilt, tilt = np.split(footing.tilt, [-len(prior.donors)])
        alpha = prior.alpha(index, prior.donors[tilt > 0], own_tilt > 0)
        observed = np.bincount(units.own(index)[1]) / (units.n[index] + design.unsampled[index])
        features = partial(design.features, index)
        areas.append(Area(alpha, observed, features, footing.rows, footing.point))
        typical.append(_typical(prior, index, footing, rows_behind))

    if (hopeless := crowding.crowded(areas, request.sampler)).any():
        units.note(why := crowding.explanation(areas).replace("{}", design.areas.named(hopeless)))
        warn(why)  # now, while the user can still spare the wait
    if is_raked:
        units.note(
            "Raked draws meet the constraints, but they are not the thesis's posterior for this "
            f"epsilon. For that, leave out {option('sampler')}."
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
        mean_weights=has_a_mean and request.keeps_weights(len(areas), units.count),
    )
    return OutcomeRun(
        prior, quantities, model, Typical(*np.transpose(typical)), geometry.approximate
    )


def plan_runs(request: Request) -> ExactPlan:
    """Do everything that comes before sampling."""
    shared = _share_runs(request)
    design = shared[0][0]
    outcomes = len(request.outcomes.columns)
    arrays = _ARRAYS_PER_OUTCOME * outcomes
    arrays += _ARRAYS_PER_INDICATOR * (len(request.wanted) - outcomes)
    settings = request.settings(len(design.areas), design.units.count, arrays)
    return ExactPlan(
        request, settings, [_run(request, design, wanted) for design, wanted in shared]
    )
