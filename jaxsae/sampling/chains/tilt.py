"""The tilt move: a raked draw with an accept step, which makes it exact.

``docs/samplers.md`` derives it. Weights are (area, lane, site), and a lane is one chain's state
or one proposal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import random
from ..newton import (
    Goal,
    Moments,
    SharedGoal,
    Step,
    Tensor,
    dot,
    inner,
    newton_step,
    over_areas,
    rake,
    solve,
    step_length,
    with_idle,
)
from .limits import draw_targets, log_target_density
from .target_density import TargetDensity

# Two more steps follow: a whole one, and a linear one that differs from the exponential one by
# under a part in a million.
_CLOSE_ENOUGH = 0.04


class State(NamedTuple):
    weights: Array
    log_importance: Array  # (area, lane)


def total_mass(law: TargetDensity) -> Array:
    return jnp.sum(law.alpha, axis=-1, keepdims=True)


def row_means(rows: Tensor, weights: Tensor) -> Array:
    return dot("jis,jls->ijl", rows, weights)


def along(coefficients: Array, rows: Tensor) -> Array:
    """Return t·z at each site, from (row, area, lane) coefficients."""
    return inner(coefficients[..., None], jnp.moveaxis(rows, 1, 0)[:, :, None])


def moments(rows: Tensor, weights: Array, log_scale: Array | float = 0.0) -> Moments:
    """All lanes share their rows, so their sums are one product with a table of squares."""
    terms = jnp.concatenate([jnp.ones_like(weights[:, :1]), rows], axis=1)
    first, second = np.triu_indices(terms.shape[1])
    position = np.empty((terms.shape[1],) * 2, np.int32)
    position[first, second] = position[second, first] = np.arange(len(first))
    return Moments.of(row_means(terms[:, first] * terms[:, second], weights)[position], log_scale)


class Tilted(NamedTuple):
    weights: Array
    tilt: Array
    shift: Array
    log_total: Array  # log Σ g exp(t·z)
    last_step: Step
    solved: Array
    gave_up: Array


def tilt_to(goal: Goal, rows: Tensor, log_g: Array) -> Tilted:
    """Rake the weights g. The last step is linear, which meets the goal to rounding."""

    def weights_at(tilt: Array) -> tuple[Array, Array]:
        exponent = log_g + along(tilt, rows)
        top = exponent.max(axis=-1)
        return jnp.exp(exponent - top[..., None]), top

    least = jnp.where(log_g > -jnp.inf, log_g, 0).min(axis=-1)
    zero = jnp.zeros_like(least)
    start = jnp.broadcast_to(zero, (rows.shape[1], *zero.shape)), zero
    raked = rake(
        lambda tilt, _: moments(rows, *weights_at(tilt)), goal, start, least, _CLOSE_ENOUGH
    )

    weights, top = weights_at(raked.tilt)
    at = moments(rows, weights, top)
    step = newton_step(at, goal)
    line = 1 + along(step.tilt, rows) - inner(step.tilt, at.mean)[..., None]
    halfway = at.mean + inner(at.covariance, step.tilt[:, None]) / 2
    solved = raked.solved & (step_length(step, goal)[1] < 1)
    return Tilted(
        weights=weights * line * jnp.exp(top - at.log_total)[..., None],
        tilt=raked.tilt + step.tilt,
        shift=raked.shift + step.shift,
        log_total=at.log_total + inner(step.tilt, halfway),
        last_step=step,
        solved=solved,
        gave_up=raked.gave_up | (raked.solved & ~solved),
    )


def goal_of(law: TargetDensity, targets: Array, shared_totals: Array | None = None) -> Goal:
    """``shared_totals`` are what the areas' parts of the shared constraints must add up to."""
    if law.shared is None or shared_totals is None:
        return Goal(targets, law.limits.idle, law.span)
    shared = SharedGoal(law.shared.loading, shared_totals, law.shared.limits.idle, total_mass(law))
    return Goal(targets, law.limits.idle, law.span, shared)


