"""A named sampler under the default: a chain on the exact law then supplies the Dirichlet error."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Indices
from ...sampling.chains.engine import sample_models
from ...sampling.geometry.area import Constraints, reduce_area
from ...sampling.problem import Alpha, Area, Model, Settings, Statistic
from .program import Fit, Task
from .reweighting import reweight
from .weights import WeightedSites

_LEAST_SITES = 64
_SITES_PER_VARIABLE = 8
_LEAST_SPREAD = 1e-6  # in sds of the column: below this, the constraints leave a chain no room


class Mixing(NamedTuple):
    """By area."""

    fresh: Floats  # effective draws
    unsolved: Floats  # the share of proposals that were abandoned


def _features(x: Floats, units: Indices) -> Floats:
    return x[units].T


def _even_sample(
    units: Indices, weights: Floats, errors: Floats, count: int
) -> tuple[Indices, Floats]:
    """Sample systematically along the errors. Return the distinct units, and their shares."""
    order = np.argsort(errors[units], kind="stable")
    reached = np.cumsum(weights[order])
    picks = np.searchsorted(reached, (np.arange(count) + 0.5) / count * reached[-1])
    chosen, times = np.unique(units[order[picks]], return_counts=True)
    return chosen, times / count


def _area(units: Indices, shares: Floats, concentration: float, x: Floats) -> Area:
    """Weights on these units that keep their mean of x. Each constraint costs a unit of mass."""
    features = partial(_features, x)
    mass = concentration + x.shape[1]
    targets = features(units) @ shares
    geometry = reduce_area(Constraints(features(units), targets, targets, mass * shares), 1e-6)
    alpha = Alpha(units[:0], shares[:0], units, shares, mass)
    point = geometry.weights if geometry.is_a_point else None
    return Area(alpha, shares[:0], features, geometry.rows, point)


def errors_from_chains(
    task: Task, fit: Fit, usual: Floats, settings: Settings
) -> tuple[Floats, Mixing]:
    """Return standardised errors like the ``usual`` ones, which stay where no chain can move."""
    design = task.design
    x = design.units.x
    typical = reweight(fit.own_share, WeightedSites(design, task.donors), np.float64).typical
    count = max(_LEAST_SITES, _SITES_PER_VARIABLE * x.shape[1])
    starts = np.searchsorted(design.units.area, np.arange(len(design.targets) + 1))
    areas = []
    for area, borrowed in enumerate(typical.borrowed):
        own = np.arange(starts[area], starts[area + 1])
        units = np.concatenate([own, task.donors.unit])
        weights = np.concatenate([typical.own[own], borrowed])
        chosen, shares = _even_sample(units, weights, fit.error, count)
        areas.append(_area(chosen, shares, fit.concentration[area], x))

    seed = int(task.keys[0, 0] >> np.uint64(33))
    model = Model(areas, [], fit.error[:, None], Statistic(1), None, np.diff(starts), seed, False)
    (drawn,) = sample_models([model], settings)
    means = drawn.statistics.reshape(len(areas), -1).T
    spread = means.std(axis=0)
    moves = spread > _LEAST_SPREAD
    errors = np.array(usual)
    errors[: len(means), moves] = (means - means.mean(axis=0))[:, moves] / spread[moves]
    return errors, Mixing(np.where(moves, drawn.fresh, len(means)), drawn.unsolved)
