"""The compiled part of ``sampler="rake"``: independent Dirichlet draws, each raked once.

A draw has weights on *sites*: the area's own units, then picks from its donors. Sites come in
tiles, and the loops run over as many tiles as are needed. So the sample size and the mass are
data, and one program serves every area.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import random
from .limits import Limits, Shared
from .newton import (
    Goal,
    Moments,
    Raked,
    SharedGoal,
    Tensor,
    dot,
    inner,
    newton_step,
    rake,
    step_length,
)
from .problem import Statistic

Carry = TypeVar("Carry")

# Weights are kept above exp(-20) of the largest. That cannot be seen in a draw, and it spares
# Newton's method a long climb when a rare category has drawn nothing but tiny gammas.
_DEPTH = 20.0
_CLOSE_ENOUGH = 0.5  # Newton's method converges quadratically from here, and two steps follow
_MOST_ROWS_BY_HAND = 3  # XLA multiplies such small matrices four times as slowly as it could
_NOTHING = -1e30  # a log weight that stands for none, without making NaN


@dataclass(frozen=True)
class Plan:
    """What is fixed at compile time, beside the shapes."""

    statistic: Statistic
    rows: int  # own and shared
    tile: int  # sites


class Work(NamedTuple):
    """How much a call has to do. These are data, so changing them compiles nothing."""

    tiles: Tensor  # for each chunk of lanes; chunks at the end that need none are skipped
    mean_weights: Tensor


class Table(NamedTuple):
    """An entry for each own unit and then each donor, of one area after another."""

    columns: Tensor  # (entry, column): a 1, the rows, then the statistic's columns
    sizes: Tensor  # (entry, 3): log count or log base, score, and log copies in the reservoir
    observed: Tensor
    reservoir: Tensor  # entries of donors; a pick is a uniform choice among an area's part of it


class Areas(NamedTuple):
    """Each plain field is (area, 1)."""

    first: Tensor  # its first entry
    own: Tensor
    donors: Tensor
    first_copy: Tensor  # where its part of the reservoir starts
    copies: Tensor
    drawn_share: Tensor  # of the population, the rest being observed
    span: Tensor
    limits: Limits
    shared: Shared | None


class Lanes(NamedTuple):
    """One attempt at a draw in each lane. Fields end with axes of area and lane."""

    key: Tensor  # (2, ...)
    sites: Tensor
    own_scale: Tensor
    mass: Tensor
    total_mass: Tensor  # of the own units and the borrowed part together
    log_borrowed: Tensor  # the log of a Gamma(mass) draw
    lean: Tensor
    targets: Tensor  # (own row, ...)
    shared_targets: Tensor  # (constraint, 1, lane)
    wanted: Tensor  # (1, lane): false where a lane is only padding


class Tiles(NamedTuple):
    """Room for a chunk of lanes, shaped (tile, area, lane, ..., site). It is used over and over."""

    entries: Tensor
    rows: Tensor  # a 1 and then the rows, in single precision
    gammas: Tensor  # log shares, then log weights, and at last the raked weights


class Output(NamedTuple):
    statistics: Array  # (area, lane, statistic)
    unsolved: Array  # (area, lane): this area's draw could not be raked
    at_fault: Array  # it must be drawn again, being unsolved or outside a limit


_Filling = tuple[Tiles, Array, Array, Array]
_Drawing = tuple[Tensor, Array, Array, Array]


def _over_tiles(count: Array, step: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    return lax.fori_loop(jnp.int32(0), count, step, carry)


def _put(tiles: Tensor, tile: Array, values: Array) -> Array:
    return lax.dynamic_update_index_in_dim(tiles, values, tile, 0)


def _get(array: Tensor, index: Tensor) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds")


def _places(tile: Array, width: int, areas: Areas, lanes: Lanes) -> tuple[Array, Array, Array]:
    """Return each site's place in its draw, whether it is an own unit, and whether a pick."""
    place = tile * width + jnp.arange(width, dtype=jnp.int32)
    is_own = place < areas.own[..., None]
    return place, is_own, ~is_own & (place < lanes.sites[..., None])


def _bits(lanes: Lanes, tile: Array, width: int) -> random.Bits:
    first_stream = tile.astype(jnp.uint32) << 8
    return lambda stream: random.words(lanes.key[..., None], first_stream + stream, (width,))


def _takes_all(areas: Areas, lanes: Lanes) -> Tensor:
    """Where there are no more donors than picks, each donor is a site and none is picked."""
    return lanes.sites == areas.own + areas.donors


