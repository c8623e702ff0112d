"""Exact constraints across areas: tilt every area together until the shared rows hold too.

``docs/samplers.md`` derives the importance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..newton import Tensor, inner, newton_step, over_areas, solve, with_idle
from .target_density import TargetDensity
from .tilt import (
    State,
    goal_of,
    moments,
    pull_on_rows,
    row_means,
    system_log_det,
    tilt_to,
    total_mass,
)

# The squared distance of a normal draw is chi-squared. Beyond so many of its sds, q falls faster.
_TAIL_START = 2
_TAIL_FALL = 4  # so steep that a far shift is seldom kept, yet a badly tuned chain can start


class Coupled(NamedTuple):
    """The weights that a joint chain reports."""

    weights: Array
    log_importance: Array  # (1, chain)
    shift: Array  # (constraint, 1, chain): the shared tilt that led here


def _log_q(shift: Array, gradient: Array, precision: Array, idle: Tensor) -> Array:
    """The log density of the shift, up to a constant: a normal law with its tails thinned.

    Any q is exact. But where q is wider than the shifts that are proposed, the importance is huge
    on states that are hardly ever reached, and every chain misses them alike.
    """
    mode, log_det = solve(precision, jnp.where(idle, 0, gradient))
    offset = shift - mode
    distance = inner(offset, inner(precision, offset[:, None]))
    count = jnp.sum(~idle, dtype=mode.dtype)
    excess = jnp.maximum(distance - count - _TAIL_START * jnp.sqrt(2 * count), 0)
    return (log_det - distance) / 2 - _TAIL_FALL * excess


def couple(key: Array, law: TargetDensity, kept: State) -> tuple[Coupled, Array]:
    """Return the tilted state λ of a kept state κ, and where Newton's method gave up.

    With S the Schur complement and q a law for the shift s, the log importance is
    Σ over areas of [α·log(λ/κ) + log det Cov_κ(z) - log det Cov_λ(z) - pull·(κ·u)],
    plus log q(s | λ) - log det S.
    """
    shared = law.shared
    assert shared is not None and law.pull is not None
    own = law.own_rows
    mass = total_mass(law)
    targets = shared.draw_targets(key, kept.weights.shape[1])
    before = moments(law.rows, kept.weights)
    # An area's drawn target stays where it was drawn.
    goal = goal_of(law, before.mean[:own], targets - shared.offset)
    tilted = tilt_to(goal, law.rows, jnp.log(kept.weights))
    step = tilted.last_step
    means = row_means(law.rows, tilted.weights)

    # The law of the shift, from one Newton step. Its precision is that of the weights times their
    # rates: near the edge of what they can reach, the weights alone would make it far too wide.
    moment = row_means(law.rows, law.alpha[:, None])
    drift = moment / mass - means
    drift = drift[own:] - inner(step.regression, drift[:own, None])
    gradient = -shared.totals(drift) - inner(step.schur, law.pull[:, None])
    leaning = moments(law.rows, tilted.weights * law.rates[:, None])
    precision = newton_step(leaning, goal).schur
    log_q = _log_q(tilted.shift, gradient, precision, shared.limits.idle)

    kept_covariance = with_idle(before.covariance[:own, :own], law.limits.idle)
    _, kept_log_det = solve(kept_covariance, before.mean[:own])
    by_area = inner(tilted.tilt, moment) - mass * tilted.log_total
    by_area += kept_log_det - system_log_det(step) - inner(pull_on_rows(law), before.mean[own:])
    log_importance = over_areas(by_area) + log_q
    log_importance -= shared.log_target_density(targets)

    holds = law.limits.pass_checks(means[:own]).all(axis=0) & shared.pass_checks(means[own:])
    usable = tilted.solved & holds & jnp.isfinite(log_importance + over_areas(kept.log_importance))
    coupled = Coupled(tilted.weights, jnp.where(usable, log_importance, -jnp.inf), tilted.shift)
    return coupled, tilted.gave_up
