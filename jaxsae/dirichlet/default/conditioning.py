"""Draws of the areas' means, given what is known of them: a value, limits, or a group's total."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ...arrays import Flags, Floats, Indices, share_of, sums
from ...sampling import noise

Limit = Floats | float  # for each area, or one for all

_FAR = 3.5  # standard errors; by five, the areas' intervals cover only 85% of the time
_MOST_SWEEPS = 200  # through totals that overlap; one is enough unless they do
_ROUNDING = 1e-11  # in sds


class KnownLimits(NamedTuple):
    """``low <= each group's mean <= high``, give or take ``sd``. A group may be a single area."""

    name: str
    group: Indices  # (area,)
    share: Floats  # (area,): of its group
    low: Floats  # (group,)
    high: Floats
    sd: Floats

    @classmethod
    def of_areas(
        cls, name: str, low: Floats, high: Floats, sd: Floats | None = None
    ) -> "KnownLimits":
        ones = np.ones(len(low))
        return cls(name, np.arange(len(low)), ones, low, high, 0 * ones if sd is None else sd)

    @property
    def spans_areas(self) -> bool:
        return len(self.low) < len(self.group)

    @property
    def is_stated(self) -> Flags:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def certain(self) -> tuple[Floats, Floats]:
        return np.where(self.sd > 0, -np.inf, self.low), np.where(self.sd > 0, np.inf, self.high)

    def means(self, draws: Floats) -> Floats:
        """From (draw, area) to (draw, group)."""
        if len(self.low) == 1:
            return (draws @ self.share)[:, None]
        return sums(self.group, (draws * self.share).T, len(self.low)).T


def _truncated(scores: Floats, low: Floats, high: Floats) -> Floats:
    """Carry standard normal scores to the same quantiles of the law between two limits.

    It works in logs and in the lower tail, where that is accurate.
    """
    sign = np.where(low > -high, -1, 1)
    start = log_ndtr(np.minimum(sign * low, sign * high))
    end = log_ndtr(np.maximum(sign * low, sign * high))
    level = np.logaddexp(start + log_ndtr(-sign * scores), end + log_ndtr(sign * scores))
    return np.clip(sign * ndtri_exp(np.minimum(level, -1e-300)), low, high)


def _condition(draws: Floats, limits: KnownLimits, key: Floats) -> tuple[Floats, Flags]:
    """Move each area by its regression on its group's mean, which is exact for normal draws.

    Also return the areas for which what is known is far from what the draws expected.
    """
    means = limits.means(draws)
    centre = means.mean(axis=0)
    sd = means.std(axis=0) * (np.ptp(means, axis=0) > _ROUNDING)
    known = np.where(limits.low == limits.high, limits.low, means)
    if limits.sd.any():
        known = known + limits.sd * noise.normals(key, np.arange(len(draws)), len(sd))
    if (between := limits.is_stated & (limits.low < limits.high) & (sd > 0)).any():
        scores = [
            (part[..., between] - centre[between]) / sd[between] for part in (means, *limits[3:5])
        ]
        known[:, between] = centre[between] + sd[between] * _truncated(*scores)

    covariance = np.einsum(
        "da,da->a", draws - draws.mean(axis=0), (means - centre)[:, limits.group]
    )
    variance = (sd**2 + limits.sd**2) * (sd > 0)
    gain = share_of(covariance / len(draws), variance[limits.group])
    gap = np.clip(centre, limits.low, limits.high) - centre
    is_given = (limits.low == limits.high) & (limits.sd == 0) & (not limits.spans_areas)
    is_far = (gap**2 > _FAR**2 * variance) & (sd > 0) & ~is_given
    return draws + gain * (known - means)[:, limits.group], is_far[limits.group]


def _shifted_to(
    draws: Floats, targets: Floats, limits: KnownLimits, low: Limit, high: Limit
) -> Floats:
    """Bring each group's mean to its target. Each area moves in proportion to its room to move."""
    gap = (targets - limits.means(draws))[:, limits.group]
    room = np.where(gap > 0, high - draws, draws - low)
    is_endless = np.isinf(room)
    if is_endless.any():  # such areas then take it all, in proportion to their spread
        has_endless = limits.means(1.0 * is_endless)[:, limits.group] > 0
        room = np.where(has_endless, is_endless * (draws.std(axis=0) + _ROUNDING), room)
    moved = draws + gap * share_of(room, limits.means(room)[:, limits.group])
    return np.clip(moved, low, high)


def within_range(draws: Floats, low: Limit, high: Limit, sizes: Floats) -> Floats:
    """Clip each draw to a range, and take what that added from the other areas.

    So the total is kept, and the range moves no aggregate of all areas.
    """
    if np.all(draws.min(axis=0) >= low) and np.all(draws.max(axis=0) <= high):
        return draws
    free = np.full(1, np.inf)
    share = sizes / sizes.sum() if sizes.any() else sizes
    whole = KnownLimits("all", np.zeros(len(sizes), np.intp), share, -free, free, np.zeros(1))
    return _shifted_to(np.clip(draws, low, high), whole.means(draws), whole, low, high)


class Conditioned(NamedTuple):
    draws: Floats
    low: Floats  # by area: the limits that hold for certain
    high: Floats
    is_far: Flags
    misses: list[tuple[KnownLimits, Floats]]  # by how much each group's total could not be met


def conditioned(
    draws: Floats, known: Sequence[KnownLimits], low: Floats, high: Floats, keys: Floats
) -> Conditioned:
    """Condition (draw, area) means, which must also keep to the range from ``low`` to ``high``."""
    is_far = np.zeros(draws.shape[1], bool)
    totals = [limits for limits in known if limits.spans_areas]
    for limits in known:
        if not limits.spans_areas:  # what is stated prevails over the range, if they conflict
            least, most = (end[limits.group] for end in limits.certain())
            low, high = np.clip(low, least, most), np.clip(high, least, most)
    for limits, key in zip(sorted(known, key=lambda part: -len(part.low)), keys, strict=True):
        draws, surprised = _condition(draws, limits, key)
        is_far |= surprised

    draws = np.clip(draws, low, high)
    misses = []
    for _ in range(_MOST_SWEEPS):
        before = draws
        for limits in totals:
            targets = np.clip(limits.means(draws), *limits.certain())
            draws = _shifted_to(draws, targets, limits, low, high)
        if len(totals) < 2 or np.abs(draws - before).max() < _ROUNDING:
            break
    for limits in totals:
        means = limits.means(draws)
        misses.append((limits, np.abs(means - np.clip(means, *limits.certain())).max(axis=0)))
    return Conditioned(draws, low, high, is_far, misses)
