"""One area's Dirichlet law during one segment, and gamma draws from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import random
from .model import Area, Leaf, Plan, Pool, Segment, Sites, State
from .newton import combine, dot, solve


class Law(NamedTuple):
    area: Area
    pool: Pool
    segment: Segment
    scale: Array  # multiplies the whole Dirichlet parameter
    alpha: Array
    reservoir: Array | None  # units that the prior's picks come from, with equal chance
    total: Array
    moment: Array  # each row's sum under alpha
    pull: Array  # the density is multiplied by exp(pull @ means of the shared rows)

    @property
    def dense(self) -> bool:
        return self.area.sites.index is None

    def rows(self, units: Array | None) -> Array:
        if self.dense:
            return self.area.rows
        features = self.pool.features.at[units].get(mode="promise_in_bounds")
        return jax.vmap(lambda row: combine(row[:-1], features.T) + row[-1])(self.area.rows)

    def rates(self, rows: Array, plan: Plan) -> Array:
        """Any positive rates give the same posterior; these make the proposals fit it."""
        rates = jnp.maximum(1 + combine(self.area.slope, rows[: plan.tilted]), self.area.least_rate)
        if len(self.pull):
            return jnp.maximum(rates - combine(self.pull / self.total, rows[plan.own :]), rates / 5)
        return rates


def _prior_part(sites: Sites, base: Array | None, mass: Array | None) -> Array:
    if base is None:
        return sites.prior
    part = sites.prior * base
    return part * (mass / part.sum())


def _mass(area: Area, segment: Segment) -> Leaf:
    return None if segment.mass is None else area.strength * segment.mass


def _resample(candidates: Array, weights: Array) -> Array:
    """Take evenly spaced points. Candidates are sorted by y, so its mean barely changes."""
    count, cumulative = len(candidates), jnp.cumsum(weights)
    ends = jnp.round(cumulative * (count / cumulative[-1])).astype(jnp.int32)
    return candidates[jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))]


def narrow_base(area: Area, segments: Segment) -> tuple[Segment, Leaf]:
    """Take the base out of a sparse block's segments, and return it at each area's candidates.

    A scan would copy the whole base, at a cost to every area that grows with the pool.
    """
    candidates = (area.units or area.sites).candidates
    if candidates is None:
        return segments, None
    return segments._replace(base=None), segments.base[:, candidates]


def law_of(area: Area, pool: Pool, segment: Segment, candidate_base: Leaf = None) -> Law:
    mass, alpha, reservoir = _mass(area, segment), area.sites.local, None
    units = area.units or area.sites
    if units.index is not None:
        reservoir = _resample(units.candidates, _prior_part(units, candidate_base, mass))
    if area.sites.index is None:
        base = segment.base if area.units is None else segment.cell_base
        alpha += _prior_part(area.sites, base, mass)
    pull = jnp.zeros(0, alpha.dtype) if pool.pull is None else dot(pool.pull, area.loading)
    law = Law(area, pool, segment, alpha.sum(), alpha, reservoir, alpha.sum(), alpha, pull)
    total, moment = law.total, dot(law.rows(area.sites.index), alpha)
    if not law.dense:
        total += mass
        moment += mass * law.rows(reservoir).mean(axis=1)
    # This gives the Dirichlet the covariance of a Polya urn run for ``unsampled`` units.
    scale = jnp.maximum(1 - (total + 1) / (area.unsampled + total), area.least_mass / total)
    return law._replace(
        scale=scale, alpha=alpha * scale, total=total * scale, moment=moment * scale
    )


def fitted_slope(law: Law, plan: Plan) -> Array:
    """Refit a dense law's rates to this segment's prior, by a few damped Newton steps."""
    z, area = law.area.rows[: plan.tilted], law.area

    def step(_: Array, slope: Array) -> Array:
        rates = 1 + combine(slope, z)
        curvature = dot(z * (law.alpha / rates**2), z.T) + jnp.diag(area.bounds.idle)
        change, _ = solve(curvature, dot(z, law.alpha / rates))
        return slope + change * 0.8 / jnp.maximum(0.8, jnp.max(-combine(change, z) / rates))

    slope = lax.fori_loop(0, 8, step, 0.9 * area.slope)
    return jnp.where(jnp.isfinite(slope).all(), slope, area.slope)


def _prior_jumps(key: Array, law: Law, picks: int) -> tuple[Array, Array, Array]:
    """Draw the leading jumps of the prior's gamma process, by Bondesson's series.

    Jumps are E exp(-T / mass) at the arrivals T of a Poisson process. Given the next arrival, the
    first ``picks`` are uniform below it, so they need no cumulative sum.
    Returns their logs, their units, and the depth in logs at which the series was cut.
    """
    arrival_key, key = random.split(key, 2)
    reservoir, dtype = law.reservoir, law.alpha.dtype
    assert reservoir is not None
    arrival = jnp.exp(random.log_gamma(arrival_key, jnp.asarray(picks + 1, dtype)))
    depth = arrival / (law.scale * _mass(law.area, law.segment))
    size, time = random.words(key, 0, (picks,))
    choice = random.words(key, 1, (picks,))[0] & np.uint32(len(reservoir) - 1)  # a power of two
    log_jumps = jnp.log(random.exponential(size)) - random.uniform(time) * depth
    return log_jumps, reservoir.at[choice].get(mode="promise_in_bounds"), depth


def draw_gammas(key: Array, law: Law, plan: Plan) -> tuple[Array, Array | None]:
    """Return a log gamma for each site, and the sites' units if they are sparse."""
    if law.dense:
        return random.log_gamma(key, law.alpha, plan.whole), None
    local_key, prior_key = random.split(key, 2)
    log_jumps, picked, _ = _prior_jumps(prior_key, law, plan.picks)
    log_local = random.log_gamma(local_key, law.alpha, plan.whole)
    return jnp.concatenate([log_local, log_jumps]), jnp.concatenate([law.area.sites.index, picked])


