"""Reweighting: the pool is raked to each area, and then again with the area's own units.

The estimate is the link's, plus what that raking does to the link's residuals.
"""

from typing import NamedTuple

from ...arrays import TINY, Floats, namespace, share_of, sums
from ...matrices import solve
from .raking import rake
from .weights import WeightedSites, Weights

_SOFTNESS = 0.3  # of an area's own raking, in units of its weights' sampling variance
_SPREAD_PRIOR = 5  # units' worth of belief that an area's spread is the pool's
_COLLINEAR = 1e-9  # a ridge for regressions on the donors, whose variables may repeat each other


class Reweighted(NamedTuple):
    pool: Floats  # (unit,): the pooled sample, as the link weighs it
    donor_pool: Floats  # (donor,): the same, on the donors alone
    base: Weights  # the pool, raked to the area
    base_tilt: Floats
    unraked: Weights  # the area's own units and the pool, as the link weighs them
    typical: Weights  # its own units and its base, raked again: its posterior mean weights


def reweight(own_share: Floats, sites: WeightedSites, dtype: type) -> Reweighted:
    xp = namespace(own_share)
    design, donors = sites
    units = design.units
    own = own_share[units.area] * units.share
    pool = own / own.sum()
    donor_pool = pool[donors.unit] * donors.stands_for
    donor_pool = (donor_pool / donor_pool.sum()).astype(dtype)

    softness = xp.full(len(own_share), pool @ pool)
    base, tilt = rake(Weights(0 * own, donor_pool), units.x, design.targets, softness, sites)
    borrowed = (1 - own_share[:, None]).astype(dtype)
    start = Weights(own, borrowed * base.borrowed)
    typical, _ = rake(start, units.x, design.targets, _SOFTNESS * sites.squares(start), sites)
    return Reweighted(pool, donor_pool, base, tilt, Weights(own, borrowed * donor_pool), typical)


def raking_effect(
    residual: Floats, found: Reweighted, sites: WeightedSites
) -> tuple[Floats, Floats]:
    """Return how far raking moves each area's mean residual, and the noise that it adds.

    The noise is a variance, over that of one residual.
    """
    xp = namespace(residual)
    design, donors = sites
    moved = Weights(
        found.typical.own - found.unraked.own, found.typical.borrowed - found.unraked.borrowed
    )
    effect = sites.means(moved, residual)

    # The areas together make the pool, so their moves must cancel.
    in_pool = design.by_area(found.pool)
    common = in_pool[design.units.area] * moved.own
    common += sums(donors.unit, in_pool.astype(moved.borrowed.dtype) @ moved.borrowed, len(common))
    noise = sites.squares(moved) - 2 * sites.means(moved, common) + common @ common

    # The part of a move that is linear in x needs no donors: the whole pool gives its effect.
    terms = xp.concatenate([xp.ones((len(residual), 1)), design.units.x], axis=1)
    of_donors = terms[donors.unit]
    weighted = of_donors.T * found.donor_pool
    gram = weighted @ of_donors + _COLLINEAR * xp.eye(len(weighted))
    linear = solve(gram, (moved.borrowed @ of_donors.astype(moved.borrowed.dtype)).T).T
    effect += linear @ ((found.pool * residual) @ terms - weighted @ residual[donors.unit])
    spared = (weighted * share_of(donors.stands_for - 1, donors.stands_for)) @ weighted.T
    noise -= ((linear @ spared) * linear).sum(axis=1)
    return effect - in_pool @ effect, xp.maximum(noise, 0)


def from_like_areas(weights: Weights, by_terms: Floats, sites: WeightedSites) -> Weights:
    """Lean toward donors from areas that the link finds alike.

    This serves the errors' shape and spread. In the estimate it would overfit.
    """
    likeness = by_terms[:, None]
    of_units = likeness[sites.design.units.area]
    return rake(weights, of_units, likeness, sites.squares(weights), sites)[0]


def local_spread(
    error: Floats, weights: Weights, found: Reweighted, sites: WeightedSites
) -> Floats:
    """How much more an area's units vary under these weights than the pool's do."""
    squares = error**2
    of_donors = squares[sites.donors.unit].astype(weights.borrowed.dtype)
    ratio = sites.design.by_area(weights.own * squares) / (found.pool @ squares + TINY)
    ratio += weights.borrowed @ of_donors / (found.donor_pool @ of_donors + TINY)
    effective = 1 / sites.squares(weights)  # few units say little
    return (effective * ratio + _SPREAD_PRIOR) / (effective + _SPREAD_PRIOR)
