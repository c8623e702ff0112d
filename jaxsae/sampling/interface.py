"""The array interface: settle the geometry once, then sample with a pure function."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..errors import InfeasibleError, InputError, listing, require_choice
from . import random
from .chains import chain, hamiltonian
from .chains.chain import WALKS, Effort, Plan
from .chains.engine import groups_of
from .chains.target_density import TargetDensity, first_pull, law_of, with_centre
from .devices import stacked
from .geometry.area import AreaGeometry, Constraints, is_improper, reduce_area
from .geometry.rows import Floats, Indices
from .geometry.shared import SharedConstraints, reduce_shared
from .problem import Alpha, Area, Model, Statistic, Tie

SAMPLERS = ("auto", "tilt", hamiltonian.NAME, *WALKS)
_MANY_ROWS = 20  # from here on, "auto" takes the Hamiltonian move
_BATCH = 10  # tilts between the hit-and-run sweeps of "auto"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A prepared posterior. It is a pytree, so problems of one shape can be stacked and mapped."""

    law: TargetDensity  # its first axis has a group for each area, or one if they are tied
    units: int = field(metadata={"static": True})


class Samples(NamedTuple):
    """Draws shaped (chain, draw, area, ...), and two shares for each chain and area.

    ``acceptance`` counts draws that differ from the one before (1 for hit-and-run), and
    ``unsolved`` counts the moves whose solve was abandoned, which should be close to none.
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
    rows = np.asarray(matrix, float)
    limits = np.asarray(limit, float)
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
    """The sd, or the size of a row that is constant."""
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
    """Settle the geometry of Dirichlet weights w under linear constraints.

    Args:
        alpha: The Dirichlet's parameters, shaped (areas, units).
        A_eq: Within area j, ``A_eq[j] @ w[j] == b_eq[j]``. The axis of areas may be left out.
        b_eq: The right-hand sides of those equations.
        A_ub: Within area j, ``A_ub[j] @ w[j] <= b_ub[j]``.
        b_ub: Those upper limits.
        D_eq: Across areas, ``sum(D_eq[r] * w) == d_eq[r]``.
        d_eq: The right-hand sides of those equations.
        D_ub: Across areas, ``sum(D_ub[r] * w) <= d_ub[r]``.
        d_ub: Those upper limits.
        tolerance: A limit that is more than so many sds out of reach raises ``InfeasibleError``.

    Returns:
        A ``Problem``, for ``sample``.

    Example:
        >>> import jaxsae
        >>> problem = jaxsae.sampling.prepare([[1, 1, 2, 1]], A_eq=[[0, 1, 2, 3]], b_eq=[1.2])
    """
    alpha = np.atleast_2d(np.asarray(alpha, float))
    if alpha.ndim != 2 or not alpha.size or not np.all(np.isfinite(alpha) & (alpha > 0)):
        raise InputError("alpha must have shape (areas, units), and be positive and finite.")
    shape = alpha.shape[0], alpha.shape[1]
    own_equal, own_values = _rows("A_eq", A_eq, b_eq, shape, shared=False)
    own_below, own_limits = _rows("A_ub", A_ub, b_ub, shape, shared=False)
    all_equal, all_values = _rows("D_eq", D_eq, d_eq, shape, shared=True)
    all_below, all_limits = _rows("D_ub", D_ub, d_ub, shape, shared=True)

    rows = np.concatenate([own_equal, own_below, all_equal, all_below], axis=1)
    mean = rows.mean(axis=2)
    unit = _unit(rows.std(axis=2), np.abs(mean))
    features = (rows - mean[..., None]) / unit[..., None]
    count = len(all_values) + len(all_limits)
    free = np.full((len(alpha), count), np.inf)
    low = (np.hstack([own_values, own_limits - np.inf, -free]) - mean) / unit
    high = (np.hstack([own_values, own_limits, free]) - mean) / unit
    problems = map(Constraints, features, low, high, alpha)
    areas = [reduce_area(problem, tolerance) for problem in problems]
    if bad := [j for j, area in enumerate(areas) if area.moved.max(initial=0) > tolerance]:
        raise InfeasibleError(f"No weights meet the constraints of areas {listing(bad)}.", bad)

    ties = []
    if count:
        last = list(range(rows.shape[1] - count, rows.shape[1]))
        scale = _unit(rows[:, last].std(axis=2).sum(axis=0), np.abs(mean[:, last]).sum(axis=0))
        spanning = SharedConstraints(
            features=last,
            loading=np.eye(count) * (unit[:, last] / scale)[:, None],
            low=(np.append(all_values, all_limits - np.inf) - mean[:, last].sum(axis=0)) / scale,
            high=(np.append(all_values, all_limits) - mean[:, last].sum(axis=0)) / scale,
        )
        areas, shared, moved, _ = reduce_shared(areas, spanning, tolerance)
        if moved.max() > tolerance:
            raise InfeasibleError(
                "No weights meet the constraints across areas.", range(len(areas))
            )
        if len(shared.low):
            ties.append(Tie(np.arange(len(areas)), shared))
    if bad := [j for j, area in enumerate(areas) if is_improper(area)]:
        raise InputError(
            f"The posterior is improper in areas {listing(bad)}: some units sit exactly on the "
            "target, and the rest have too little of alpha. Raise alpha, or use an interval."
        )
    return _problem(list(map(_area, areas, alpha, features)), ties, shape[1])


def _area(geometry: AreaGeometry, alpha: Floats, features: Floats) -> Area:
    def features_of(units: Indices) -> Floats:
        return features[:, units]

    alpha = alpha * geometry.support
    nothing = np.zeros(0, np.intp)
    whole = Alpha(nothing, np.zeros(0), np.arange(len(alpha)), alpha / alpha.sum(), alpha.sum())
    return Area(whole, np.zeros(0), features_of, geometry.rows)


def _problem(areas: list[Area], ties: list[Tie], units: int) -> Problem:
    no_values = np.zeros((units, 0))
    no_rows = np.zeros(len(areas), np.intp)
    model = Model(areas, ties, no_values, Statistic(0), None, no_rows, seed=0, mean_weights=False)
    own_rows = max(len(area.rows.low) for area in areas)
    sites = max(units, own_rows + 2)
    laws = [law_of(g, (own_rows, sites, sites), first_pull(g)) for g in groups_of(model)]
    return Problem(stacked(list(map(with_centre, laws))), units)


def weighted_means(weights: Array, values: Array) -> Array:
    return weights @ values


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
    """Draw a statistic of the weights in every area.

    The function is pure, and works in JAX's current precision. It tunes nothing but the Hamiltonian
    step: judge the draws, and raise ``thin`` if need be.

    Args:
        key: A JAX random key.
        problem: What ``prepare`` returned.
        values: A value, or a row of them, for each unit. Without it, the draws are the weights
            themselves.
        sampler: ``"tilt"``, ``"hit_and_run"``, ``"hit_and_run_dense"``, ``"hamiltonian"``, or
            ``"auto"``, which alternates the first two, and under many constraints takes the last.
        num_chains: The number of chains.
        num_samples: The number of draws in each.
        num_warmup: The number of tilts or trajectories that every chain starts with.
        thin: The number of steps between kept draws.
        statistic: A function of the weights and the values. By default, ``weights @ values``.

    Returns:
        ``Samples``.

    Example:
        >>> import jaxsae
        >>> import jax
        >>> problem = jaxsae.sampling.prepare([[1, 1, 2, 1]], A_eq=[[0, 1, 2, 3]], b_eq=[1.2])
        >>> found = jaxsae.sampling.sample(jax.random.key(0), problem, sampler="tilt")
    """
    require_choice("sampler", sampler, SAMPLERS)
    if min(num_chains, num_samples, num_warmup, thin) < 1:
        raise InputError("num_chains, num_samples, num_warmup and thin must be at least 1.")
    dtype = jnp.result_type(float)
    table = jnp.eye(problem.units, dtype=dtype) if values is None else jnp.asarray(values, dtype)
    if table.shape[:1] != (problem.units,):
        raise InputError(f"values needs a row for each of the {problem.units} units.")
    if sampler == "auto" and problem.law.slope.shape[-3] >= _MANY_ROWS:
        sampler = hamiltonian.NAME
    plan = Plan(
        statistic=statistic,
        batch=_BATCH,
        rounds=math.ceil(num_samples / _BATCH),
        walk={"auto": "hit_and_run", "tilt": None}.get(sampler, sampler),
        tilts=sampler in ("auto", "tilt"),
        mean_weights=False,
        has_slacks=sampler == hamiltonian.NAME,  # the limits are data, so any of them may bind
    )
    # Between two tilts of a tied area there is room for one sweep.
    inner = 2 if sampler == "auto" else 1
    effort = Effort(*jnp.array([thin, num_warmup, inner, hamiltonian.MOST_LEAPS], jnp.int32))
    raw_key = jax.random.key_data(key).ravel()[:2]
    return _run(raw_key, problem.law, table, effort, plan, num_chains, num_samples)


@partial(jax.jit, static_argnums=(4, 5, 6))
def _run(
    key: Array,
    laws: TargetDensity,
    table: Array,
    effort: Effort,
    plan: Plan,
    chains: int,
    count: int,
) -> Samples:
    def run_group(key: Array, law: TargetDensity) -> chain.Output:
        areas, sites = law.alpha.shape
        values = table[jnp.minimum(jnp.arange(sites), len(table) - 1)]
        law = law._replace(values=jnp.broadcast_to(values, (areas, *values.shape)))
        return chain.advance(chain.start(key, law, chains, plan), law, effort, plan)[1]

    output = jax.vmap(run_group)(random.split(key, len(laws.alpha)), laws)
    draws, moved, gave_up = (jnp.reshape(part, (-1, *part.shape[2:])) for part in output[:3])
    return Samples(jnp.moveaxis(draws, 0, 2)[:, :count], moved.mean(axis=2).T, gave_up.T)
