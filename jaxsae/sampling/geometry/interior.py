"""A point inside the constraint set, found by tilting one set of weights on the host."""

import numpy as np
from scipy.linalg import lapack

from .rows import Floats, moments

_MOST_STEPS = 60
_FIRST_RADIUS = 6.0  # the most that the first step may change a log weight
_SAFE_STEP = 0.3  # a step this short always descends, whatever rounding says
_CONVERGED = 1e-4  # below this, a linear step is as good as an exponential one
_COLLAPSED = 1e-12  # a variance this small means that the weights have reached a face


def interior_weights(alpha: Floats, z: Floats) -> Floats | None:
    """Return weights ∝ alpha exp(t·z) under which ``z`` (row, site) averages 0, or None.

    Newton's method minimises log Σ alpha exp(t·z). Success proves that 0 is an interior point.
    """
    weights = alpha / alpha.sum()
    if not len(z):
        return weights
    log_weights = np.log(weights)
    radius = _FIRST_RADIUS
    for _ in range(_MOST_STEPS):
        mean, covariance = moments(weights, z)
        variances, axes, _ = lapack.dsyev(covariance)  # NumPy's wrapper costs more than the work
        if not variances[0] >= _COLLAPSED:
            return None
        step = axes @ (mean @ axes / -variances)
        change = step @ z
        if change.max() < 0:  # every site lies on one side of the target
            return None
        reach = np.abs(change - step @ mean).max()
        if reach < _CONVERGED:
            return weights * (1 + change - step @ mean)
        while True:
            taken = min(radius, reach)
            trial = log_weights + change * (taken / reach)
            top = trial.max()
            weights = np.exp(trial - top)
            log_total = top + np.log(weights.sum())
            if log_total <= 0 or taken < _SAFE_STEP:
                break
            radius = taken / 3
        log_weights = trial - log_total
        weights /= weights.sum()
        radius = max(3 * taken, _FIRST_RADIUS)
    return None
