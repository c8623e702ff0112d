"""The chain driver: rounds of kept draws, scanned over segments and mapped over chains."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import random, tilt
from .coupling import LAW_AXES, Coupled, couple
from .hit_and_run import block_sweep, dense_step
from .law import Law, fitted_slope, law_of, narrow_base, spread_over_units
from .model import Area, Effort, Plan, Pool, Segment, State
from .newton import choose


class Chain(NamedTuple):
    """One chain in every area of a block."""

    own: State
    joint: Coupled | None


class Output(NamedTuple):
    """Leading axes are chain and area; then draw, where there is one."""

    statistics: Array
    moved: Array  # whether a draw differs from the one before
    gave_up: Array  # the share of tilts that Newton's method abandoned
    weight_sums: Array | None
    shift: Array | None  # the mean shared tilt: no area axis


@partial(jax.jit, static_argnums=(2, 3))
def start(area: Area, pool: Pool, plan: Plan, num_chains: int) -> Chain:
    """Return chains that hold nothing yet, and so accept their first usable proposal."""
    *batch, areas, sites = area.sites.local.shape
    sparse, dtype = area.sites.index is not None, area.sites.local.dtype
    shape = *batch, num_chains, areas, sites + plan.picks * sparse
    weights = jnp.full(shape, jnp.nan if area.fixed is None else area.fixed[..., None, :, :], dtype)
    units = jnp.zeros(shape, jnp.int32) if sparse else None
    own = State(weights, units, jnp.full(shape[:-1], -jnp.inf, dtype))
    if pool.bounds is None:
        return Chain(own, None)
    shift = jnp.zeros((*shape[:-2], pool.bounds.idle.shape[-1]), dtype)
    return Chain(own, Coupled(weights, jnp.full(shape[:-2], -jnp.inf, dtype), shift))


def _walk(key: Array, law: Law, state: State, plan: Plan, steps: Array | int) -> State:
    move = dense_step if plan.sampler == "hit_and_run_dense" else block_sweep

    def step(index: Array, weights: Array) -> Array:
        return move(random.fold_in(key, index), law, weights, plan)

    # A tilt can leave a weight at exactly zero, where the density has no ratio.
    weights = jnp.maximum(state.weights, jnp.finfo(state.weights.dtype).tiny * (law.alpha > 0))
    return state._replace(weights=lax.fori_loop(0, steps, step, weights))


def _sweep_between_tilts(key: Array, law: Law, state: State, plan: Plan) -> State:
    walk_key, score_key = random.split(key, 2)
    return tilt.rescore(score_key, law, _walk(walk_key, law, state, plan, 1), plan)


def _repeat(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)


def _own_round(
    key: Array, law: Law, state: State, effort: Effort, plan: Plan
) -> tuple[State, State, Array, Array]:
    """Return the last state of one area, its kept states, which moved, and the share abandoned."""
    score_key, tilt_key, walk_key = random.split(key, 3)
    if plan.varying:
        state = tilt.rescore(score_key, law, state, plan)
    steps = effort.lead + (0 if plan.walks else plan.keep * effort.thin)
    batches = -(-steps // plan.batch)
    kept_steps = batches * plan.batch - 1 - effort.thin * jnp.arange(plan.keep)[::-1]

    def run_batch(index: Array, carry: tuple) -> tuple:
        state, kept, birth, births, gave_up = carry
        batch_key, sweep_key = random.split(random.fold_in(tilt_key, index), 2)
        proposals, held, abandoned = tilt.run(batch_key, law, state, plan, plan.batch)
        born = jnp.where(held >= 0, index * plan.batch + held, birth).astype(jnp.int32)
        position = kept_steps - index * plan.batch
        inside, position = position >= 0, jnp.clip(position, 0, plan.batch - 1)
        kept = choose(inside, tilt.take(state, proposals, held[position]), kept)
        births = jnp.where(inside, born[position], births)
        state = tilt.take(state, proposals, held[-1])
        if plan.sampler == "mixed":
            state = _sweep_between_tilts(sweep_key, law, state, plan)
        return state, kept, born[-1], births, gave_up + abandoned

    inherited = jnp.int32(-1)
    carry = (
        state,
        _repeat(state, plan.keep),
        inherited,
        jnp.full(plan.keep, inherited),
        0 * inherited,
    )
    state, kept, _, births, gave_up = lax.fori_loop(0, batches, run_batch, carry)
    moved = jnp.diff(births, prepend=inherited) > 0
    if plan.walks:

        def draw(state: State, key: Array) -> tuple[State, State]:
            state = _walk(key, law, state, plan, effort.thin)
            return state, state

        state, kept = lax.scan(draw, state, random.split(walk_key, plan.keep))
        moved = jnp.ones(plan.keep, bool)
    return state, kept, moved, gave_up / jnp.maximum(batches * plan.batch, 1)


def _reversible_steps(
    key: Array, law: Law, state: State, tilts: Array, walks: Array, plan: Plan
) -> State:
    """Move one area under its own law. Mixed moves form a palindrome, to stay reversible."""
    tilt_key, walk_key = random.split(key, 2)

    def step(index: Array, state: State) -> State:
        key, sweep_key = random.split(random.fold_in(tilt_key, index), 2)
        if plan.sampler == "mixed":
            state = choose(index > 0, _sweep_between_tilts(sweep_key, law, state, plan), state)
        proposals, held, _ = tilt.run(key, law, state, plan, 1)
        return tilt.take(state, proposals, held[0])

    state = lax.fori_loop(0, tilts, step, state)
    return _walk(walk_key, law, state, plan, walks) if plan.walks else state


def _joint_round(
    key: Array, laws: Law, chain: Chain, effort: Effort, plan: Plan
) -> tuple[Chain, State, Array, Array, Array]:
    """As ``_own_round``, for coupled areas; also returns the mean shared tilt."""
    assert chain.joint is not None
    areas = len(laws.total)
    score_key, key = random.split(key, 2)
    rescore = jax.vmap(partial(tilt.rescore, plan=plan), (0, LAW_AXES, 0))
    own, joint = rescore(random.split(score_key, areas), laws, chain.own), chain.joint
    # A round with a lead forgets the joint importance, which belonged to another prior or pull.
    joint = joint._replace(
        log_importance=jnp.where(effort.lead > 0, -jnp.inf, joint.log_importance)
    )
    move = jax.vmap(partial(_reversible_steps, plan=plan), (0, LAW_AXES, 0, None, None))

    def step(index: Array, carry: tuple) -> tuple:
        own, joint, moved, gave_up = carry
        own_key, target_key, accept_key = random.split(random.fold_in(key, index), 3)
        walks = effort.inner * plan.walks * (index >= effort.lead)
        tilts = jnp.where(walks > 0, 0, effort.inner)
        offer = move(random.split(own_key, areas), laws, own, tilts, walks)
        coupled, abandoned = couple(target_key, laws, offer, plan)
        log_uniform = jnp.log(random.uniform(random.words(accept_key, 0, ())[0]))
        accepted = log_uniform < coupled.log_importance - joint.log_importance
        moved |= accepted & ((offer.log_importance != own.log_importance) | plan.walks)
        # Until the chain holds a usable joint state, the areas search freely.
        searching = ~jnp.isfinite(joint.log_importance)
        own, joint = choose(accepted | searching, offer, own), choose(accepted, coupled, joint)
        return own, joint, moved, gave_up + abandoned

    def draw(carry: tuple[State, Coupled], index: Array) -> tuple[tuple, tuple]:
        end = effort.lead + (index + 1) * effort.thin
        begin = jnp.where(index > 0, end - effort.thin, 0)
        fresh = (*carry, jnp.zeros(areas, bool), jnp.int32(0))
        own, joint, moved, gave_up = lax.fori_loop(begin, end, step, fresh)
        weights = jnp.where(jnp.isfinite(joint.log_importance), joint.weights, jnp.nan)
        return (own, joint), (own._replace(weights=weights), moved, gave_up, joint.shift)

    indices = jnp.arange(plan.keep, dtype=jnp.int32)
    (own, joint), (kept, moved, gave_up, shifts) = lax.scan(draw, (own, joint), indices)
    kept = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), kept)
    share = jnp.full(areas, gave_up.sum() / (effort.lead + plan.keep * effort.thin))
    return Chain(own, joint), kept, moved.T, share, shifts.mean(axis=0)


def _summarise(key: Array, law: Law, kept: State, plan: Plan) -> tuple[Array, Array | None]:
    """Turn one area's kept states into statistics, and a sum of weights for each unit."""
    values, observed = law.pool.values, law.area.observed

    def population(key: Array, state: State) -> tuple[Array, Array | None]:
        weights, units = spread_over_units(key, law, state, plan)
        if observed is not None:
            weights = weights * (1 - observed.sum())
            weights += jnp.pad(observed, (0, len(weights) - len(observed)))
        return weights, units

    weights, units = jax.vmap(population)(random.split(key, plan.keep), kept)
    with jax.default_matmul_precision("highest"):
        if units is None:
            statistics = jax.vmap(plan.statistic, (0, None))(weights, values)
        else:
            statistics = jax.vmap(plan.statistic)(weights, values[units])
    if not plan.mean_weights:
        return statistics, None
    if units is None:
        return statistics, weights.sum(axis=0)
    return statistics, jax.ops.segment_sum(weights.ravel(), units.ravel(), len(values))


