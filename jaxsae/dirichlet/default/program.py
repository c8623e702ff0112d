"""The default posterior of one column's area means, as a pure function of arrays.

1. ``outliers`` clips off what lies far from a rough fit.
2. ``link`` fits a mixed model to the rest.
3. ``reweighting`` rakes the pool to each area, and finds what that does to the residuals.
4. The link's parameters are drawn once for all areas, which gives aggregates their common error.
5. ``dirichlet_error`` draws what is left of each area's own.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Indices, in_batches, namespace, sums
from ...sampling import noise
from .design import Column, Design, Donors
from .dirichlet_error import atoms_of, dirichlet_errors
from .link import Link, Ratios, fit_link, levels_at
from .outliers import clipped_part, share_out
from .quadrature import POINTS
from .reweighting import from_like_areas, local_spread, raking_effect, reweight
from .weights import WeightedSites

KEYS = 6  # one for the points, one for the shared normals, and two for each kind of gamma
_COMMON_ERRORS = 3  # two for the clipped tails, and one for clusters that cut across areas
_CONCENTRATIONS = 2, 1e6
# Successive draws take their variances from far apart among the points' cumulative weights.
_TURNS = 79 * np.arange(POINTS) % POINTS


class Task(NamedTuple):
    design: Design
    column: Column
    donors: Donors
    clips: Floats  # 1 if outliers are to be clipped, and otherwise 0
    rakes: Floats  # the same, if raking is to move the estimate
    keys: Floats


class ProgramPlan(NamedTuple):
    """What is fixed at compile time, beside the shapes."""

    dtype: type


class Fit(NamedTuple):
    """All that the draws need, and what describes the fit. Arrays are by area."""

    link: Link
    offset: Floats  # what raking and the clipped tails add to the link's level
    common: Floats  # (error, area): what each standard normal error that areas share adds
    added_noise: Floats  # the variance from raking and the unsampled units, over one unit's
    spread: Floats  # the area's error variance, over the pool's
    tail_variance: Floats
    concentration: Floats
    own_share: Floats
    by_terms: Floats
    error: Floats  # (unit,)
    donor_pool: Floats  # (donor,)
    base_tilt: Floats  # (area, variable)
    base_squares: Floats  # Σw² of the base
    squares: Floats  # Σw² of the typical weights
    on_own: Floats  # their sum over the area's own units
    variance: Floats  # of the column under them


class Shared(NamedTuple):
    """The random numbers that all areas share, for draws that come in runs of ``POINTS``."""

    point: Indices  # (POINTS,): the quadrature's point for each place in a run
    variance_factor: Floats  # (draw,)
    normals: Floats  # (draw, error): for the common errors, the coefficients, and the groups


class MeanDraws(NamedTuple):
    errors: Floats  # (draw, area), standardised
    means: Floats  # (draw, area): the column's mean over the unsampled units
    slopes: Floats  # (draw, variable)


def _crossing_sd(error: Floats, pool: Floats, design: Design) -> Floats:
    """Clusters that cut across areas move all of those areas together."""
    xp = namespace(error)
    units = design.units
    if units.cluster is None or units.whole_cluster is None:
        return xp.zeros(())
    whole = sums(units.whole_cluster, pool * error, len(error))
    parts = sums(units.cluster, pool * error, len(error))
    return xp.sqrt(xp.maximum(whole @ whole - parts @ parts, 0))


def _unknown_ratio(ratios: Ratios, own_share: Floats, added_noise: Floats) -> Floats:
    """What the area's own units leave unknown of its effect, and the noise that is added to it."""
    return ratios.area[:, None] * (1 - own_share) + (1 + ratios.cluster[:, None]) * added_noise


def shared_noise(keys: Floats, draws: Indices, fit: Fit, design: Design) -> Shared:
    xp = namespace(keys)
    link = fit.link
    start = noise.uniforms(keys[0], xp.arange(1), 1)[0]
    passed = xp.cumsum(link.weights)[:-1] < ((_TURNS + start) / POINTS)[:, None]
    chi_squared = 2 * noise.gammas(keys[2:4], draws, link.freedom[None] / 2)[:, 0]
    grouping = design.terms.grouping
    width = _COMMON_ERRORS + link.coefficients.shape[1]
    width += 0 if grouping is None else len(grouping.scale)
    normals = noise.normals(keys[1], draws, width)
    return Shared(passed.sum(axis=1), link.freedom / chi_squared, normals)


