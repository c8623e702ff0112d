"""The array interface: settle the geometry once, then sample with a pure function."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ..errors import InfeasibleError, InputError, listing, require_choice
from . import random
from .chain import Chain, Output, advance, start
from .geometry import Constraints, SharedConstraints, reduce_area, reduce_shared
from .geometry.rows import Floats
from .model import Area, Effort, Plan, Pool, Segment, Sites, weighted_means
from .packing import pack_area, pack_shared, padded, row_counts, stack

SAMPLERS = ("auto", "tilt", "hit_and_run", "hit_and_run_dense")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A prepared posterior. It is a pytree, so problems of one shape can be stacked and mapped."""

    area: Area
    pool: Pool
    units: int = field(metadata={"static": True})
    tilted: int = field(metadata={"static": True})
    checked: int = field(metadata={"static": True})


class Samples(NamedTuple):
    """Draws shaped (chain, draw, area, ...), and two shares for each chain and area.

    ``acceptance`` counts draws that differ from the one before (1 for hit-and-run), and
    ``unsolved`` counts tilts that Newton's method abandoned, which should be close to none.
    """

    draws: Array
    acceptance: Array
    unsolved: Array


def _rows(
    name: str,
    matrix: ArrayLike | None,
    limit: ArrayLike | None,
    shape: tuple[int, int],
    shared: bool,
) -> tuple[Floats, Floats]:
    """Return rows as (areas, rows, units), and their limits."""
    areas, units = shape
    if matrix is None and limit is None:
        return np.zeros((areas, 0, units)), np.zeros(0 if shared else (areas, 0))
    rows, limits = np.asarray(matrix, float), np.asarray(limit, float)
    try:
        if shared:
            rows = rows.reshape(len(rows), areas, units).swapaxes(0, 1)
            limits = limits.reshape(rows.shape[1])
        else:
            rows = np.broadcast_to(rows, (areas, rows.shape[-2], units))
            limits = np.broadcast_to(limits, rows.shape[:2])
    except (ValueError, IndexError, TypeError):
        form = "(rows, areas, units)" if shared else "(rows, units) or (areas, rows, units)"
        raise InputError(
            f"{name} must have shape {form}, with {areas} areas and {units} units, and a limit for "
            f"each row. It has shape {np.asarray(matrix).shape}, and its limits "
            f"{np.asarray(limit).shape}."
        ) from None
    if not (np.isfinite(rows).all() and np.isfinite(limits).all()):
        raise InputError(f"{name} and its limits must be finite.")
    return rows, limits


def _unit(sd: Floats, size: Floats) -> Floats:
    return np.where(sd > 1e-14 * size, sd, np.where(size > 0, size, 1))


def prepare(
    alpha: ArrayLike,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    *,
    D_eq: ArrayLike | None = None,
    d_eq: ArrayLike | None = None,
    D_ub: ArrayLike | None = None,
    d_ub: ArrayLike | None = None,
    tolerance: float = 1e-9,
) -> Problem:
    """Settle the geometry of Dirichlet(``alpha``) weights under linear constraints (3.16).

    ``alpha`` is (areas, units). Within area j, ``A_eq[j] @ w[j] == b_eq[j]`` and
    ``A_ub[j] @ w[j] <= b_ub[j]``; the area axis may be left out. Across areas,
    ``sum(D_eq[r] * w) == d_eq[r]`` and ``sum(D_ub[r] * w) <= d_ub[r]``.
    Raises ``InfeasibleError`` if a limit is more than ``tolerance`` sds out of reach.
    """
    alpha = np.atleast_2d(np.asarray(alpha, float))
    if alpha.ndim != 2 or not alpha.size or not np.all(np.isfinite(alpha) & (alpha > 0)):
        raise InputError("alpha must have shape (areas, units), and be positive and finite.")
    shape = alpha.shape[0], alpha.shape[1]
    equal, below = _rows("A_eq", A_eq, b_eq, shape, False), _rows("A_ub", A_ub, b_ub, shape, False)
    all_equal = _rows("D_eq", D_eq, d_eq, shape, True)
    all_below = _rows("D_ub", D_ub, d_ub, shape, True)

    rows = np.concatenate([equal[0], below[0], all_equal[0], all_below[0]], axis=1)
    mean, count = rows.mean(axis=2), len(all_equal[1]) + len(all_below[1])
    unit = _unit(rows.std(axis=2), np.abs(mean))
    features, own = (rows - mean[..., None]) / unit[..., None], rows.shape[1] - count
    free = np.full((len(alpha), count), np.inf)
    low = (np.hstack([equal[1], below[1] - np.inf, -free]) - mean) / unit
    high = (np.hstack([equal[1], below[1], free]) - mean) / unit
    areas = [
        reduce_area(Constraints(*a), tolerance)
        for a in zip(features, low, high, alpha, strict=True)
    ]
    if bad := [j for j, area in enumerate(areas) if area.moved.max(initial=0) > tolerance]:
        raise InfeasibleError(f"No weights meet the constraints of areas {listing(bad)}.", bad)

    pool = Pool(None)
    links: list = [None] * len(areas)
    if count:
        scale = _unit(rows[:, own:].std(axis=2).sum(axis=0), np.abs(mean[:, own:]).sum(axis=0))
        ends = (np.hstack([all_equal[1], all_below[1] + shift]) for shift in (-np.inf, 0))
        limits = ((end - mean[:, own:].sum(axis=0)) / scale for end in ends)
        loading = np.eye(count) * (unit[:, own:] / scale)[:, None]
        spanning = SharedConstraints(list(range(own, own + count)), loading, *limits)
        shared = reduce_shared(areas, spanning, tolerance)
        if shared.moved.max() > tolerance:
            raise InfeasibleError(
                "No weights meet the constraints across areas.", range(len(areas))
            )
        areas = shared.areas
        if len(shared.low):
            pool, links = (
                pack_shared(pool, shared),
                list(zip(shared.matrices, shared.loading, strict=True)),
            )
    if bad := [j for j, area in enumerate(areas) if area.improper]:
        raise InputError(
            f"The posterior is improper in areas {listing(bad)}: some units sit exactly on the "
            "target, and the rest have too little of alpha. Raise alpha, or use an interval."
        )

    counts, packed = row_counts(areas), []
    width = max(shape[1], counts[0] + 2)
    for area, mass, x, link in zip(areas, alpha, features, links, strict=True):
        mass = padded(mass if area.support is None else mass * area.support, width)
        packed.append(pack_area(area, counts, Sites(mass, 0 * mass), x, link))
    return Problem(stack(packed), pool, shape[1], *counts)


