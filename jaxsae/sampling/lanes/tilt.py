"""One tilt that meets the own and the shared rows together, and its importance.

Arrays are (site, area, lane), or (site, lane) for areas that stand alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import random
from ..newton import Evaluation, minimise
from .arrow import Matrix, Vector, inner, over_areas, products, quadratic, solve, with_idle

MOST_WHOLE = 4
_MAX_NEWTON_STEPS = 40
_RIDGE = 0.01


class Law(NamedTuple):
    """Own rows average 0 in each area. Shared rows do once the areas are weighted by ``total``."""

    alpha: Array
    rows: Vector
    idle: Vector  # for each own row
    rates: Array
    total: Array
    moment: Vector  # each row's sum under alpha
    ranges: Sequence[tuple[Array, Array]]


def _fitted_rates(alpha: Array, rows: Vector, idle: Vector, steps: int) -> Array:
    """Move toward rates under which alpha / rates meets the constraints. Any are exact."""
    goals = [jnp.zeros_like(alpha[0])] * len(rows)
    if len(rows) > len(idle):  # a shared row need not average 0 in an area, so rates need a level
        rows, goals = [jnp.ones_like(alpha), *rows], [alpha.sum(axis=0), *goals]
        idle = [0 * idle[0], *idle]

    def step(_: Array, rates: Array) -> Array:
        ratio = alpha / rates
        gaps = [jnp.sum(ratio * row, axis=0) - goal for row, goal in zip(rows, goals, strict=True)]
        slope, _ = solve(with_idle(products(ratio / rates, rows), idle), gaps, len(idle))
        change = jnp.where(alpha > 0, inner(slope, rows), 0)  # padding must not hold a step back
        moved = rates + change * 0.8 / jnp.maximum(
            0.8, over_areas(jnp.max(-change / rates, axis=0), jnp.max)
        )
        return jnp.where(moved > 0, moved, rates)

    return lax.fori_loop(0, steps, step, jnp.ones_like(alpha))


def law_of(alpha: Array, rows: Vector, idle: Vector, rate_steps: int) -> Law:
    rates = _fitted_rates(alpha, rows, idle, rate_steps)
    moment = [jnp.sum(alpha * row, axis=0) for row in rows]
    ranges = [(row.min(axis=0), row.max(axis=0)) for row in rows]
    return Law(alpha, rows, idle, rates, alpha.sum(axis=0), moment, ranges)


def _moments(law: Law, weights: Array) -> tuple[Array, list[Array], Matrix]:
    """Return the weights' sum, the rows' means, and their covariance times the area's mass."""
    total = weights.sum(axis=0)
    mean = [jnp.sum(weights * row, axis=0) / total for row in law.rows]
    curvature = {
        (i, j): law.total * (entry / total - mean[i] * mean[j])
        for (i, j), entry in products(weights, law.rows).items()
    }
    return total, mean, with_idle(curvature, law.idle)


def _auxiliary(law: Law, weights: Array) -> tuple[list[Array], Matrix, Array, list[Array]]:
    """The normal law of the tilt given the weights: its mode, precision and log determinant.

    Also returns the rows' means under the weights times their rates.
    """
    _, mean, precision = _moments(law, weights * law.rates)
    gaps = [law.total * value - moment for value, moment in zip(mean, law.moment, strict=True)]
    mode, log_det = solve(precision, gaps, len(law.idle))
    return mode, precision, log_det, mean


def _log_gammas(key: Array, alpha: Array, whole: Array) -> Array:
    # A draw left undone spoils its proposal, which is exact, since it says nothing of the others.
    attempts = 2 if alpha[..., 0].size <= 48 else 3
    return lax.cond(
        whole,
        lambda: random.log_gamma(key, alpha, MOST_WHOLE),
        lambda: random.log_gamma(key, alpha, attempts=attempts),
    )