def _leaning(normals: Floats, variance_factor: Floats, link: Link) -> Floats:
    """Tie the intercept's noise, which comes first, to the draw of the error variance.

    A sample that missed a skewed law's long tail has both too small a variance and a mean on the
    other side. The tie has a mean of 0 once it is scaled by the sd, so it moves no estimate.
    """
    xp = namespace(normals)
    surprise = 1 - 1 / link.freedom - 1 / variance_factor
    tied = link.lean * xp.sqrt(link.freedom / 2) * surprise
    first = tied + xp.sqrt(1 - link.lean**2) * normals[:, 0]
    return xp.concatenate([first[:, None], normals[:, 1:]], axis=1)


def area_means(fit: Fit, shared: Shared, errors: Floats, design: Design) -> MeanDraws:
    """Return draws of the means and of the slopes, from their random numbers."""
    xp = namespace(errors)
    link = fit.link
    size = link.coefficients.shape[1]
    point = xp.tile(shared.point, len(errors) // POINTS)
    error_variance = link.error_variance[point] * shared.variance_factor
    common, scaled = xp.split(shared.normals.astype(float), [_COMMON_ERRORS], axis=1)
    scaled = _leaning(scaled, shared.variance_factor, link) * xp.sqrt(error_variance)[:, None]
    by_place = scaled[:, :size].reshape(-1, POINTS, size).transpose(1, 0, 2)
    deviations = (by_place @ link.error_roots[shared.point]).transpose(1, 0, 2)
    coefficients = link.coefficients[point] + deviations.reshape(-1, size)

    def place_areas(batch: tuple[Floats, ...]) -> Floats:
        point, coefficients, error_variance, group_noise, common, errors = batch
        ratios = link.ratios.at(point)
        levels = levels_at(coefficients, ratios, group_noise, link.means, design)
        unknown = _unknown_ratio(ratios, levels.own_share, fit.added_noise)
        variance = error_variance[:, None] * unknown * fit.spread + fit.tail_variance
        return levels.means() + fit.offset + common @ fit.common + xp.sqrt(variance) * errors

    by_draw = point, coefficients, error_variance, scaled[:, size:], common, errors
    means = in_batches(place_areas, by_draw, 4 * errors.shape[1])
    return MeanDraws(errors, means, coefficients[:, 1 : 1 + design.targets.shape[1]])


def posterior(task: Task, draws: Indices, plan: ProgramPlan) -> tuple[Fit, MeanDraws]:
    """Make the draws with these numbers, which come in whole runs of ``POINTS``."""
    design, _, donors, clips, rakes, keys = task
    column = task.column.values
    xp = namespace(column)
    sites = WeightedSites(design, donors)
    tail = clips * clipped_part(column, design)
    link, fitted = fit_link(column - tail, design)
    found = reweight(fitted.own_share, sites, plan.dtype)
    effect, raking_noise = (rakes * part for part in raking_effect(fitted.residual, found, sites))
    tails = share_out(tail, found.pool, fitted.level + effect, link, design)

    like_base = from_like_areas(found.base, fitted.by_terms, sites)
    like_typical = from_like_areas(found.typical, fitted.by_terms, sites)
    spreads = [local_spread(fitted.error, like, found, sites) for like in (like_base, like_typical)]
    atoms = atoms_of(fitted.error + tail, found.pool, like_typical, sites)

    # A Dirichlet mean with this concentration varies as much as the link says.
    added_noise = raking_noise + design.finite_part()
    usual = Ratios(*(link.weights[None] @ ratio for ratio in link.ratios))
    unknown = _unknown_ratio(usual, fitted.own_share, added_noise)[0]
    concentration = xp.clip((1 + usual.cluster) / unknown - 1, *_CONCENTRATIONS)

    crossing = _crossing_sd(fitted.error, found.pool, design) * xp.ones((1, len(effect)))
    fit = Fit(
        link=link,
        offset=effect + tails.mean,
        common=xp.concatenate([tails.shared, crossing]),
        added_noise=added_noise,
        spread=xp.maximum(*spreads),
        tail_variance=tails.variance,
        concentration=concentration,
        own_share=fitted.own_share,
        by_terms=fitted.by_terms,
        error=fitted.error + tail,
        donor_pool=found.donor_pool,
        base_tilt=found.base_tilt,
        base_squares=sites.squares(found.base),
        squares=sites.squares(found.typical),
        on_own=design.by_area(found.typical.own + sites.on_own_units(found.typical)),
        variance=sites.means(found.typical, column**2) - sites.means(found.typical, column) ** 2,
    )
    errors = dirichlet_errors(keys[4:], draws, atoms, concentration)
    return fit, area_means(fit, shared_noise(keys, draws, fit, design), errors, design)
