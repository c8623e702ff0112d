"""The compiled part of the exact samplers: rounds of kept draws, for all of one group's chains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import random
from ..newton import Tensor
from . import hamiltonian, tilt
from .coupling import Coupled, couple
from .hamiltonian import Point, chosen
from .hit_and_run import block_sweep, dense_step, polytopes_of
from .surface import Surface, surface_of
from .target_density import Cells, TargetDensity
from .tilt import State

WALKS = {"hit_and_run": block_sweep, "hit_and_run_dense": dense_step}


@dataclass(frozen=True)
class Plan:
    """What is fixed at compile time, beside the shapes."""

    statistic: Callable[[Array, Array], Array]
    batch: int  # tilts that are proposed at once, and draws that a round keeps
    rounds: int
    walk: str | None  # a key of WALKS, or the Hamiltonian move's name
    tilts: bool  # if not, they at most find the chains a start
    mean_weights: bool
    judged: bool = True  # if not, every usable tilt is accepted, which makes raked draws
    has_slacks: bool = False  # some inequality binds, so the Hamiltonian move must carry its value
    is_rough: bool = False  # that move is in single precision, and only its last steps are not


class Effort(NamedTuple):
    """How hard the chains work. These are data, so changing them compiles nothing."""

    thin: Tensor  # steps between kept draws
    lead: Tensor  # tilts or trajectories before the first draw
    inner: Tensor  # own steps for each joint one, when areas are tied
    leaps: Tensor  # the most steps in a trajectory


class Chains(NamedTuple):
    key: Tensor
    own: State | Point
    joint: Coupled | None


class Output(NamedTuple):
    statistics: Tensor  # (area, chain, draw, ...)
    moved: Tensor  # (area, chain, draw): whether a draw differs from the one before
    gave_up: Tensor  # (area, chain): the share of tilts that Newton's method abandoned
    weight_sums: Tensor | None  # (area, unit)
    shift: Tensor | None  # (constraint,): the mean shared tilt


class _Round(NamedTuple):
    weights: Array  # (area, draw, chain, site)
    moved: Array
    gave_up: Array
    shift: Array | None = None


def start(key: Tensor, law: TargetDensity, count: int, plan: Plan) -> Chains:
    """Return chains that accept their first usable proposal, or else never leave their point.

    It works in NumPy for laws on the host, so that it compiles nothing. They may be stacked.
    """
    xp = np if isinstance(law.point, np.ndarray) else jnp
    weights = xp.repeat(law.point[..., None, :], count, axis=-2)
    own = State(weights, xp.where(xp.isnan(weights[..., 0]), -np.inf, np.inf).astype(weights.dtype))
    joint = None
    if law.pull is not None:
        shift = xp.repeat(0 * law.pull, count, axis=-1)
        joint = Coupled(weights.copy(), own.log_importance[..., :1, :].copy(), shift)
    if plan.walk != hamiltonian.NAME:
        return Chains(key, own, joint)
    slacks = plan.has_slacks * law.slope.shape[-3]
    return Chains(key, hamiltonian.start(own, slacks, plan.is_rough), joint)


def _walk(key: Array, law: TargetDensity, state: State, plan: Plan, steps: Tensor | int) -> State:
    assert plan.walk is not None
    move = jax.vmap(jax.vmap(WALKS[plan.walk], (0, None, 0)))
    polytopes = polytopes_of(law)
    areas, chains, _ = state.weights.shape

    def step(index: Array, weights: Array) -> Array:
        keys = random.split(random.fold_in(key, index), areas * chains)
        return move(keys.reshape(areas, chains, 2), polytopes, weights)

    # A tilt can leave a weight at exactly zero, where the density has no ratio.
    least = jnp.where(law.alpha > 0, jnp.finfo(state.weights.dtype).tiny, 0)[:, None]
    return state._replace(weights=lax.fori_loop(0, steps, step, jnp.maximum(state.weights, least)))


def _walk_between_tilts(key: Array, law: TargetDensity, state: State, plan: Plan) -> State:
    walk_key, score_key = random.split(key, 2)
    return tilt.rescore(score_key, law, _walk(walk_key, law, state, plan, 1))


def _own_round(
    key: Array, law: TargetDensity, state: State, effort: Effort, plan: Plan
) -> tuple[State, _Round]:
    """Keep ``plan.batch`` draws of areas that stand alone."""
    tilt_key, walk_key = random.split(key, 2)
    size = plan.batch
    batches = -(-effort.lead // size) + (effort.thin if plan.tilts else 0)
    kept_steps = batches * size - 1 - effort.thin * jnp.arange(size, dtype=jnp.int32)[::-1]

    def run_batch(index: Array, carry: tuple[State, Array, Array, Array, Array]) -> tuple:
        """A state's birth is the step that proposed it, or -1 if that was in an earlier round."""
        state, birth, kept, kept_births, gave_up = carry
        batch_key, between_key = random.split(random.fold_in(tilt_key, index), 2)
        batch = tilt.run(batch_key, law, state, size, plan.judged)
        births = jnp.where(batch.held >= 0, index * size + batch.held, birth).astype(jnp.int32)
        place = jnp.clip(kept_steps - index * size, 0, size - 1)
        due = (kept_steps >= index * size)[:, None]
        kept = jnp.where(due[..., None], batch.weights_at(batch.held[:, place], state), kept)
        kept_births = jnp.where(due, births[:, place], kept_births)
        state = batch.last
        if plan.walk and plan.tilts:
            state = _walk_between_tilts(between_key, law, state, plan)
        return state, births[:, -1:], kept, kept_births, gave_up + batch.gave_up

    areas, chains, sites = state.weights.shape
    earlier = jnp.full((areas, size, chains), -1, jnp.int32)
    blank = jnp.zeros((areas, size, chains, sites), state.weights.dtype)
    carry = state, earlier[:, :1], blank, earlier, jnp.zeros((areas, chains), jnp.int32)
    state, _, kept, births, gave_up = lax.fori_loop(0, batches, run_batch, carry)
    moved = jnp.diff(births, axis=1, prepend=earlier[:, :1]) > 0
    moved |= (state.log_importance == jnp.inf)[:, None]
    if not plan.tilts:

        def draw(state: State, key: Array) -> tuple[State, Array]:
            state = _walk(key, law, state, plan, effort.thin)
            return state, state.weights

        state, walked = lax.scan(draw, state, random.split(walk_key, size))
        kept = walked.swapaxes(0, 1)
        moved = jnp.ones_like(moved)
    return state, _Round(kept, moved, gave_up / jnp.maximum(batches * size, 1))


