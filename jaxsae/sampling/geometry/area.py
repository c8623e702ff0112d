"""The geometry of one area's own constraints."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from . import programs
from .interior import interior_weights
from .rows import (
    DRAW_BELOW,
    ROUNDING,
    Flags,
    Floats,
    Normal,
    Rows,
    Sorted,
    moments,
    relaxation,
    sort_rows,
    standardise,
    violation,
)

# How closely limits that came from a linear program can be trusted to agree, in sds.
PROGRAM_TOLERANCE = 1e-6


class Constraints(NamedTuple):
    """``low <= features @ weights <= high``, for weights that are Dirichlet(alpha)."""

    features: Floats  # (feature, site), each in units of its sd
    low: Floats  # infinite where a feature is free
    high: Floats
    alpha: Floats

    def on(self, sites: Flags) -> "Constraints":
        return self._replace(features=self.features[:, sites], alpha=self.alpha[sites])


class AreaGeometry(NamedTuple):
    support: Flags  # the sites that may have weight
    reduced: Constraints  # on the support, with any limits moved
    weights: Floats  # a feasible point on the support
    rows: Rows
    equal: list[int]  # the features behind the equalities
    moved: Floats  # how far each limit had to go to be met
    involved: Flags  # the features whose limits conflict, if any moved

    @property
    def is_a_point(self) -> bool:
        return len(self.weights) == self.rows.equalities + 1


def is_improper(area: AreaGeometry) -> bool:
    """The density has infinite mass when the sites off the target hold too little of alpha."""
    alpha = area.reduced.alpha
    z = area.reduced.features[area.equal] - area.rows.centre[area.equal, None]
    on_target = np.abs(z) < ROUNDING
    on_all = on_target.all(axis=0)
    if len(z) and on_all.any() and alpha[~on_all].sum() <= len(z):
        return True
    for row, on in enumerate(on_target):
        if on.any() and alpha[~on].sum() <= 1:
            other_rows = np.delete(z, row, axis=0)
            if interior_weights(alpha[on], other_rows[:, on]) is not None:
                return True
    return False


def _sort_at(problem: Constraints, weights: Floats, draw_below: float) -> Sorted:
    mean, covariance = moments(weights, problem.features)
    normal = Normal(mean, covariance / (problem.alpha.sum() + 1))
    return sort_rows(normal, problem.low, problem.high, draw_below)


def _weights_at(problem: Constraints, rows: list[int], centre: Floats) -> Floats | None:
    return interior_weights(problem.alpha, problem.features[rows] - centre[rows, None])


def _passes_checks(problem: Constraints, rows: Sorted, weights: Floats) -> bool:
    values = problem.features @ weights
    inside = (values > rows.low + ROUNDING) & (values < rows.high - ROUNDING)
    return bool(inside[rows.checked].all())


def _weights_near(problem: Constraints, rows: Sorted, inside: Floats) -> Floats:
    """Go from a known interior point as far toward the likely values as can be solved."""
    safe = problem.features @ inside
    for share in (0.9, 0.5, 0.0):
        weights = _weights_at(problem, rows.tilted, safe + share * (rows.centre - safe))
        if weights is not None:
            return weights
    return inside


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
        if again.equal == rows.equal:
            rows = again
        weights = _weights_at(problem, rows.tilted, rows.centre)
        if weights is not None and not _passes_checks(problem, rows, weights):
            weights = None
    if weights is None and inside is not None:
        weights = _weights_near(problem, rows, inside)
    return None if weights is None else _describe(problem, rows, weights)


def _describe(problem: Constraints, rows: Sorted, weights: Floats) -> AreaGeometry:
    centre, covariance = moments(weights, problem.features)
    moved = violation(centre, problem.low, problem.high)
    moved[rows.checked] = 0
    # Later steps get limits that can be met exactly.
    met = np.where(moved > 0, centre, np.nan)
    equal = problem.low == problem.high
    reduced = problem._replace(
        low=np.where(equal, centre, np.fmin(problem.low, met)),
        high=np.where(equal, centre, np.fmax(problem.high, met)),
    )
    return AreaGeometry(
        support=np.ones(len(weights), bool),
        reduced=reduced,
        weights=weights,
        rows=standardise(covariance, rows, centre),
        equal=rows.equal,
        moved=moved,
        involved=moved > ROUNDING,
    )


def system_of(problem: Constraints) -> programs.System:
    sums = sparse.csr_array(np.ones((1, len(problem.alpha))))
    return programs.System(sums, sparse.csr_array(problem.features), problem.low, problem.high)


def _on_extremes(problem: Constraints) -> Flags:
    """The sites that survive limits at a feature's very smallest or largest value."""
    features = problem.features
    low = problem.low[:, None]
    high = problem.high[:, None]
    at_least = np.abs(high - features.min(axis=1, keepdims=True)) < ROUNDING
    at_most = np.abs(low - features.max(axis=1, keepdims=True)) < ROUNDING
    excluded = (at_least & (features > high + ROUNDING)) | (at_most & (features < low - ROUNDING))
    return ~excluded.any(axis=0)


def prove_support(
    problem: Constraints, tolerance: float, draw_below: float = DRAW_BELOW
) -> AreaGeometry | None:
    """As ``prove_interior``, once the sites that a single limit excludes are set aside."""
    support = _on_extremes(problem)
    if not support.any():
        return None
    found = prove_interior(problem if support.all() else problem.on(support), tolerance, draw_below)
    return None if found is None else found._replace(support=support)


def reduce_area(
    problem: Constraints, tolerance: float, draw_below: float = DRAW_BELOW
) -> AreaGeometry:
    """Return the geometry of the nearest constraints that can be met. ``moved`` says how near."""
    found = prove_support(problem, tolerance, draw_below)
    if found is not None:
        return found

    system, involved = programs.nearest(system_of(problem), np.ones(len(problem.low), bool))
    moved = relaxation(problem.low, problem.high, system.low, system.high)
    support = np.ones(len(problem.alpha), bool)
    while found is None:
        smaller = programs.forced_zeros(system)
        if smaller is not None:
            support[support], system = smaller
        reduced = problem.on(support)._replace(low=system.low, high=system.high)
        found = prove_interior(reduced, PROGRAM_TOLERANCE, draw_below)
        if found is None and smaller is None:
            inside = programs.interior_point(system)
            found = prove_interior(reduced, np.inf, draw_below, inside / inside.sum())
    return found._replace(support=support, moved=moved, involved=involved)