def system_log_det(step: Step) -> Array:
    """The log determinant of Newton's whole system, shared out among the areas."""
    if not len(step.schur):
        return step.log_det
    return step.log_det + solve(step.schur, step.shift)[1] / len(step.log_det)


class _Auxiliary(NamedTuple):
    """The normal law q(t | weights), from one Newton step on f at 0."""

    mode: Array
    precision: Array
    log_det: Array
    mean: Array  # of z, under the weights times their rates


def _auxiliary(law: TargetDensity, weights: Array) -> _Auxiliary:
    own = law.own_rows
    at = moments(law.tilted_rows, weights * law.rates[:, None])
    expected = row_means(law.tilted_rows, law.alpha[:, None]) / total_mass(law)
    expected = jnp.broadcast_to(expected, at.mean.shape)
    totals = law.shared.totals(expected[own:]) if law.shared and law.is_joint else None
    step = newton_step(at, goal_of(law, expected[:own], totals))
    return _Auxiliary(-step.tilt, total_mass(law) * at.covariance, system_log_det(step), at.mean)


def pull_on_rows(law: TargetDensity) -> Array:
    """The pull on each area's shared rows, shaped (shared row, area, 1)."""
    assert law.shared is not None and law.pull is not None
    return jnp.sum(law.pull[:, None] * law.shared.loading, axis=0)


def _log_importance(
    law: TargetDensity, weights: Array, tilt: Array, log_ratio: Array, q: _Auxiliary, log_det: Array
) -> Array:
    """Return f(t) + log q(t | λ) - log det Cov_λ(z), less the log density of drawn targets.

    Here f(t) = t·Σαz + ν log Σ r λ exp(-t·z), and ``log_ratio`` is the log of that sum.
    Areas that are tilted jointly all get the sum of theirs.
    """
    own = law.own_rows
    means = row_means(law.rows, weights)
    f = inner(tilt, row_means(law.tilted_rows, law.alpha[:, None])) + total_mass(law) * log_ratio
    offset = tilt - q.mode
    log_q = (q.log_det - inner(offset, inner(q.precision, offset[:, None]))) / 2
    log_target = log_target_density(means[:own], law.limits, total_mass(law), law.slope)
    log_importance = f + log_q - log_det - log_target
    if law.pull is not None:  # coupling moves the weights again, so the checks wait for it
        return log_importance + inner(pull_on_rows(law), means[own:])
    log_importance = jnp.where(law.limits.pass_checks(means[:own]), log_importance, -jnp.inf)
    if law.shared is None:
        return log_importance
    totals = law.shared.offset + law.shared.totals(means[own:])
    joint = over_areas(log_importance) - law.shared.log_target_density(totals)
    joint = jnp.where(law.shared.limits.pass_checks(totals), joint, -jnp.inf)
    return jnp.broadcast_to(joint, log_importance.shape)


def propose(key: Array, law: TargetDensity, lanes: int) -> tuple[State, Array]:
    """Return independent proposals, and where Newton's method gave up."""
    gamma_key, target_key, shared_key = random.split(key, 3)
    areas, sites = law.alpha.shape
    log_gammas = random.log_gamma(gamma_key, law.alpha[:, None], (areas, lanes, sites))
    log_gammas -= log_gammas.max(axis=-1, keepdims=True)
    targets = draw_targets(target_key, law.limits, total_mass(law), law.slope, lanes)
    totals = None
    if law.shared is not None and law.is_joint:
        totals = law.shared.draw_targets(shared_key, lanes) - law.shared.offset
    goal = goal_of(law, targets, totals)
    tilted = tilt_to(goal, law.tilted_rows, log_gammas - jnp.log(law.rates)[:, None])

    log_ratio = jnp.log(jnp.exp(log_gammas).sum(axis=-1)) - tilted.log_total
    q = _auxiliary(law, tilted.weights)
    log_det = system_log_det(tilted.last_step)
    log_importance = _log_importance(law, tilted.weights, tilted.tilt, log_ratio, q, log_det)
    usable = tilted.solved & jnp.isfinite(log_importance)
    gave_up = jnp.broadcast_to(tilted.gave_up, usable.shape)
    return State(tilted.weights, jnp.where(usable, log_importance, -jnp.inf)), gave_up