def sample(
    key: Array,
    problem: Problem,
    values: ArrayLike | None = None,
    *,
    sampler: str = "auto",
    num_chains: int = 4,
    num_samples: int = 1000,
    num_warmup: int = 200,
    thin: int = 1,
    statistic: Callable[[Array, Array], Array] = weighted_means,
) -> Samples:
    """Draw ``statistic(weights, values)``, by default ``weights @ values``, in every area.

    Without ``values`` the draws are the weights themselves. The function is pure, and works in
    JAX's current precision. It tunes nothing: judge the draws, and raise ``thin`` if need be.
    ``"auto"`` alternates tilt and hit-and-run moves. Every chain starts with ``num_warmup`` tilts.
    """
    require_choice("sampler", sampler, SAMPLERS)
    if min(num_chains, num_samples, num_warmup, thin) < 1:
        raise InputError("num_chains, num_samples, num_warmup and thin must be at least 1.")
    dtype = jnp.result_type(float)
    area, pool = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (problem.area, problem.pool))
    table = jnp.eye(problem.units, dtype=dtype) if values is None else jnp.asarray(values, dtype)
    if table.shape[:1] != (problem.units,):
        raise InputError(f"values needs a row for each of the {problem.units} units.")
    spare = area.rows.shape[-1] - problem.units
    pool = pool._replace(values=jnp.pad(table, [(0, spare)] + [(0, 0)] * (table.ndim - 1), "edge"))

    kernel = "mixed" if sampler == "auto" else sampler
    plan = Plan(problem.tilted, problem.checked, 10, 10, kernel, statistic=statistic)
    raw = jax.random.key_data(key).ravel()[:2]
    return _run(raw, area, pool, thin, num_warmup, plan, num_chains, num_samples)


@partial(jax.jit, static_argnums=(5, 6, 7))
def _run(
    key: Array, area: Area, pool: Pool, thin: int, warm_up: int, plan: Plan, chains: int, count: int
) -> Samples:
    def one_round(chain: Chain, index: Array) -> tuple[Chain, Output]:
        keys = random.split(random.fold_in(key, index), chains)[:, None]
        effort = Effort(thin, warm_up * (index == 0), 2 if plan.sampler == "mixed" else 1)
        return advance(keys, chain, Segment(), area, pool, effort, plan)

    indices = jnp.arange(1 - (-count // plan.keep))
    _, output = lax.scan(one_round, start(area, pool, plan, chains), indices)
    draws = jnp.moveaxis(output.statistics[1:], (0, 3), (1, 2))
    draws = draws.reshape(chains, -1, *draws.shape[3:])[:, :count]
    return Samples(draws, output.moved[1:].mean(axis=(0, 3)), output.gave_up[1:].mean(axis=0))
