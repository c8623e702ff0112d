"""Soft raking: weights are tilted by exp(x·t), toward each area's targets.

The tilt minimises log Σ w exp((x - target)·t) + softness t·t / 2. That ridge makes the problem
strictly convex, so collinear variables and targets out of reach need no special case.
"""

import numpy as np

from ...arrays import TINY, Floats, in_batches, namespace
from ...matrices import eigen
from ...sampling.quasi_newton import minimise
from .weights import WeightedSites, Weights

_TOLERANCE = 1e-7  # a squared miss in sds, far below the weights' own sampling variance
_MOST_STEPS = 100  # a search that is cut short has only raked more softly
_MOST_EXPONENT = 50  # an own unit can be favoured above every donor, but never overflows


def rake(
    weights: Weights, x: Floats, targets: Floats, softness: Floats, sites: WeightedSites
) -> tuple[Weights, Floats]:
    """Return the raked weights, and the tilts. ``x`` is (unit, variable).

    The borrowed weights may be a single row, which serves every area.
    """
    xp = namespace(weights)
    design = sites.design
    area = design.units.area
    dtype = weights.borrowed.dtype
    terms = xp.concatenate([xp.ones((len(x), 1)), x], axis=1)
    of_donors = terms[sites.donors.unit].astype(dtype)
    is_real = sites.donors.stands_for > 0
    start = xp.broadcast_to(
        weights.borrowed + TINY * is_real.astype(dtype), (len(targets), len(is_real))
    )

    def tilt_donors(tilt: Floats, start: Floats) -> tuple[Floats, Floats]:
        exponent = tilt.astype(dtype) @ of_donors[:, 1:].T
        top = exponent.max(axis=1)
        exponent -= top[:, None]
        return start * xp.exp(exponent), top

    def tilt_own(tilt: Floats, top: Floats) -> Floats:
        exponent = xp.einsum("uv,uv->u", x, tilt[area]) - top[area]
        return weights.own * xp.exp(xp.minimum(exponent, _MOST_EXPONENT))

    def donor_sums(batch: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        tilted, top = tilt_donors(*batch)
        return tilted @ of_donors, top

    def objective(tilt: Floats) -> tuple[Floats, Floats]:
        borrowed, top = in_batches(donor_sums, (tilt, start), len(of_donors))
        totals = borrowed + design.by_area(tilt_own(tilt, top)[:, None] * terms)
        penalty = ((softness[:, None] * tilt / 2 - targets) * tilt).sum(axis=1)
        gradient = totals[:, 1:] / totals[:, :1] - targets + softness[:, None] * tilt
        return top + xp.log(totals[:, 0]) + penalty, gradient

    # The Hessian is the covariance of x under the raked weights. The donors' is a first guess.
    typical = start.mean(axis=0) / start.mean(axis=0).sum()
    centred = of_donors[:, 1:] - typical @ of_donors[:, 1:]
    variances, axes = eigen(((centred.T * typical) @ centred).astype(float))
    inverse = (axes / (xp.maximum(variances, 0) + softness[:, None])[:, None]) @ axes.T
    rounding = 100 * float(np.finfo(dtype).eps)
    search = minimise(objective, 0 * targets, inverse, _TOLERANCE, rounding, _MOST_STEPS)
    tilt = search.point

    borrowed, top = tilt_donors(tilt, start)
    own = tilt_own(tilt, top)
    total = borrowed.sum(axis=1) + design.by_area(own)
    return Weights(own / total[area], borrowed / total[:, None].astype(dtype)), tilt
