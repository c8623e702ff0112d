"""The sampled rows that areas borrow from, and a summary that stands for a large pool of them."""

from typing import NamedTuple

import numpy as np

from ..sampling.geometry.interior import interior_weights, leverage, whitening
from ..sampling.geometry.rows import Floats, Indices, moments
from ..sampling.problem import USUAL_DONORS
from .design import Design
from .units import Units

_INCLUSION_ROUNDS = 5  # of sharing out what the rows that are sure to be chosen leave over


class Donors(NamedTuple):
    """A distribution on rows of the sample, and the same on the distinct units among them."""

    rows: Indices  # in order
    share: Floats
    stands_for: Floats  # how many rows of the whole pool
    area: Indices  # numbered from 0 among these rows alone, as are the clusters
    cluster: Indices | None
    place: Indices  # of the row's unit in ``units``
    units: Indices
    base: Floats

    @classmethod
    def of(cls, units: Units, rows: Indices, share: Floats, stands_for: Floats) -> "Donors":
        def renumbered(labels: Indices) -> Indices:
            return np.unique(labels[rows], return_inverse=True)[1]

        share = share / share.sum()
        distinct, place = np.unique(units.unit[rows], return_inverse=True)
        cluster = None if units.cluster is None else renumbered(units.cluster)
        base = np.bincount(place, share)
        return cls(rows, share, stands_for, renumbered(units.area), cluster, place, distinct, base)

    @classmethod
    def whole(cls, units: Units, share: Floats) -> "Donors":
        rows = np.flatnonzero(share > 0)
        return cls.of(units, rows, share[rows], np.ones(len(rows)))

    def by_row(self, by_unit: Floats) -> Floats:
        """Share out weights on the units among their rows."""
        return self.share * (by_unit / self.base)[self.place]

    def effective(self, by_unit: Floats) -> float:
        """Kish's effective number of sampled rows behind these weights."""
        return by_unit.sum() ** 2 / np.sum(self.by_row(by_unit) ** 2 / self.stands_for)


def _inclusion(size: Floats, forced: Indices) -> Floats:
    """Chances of being chosen, in proportion to size but at most 1, that sum to the room."""
    sure = np.zeros(len(size), bool)
    sure[forced] = True
    for _ in range(_INCLUSION_ROUNDS):
        chance = size * (USUAL_DONORS - sure.sum()) / size[~sure].sum()
        sure |= chance >= 1
    return np.where(sure, 1, chance)


def summarised(design: Design, pool: Donors, y: Floats) -> Donors:
    """Choose an even sample of a large pool, weighted to have its means and its slopes of y.

    It favours rows of high leverage, and keeps every cell and each feature's extremes.
    """
    if len(pool.rows) <= USUAL_DONORS:
        return pool
    units = design.units.unit[pool.rows]
    features = design.table[:, units]
    mean, covariance = moments(pool.share, features)
    x = whitening(covariance) @ (features - mean[:, None])
    residual = y[units] - pool.share @ y[units]
    residual -= (x @ (pool.share * residual)) @ x

    forced = [features.argmin(axis=1), features.argmax(axis=1)]
    if design.cells is not None:
        forced.append(np.unique(design.cells[units], return_index=True)[1])
    boost = 1 + leverage(pool.share, np.vstack([x, residual])) / (len(x) + 1)
    chance = _inclusion(pool.share * boost, np.concatenate(forced))
    order = np.lexsort([residual, chance == 1])
    passed = np.floor(np.cumsum(chance[order]) + 0.5)
    chosen = np.sort(order[np.diff(passed, prepend=0) > 0])

    share = pool.share[chosen] / chance[chosen]
    means = np.vstack([x, residual])
    for matched in (np.vstack([means, x * residual, residual**2]), means):
        centre, covariance = moments(pool.share, matched)
        z = whitening(covariance) @ (matched[:, chosen] - centre[:, None])
        if (calibrated := interior_weights(share, z)) is not None:
            share = calibrated
            break
    return Donors.of(design.units, pool.rows[chosen], share, 1 / chance[chosen])
