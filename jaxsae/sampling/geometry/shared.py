"""The geometry of constraints that span areas."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import programs
from .area import AreaGeometry, reduce_area, system_of
from .rows import (
    DRAW_BELOW,
    ROUNDING,
    Floats,
    Normal,
    Sorted,
    moments,
    residual_map,
    sort_rows,
    standardise,
    violation,
    widening,
)


class SharedConstraints(NamedTuple):
    """``low <= sum of loading[j] @ (area j's means of some features) <= high``."""

    features: list[int]
    loading: Floats  # (areas, constraints, features)
    low: Floats
    high: Floats


class SharedGeometry(NamedTuple):
    """Kept constraints are ``offset + sum of loading[j] @ (means of area j's shared rows)``."""

    areas: list[AreaGeometry]
    matrices: list[Floats]  # each area's map from centred features to its shared rows
    loading: Floats
    offset: Floats
    low: Floats
    high: Floats
    tilted: int
    moved: Floats
    involved: NDArray[np.bool_]


def _residuals(area: AreaGeometry, weights: Floats, features: list[int], given: int) -> Floats:
    """Map centred features to the shared ones, less their regression on the first own rows."""
    both = np.vstack([area.matrix[:given], np.eye(len(area.centre))[features]])
    covariance = both @ moments(weights, area.reduced.features)[1] @ both.T
    return residual_map(covariance, list(range(given, len(both))), list(range(given))) @ both


def _spread(
    areas: Sequence[AreaGeometry], shared: SharedConstraints, matrices: Sequence[Floats]
) -> Floats:
    """The covariance of the constraints' values, if the areas were independent."""
    total = np.zeros((len(shared.low),) * 2)
    for area, loading, matrix in zip(areas, shared.loading, matrices, strict=True):
        covariance = moments(area.weights, loading @ matrix @ area.reduced.features)[1]
        total += covariance / (area.reduced.alpha.sum() + 1)
    return total


def _values(areas: Sequence[AreaGeometry], shared: SharedConstraints, weights: list) -> Floats:
    means = [a.reduced.features[shared.features] @ w for a, w in zip(areas, weights, strict=True)]
    return np.einsum("jqf,jf->q", shared.loading, means)


def _walk_to_targets(
    areas: Sequence[AreaGeometry], shared: SharedConstraints, rows: Sorted
) -> bool:
    """Step toward the targets, keeping every weight positive. Arriving proves an interior."""
    weights, loading = [area.weights for area in areas], shared.loading[:, rows.tilted]
    for _ in range(25):
        directions = []
        for area, w, load in zip(areas, weights, loading, strict=True):
            free = load @ _residuals(area, w, shared.features, area.tilted) @ area.reduced.features
            directions.append(free - (free @ w)[:, None])
        schur = sum((d * w) @ d.T for d, w in zip(directions, weights, strict=True))
        gap = (rows.centre - _values(areas, shared, weights))[rows.tilted]
        step = np.linalg.solve(schur, gap)
        changes = [step @ direction for direction in directions]
        length = 0.5 / max(0.5, *(-change.min() for change in changes))
        weights = [w * (1 + length * c) for w, c in zip(weights, changes, strict=True)]
        if length == 1:
            checks = [(_values(areas, shared, weights), rows.low, rows.high, rows.checked)]
            for area, w in zip(areas, weights, strict=True):
                values = area.rows(area.reduced.features) @ w
                checks.append((values, area.low, area.high, list(range(area.tilted, len(values)))))
            return all(np.all((v[c] > low[c]) & (v[c] < high[c])) for v, low, high, c in checks)
    return False


def prove_shared(
    areas: Sequence[AreaGeometry], shared: SharedConstraints, tolerance: float, trust: bool = False
) -> SharedGeometry | None:
    """Return the geometry if it has an interior; ``trust`` says that this is already known."""
    mean = _values(areas, shared, [area.weights for area in areas])
    for draw_below in (0.05, 0.0, None):
        plain, matrices, free = (
            [_residuals(area, area.weights, shared.features, given(area)) for area in areas]
            for given in (lambda _: 0, lambda area: area.equalities, lambda area: area.tilted)
        )
        covariance = _spread(areas, shared, matrices)
        scale = np.diagonal(_spread(areas, shared, plain))
        rows = sort_rows(Normal(mean, covariance, scale), shared.low, shared.high, DRAW_BELOW)
        matrix, low, high = standardise(covariance, rows, rows.centre)
        tilted = matrix[: len(rows.tilted)]
        # Coupling holds an area's drawn targets still. If that leaves it no room, check them.
        room = np.linalg.eigvalsh(tilted @ _spread(areas, shared, free) @ tilted.T)
        needed = np.linalg.eigvalsh(tilted @ covariance @ tilted.T)
        if draw_below is None or room.min(initial=1) > 0.02 * needed.min(initial=1):
            break
        areas = [_reduce_again(a, a.reduced.low, a.reduced.high, None, draw_below) for a in areas]
        mean = _values(areas, shared, [area.weights for area in areas])
    if not trust and (rows.gap > tolerance or not _walk_to_targets(areas, shared, rows)):
        return None
    moved = violation(rows.centre, shared.low, shared.high)
    moved[rows.checked] = 0
    loading, offset = matrix @ shared.loading, matrix @ (mean - rows.centre)
    return SharedGeometry(
        list(areas), matrices, loading, offset, low, high, len(tilted), moved, moved > ROUNDING
    )


def _reduce_again(
    area: AreaGeometry, low: Floats, high: Floats, live: NDArray[np.bool_] | None, draw_below: float
) -> AreaGeometry:
    """Redo an area under tighter limits or fewer sites, keeping what was learnt the first time."""
    live = np.ones(len(area.weights), bool) if live is None else live.copy()
    again = reduce_area(area.reduced.on(live)._replace(low=low, high=high), 1e-6, draw_below)
    if again.support is not None:
        live[live] = again.support
    support = np.ones(len(live), bool) if area.support is None else area.support.copy()
    support[support] = live
    return again._replace(
        support=None if support.all() else support, moved=area.moved, involved=area.involved
    )


def reduce_shared(
    areas: Sequence[AreaGeometry], shared: SharedConstraints, tolerance: float
) -> SharedGeometry:
    """Return the geometry of the nearest shared limits that the areas can meet together."""
    found = prove_shared(areas, shared, tolerance)
    if found is not None:
        return found
    systems, count = [system_of(area.reduced) for area in areas], len(shared.low)
    spanning = [
        sparse.csr_array(loading @ area.reduced.features[shared.features])
        for area, loading in zip(areas, shared.loading, strict=True)
    ]
    system = programs.System(
        sparse.block_diag([s.sums for s in systems], "csr"),
        sparse.vstack(
            [sparse.block_diag([s.rows for s in systems]), sparse.hstack(spanning)], "csr"
        ),
        np.concatenate([s.low for s in systems] + [shared.low]),
        np.concatenate([s.high for s in systems] + [shared.high]),
    )
    system, involved = programs.nearest(system, np.arange(len(system.low))[::-1] < count)
    moved = widening(shared.low, shared.high, system.low[-count:], system.high[-count:])
    live = np.ones(system.rows.shape[1], bool)
    while (smaller := programs.forced_zeros(system)) is not None:
        live[live], system = smaller

    lives = np.split(live, np.cumsum([len(area.weights) for area in areas])[:-1])
    lows, highs = (end[:-count].reshape(len(areas), -1) for end in (system.low, system.high))
    areas = [
        _reduce_again(*area, DRAW_BELOW) for area in zip(areas, lows, highs, lives, strict=True)
    ]
    shared = shared._replace(low=system.low[-count:], high=system.high[-count:])
    found = prove_shared(areas, shared, np.inf, trust=True)
    assert found is not None
    return found._replace(moved=moved, involved=involved[-count:])
