"""Two Newton solves: an interior point, and the gamma rates that suit the posterior."""

import numpy as np
from scipy.linalg import lapack

from .rows import Floats, moments


def interior_weights(alpha: Floats, z: Floats) -> Floats | None:
    """Tilt alpha exponentially until ``z`` averages 0. Success proves that 0 is interior."""
    weights = alpha / alpha.sum()
    log_weights, radius = np.log(weights), 6.0
    if not len(z):
        return weights
    for _ in range(60):
        mean, covariance = moments(weights, z)
        variances, axes, _ = lapack.dsyev(covariance)  # NumPy's wrapper costs more than the work
        if not variances[0] >= 1e-12:  # the weights are collapsing onto a face
            return None
        step = axes @ (mean @ axes / -variances)
        change = step @ z
        if change.max() < 0:
            return None
        reach = np.abs(change - step @ mean).max()
        if reach < 1e-4:
            return weights * (1 + change - step @ mean)
        while True:
            taken = min(radius, reach)
            trial = log_weights + change * (taken / reach)
            top = trial.max()
            weights = np.exp(trial - top)
            log_total = top + np.log(weights.sum())
            if log_total <= 0 or taken < 0.3:
                break
            radius = taken / 3
        log_weights, weights, radius = trial - log_total, weights / weights.sum(), 3 * max(taken, 2)
    return None


def rate_slope(alpha: Floats, z: Floats) -> Floats:
    """Return t for which alpha / (1 + t @ z) comes close to meeting the constraints.

    Any positive rates give exact draws, so this need not converge.
    """
    slope, rates = np.zeros(len(z)), np.ones(len(alpha))
    if not len(z):
        return slope
    for _ in range(50):
        scaled = z / rates
        gradient = scaled @ alpha
        curvature = (scaled * alpha) @ scaled.T
        _, step, singular = lapack.dposv(curvature, gradient)
        step = np.linalg.lstsq(curvature, gradient)[0] if singular else step
        change = step @ z
        length = 0.8 / max(0.8, (-change / rates).max())
        slope, rates = slope + length * step, rates + length * change
        if length * (step @ gradient) < 1e-4:
            break
    return slope