def _run_chain(
    keys: Array, chain: Chain, segments: Segment, area: Area, pool: Pool, effort: Effort, plan: Plan
) -> tuple[Chain, Output]:
    areas, priors, slopes = len(area.unsampled), narrow_base(area, segments), None
    laws_of = jax.vmap(law_of, (0, None, None, 0), LAW_AXES)
    tilts_alone = chain.joint is None and plan.sampler != "direct"
    if plan.varying and tilts_alone and area.sites.index is None:
        # Inside the scan, these small solves would take a fifth of the time.
        fit = jax.vmap(partial(fitted_slope, plan=plan), (LAW_AXES,))
        slopes = jax.vmap(lambda prior: fit(laws_of(area, pool, *prior)))(priors)
        area = area._replace(least_rate=area.least_rate / 1000)

    def one_round(chain: Chain, inputs: tuple[Array, Any, Any]) -> tuple[Chain, Output]:
        key, prior, slope = inputs
        move_key, unit_key = random.split(key, 2)
        laws = laws_of(area if slope is None else area._replace(slope=slope), pool, *prior)
        shift = None
        if chain.joint is not None:
            chain, kept, moved, gave_up, shift = _joint_round(move_key, laws, chain, effort, plan)
        elif plan.sampler == "direct":
            kept = jax.vmap(lambda state: _repeat(state, plan.keep))(chain.own)
            moved, gave_up = jnp.ones((areas, plan.keep), bool), jnp.zeros(areas)
        else:
            run = jax.vmap(partial(_own_round, plan=plan), (0, LAW_AXES, 0, None))
            own, kept, moved, gave_up = run(random.split(move_key, areas), laws, chain.own, effort)
            chain = Chain(own, None)
        summarise = jax.vmap(partial(_summarise, plan=plan), (0, LAW_AXES, 0))
        statistics, weight_sums = summarise(random.split(unit_key, areas), laws, kept)
        return chain, Output(statistics, moved, gave_up, weight_sums, shift)

    def join(leaf: Array) -> Array:
        return leaf.swapaxes(0, 1).reshape(areas, -1, *leaf.shape[3:])

    chain, rounds = lax.scan(one_round, chain, (keys, priors, slopes))
    return chain, Output(
        join(rounds.statistics),
        join(rounds.moved),
        rounds.gave_up.mean(axis=0),
        None if rounds.weight_sums is None else rounds.weight_sums.sum(axis=0),
        None if rounds.shift is None else rounds.shift.mean(axis=0),
    )


def advance(
    keys: Array, chain: Chain, segments: Segment, area: Area, pool: Pool, effort: Effort, plan: Plan
) -> tuple[Chain, Output]:
    """Run a round for each key. ``keys`` and ``segments`` lead with axes of chain and round."""
    run = jax.vmap(partial(_run_chain, plan=plan), (0, 0, 0, None, None, None))
    return run(keys, chain, segments, area, pool, effort)
