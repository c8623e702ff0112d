"""The tilt move: an exact independence Metropolis step. ``docs/samplers.md`` derives it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import random
from .law import Law, draw_gammas
from .model import Plan, State
from .newton import Evaluation, choose, combine, dot, minimise, moments, solve
from .targets import draw_targets, log_target_density, within


def tilted_moments(
    log_weights: Array, rows: Array, tilt: Array, fixed_rows: bool
) -> tuple[Array, Array, Array]:
    """Return the log normaliser, mean and covariance after an exponential tilt."""
    exponent = log_weights + combine(tilt, rows)
    top = exponent.max()
    total, mean, covariance = moments(jnp.exp(exponent - top), rows, fixed_rows)
    return top + jnp.log(total), mean, covariance


def finish_tilt(
    log_weights: Array, rows: Array, tilt: Array, step: Array, log_total: Array, mean: Array
) -> Array:
    """Return the tilted weights, taking the last small Newton step linearly."""
    weights = jnp.exp(log_weights + combine(tilt, rows) - log_total)
    return weights * (1 + combine(step, rows) - dot(step, mean))


def _auxiliary(law: Law, leaning: Array, z: Array) -> tuple[Array, Array, Array, Array]:
    """Return the normal law q(t | weights): its mode, precision and log determinant.

    Also returns the mean of z under ``leaning``, the weights times their rates.
    """
    _, mean, covariance = moments(leaning, z, law.dense)
    covariance += jnp.diag(law.area.bounds.idle)
    mode, log_det = solve(covariance, mean - law.moment[: len(z)] / law.total)
    return mode, law.total * covariance, log_det, mean


def _log_importance(
    law: Law, plan: Plan, weights: Array, rows: Array, terms: tuple[Array, ...]
) -> Array:
    f, offset, precision, log_det_q, log_det, targets = terms
    log_q = (log_det_q - dot(offset, dot(precision, offset))) / 2
    log_importance = f + log_q - log_det - log_target_density(targets, law.area.bounds, law.total)
    others = dot(rows[plan.tilted :], weights)
    if len(law.pull):
        # Coupling moves the weights again, so the checked rows wait for it.
        return log_importance + dot(law.pull, others[plan.checked :])
    holds = within(others, law.area.bounds, slice(plan.tilted, None))
    return jnp.where(holds, log_importance, -jnp.inf)


def propose(key: Array, law: Law, plan: Plan) -> tuple[State, Array]:
    """Return an independent proposal, and whether Newton's method gave up on it."""
    gamma_key, target_key = random.split(key, 2)
    log_gammas, units = draw_gammas(gamma_key, law, plan)
    rows = law.rows(units)
    z, rates = rows[: plan.tilted], law.rates(rows, plan)
    log_gammas -= log_gammas.max()
    log_g = log_gammas - jnp.log(rates)
    targets = draw_targets(target_key, law.area.bounds, law.total)

    def evaluate(tilt: Array) -> Evaluation:
        log_total, mean, covariance = tilted_moments(log_g, z, tilt, law.dense)
        step, log_det = solve(covariance + jnp.diag(law.area.bounds.idle), targets - mean)
        change = combine(step, z)
        highest, lowest = change.max(), change.min()
        reach = jnp.maximum(highest - dot(step, mean), dot(step, mean) - lowest)
        # If every site lies on one side of the target, no tilt can reach it.
        hopeless = (highest < dot(step, targets)) & (reach > 1)
        value = log_total - dot(tilt, targets)
        return Evaluation(value, step, reach, hopeless, (log_total, mean, log_det))

    start, at, solved, gave_up = minimise(evaluate, 0 * targets, plan.max_newton_steps)
    log_total, mean, log_det = at.extra
    weights = finish_tilt(log_g, z, start, at.step, log_total, mean)
    tilt, log_total = start + at.step, log_total + dot(at.step, mean + targets) / 2

    log_gamma_total = jnp.log(jnp.exp(log_gammas).sum())
    f = dot(tilt, law.moment[: plan.tilted]) + law.total * (log_gamma_total - log_total)
    mode, precision, log_det_q, _ = _auxiliary(law, weights * rates, z)
    terms = f, tilt - mode, precision, log_det_q, log_det, targets
    log_importance = _log_importance(law, plan, weights, rows, terms)
    usable = solved & jnp.isfinite(log_importance)
    return State(weights, units, jnp.where(usable, log_importance, -jnp.inf)), gave_up


def rescore(key: Array, law: Law, state: State, plan: Plan) -> State:
    """Draw the auxiliary tilt afresh, as is due after any other move or a change of prior."""
    rows = law.rows(state.units)
    z, leaning = rows[: plan.tilted], state.weights * law.rates(rows, plan)
    mode, precision, log_det_q, mean = _auxiliary(law, leaning, z)
    # Noise on the sites has the covariance of z, which saves a Cholesky factor.
    noise = random.normal(random.words(key, 0, leaning.shape)[0])
    noise = noise * jnp.sqrt(law.total * leaning / leaning.sum())
    offset, _ = solve(precision, dot(z, noise) - mean * noise.sum())
    tilt = mode + offset
    log_total = jax.nn.logsumexp(jnp.log(leaning) - combine(tilt, z))
    f = dot(tilt, law.moment[: plan.tilted]) + law.total * log_total
    _, targets, covariance = moments(state.weights, z, law.dense)
    _, log_det = solve(covariance + jnp.diag(law.area.bounds.idle), targets)
    terms = f, offset, precision, log_det_q, log_det, targets
    log_importance = _log_importance(law, plan, state.weights, rows, terms)
    usable = jnp.isfinite(state.log_importance) & jnp.isfinite(log_importance)
    return state._replace(log_importance=jnp.where(usable, log_importance, -jnp.inf))


def run(key: Array, law: Law, state: State, plan: Plan, steps: int) -> tuple[State, Array, Array]:
    """Make a batch of proposals at once, then walk the chain through them.

    Returns the proposals, which of them is held after each step (-1 for ``state``), and how many
    Newton's method gave up on.
    """
    keys = random.split(key, steps + 1)
    proposals, gave_up = jax.vmap(lambda key: propose(key, law, plan))(keys[1:])
    log_uniforms = jnp.log(random.uniform(random.words(keys[0], 0, (steps,))[0]))

    def step(carry: tuple[Array, Array], offer: tuple[Array, ...]) -> tuple[tuple, Array]:
        index, log_importance, log_uniform = offer
        carry = choose(log_uniform < log_importance - carry[1], (index, log_importance), carry)
        return carry, carry[0]

    offers = jnp.arange(steps, dtype=jnp.int32), proposals.log_importance, log_uniforms
    _, held = lax.scan(step, (jnp.int32(-1), state.log_importance), offers)
    return proposals, held, gave_up.sum(dtype=jnp.int32)


def take(state: State, proposals: State, held: Array) -> State:
    """Look up what ``run`` held."""
    chosen = jax.tree.map(lambda leaf: leaf[jnp.maximum(held, 0)], proposals)
    return choose(held >= 0, chosen, state)