def _pick_sites(
    tiles: Tiles, count: Array, table: Table, areas: Areas, lanes: Lanes, plan: Plan
) -> tuple[Tiles, Array]:
    """Choose each draw's sites, and return the log of what turns a pick's share into its shape.

    With m effective picks and a concentration of a m / (m - a - 1), every weighted mean has just
    the mean and variance that the whole gamma process of mass a gives it.
    """
    width = plan.tile
    takes_all = _takes_all(areas, lanes)[..., None]

    def choose(tile: Array) -> Array:
        choice = random.uniform(_bits(lanes, tile, width)(0)[1]) * areas.copies[..., None]
        return choice.astype(jnp.int32) + areas.first_copy[..., None]

    # Each tile's choices are made a turn early: fused into a lookup, they would not be vectorised.
    def fill(tile: Array, carry: _Filling) -> _Filling:
        tiles, choices, total, squares = carry
        place, is_own, is_pick = _places(tile, width, areas, lanes)
        picked = _get(table.reservoir, choices)
        in_order = is_own | (is_pick & takes_all)
        entries = jnp.where(in_order, areas.first[..., None] + place, picked)
        log_size, score, log_copies = jnp.moveaxis(_get(table.sizes, entries), -1, 0)
        log_share = log_size + lanes.lean[..., None] * score - jnp.where(in_order, 0, log_copies)
        shares = jnp.where(is_pick, jnp.exp(log_share), 0)
        rows = _get(table.columns[:, : 1 + plan.rows].astype(jnp.float32), entries)
        tiles = Tiles(
            _put(tiles.entries, tile, entries),
            _put(tiles.rows, tile, rows.swapaxes(-1, -2)),
            _put(tiles.gammas, tile, log_share),
        )
        total += shares.sum(axis=-1)
        return tiles, choose(tile + 1), total, squares + (shares**2).sum(axis=-1)

    zero = jnp.zeros(lanes.mass.shape, jnp.float32)
    tiles, _, total, squares = _over_tiles(count, fill, (tiles, choose(jnp.int32(0)), zero, zero))
    effective = total**2 / squares
    inflation = effective / jnp.maximum(effective - lanes.mass - 1, 1)
    return tiles, jnp.log(lanes.mass * jnp.where(takes_all[..., 0], 1, inflation) / total)


def _draw_gammas(tiles: Tiles, count: Array, log_scale: Array, areas: Areas, lanes: Lanes) -> Tiles:
    """Replace log shares with log gammas. The picks' are scaled to sum to a Gamma(mass) draw."""
    width = tiles.gammas.shape[-1]

    def draw(tile: Array, carry: _Drawing) -> _Drawing:
        gammas, own_top, top, total = carry
        _, is_own, is_pick = _places(tile, width, areas, lanes)
        scale = jnp.where(is_own, jnp.log(lanes.own_scale)[..., None], log_scale[..., None])
        shapes = jnp.where(is_own | is_pick, jnp.exp(gammas[tile] + scale), 0)
        logs = random.log_gamma_by_rejection(_bits(lanes, tile, width), shapes)
        logs = jnp.where(shapes > 0, jnp.maximum(logs, _NOTHING), -jnp.inf)
        picks = jnp.where(is_pick, logs, -jnp.inf)
        new_top = jnp.maximum(top, picks.max(axis=-1))
        total = total * jnp.exp(top - new_top) + jnp.exp(picks - new_top[..., None]).sum(axis=-1)
        own_top = jnp.maximum(own_top, jnp.where(is_own, logs, -jnp.inf).max(axis=-1))
        return _put(gammas, tile, logs), own_top, new_top, total

    nothing = jnp.full(lanes.mass.shape, _NOTHING, jnp.float32)
    start = tiles.gammas, nothing, nothing, jnp.zeros_like(nothing)
    gammas, own_top, top, total = _over_tiles(count, draw, start)
    largest = jnp.maximum(own_top, lanes.log_borrowed)
    pick_shift = lanes.log_borrowed - largest - jnp.log(total)

    def rescale(tile: Array, gammas: Tensor) -> Array:
        _, is_own, _ = _places(tile, width, areas, lanes)
        logs = gammas[tile]
        own = logs - largest[..., None]
        picks = logs - top[..., None] + pick_shift[..., None]
        floored = jnp.maximum(jnp.where(is_own, own, picks), -_DEPTH)
        return _put(gammas, tile, jnp.where(logs > -jnp.inf, floored, logs))

    return tiles._replace(gammas=_over_tiles(count, rescale, gammas))