def propose(key: Array, law: Law, whole: Array) -> tuple[Array, Array, Array]:
    """Return independent weights, their log importance, and where Newton's method gave up."""
    log_gammas = _log_gammas(key, law.alpha, whole)
    log_gammas -= log_gammas.max(axis=0)
    gamma_total = jnp.exp(log_gammas).sum(axis=0)
    spoilt = jnp.isnan(over_areas(gamma_total))
    log_g = jnp.where(spoilt, jnp.log(law.alpha), log_gammas) - jnp.log(law.rates)
    own = len(law.idle)

    def evaluate(tilt: Vector) -> Evaluation:
        exponent = log_g + inner(tilt, law.rows)
        top = exponent.max(axis=0)
        total, mean, curvature = _moments(law, jnp.exp(exponent - top))
        gaps = [-law.total * value for value in mean]
        # Where one site holds all the weight, the curvature is rounding error. A ridge that fades
        # with the gap keeps the step pointing downhill.
        ridge = _RIDGE * inner(gaps[:own], gaps[:own]) / law.total
        step, log_det = solve(with_idle(curvature, [ridge] * own), gaps, own)
        spans = [
            jnp.maximum(m - low, high - m) for m, (low, high) in zip(mean, law.ranges, strict=True)
        ]
        reach = over_areas(inner([abs(part) for part in step], spans), jnp.max)
        log_total = top + jnp.log(total)
        value = over_areas(law.total * log_total)
        return Evaluation(value, step, reach, spoilt, (log_total, mean, log_det))

    zero = [
        jnp.zeros_like(gamma_total if i < own else over_areas(gamma_total))
        for i in range(len(law.rows))
    ]
    start, at, solved, gave_up = minimise(evaluate, zero, _MAX_NEWTON_STEPS)
    log_total, mean, log_det = at.extra
    weights = jnp.exp(log_g + inner(start, law.rows) - log_total)
    weights *= 1 + inner(at.step, law.rows) - inner(at.step, mean)
    tilt = [part + step for part, step in zip(start, at.step, strict=True)]
    shared_means = [jnp.sum(weights * row, axis=0) for row in law.rows[own:]]
    ends = [*mean[:own], *(a + b for a, b in zip(mean[own:], shared_means, strict=True))]
    log_total += inner(at.step, ends) / 2

    f = inner(tilt, law.moment) + law.total * (jnp.log(gamma_total) - log_total)
    mode, precision, log_det_q, _ = _auxiliary(law, weights)
    offset = [part - centre for part, centre in zip(tilt, mode, strict=True)]
    log_importance = over_areas(f) + (log_det_q - quadratic(precision, offset)) / 2 - log_det
    usable = solved & jnp.isfinite(log_importance)
    return weights, jnp.where(usable, log_importance, -jnp.inf), gave_up


def rescore(key: Array, law: Law, weights: Array) -> Array:
    """Return the log importance under a new law, with the auxiliary tilt drawn afresh."""
    own, leaning = len(law.idle), weights * law.rates
    mode, precision, log_det_q, mean = _auxiliary(law, weights)
    # Noise on the sites has the covariance of the rows, which saves a Cholesky factor.
    noise = random.normal(random.words(key, 0, weights.shape)[0])
    noise = noise * jnp.sqrt(law.total * leaning / leaning.sum(axis=0))
    pushes = [jnp.sum(noise * (row - m), axis=0) for row, m in zip(law.rows, mean, strict=True)]
    offset, _ = solve(precision, pushes, own)
    tilt = [centre + part for centre, part in zip(mode, offset, strict=True)]
    exponent = jnp.log(leaning) - inner(tilt, law.rows)
    top = exponent.max(axis=0)
    f = inner(tilt, law.moment) + law.total * (top + jnp.log(jnp.exp(exponent - top).sum(axis=0)))
    _, log_det = solve(_moments(law, weights)[2], mean, own)
    log_importance = over_areas(f) + (log_det_q - quadratic(precision, offset)) / 2 - log_det
    return jnp.where(jnp.isfinite(log_importance), log_importance, -jnp.inf)
