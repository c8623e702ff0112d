"""The geometry of one area's own constraints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import programs
from .centre import interior_weights, rate_slope
from .rows import (
    DRAW_BELOW,
    ROUNDING,
    Floats,
    Normal,
    Sorted,
    moments,
    sort_rows,
    standardise,
    violation,
    widening,
)


class Constraints(NamedTuple):
    """``low <= features @ weights <= high``, for weights that are Dirichlet(alpha)."""

    features: Floats  # (features, sites), each in units of its sd
    low: Floats  # infinite where a feature is free
    high: Floats
    alpha: Floats

    def on(self, sites: NDArray[np.bool_]) -> "Constraints":
        return self._replace(features=self.features[:, sites], alpha=self.alpha[sites])


class AreaGeometry(NamedTuple):
    """Kept rows are ``matrix @ (features - centre)``: equalities, drawn ones, then checked ones."""

    support: NDArray[np.bool_] | None  # None when every site may have weight
    reduced: Constraints  # on the support, with any limits moved
    weights: Floats  # a feasible point
    matrix: Floats
    centre: Floats
    low: Floats
    high: Floats
    equalities: int
    slope: Floats  # one for each tilted row
    least_rate: float
    moved: Floats  # how far each limit had to go to be met
    involved: NDArray[np.bool_]  # the features whose limits conflict, if any moved
    improper: bool
    # Set by ``lean.leaned``: multiplies the prior on sites with these features, and its mass.
    lean: Callable[[Floats], Floats] | None = None
    mass_factor: float = 1.0

    @property
    def tilted(self) -> int:
        return len(self.slope)

    def rows(self, features: Floats) -> Floats:
        return self.matrix @ (features - self.centre[:, None])


def _is_improper(problem: Constraints, rows: Sorted, centre: Floats) -> bool:
    """The density has infinite mass when the sites off the target hold too little of alpha."""
    z = problem.features[rows.equal] - centre[rows.equal, None]
    exact, alpha = np.abs(z) < ROUNDING, problem.alpha
    on_all = exact.all(axis=0)
    if len(z) and on_all.any() and alpha[~on_all].sum() <= len(z):
        return True
    return any(
        on.any()
        and alpha[~on].sum() <= 1
        and interior_weights(alpha[on], np.delete(z, row, axis=0)[:, on]) is not None
        for row, on in enumerate(exact)
    )


def _sort_at(problem: Constraints, weights: Floats, draw_below: float) -> Sorted:
    mean, covariance = moments(weights, problem.features)
    normal = Normal(mean, covariance / (problem.alpha.sum() + 1))
    return sort_rows(normal, problem.low, problem.high, draw_below)


def _weights_at(problem: Constraints, rows: list[int], centre: Floats) -> Floats | None:
    return interior_weights(problem.alpha, problem.features[rows] - centre[rows, None])


def prove_interior(
    problem: Constraints,
    tolerance: float,
    draw_below: float = DRAW_BELOW,
    inside: Floats | None = None,
) -> AreaGeometry | None:
    """Return the geometry if every site can have weight, which is the usual case and is quick.

    ``inside`` is a point already known to be interior, to fall back on.
    """
    rows = _sort_at(problem, problem.alpha / problem.alpha.sum(), draw_below)
    if rows.gap > tolerance:
        return None
    weights = _weights_at(problem, rows.equal, rows.centre)
    if weights is not None and (rows.drawn or rows.checked):
        # Which inequalities bind is better judged where the equalities already hold.
        again = _sort_at(problem, weights, draw_below)
        rows = again if again.equal == rows.equal else rows
        weights = _weights_at(problem, rows.tilted, rows.centre)
        if weights is not None:
            values, low, high = (
                v[rows.checked] for v in (problem.features @ weights, rows.low, rows.high)
            )
            weights = (
                weights if np.all((values > low + ROUNDING) & (values < high - ROUNDING)) else None
            )
    if weights is None and inside is not None:
        safe = problem.features @ inside
        for share in (0.9, 0.5, 0.0):
            weights = _weights_at(problem, rows.tilted, safe + share * (rows.centre - safe))
            if weights is not None:
                break
        weights = inside if weights is None else weights
    return None if weights is None else _describe(problem, rows, weights)


def _describe(problem: Constraints, rows: Sorted, weights: Floats) -> AreaGeometry:
    centre, covariance = moments(weights, problem.features)
    matrix, low, high = standardise(covariance, rows, centre)
    z = matrix[: len(rows.tilted)] @ (problem.features - centre[:, None])
    slope = rate_slope(problem.alpha, z)
    moved = violation(centre, problem.low, problem.high)
    moved[rows.checked] = 0
    # Later steps get limits that can be met exactly.
    met = np.where(moved > 0, centre, np.nan)
    equal = problem.low == problem.high
    reduced = problem._replace(
        low=np.where(equal, centre, np.fmin(problem.low, met)),
        high=np.where(equal, centre, np.fmax(problem.high, met)),
    )
    least_rate = float((1 + slope @ z).min())
    improper = _is_improper(problem, rows, centre)
    return AreaGeometry(
        None,
        reduced,
        weights,
        matrix,
        centre,
        low,
        high,
        len(rows.equal),
        slope,
        least_rate,
        moved,
        moved > ROUNDING,
        improper,
    )


def system_of(problem: Constraints) -> programs.System:
    sums = sparse.csr_array(np.ones((1, len(problem.alpha))))
    return programs.System(sums, sparse.csr_array(problem.features), problem.low, problem.high)


def _on_extremes(problem: Constraints) -> NDArray[np.bool_]:
    """The sites that survive limits at a feature's very smallest or largest value."""
    features, low, high = problem.features, problem.low[:, None], problem.high[:, None]
    at_least = np.abs(high - features.min(axis=1, keepdims=True)) < ROUNDING
    at_most = np.abs(low - features.max(axis=1, keepdims=True)) < ROUNDING
    excluded = (at_least & (features > high + ROUNDING)) | (at_most & (features < low - ROUNDING))
    return ~excluded.any(axis=0)


def reduce_area(
    problem: Constraints, tolerance: float, draw_below: float = DRAW_BELOW
) -> AreaGeometry:
    """Return the geometry of the nearest constraints that can be met. ``moved`` says how near."""
    support = _on_extremes(problem)
    found = prove_interior(problem.on(support), tolerance, draw_below) if support.any() else None
    if found is not None:
        return found._replace(support=None if support.all() else support)

    system, involved = programs.nearest(system_of(problem), np.ones(len(problem.low), bool))
    moved = widening(problem.low, problem.high, system.low, system.high)
    support = np.ones(len(problem.alpha), bool)
    while found is None:
        smaller = programs.forced_zeros(system)
        if smaller is not None:
            support[support], system = smaller
        reduced = problem.on(support)._replace(low=system.low, high=system.high)
        found = prove_interior(reduced, 1e-6, draw_below)
        if found is None and smaller is None:
            inside = programs.interior_point(system)
            found = prove_interior(reduced, np.inf, draw_below, inside / inside.sum())
    return found._replace(
        support=None if support.all() else support, moved=moved, involved=involved
    )
