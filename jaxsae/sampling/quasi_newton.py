"""Minimising many smooth convex functions at once, by Broyden, Fletcher, Goldfarb and Shanno.

Raking is such a problem for each area. No Hessian is formed, so a step costs two passes over the
units, however many targets there are.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..arrays import Flags, Floats, namespace, repeat_while, share_of

_SHORTER = 0.3  # what a step that went uphill is cut to
_LONGER = 3.0  # and how much each success lets the next one grow
_FIRST_RADIUS = 3.0  # the longest first step, where the variables are in standard units

Objective = Callable[[Floats], tuple[Floats, Floats]]  # the values and gradients at (area, p)


class Search(NamedTuple):
    """Every field but the first leads with an axis of problems."""

    steps: Floats
    point: Floats
    value: Floats
    gradient: Floats
    inverse: Floats  # approximates the inverse Hessian
    radius: Floats  # the longest step that is allowed
    solved: Flags


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return namespace(matrices).einsum("aij,aj->ai", matrices, vectors)


def _updated(inverse: Floats, step: Floats, change: Floats) -> Floats:
    """Make the inverse Hessian map this change of the gradient to the step that caused it."""
    curvature = (step * change).sum(axis=1, keepdims=True)
    mapped = _times(inverse, change)
    scaled = share_of(step, curvature)
    other = (curvature + (change * mapped).sum(axis=1, keepdims=True)) * scaled / 2 - mapped
    return inverse + scaled[:, :, None] * other[:, None] + other[:, :, None] * scaled[:, None]


def minimise(
    objective: Objective,
    start: Floats,
    inverse: Floats,
    tolerance: Floats | float,
    rounding: Floats | float,
    most_steps: int,
) -> Search:
    """Search from ``start``, with a first guess at each inverse Hessian.

    A problem is solved when a full step would gain less than ``tolerance``. A value that rises
    by less than ``rounding`` has not risen.
    """
    xp = namespace(start, inverse)

    def advance(at: Search) -> Search:
        direction = -_times(at.inverse, at.gradient)
        length = xp.sqrt((direction**2).sum(axis=1))
        taken = xp.where(at.solved, 0, xp.minimum(length, at.radius))
        step = direction * share_of(taken, length)[:, None]
        value, gradient = objective(at.point + step)

        # Even a step that went uphill shows the curvature along it.
        inverse = _updated(at.inverse, step, gradient - at.gradient)
        is_lower = value <= at.value + rounding
        gradient = xp.where(is_lower[:, None], gradient, at.gradient)
        gain = (gradient * _times(inverse, gradient)).sum(axis=1)
        is_first = at.steps == 0
        return Search(
            steps=at.steps + 1,
            point=xp.where(is_lower[:, None], at.point + step, at.point),
            value=xp.where(is_lower, value, at.value),
            gradient=gradient,
            inverse=inverse,
            radius=xp.where(is_lower, xp.maximum(at.radius, _LONGER * taken), _SHORTER * taken),
            solved=(at.solved & ~is_first) | (is_lower & (gain < tolerance)),
        )

    def unfinished(at: Search) -> Flags:
        return (at.steps == 0) | ((at.steps < most_steps) & ~at.solved.all())

    # The first turn takes a step of nothing, so that the objective is compiled only once.
    ones = xp.ones(len(start))
    first = Search(
        xp.asarray(0), start, xp.inf * ones, 0 * start, inverse, _FIRST_RADIUS * ones, ones > 0
    )
    return repeat_while(unfinished, advance, first)
