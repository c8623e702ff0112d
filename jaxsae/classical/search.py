"""Estimating one variance parameter for a whole batch of data sets at once."""

from collections.abc import Callable, Iterator

import numpy as np

from ..data.table import Floats
from ..errors import InputError

Curve = Callable[[Floats], Floats]


def batches(count: int, width: int) -> Iterator[slice]:
    """Cut replicates into runs of about four million numbers."""
    step = max(1, 4_000_000 // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def falling_root(curve: Curve, low: Floats, high: Floats) -> Floats:
    """Find where a curve falls through zero, by the Illinois method; ``low`` if it starts below."""
    left, right = curve(low), curve(high)
    for _ in range(60):
        if not (short := (left > 0) & (right > 0)).any():
            break
        high = np.where(short, 8 * high, high)
        right = curve(high)
    settled, root = ~(left > 0), low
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
        low, left = np.where(crossed, high, low), np.where(crossed, right, left / 2)
        high, right, root = trial, value, trial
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
