"""Constraints across areas: tilt every area together until the shared rows hold too.

Laws and states here carry a leading axis of areas. ``docs/samplers.md`` derives the importance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .law import Law
from .model import Plan, State
from .newton import Evaluation, combine, dot, minimise, moments, solve
from .targets import draw_targets, log_target_density, within
from .tilt import finish_tilt, tilted_moments

# Every field of a law has an area axis, except the two that areas share.
LAW_AXES: Any = Law(0, None, None, 0, 0, 0, 0, 0, 0)  # type: ignore[arg-type]


class Coupled(NamedTuple):
    """The weights that a joint chain reports."""

    weights: Array
    log_importance: Array
    shift: Array  # the shared tilt that led here


class _Part(NamedTuple):
    """One area's share of the block-arrow Newton system."""

    log_total: Array
    mean: Array
    own_step: Array  # mends the area's own rows alone
    regression: Array  # of the shared rows on the own ones
    log_det: Array
    value: Array  # what it adds to the shared constraints, after its own step
    schur: Array


def couple(key: Array, laws: Law, kept: State, plan: Plan) -> tuple[Coupled, Array]:
    """Return the tilted state, and whether Newton's method gave up on it."""
    pool, own = laws.pool, plan.tilted
    assert pool.bounds is not None
    count = len(pool.bounds.idle)
    all_rows = jax.vmap(Law.rows, (LAW_AXES, 0))(laws, kept.units)
    rows = jnp.concatenate([all_rows[:, :own], all_rows[:, plan.own :]], axis=1)
    loading, mass = laws.area.loading[:, :count], laws.total
    log_kept, idle = jnp.log(kept.weights), laws.area.bounds.idle
    one = jnp.ones((), mass.dtype)
    targets = draw_targets(key, pool.bounds, one)

    _, kept_mean, kept_covariance = jax.vmap(lambda w, x: moments(w, x, False))(kept.weights, rows)
    own_targets = kept_mean[:, :own]  # a drawn target stays where it was drawn

    def in_areas(own_tilt: Array, shift: Array) -> Array:
        return jnp.hstack([own_tilt, dot(shift, loading) / mass[:, None]])

    @jax.vmap
    def parts_at(*area: Array) -> _Part:
        log_weights, rows, tilt, own_target, idle, loading, mass = area
        log_total, mean, covariance = tilted_moments(log_weights, rows, tilt, False)
        cross = covariance[:own, own:]
        right = jnp.column_stack([own_target - mean[:own], cross])
        solved, log_det = solve(covariance[:own, :own] + jnp.diag(idle), right)
        own_step, regression = solved[:, 0], solved[:, 1:]
        residual = (covariance[own:, own:] - dot(cross.T, regression)) / mass
        value = dot(loading, mean[own:] + dot(own_step, cross))
        schur = dot(dot(loading, residual), loading.T)
        return _Part(log_total, mean, own_step, regression, log_det, value, schur)

    def evaluate(point: tuple[Array, Array]) -> Evaluation:
        own_tilt, shift = point
        parts = parts_at(log_kept, rows, in_areas(*point), own_targets, idle, loading, mass)
        gap = targets - pool.offset[:count] - parts.value.sum(axis=0)
        shift_step, _ = solve(parts.schur.sum(axis=0), gap)
        shared_step = in_areas(own_tilt, shift_step)[:, own:]
        own_step = parts.own_step - jax.vmap(dot)(parts.regression, shared_step)
        step = in_areas(own_step, shift_step)
        change = jax.vmap(combine)(step, rows) - jnp.sum(step * parts.mean, axis=1, keepdims=True)
        value = dot(mass, parts.log_total - jnp.sum(own_tilt * own_targets, axis=1))
        value -= dot(shift, targets - pool.offset[:count])
        return Evaluation(value, (own_step, shift_step), abs(change).max(), jnp.array(False), parts)

    start = jnp.zeros_like(own_targets), jnp.zeros_like(targets)
    point, at, solved, gave_up = minimise(evaluate, start, plan.max_newton_steps)
    parts, step = at.extra, in_areas(*at.step)
    weights = jax.vmap(finish_tilt)(
        log_kept, rows, in_areas(*point), step, parts.log_total, parts.mean
    )
    all_means = jax.vmap(dot)(all_rows, weights)
    means = jnp.hstack([all_means[:, :own], all_means[:, plan.own :]])
    shift, tilt = point[1] + at.step[1], in_areas(*point) + step
    log_totals = parts.log_total + jnp.sum(step * (parts.mean + means), axis=1) / 2

    # The normal law of the shift, from one Newton step at the tilted state.
    moment = jnp.hstack([laws.moment[:, :own], laws.moment[:, plan.own :]])
    drift = moment / mass[:, None] - means
    drift = drift[:, own:] - jax.vmap(dot)(drift[:, :own], parts.regression)
    schur = parts.schur.sum(axis=0)
    mode, log_det = solve(schur, -jax.vmap(dot)(loading, drift).sum(axis=0))
    offset = shift - mode + pool.pull[:count]

    kept_own = kept_covariance[:, :own, :own] + jax.vmap(jnp.diag)(idle)
    _, kept_log_det = jax.vmap(solve)(kept_own, own_targets)
    by_area = jnp.sum(tilt * moment, axis=1) - mass * log_totals + kept_log_det - parts.log_det
    by_area -= jnp.sum(laws.pull * kept_mean[:, own:], axis=1)
    log_importance = by_area.sum() - (log_det + dot(offset, dot(schur, offset))) / 2
    log_importance -= log_target_density(targets, pool.bounds, one)

    checked = slice(own, plan.own)
    holds = jax.vmap(lambda m, b: within(m[checked], b, checked))(all_means, laws.area.bounds)
    shared = pool.offset + jax.vmap(dot)(laws.area.loading, means[:, own:]).sum(axis=0)
    usable = solved & holds.all() & within(shared[count:], pool.bounds, slice(count, None))
    usable &= jnp.isfinite(log_importance + kept.log_importance.sum())
    return Coupled(weights, jnp.where(usable, log_importance, -jnp.inf), shift), gave_up