def spread_over_units(key: Array, law: Law, state: State, plan: Plan) -> tuple[Array, Array | None]:
    """Return weights on units. Within a cell they are an independent Dirichlet draw."""
    sites, cells = law.area.units, len(state.weights)
    if sites is None:
        return state.weights, state.units
    local_key, prior_key, spare_key = random.split(key, 3)
    alpha, mass = sites.local, _mass(law.area, law.segment)
    if sites.index is None:
        alpha += _prior_part(sites, law.segment.base, mass)
    log_gammas = random.log_gamma(local_key, alpha * law.scale, plan.whole_units)
    units, cell = None, law.pool.cell
    if sites.index is not None:
        log_jumps, picked, depth = _prior_jumps(prior_key, law, plan.picks)
        # Each cell's next jump below the cut, so that no cell is left without a unit.
        size, wait = random.words(spare_key, 0, (cells,))
        cell_mass = _prior_part(law.area.sites, law.segment.cell_base, mass) * law.scale
        waited = random.exponential(wait) / cell_mass
        log_spares = jnp.log(random.exponential(size)) - depth - waited
        choice = random.words(spare_key, 1, (cells,))[0] % law.segment.spares.shape[1]
        log_gammas = jnp.concatenate([log_gammas, log_jumps, log_spares])
        units = jnp.concatenate(
            [sites.index, picked, law.segment.spares[jnp.arange(cells), choice]]
        )
        cell = cell[units]
    if cells == 1:
        return jax.nn.softmax(log_gammas), units
    top = jax.ops.segment_max(log_gammas, cell, cells)
    gammas = jnp.exp(log_gammas - jnp.where(jnp.isfinite(top), top, 0)[cell])
    totals = jax.ops.segment_sum(gammas, cell, cells)
    return gammas * (state.weights / jnp.maximum(totals, 1))[cell], units
