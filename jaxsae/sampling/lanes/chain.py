"""The compiled program: a chain of tilts in every lane."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...compiling import lane_options
from .. import random
from ..model import Leaf
from . import tilt


class Lanes(NamedTuple):
    """Every field ends with axes of area and lane."""

    alpha: Leaf  # (round, site, ...): one round for a fixed prior, or else one for each segment
    rows: Leaf  # (row, site, ...): own rows, then shared ones
    idle: Leaf  # (own row, ...): 1 for a row that is only padding
    values: Leaf  # (column, site, ...)


class Output(NamedTuple):
    means: Leaf  # (draw, column, area, lane)
    moved: Leaf  # (draw, lane)
    gave_up: Leaf  # (lane,)


def advance(
    key: Array, lanes: Lanes, whole: Array, thin: Array, lead: Array, keep: int, batch: int
) -> Output:
    """Keep ``keep`` draws from each round, proposing ``batch`` steps at a time.

    A state is one array, so that accepting is one operation. Its rows are the log importance, the
    step that proposed it, the means, and then the weights if a later round needs them.
    """
    rounds, sites, areas, width = lanes.alpha.shape
    # XLA's reductions are ten times slower over an array that has an axis of length 1.
    alpha, rows, idle, values = (leaf[..., 0, :] if areas == 1 else leaf for leaf in lanes)
    varying, reported = rounds > 1, 2 + len(values) * areas
    batches = -(-(lead + keep * thin) // batch)
    lead = batches * batch - keep * thin

    def one_round(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple]:
        key, alpha = inputs
        score_key, key = random.split(key, 2)
        law = tilt.law_of(alpha, list(rows), list(idle), 8 if varying else 24)
        if varying:
            score = tilt.rescore(score_key, law, state[reported:].reshape(alpha.shape))
            state = jnp.vstack([score, jnp.full_like(score, -1), state[2:]])
        wide, columns = jax.tree.map(lambda leaf: jnp.tile(leaf, batch), (law, values))

        def one_batch(index: Array, carry: tuple) -> tuple:
            state, kept, gave_up = carry
            tilt_key, accept_key = random.split(random.fold_in(key, index), 2)
            weights, log_importance, abandoned = tilt.propose(tilt_key, wide, whole)
            births = (index * batch + jnp.arange(batch * width) // width).astype(state.dtype)
            parts = [log_importance, births, *(jnp.sum(weights * y, axis=0) for y in columns)]
            offers = jnp.vstack(parts + [weights.reshape(sites * areas, -1)] * varying)
            offers = offers.reshape(-1, batch, width)
            uniforms = random.uniform(random.words(accept_key, 0, (batch, width))[0])
            bids = offers[0] - jnp.log(uniforms)

            def step(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                state, kept = carry
                state = jnp.where(bids[place] > state[0], offers[:, place], state)
                draw = jnp.maximum(index * batch + place - lead, 0) // thin
                return state, lax.dynamic_update_index_in_dim(kept, state[:reported], draw, 0)

            state, kept = lax.fori_loop(0, batch, step, (state, kept))
            return (
                state,
                kept,
                gave_up + abandoned.reshape(batch, -1).sum(axis=0, dtype=state.dtype),
            )

        blank = jnp.zeros((keep, reported, width), state.dtype)
        state, kept, gave_up = lax.fori_loop(0, batches, one_batch, (state, blank, blank[0, 0]))
        moved = jnp.diff(kept[:, 1], axis=0, prepend=-1) > 0
        return state, (kept[:, 2:], moved, gave_up / (batches * batch))

    empty = jnp.full((reported + sites * areas * varying, width), jnp.nan, alpha.dtype)
    empty = empty.at[0].set(-jnp.inf).at[1].set(-1)
    # The last segment also runs first, unreported, so that no reported one starts cold.
    alpha = jnp.concatenate([alpha[-1:], alpha]) if varying else alpha
    _, outputs = lax.scan(one_round, empty, (random.split(key, len(alpha)), alpha))
    means, moved, gave_up = (part[-rounds:] for part in outputs)
    return Output(
        means.reshape(-1, len(values), areas, width), moved.reshape(-1, width), gave_up.mean(axis=0)
    )


@cache
def program() -> Callable[..., Output]:
    return jax.jit(advance, static_argnames=("keep", "batch"), compiler_options=lane_options())