def rescore(key: Array, law: TargetDensity, state: State) -> State:
    """Draw the auxiliary tilt afresh, as is due after any other move."""
    z = law.rows[:, : law.own_rows]
    leaning = state.weights * law.rates[:, None]
    q = _auxiliary(law, state.weights)
    # Noise on the sites has the covariance of z, which saves a Cholesky factor.
    noise = random.normal(random.words(key, 0, leaning.shape)[0])
    noise *= jnp.sqrt(total_mass(law)[..., None] * leaning / leaning.sum(axis=-1, keepdims=True))
    push = row_means(z, noise) - q.mean * noise.sum(axis=-1)
    idle = law.limits.idle
    tilt = q.mode + solve(with_idle(q.precision, idle), jnp.where(idle, 0, push))[0]
    log_ratio = jax.nn.logsumexp(jnp.log(leaning) - along(tilt, z), axis=-1)
    _, log_det = solve(with_idle(moments(z, state.weights).covariance, law.limits.idle), tilt)
    log_importance = _log_importance(law, state.weights, tilt, log_ratio, q, log_det)
    usable = jnp.isfinite(state.log_importance) & jnp.isfinite(log_importance)
    unchanged = state.log_importance == jnp.inf  # a single point is never left
    return State(
        state.weights, jnp.select([unchanged, usable], [jnp.inf, log_importance], -jnp.inf)
    )


class Batch(NamedTuple):
    """Some steps of every chain. Proposals do not depend on the state, so all are made at once."""

    proposals: Array  # (area, step, chain, site)
    held: Array  # (area, step, chain): the step whose proposal is then held, or -1 for none
    last: State
    gave_up: Array  # (area, chain)

    def weights_at(self, held: Array, before: State) -> Array:
        index = jnp.maximum(held, 0)[..., None]
        chosen = jnp.take_along_axis(self.proposals, index, axis=1, mode="promise_in_bounds")
        return jnp.where(held[..., None] >= 0, chosen, before.weights[:, None])


def bids(log_importance: Array, uniform: Array, judged: bool) -> Array:
    """A proposal is accepted if its bid is above the log importance of the state that is held."""
    if judged:
        return log_importance - jnp.log(uniform)
    return jnp.where(log_importance > -jnp.inf, jnp.finfo(log_importance.dtype).max, -jnp.inf)


def run(key: Array, law: TargetDensity, state: State, steps: int, judged: bool = True) -> Batch:
    """Take independence Metropolis steps: accept with chance min(1, importance / the held one)."""
    areas, chains, sites = state.weights.shape
    proposal_key, accept_key = random.split(key, 2)
    proposals, gave_up = propose(proposal_key, law, steps * chains)
    offers = proposals.log_importance.reshape(areas, steps, chains).swapaxes(0, 1)
    decisions = steps, 1 if law.is_joint else areas, chains
    uniforms = random.uniform(random.words(accept_key, 0, decisions)[0])

    def step(carry: tuple[Array, Array], offer: tuple[Array, ...]) -> tuple[tuple, Array]:
        held, log_importance = carry
        number, offered, bid = offer
        accepted = bid > log_importance
        held = jnp.where(accepted, number, held)
        return (held, jnp.where(accepted, offered, log_importance)), held

    start = jnp.full((areas, chains), -1, jnp.int32), state.log_importance
    (last, log_importance), held = lax.scan(
        step, start, (jnp.arange(steps, dtype=jnp.int32), offers, bids(offers, uniforms, judged))
    )
    batch = Batch(
        proposals=proposals.weights.reshape(areas, steps, chains, sites),
        held=held.swapaxes(0, 1),
        last=state,
        gave_up=gave_up.reshape(areas, steps, chains).sum(axis=1, dtype=jnp.int32),
    )
    return batch._replace(last=State(batch.weights_at(last[:, None], state)[:, 0], log_importance))
