"""Choosing the donors: an even sample of a pool that is too large to rake whole for every area."""

import numpy as np

from ...arrays import Floats
from .design import Donors

MOST_DONORS = 2048
_ROUNDS = 5  # of sharing out the room that the units which are sure to be chosen leave over
_COLLINEAR = 1e-9


def importance_of(x: Floats, counts: Floats) -> Floats:
    """A unit matters more if it stands for many, or if its x is unusual, as in a rare category."""
    if len(x) <= MOST_DONORS:
        return counts
    variances, axes = np.linalg.eigh(x.T @ x / len(x))
    varies = variances > _COLLINEAR
    whitened = x @ (axes[:, varies] / np.sqrt(variances[varies]))
    return counts * (1 + np.einsum("uv,uv->u", whitened, whitened) / max(varies.sum(), 1))


def choose_donors(importance: Floats, column: Floats) -> Donors:
    """Sample systematically along the standardised column, and favour its extremes."""
    count = len(column)
    if count <= MOST_DONORS:
        return Donors(np.arange(count), np.ones(count))
    size = importance * (1 + column**2 / 2)
    is_sure = np.zeros(count, bool)
    for _ in range(_ROUNDS):
        chance = size * (MOST_DONORS - is_sure.sum()) / size[~is_sure].sum()
        if not np.any(~is_sure & (chance >= 1)):
            break
        is_sure |= chance >= 1
    chance = np.where(is_sure, 1, np.minimum(chance, 1))

    # Tied values stay in the pool's order, which spreads their donors over the areas.
    order = np.argsort(column + 1e-9 * np.arange(count) / count)
    passed = np.floor(np.cumsum(chance[order]) + 0.5)
    chosen = np.sort(order[np.diff(passed, prepend=0) > 0])
    return Donors(chosen, 1 / chance[chosen])
