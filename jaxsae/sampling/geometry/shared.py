"""The geometry of constraints that span areas."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from . import programs
from .area import PROGRAM_TOLERANCE, AreaGeometry, reduce_area, system_of
from .rows import (
    DRAW_BELOW,
    ROUNDING,
    Flags,
    Floats,
    Normal,
    Sorted,
    moments,
    relaxation,
    residual_map,
    sort_rows,
    standardise,
    violation,
)

_MOST_WALK_STEPS = 25
# The share of the shared rows' variance that must be left once drawn targets are held still.
_LEAST_ROOM = 0.02
_FEWER_DRAWN = (0.05, 0.0)  # stricter values of DRAW_BELOW, tried in turn to make that room


class SharedConstraints(NamedTuple):
    """``low <= sum of loading[j] @ (area j's means of some features) <= high``."""

    features: list[int]
    loading: Floats  # (area, constraint, feature)
    low: Floats
    high: Floats


class SharedRows(NamedTuple):
    """``low <= offset + sum of loading[j] @ (area j's means of its shared rows) <= high``.

    The constraints have variance 1, and come in the order of ``Rows``.
    """

    matrices: list[Floats]  # each area's map from its centred features to its shared rows
    loading: Floats
    offset: Floats
    low: Floats
    high: Floats
    equalities: int
    tilted: int


class SharedGeometry(NamedTuple):
    areas: list[AreaGeometry]
    rows: SharedRows
    moved: Floats
    involved: Flags


def _residuals(area: AreaGeometry, weights: Floats, features: list[int], given: int) -> Floats:
    """Map centred features to the shared ones, less their regression on the first own rows."""
    both = np.vstack([area.rows.matrix[:given], np.eye(len(area.rows.centre))[features]])
    covariance = both @ moments(weights, area.reduced.features)[1] @ both.T
    return residual_map(covariance, list(range(given, len(both))), list(range(given))) @ both


def _spread(areas: Sequence[AreaGeometry], shared: SharedConstraints, given: list[int]) -> Floats:
    """The covariance of the constraints' values, with so many own rows held in each area."""
    total = np.zeros((len(shared.low),) * 2)
    for area, loading, count in zip(areas, shared.loading, given, strict=True):
        matrix = loading @ _residuals(area, area.weights, shared.features, count)
        _, covariance = moments(area.weights, matrix @ area.reduced.features)
        total += covariance / (area.reduced.alpha.sum() + 1)
    return total


def _values(
    areas: Sequence[AreaGeometry], shared: SharedConstraints, weights: list[Floats]
) -> Floats:
    means = [a.reduced.features[shared.features] @ w for a, w in zip(areas, weights, strict=True)]
    return np.einsum("jqf,jf->q", shared.loading, means)


def _checks_hold(
    areas: Sequence[AreaGeometry], shared: SharedConstraints, rows: Sorted, weights: list[Floats]
) -> bool:
    for area, point in zip(areas, weights, strict=True):
        own = area.rows.of(area.reduced.features) @ point
        if not np.all(((own > area.rows.low) & (own < area.rows.high))[area.rows.tilted :]):
            return False
    values = _values(areas, shared, weights)
    return bool(np.all(((values > rows.low) & (values < rows.high))[rows.checked]))


def _walk_to_targets(
    areas: Sequence[AreaGeometry], shared: SharedConstraints, rows: Sorted
) -> bool:
    """Step toward the targets, keeping every weight positive. Arriving proves an interior."""
    weights = [area.weights for area in areas]
    for _ in range(_MOST_WALK_STEPS):
        directions = []
        for area, point, loading in zip(areas, weights, shared.loading, strict=True):
            matrix = _residuals(area, point, shared.features, area.rows.tilted)
            free = loading[rows.tilted] @ matrix @ area.reduced.features
            directions.append(free - (free @ point)[:, None])
        schur = sum((d * w) @ d.T for d, w in zip(directions, weights, strict=True))
        gap = (rows.centre - _values(areas, shared, weights))[rows.tilted]
        step = np.linalg.solve(schur, gap)
        changes = [step @ direction for direction in directions]
        length = 0.5 / max(0.5, *(-change.min() for change in changes))  # at most halve a weight
        weights = [w * (1 + length * c) for w, c in zip(weights, changes, strict=True)]
        if length == 1:
            return _checks_hold(areas, shared, rows, weights)
    return False


def _has_room(
    areas: Sequence[AreaGeometry], shared: SharedConstraints, tilted: Floats, covariance: Floats
) -> bool:
    """Whether the shared rows can still move while each area's drawn targets are held."""
    left = _spread(areas, shared, [area.rows.tilted for area in areas])
    room = np.linalg.eigvalsh(tilted @ left @ tilted.T).min(initial=1)
    needed = np.linalg.eigvalsh(tilted @ covariance @ tilted.T).min(initial=1)
    return room > _LEAST_ROOM * needed


def prove_shared(
    areas: Sequence[AreaGeometry], shared: SharedConstraints, tolerance: float, trust: bool = False
) -> SharedGeometry | None:
    """Return the geometry if it has an interior; ``trust`` says that this is already known."""
    for draw_below in (*_FEWER_DRAWN, None):
        mean = _values(areas, shared, [area.weights for area in areas])
        covariance = _spread(areas, shared, [area.rows.equalities for area in areas])
        scale = np.diagonal(_spread(areas, shared, [0] * len(areas)))
        rows = sort_rows(Normal(mean, covariance, scale), shared.low, shared.high, DRAW_BELOW)
        kept = standardise(covariance, rows, rows.centre)
        if draw_below is None or _has_room(areas, shared, kept.matrix[: kept.tilted], covariance):
            break
        areas = [
            _reduce_again(a, a.reduced.low, a.reduced.high, a.support[a.support], draw_below)
            for a in areas
        ]
    if not trust and (rows.gap > tolerance or not _walk_to_targets(areas, shared, rows)):
        return None
    moved = violation(rows.centre, shared.low, shared.high)
    moved[rows.checked] = 0
    shared_rows = SharedRows(
        matrices=[_residuals(a, a.weights, shared.features, a.rows.equalities) for a in areas],
        loading=kept.matrix @ shared.loading,
        offset=kept.matrix @ (mean - rows.centre),
        low=kept.low,
        high=kept.high,
        equalities=kept.equalities,
        tilted=kept.tilted,
    )
    return SharedGeometry(list(areas), shared_rows, moved, moved > ROUNDING)


def _reduce_again(
    area: AreaGeometry, low: Floats, high: Floats, live: Flags, draw_below: float
) -> AreaGeometry:
    """Redo an area under tighter limits or fewer sites, keeping what was learnt the first time."""
    problem = area.reduced.on(live)._replace(low=low, high=high)
    again = reduce_area(problem, PROGRAM_TOLERANCE, draw_below)
    support = np.zeros_like(area.support)
    support[np.flatnonzero(area.support)[live][again.support]] = True
    return again._replace(support=support, moved=area.moved, involved=area.involved)


def _joint_system(areas: Sequence[AreaGeometry], shared: SharedConstraints) -> programs.System:
    """Every area's own rows down the diagonal, then the shared ones."""
    systems = [system_of(area.reduced) for area in areas]
    spanning = [
        sparse.csr_array(loading @ area.reduced.features[shared.features])
        for area, loading in zip(areas, shared.loading, strict=True)
    ]
    own = sparse.block_diag([system.rows for system in systems])
    return programs.System(
        sums=sparse.block_diag([system.sums for system in systems], "csr"),
        rows=sparse.vstack([own, sparse.hstack(spanning)], "csr"),
        low=np.concatenate([system.low for system in systems] + [shared.low]),
        high=np.concatenate([system.high for system in systems] + [shared.high]),
    )


def reduce_shared(
    areas: Sequence[AreaGeometry], shared: SharedConstraints, tolerance: float
) -> SharedGeometry:
    """Return the geometry of the nearest shared limits that the areas can meet together."""
    found = prove_shared(areas, shared, tolerance)
    if found is not None:
        return found
    system = _joint_system(areas, shared)
    own = len(system.low) - len(shared.low)
    system, involved = programs.nearest(system, np.arange(len(system.low)) >= own)
    moved = relaxation(shared.low, shared.high, system.low[own:], system.high[own:])
    live = np.ones(system.rows.shape[1], bool)
    while (smaller := programs.forced_zeros(system)) is not None:
        live[live], system = smaller

    lives = np.split(live, np.cumsum([len(area.weights) for area in areas])[:-1])
    lows = system.low[:own].reshape(len(areas), -1)
    highs = system.high[:own].reshape(len(areas), -1)
    areas = [
        _reduce_again(*area, DRAW_BELOW) for area in zip(areas, lows, highs, lives, strict=True)
    ]
    shared = shared._replace(low=system.low[own:], high=system.high[own:])
    found = prove_shared(areas, shared, np.inf, trust=True)
    assert found is not None
    return found._replace(moved=moved, involved=involved[own:])
