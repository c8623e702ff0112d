"""Intervals from draws shaped (draw, area)."""

import numpy as np

from ..arrays import Floats


def equal_tailed(draws: Floats, level: float) -> Floats:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def highest_density(draws: Floats, level: float) -> Floats:
    """The shortest interval that holds this share of the draws."""
    ordered = np.sort(draws, axis=0)
    inside = int(level * len(draws))
    start = np.argmin(ordered[inside:] - ordered[: len(draws) - inside], axis=0)
    return np.take_along_axis(ordered, np.stack([start, start + inside]), axis=0)


def weighted_dirichlet_draws(mean_weights: Floats, values: Floats, count: int, seed: int) -> Floats:
    """Simulate the thesis's WDP (3.6): Dirichlet(k times the mean weights), unconstrained."""
    generator = np.random.default_rng(seed)
    draws = np.full((count, len(mean_weights)), np.nan)
    for area in np.flatnonzero(np.isfinite(mean_weights).all(axis=1)):
        live = mean_weights[area] > 0
        draws[:, area] = (
            generator.dirichlet(len(values) * mean_weights[area, live], count) @ values[live]
        )
    return draws
