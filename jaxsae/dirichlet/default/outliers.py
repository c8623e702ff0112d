"""Outliers: what lies far beyond the fit is clipped off, and shared among the areas.

So one giant value does not drag its own area along, and nothing is lost from the total.
"""

from typing import NamedTuple

from ...arrays import TINY, Floats, namespace, repeat_while, share_of
from ...matrices import inverse_of
from .design import Design
from .link import Link

CLIP = 3.5  # residual sds
_MOST_ROUNDS = 20
_SETTLED = 1e-4  # in sds of the column
_TAIL_RATIO = 0.5  # areas differ half as much in their clipped tails as in the rest
_TAIL_CAP = 3  # error variances: a larger tail is more likely noise than a trait of its area


def clipped_part(column: Floats, design: Design) -> Floats:
    """How far each value lies beyond ``CLIP`` sds from a rough robust fit, by Huber's method.

    The link is not used for this, since it would already have moved toward the outlier.
    """
    xp = namespace(column)
    units = design.units
    counts = design.counts()
    sizes = design.by_area(counts)
    terms = xp.concatenate([xp.ones((len(column), 1)), units.x], axis=1)
    ridge = xp.diag(1.0 * (xp.arange(terms.shape[1]) > 0))
    inverse = inverse_of((terms.T * counts) @ terms + ridge)

    def clip_again(state: tuple[Floats, Floats, Floats]) -> tuple[Floats, Floats, Floats]:
        rounds, tail, _ = state
        kept = column - tail
        residual = kept - terms @ (inverse @ ((counts * kept) @ terms))
        area_means = design.by_area(units.share * residual)
        total = counts @ residual**2 / counts.sum()
        between = (sizes @ area_means**2 - (sizes > 0).sum() * total) / sizes.sum()
        between = xp.clip(between, 0, 0.99 * total)
        effects = area_means * sizes * between / (sizes * between + total - between + TINY)
        error = (residual + tail - effects[units.area]) * (counts > 0)
        limit = CLIP * xp.sqrt(total - between)
        beyond = error - xp.clip(error, -limit, limit)
        return rounds + 1, beyond, xp.abs(beyond - tail).max()

    def unsettled(state: tuple[Floats, Floats, Floats]) -> Floats:
        rounds, _, change = state
        return (rounds < _MOST_ROUNDS) & (change > _SETTLED)

    start = xp.asarray(0), xp.zeros(len(column)), xp.ones(())
    return repeat_while(unsettled, clip_again, start)[1]


class Tails(NamedTuple):
    """Each area's mean of what was clipped. Arrays are by area."""

    mean: Floats
    shared: Floats  # (2, area): what two standard normal errors, common to all areas, add to it
    variance: Floats  # what is left


def share_out(tail: Floats, pool: Floats, level: Floats, link: Link, design: Design) -> Tails:
    """``pool`` weights the units, and ``level`` is each area's estimate without the tails."""
    xp = namespace(tail)
    units = design.units
    mean = pool @ tail
    variance = pool @ (tail - mean) ** 2
    mean_sd = xp.sqrt(pool**2 @ (tail - mean) ** 2)

    # Tails may grow with an area's level. The sample's slope gives only the size of that doubt:
    # as an estimate it is biased, since a clipped unit raises its own area's level.
    level = level - pool @ level[units.area]
    slope = pool @ (level[units.area] * tail) / (pool @ level[units.area] ** 2 + TINY)

    # One clipped value is chance. Several on one side show that their area is different.
    own_mean = design.by_area(units.share * tail)
    own_noise = design.by_area((units.share * tail) ** 2)
    by_units = design.by_area(units.share**2)
    shown = (own_mean - mean) ** 2 * (own_noise > 0) - own_noise
    capped = xp.minimum(variance, _TAIL_CAP * (link.weights @ link.error_variance))
    usual = _TAIL_RATIO * (link.weights @ link.ratios.area) * capped
    between = xp.maximum(usual, shown)
    noise = xp.where(shown > usual, own_noise, variance * by_units)
    borrowed = 1 - (by_units > 0) * share_of(between, between + noise)
    return Tails(
        mean=borrowed * mean + (1 - borrowed) * own_mean,
        shared=xp.stack([borrowed * mean_sd, borrowed * level * xp.abs(slope)]),
        variance=borrowed * between + variance * design.finite_part(),
    )