def _tilted(tiles: Tiles, tile: Array, tilt: Array, log_scale: Array) -> Array:
    """Return g exp(t·z) / exp(log_scale) on one tile."""
    coefficients = jnp.concatenate([-log_scale[None], tilt])
    return jnp.exp(tiles.gammas[tile] + dot("ijl,jlis->jls", coefficients, tiles.rows[tile]))


def _products(rows: Array, columns: Array, weights: Array) -> Array:
    """Return Σ over sites of w z c', as (area, lane, row, column)."""
    weighted = rows * weights[:, :, None]
    if rows.shape[2] > _MOST_ROWS_BY_HAND:
        return dot("jlis,jlks->jlik", weighted, columns)
    terms = weighted[:, :, :, None] * columns[:, :, None]
    return dot("jliks,s->jlik", terms, jnp.ones_like(rows[0, 0, 0]))


def _goal(areas: Areas, lanes: Lanes, dtype: jnp.dtype) -> Goal:
    goal = Goal(lanes.targets.astype(dtype), areas.limits.idle, areas.span.astype(dtype))
    if areas.shared is None:
        return goal
    shared = SharedGoal(
        loading=areas.shared.loading.astype(dtype),
        targets=(lanes.shared_targets - areas.shared.offset).astype(dtype),
        idle=areas.shared.limits.idle,
        mass=lanes.total_mass.astype(dtype),
    )
    return goal._replace(shared=shared)


def _find_tilts(tiles: Tiles, count: Array, areas: Areas, lanes: Lanes) -> tuple[Raked, Array]:
    """Search in single precision. Also returns which areas could meet their own constraints."""
    size = tiles.rows.shape[-2]

    def moments_at(tilt: Array, guess: Array) -> Moments:
        def add(tile: Array, sums: Array) -> Array:
            rows = tiles.rows[tile]
            return sums + _products(rows, rows, _tilted(tiles, tile, tilt, guess))

        sums = _over_tiles(count, add, jnp.zeros((*guess.shape, size, size), jnp.float32))
        return Moments.of(sums.transpose(2, 3, 0, 1), guess)

    goal = _goal(areas, lanes, jnp.dtype(jnp.float32))
    zero = jnp.zeros(lanes.mass.shape, jnp.float32)
    start = jnp.broadcast_to(zero, (size - 1, *zero.shape)), zero
    own = rake(moments_at, goal._replace(shared=None), start, zero - _DEPTH, _CLOSE_ENOUGH)
    if goal.shared is None:
        return own, own.solved
    least = jnp.where(own.solved, zero - _DEPTH, jnp.inf)  # one hopeless area ends the search
    return rake(moments_at, goal, (own.tilt, own.log_total), least, _CLOSE_ENOUGH), own.solved


def _exact_moments(
    tiles: Tiles, count: Array, raked: Raked, table: Table, size: int
) -> tuple[Tiles, Moments]:
    """Fix the raked weights, and find the first columns' moments under them in full precision.

    Only their covariances with the rows are needed.
    """
    rows = tiles.rows.shape[-2]

    def add(tile: Array, carry: tuple[Tiles, Array]) -> tuple[Tiles, Array]:
        tiles, sums = carry
        weights = _tilted(tiles, tile, raked.tilt, raked.log_total)
        columns = _get(table.columns[:, :size], tiles.entries[tile]).swapaxes(-1, -2)
        sums += _products(columns[:, :, :rows], columns, weights)
        return tiles._replace(gammas=_put(tiles.gammas, tile, weights)), sums

    blank = jnp.zeros((*raked.log_total.shape, rows, size), table.columns.dtype)
    tiles, sums = _over_tiles(count, add, (tiles, blank))
    return tiles, Moments.of(sums.transpose(2, 3, 0, 1))


def _other_statistics(
    tiles: Tiles, count: Array, population: Callable[[Array], Array], table: Table, plan: Plan
) -> Array:
    """A quantile needs all of a draw's sites at once, so choose among a few fixed numbers."""
    room = len(tiles.entries)

    def on_tiles(number: int) -> Array:
        used = jnp.arange(number, dtype=jnp.int32)
        tile = jnp.minimum(used, count - 1)
        weights = jax.vmap(population)(tile) * (used < count)[:, None, None, None]
        values = _get(table.columns[:, 1 + plan.rows :], tiles.entries[tile])
        joined = [jnp.concatenate(list(part), axis=2) for part in (weights, values)]
        return jax.vmap(jax.vmap(plan.statistic.other_values))(*joined)

    numbers = [min(2**power, room) for power in range(1, math.ceil(math.log2(max(room, 2))) + 1)]
    enough = jnp.sum(count > jnp.array(numbers))
    with jax.default_matmul_precision("highest"):
        return lax.switch(enough, [partial(on_tiles, number) for number in numbers])


