"""Estimating variance parameters for a whole batch of data sets at once."""

from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import Floats
from ..errors import InputError

Curve = Callable[[Floats], Floats]

STARTING_ROOTS = 0.1, 0.4, 1.5  # variance ratios of 0.01, 0.17 and 4.5
_NUDGE = 1e-4  # balances rounding against curvature, for parameters of order one
_FLAT = 1e-3  # a curvature below this is rounding, or a parameter that the data cannot show
_MOST_STEPS = 200
_MOST_HALVINGS = 20
_NO_ROOT = 1e-4  # the search only nears a variance of zero


def batches(count: int, width: int) -> Iterator[slice]:
    """Cut replicates into runs of about four million numbers."""
    step = max(1, 4_000_000 // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def check_still_fits(x: Floats) -> None:
    """``x`` is what is left of the covariates once an area is taken out."""
    if np.linalg.matrix_rank(x) < x.shape[1]:
        raise InputError(
            "Without one of its areas the model cannot be fitted. Use fewer covariates."
        )


def falling_root(curve: Curve, low: Floats, high: Floats) -> Floats:
    """Find where a curve falls through zero, by the Illinois method; ``low`` if it starts below."""
    left = curve(low)
    right = curve(high)
    for _ in range(60):
        if not (short := (left > 0) & (right > 0)).any():
            break
        high = np.where(short, 8 * high, high)
        right = curve(high)
    settled = ~(left > 0)
    root = low
    for _ in range(200):
        if not np.all(np.isfinite(left) & np.isfinite(right)) or np.any(
            ~settled & (left * right > 0)
        ):
            break
        if settled.all():
            return root
        trial = np.where(
            settled, root, (low * right - high * left) / np.where(settled, 1, right - left)
        )
        value = curve(trial)
        crossed = value * right < 0
        low = np.where(crossed, high, low)
        left = np.where(crossed, right, left / 2)
        high = trial
        right = value
        root = trial
        settled |= (np.abs(high - low) <= 1e-12 * root) | (value == 0)
    raise InputError(
        "The variance of the area effects could not be estimated: its equation has no finite root. "
        "Check for extreme values, or use fewer covariates."
    )


def best_variance(log_likelihood: Curve, score: Curve, least: Floats, most: Floats) -> Floats:
    """Maximise over [0, inf). A grid from ``least`` to ``most`` first picks among several peaks."""
    points = max(int(2 * np.log10(np.max(most / least))) + 1, 2)
    grid = np.concatenate([0 * least[None], np.geomspace(least, most, points), 8 * most[None]])
    best = np.argmax([log_likelihood(point) for point in grid[:-1]], axis=0)[None]
    below, at, above = (np.take_along_axis(grid, np.maximum(best + i, 0), 0)[0] for i in (-1, 0, 1))
    rising = score(at) > 0
    return falling_root(score, np.where(rising, at, below), np.where(rising, above, at))


def variance_at(root: Floats) -> Floats:
    """The scale on which ``best_point`` searches for a variance.

    It is symmetric about zero, so that zero is no edge, and it is a log for large variances.
    """
    return np.sinh(root) ** 2


def without_traces(roots: Floats) -> Floats:
    """Tidy roots that ``best_point`` found: positive, or exactly zero."""
    return np.where(np.abs(roots) < _NO_ROOT, 0, np.abs(roots))


def _slope_and_bend(height: Curve, point: Floats, top: Floats) -> tuple[Floats, Floats]:
    nudges = _NUDGE * np.eye(point.shape[-1])
    above = np.stack([height(point + nudge) for nudge in nudges], axis=-1)
    below = np.stack([height(point - nudge) for nudge in nudges], axis=-1)
    bend = (above + below - 2 * top[..., None])[..., None] * np.eye(len(nudges))
    for i, j in zip(*np.triu_indices(len(nudges), 1), strict=True):
        both = height(point + nudges[i] + nudges[j])
        bend[..., i, j] = bend[..., j, i] = both - above[..., i] - above[..., j] + top
    return (above - below) / (2 * _NUDGE), bend / _NUDGE**2


def best_point(
    log_likelihood: Curve,
    start: Floats,
    low: Floats | float,
    high: Floats | float,
    tolerance: float = 1e-9,
) -> Floats:
    """Maximise over several parameters, on the last axis, by Newton's method within limits.

    It stops when a step would gain less than ``tolerance``. The curve must be smooth a little
    beyond the limits.
    """
    point = np.clip(start, low, high)
    top = log_likelihood(point)
    moving = np.ones(np.shape(top), bool)
    for _ in range(_MOST_STEPS):
        slope, bend = _slope_and_bend(log_likelihood, point, top)
        if not np.isfinite(bend).all():
            break
        free = ~((point <= low) & (slope < 0)) & ~((point >= high) & (slope > 0))
        slope = slope * free
        # Taking every curvature as downward makes the step go uphill.
        curvatures, axes = np.linalg.eigh(bend * free[..., None] * free[..., None, :])
        along = (slope[..., None, :] @ axes) / np.maximum(np.abs(curvatures), _FLAT)[..., None, :]
        step = (along @ axes.mT)[..., 0, :] * moving[..., None]
        step /= np.maximum(np.abs(step).max(axis=-1, keepdims=True), 1)
        moving &= np.sum(slope * step, axis=-1) > tolerance
        for _ in range(_MOST_HALVINGS):
            trial = np.clip(point + step, low, high)
            height = log_likelihood(trial)
            if not (fell := moving & ~(height > top)).any():
                break
            step = np.where(fell[..., None], step / 2, step)
        moving &= ~fell  # it is at the top, to within rounding
        point = np.where(fell[..., None], point, trial)
        top = np.where(fell, top, height)
        if not moving.any():
            return point
    raise InputError(
        "The model's variances could not be estimated: the likelihood has no clear peak. Check "
        "for extreme values, or use a simpler model."
    )