def _reversible_steps(
    key: Array, law: TargetDensity, state: State, steps: Tensor, leading: Array, plan: Plan
) -> State:
    """Move each area under its own law. Mixed moves form a palindrome, to stay reversible."""
    tilt_key, walk_key = random.split(key, 2)

    def step(index: Array, state: State) -> State:
        key, between_key = random.split(random.fold_in(tilt_key, index), 2)
        if plan.walk and plan.tilts:
            walked = _walk_between_tilts(between_key, law, state, plan)
            state = chosen(jnp.full(state.log_importance.shape, index > 0), walked, state)
        return tilt.run(key, law, state, 1, plan.judged).last

    if plan.tilts:
        return lax.fori_loop(0, steps, step, state)
    state = lax.fori_loop(0, jnp.where(leading, steps, 0), step, state)
    return _walk(walk_key, law, state, plan, jnp.where(leading, 0, steps))


def _trajectories(
    key: Array, law: TargetDensity, surface: Surface, point: Point, effort: Effort, index: Array
) -> tuple[Point, Array]:
    """Make a step's Hamiltonian moves, and return the share of them that were abandoned."""
    warmed = index / jnp.maximum(effort.lead, 1) + (effort.lead == 0)

    def move(number: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        move_key = random.fold_in(key, number)
        point, abandoned = hamiltonian.move(move_key, law, surface, carry[0], effort.leaps, warmed)
        return point, carry[1] + abandoned

    point, gave_up = lax.fori_loop(0, effort.inner, move, (point, jnp.zeros_like(point.size)))
    return point, gave_up / effort.inner


def _stepwise_round(
    key: Array,
    law: TargetDensity,
    surface: Surface | None,
    chains: Chains,
    effort: Effort,
    plan: Plan,
) -> tuple[Chains, _Round]:
    """Keep ``plan.batch`` draws. Each step moves the areas apart, and couples any that are tied."""

    def own_move(key: Array, own: State | Point, index: Array) -> tuple[State | Point, Array | int]:
        if isinstance(own, State):
            return _reversible_steps(key, law, own, effort.inner, index < effort.lead, plan), 0
        assert surface is not None
        return _trajectories(key, law, surface, own, effort, index)

    def step(index: Array, carry: tuple[Chains, Array, Array]) -> tuple[Chains, Array, Array]:
        (chain_key, own, joint), moved, gave_up = carry
        own_key, target_key, accept_key = random.split(random.fold_in(key, index), 3)
        offer, lost = own_move(own_key, own, index)
        changed = offer.log_importance != own.log_importance
        changed |= (own.log_importance == jnp.inf) | (plan.walk in WALKS and not plan.tilts)
        if joint is None:
            return Chains(chain_key, offer, None), moved | changed, gave_up + lost
        coupled, abandoned = couple(target_key, law, State(*map(jnp.asarray, offer[:2])))
        uniform = random.uniform(random.words(accept_key, 0, abandoned.shape)[0])
        accepted = tilt.bids(coupled.log_importance, uniform, plan.judged) > joint.log_importance
        # Until the chain holds a usable joint state, the areas search freely.
        own = chosen(accepted | (joint.log_importance == -jnp.inf), offer, own)
        reported = chosen(accepted, State(*coupled[:2]), State(*joint[:2]))
        joint = Coupled(*reported, jnp.where(accepted, coupled.shift, joint.shift))
        gave_up += jnp.maximum(lost, abandoned)
        return Chains(chain_key, own, joint), moved | (accepted & changed), gave_up

    def draw(chains: Chains, index: Array) -> tuple[Chains, _Round]:
        end = effort.lead + (index + 1) * effort.thin
        begin = jnp.where(index > 0, end - effort.thin, 0)
        nothing = jnp.zeros_like(chains.own.log_importance)
        chains, moved, gave_up = lax.fori_loop(begin, end, step, (chains, nothing > 0, nothing))
        if chains.joint is None:
            return chains, _Round(jnp.asarray(chains.own.weights), moved, gave_up)
        return chains, _Round(chains.joint.weights, moved, gave_up, chains.joint.shift)

    chains, kept = lax.scan(draw, chains, jnp.arange(plan.batch, dtype=jnp.int32))
    share = kept.gave_up.sum(axis=0) / (effort.lead + plan.batch * effort.thin)
    shift = None if kept.shift is None else kept.shift.mean((0, 2, 3))
    return chains, _Round(kept.weights.swapaxes(0, 1), kept.moved.swapaxes(0, 1), share, shift)


def _spread_over_units(key: Array, cells: Cells, weights: Array) -> Array:
    """Within a cell, the units' shares are a Dirichlet draw of their own."""
    shape = *weights.shape[:-1], cells.alpha.shape[-1]
    log_gammas = random.log_gamma(key, cells.alpha[:, None, None], shape)

    def spread(cell: Array, log_gammas: Array, weights: Array) -> Array:
        """Arrays are (unit or cell, draw, chain)."""
        top = jax.ops.segment_max(log_gammas, cell, len(weights))
        gammas = jnp.exp(log_gammas - jnp.where(jnp.isfinite(top), top, 0)[cell])
        totals = jax.ops.segment_sum(gammas, cell, len(weights))
        return gammas * (weights / jnp.maximum(totals, 1))[cell]

    units_first = jnp.moveaxis(log_gammas, -1, 1), jnp.moveaxis(weights, -1, 1)
    by_unit = jax.vmap(spread)(jnp.asarray(cells.cell), *units_first)
    return jnp.moveaxis(by_unit, 1, -1)


def advance(
    chains: Chains, law: TargetDensity, effort: Effort, plan: Plan
) -> tuple[Chains, Output]:
    """Keep ``plan.rounds`` times ``plan.batch`` draws of each chain."""
    next_key, key = random.split(chains.key, 2)
    statistic = jax.vmap(jax.vmap(jax.vmap(plan.statistic, (0, None)), (0, None)))
    surface = None
    if isinstance(chains.own, Point):
        surface = surface_of(law, plan.has_slacks, chains.own.u.dtype)
        chains = chains._replace(own=hamiltonian.resume(surface, chains.own))

    def one_round(chains: Chains, index: Array) -> tuple[Chains, Output]:
        move_key, unit_key = random.split(random.fold_in(key, index), 2)
        this_effort = effort._replace(lead=jnp.where(index == 0, effort.lead, 0))
        if chains.joint is None and isinstance(chains.own, State):
            own, kept = _own_round(move_key, law, chains.own, this_effort, plan)
            chains = chains._replace(own=own)
        else:
            chains, kept = _stepwise_round(move_key, law, surface, chains, this_effort, plan)
        weights = kept.weights
        if law.cells is not None:
            weights = _spread_over_units(unit_key, law.cells, weights)
        observed = jnp.asarray(law.observed)[:, None, None]
        weights = observed + weights * (1 - observed.sum(axis=-1, keepdims=True))
        with jax.default_matmul_precision("highest"):
            statistics = statistic(weights, jnp.asarray(law.values))
        sums = weights.sum(axis=(1, 2)) if plan.mean_weights else None
        return chains, Output(statistics, kept.moved, kept.gave_up, sums, kept.shift)

    def joined(rounds: Tensor) -> Array:
        """From (round, area, draw, chain, ...) to (area, chain, draw, ...)."""
        ordered = jnp.moveaxis(rounds, (1, 3), (0, 1))
        return ordered.reshape(*ordered.shape[:2], -1, *ordered.shape[4:])

    chains, rounds = lax.scan(one_round, chains, jnp.arange(plan.rounds, dtype=jnp.int32))
    if isinstance(chains.own, Point):
        chains = chains._replace(own=chains.own._replace(frame=None))
    return chains._replace(key=next_key), Output(
        statistics=joined(rounds.statistics),
        moved=joined(rounds.moved),
        gave_up=rounds.gave_up.mean(axis=0),
        weight_sums=None if rounds.weight_sums is None else rounds.weight_sums.sum(axis=0),
        shift=None if rounds.shift is None else rounds.shift.mean(axis=0),
    )


def advance_in_turn(
    chains: Chains, laws: TargetDensity, efforts: Effort, plan: Plan
) -> tuple[Chains, Output]:
    """Advance several groups, one after another, each with its own effort."""
    return lax.map(lambda group: partial(advance, plan=plan)(*group), (chains, laws, efforts))