def _draw_chunk(
    tiles: Tiles, sums: Array, work: Work, table: Table, areas: Areas, lanes: Lanes, plan: Plan
) -> tuple[Tiles, Array, Output]:
    """Make one draw in each lane, and add the weights of those that are kept to ``sums``."""
    count = jnp.asarray(work.tiles)
    tiles, log_scale = _pick_sites(tiles, count, table, areas, lanes, plan)
    tiles = _draw_gammas(tiles, count, log_scale, areas, lanes)
    raked, own_solved = _find_tilts(tiles, count, areas, lanes)

    # The last step is linear, w (1 + step·(z - mean)), which meets the constraints to rounding.
    rows = plan.rows
    tiles, at = _exact_moments(tiles, count, raked, table, 1 + rows + plan.statistic.means)
    goal = _goal(areas, lanes, table.columns.dtype)
    step = newton_step(Moments(at.log_total, at.mean[:rows], at.covariance[:, :rows]), goal)
    means = at.mean + inner(at.covariance, step.tilt[:, None])
    solved = raked.solved & (step_length(step, goal)[1] < 1)  # so that no weight turns negative

    own = len(lanes.targets)
    holds = areas.limits.pass_checks(means[:own])
    if areas.shared is not None:
        holds &= areas.shared.pass_checks(means[own:rows])
    # While one area cannot meet its own constraints, the others are not to blame.
    judged = own_solved.all(axis=0)
    unsolved = ~own_solved | (judged & ~solved)
    at_fault = unsolved | (judged & ~holds)

    intercept = 1 - inner(step.tilt, at.mean[:rows])
    line = jnp.concatenate([intercept[None], step.tilt]) * areas.drawn_share / jnp.exp(at.log_total)

    def population(tile: Array) -> Array:
        entries = tiles.entries[tile]
        columns = jnp.moveaxis(_get(table.columns[:, : 1 + rows], entries), -1, 0)
        return tiles.gammas[tile] * inner(line[..., None], columns) + _get(table.observed, entries)

    def add_weights(tile: Array, sums: Array) -> Array:
        kept = (lanes.wanted & ~at_fault.any(axis=0))[..., None]
        weights = jnp.where(kept, population(tile), 0)
        return sums.at[tiles.entries[tile]].add(weights, mode="promise_in_bounds")

    sums = _over_tiles(jnp.where(work.mean_weights, count, 0), add_weights, sums)
    statistics = jnp.moveaxis(means[rows:], 0, -1)
    if plan.statistic.others:
        others = _other_statistics(tiles, count, population, table, plan)
        statistics = jnp.concatenate([statistics, others], axis=-1)
    return tiles, sums, Output(statistics, unsolved, at_fault)


def draw(
    tiles: Tiles, given: tuple[Table, Areas, Lanes], work: Work, plan: Plan
) -> tuple[Tiles, tuple[Output, Array]]:
    """Draw one group, chunk by chunk. Means are of the drawn part of the population alone.

    Also returns the sum of each entry's weights.
    """
    table, areas, lanes = given
    width = tiles.gammas.shape[2]

    def run(chunk: Array, carry: tuple[Tiles, Array, Output]) -> tuple[Tiles, Array, Output]:
        tiles, sums, outputs = carry
        first = chunk * width
        these = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, width, -1), lanes)
        this_work = work._replace(tiles=work.tiles[chunk])
        tiles, sums, output = _draw_chunk(tiles, sums, this_work, table, areas, these, plan)
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=1)
        return tiles, sums, jax.tree.map(put, outputs, output)

    dtype = table.columns.dtype
    flags = jnp.zeros(lanes.mass.shape, bool)
    blank = Output(jnp.zeros((*flags.shape, plan.statistic.count), dtype), flags, flags)
    sums = jnp.zeros(len(table.observed), dtype)
    used = jnp.sum(work.tiles > 0, dtype=jnp.int32)
    tiles, sums, outputs = lax.fori_loop(jnp.int32(0), used, run, (tiles, sums, blank))
    return tiles, (outputs, sums)
