"""Integrating over the link's few variances, on fixed points that move to where the mass is."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from ...arrays import Floats, namespace, repeat_while, softmax

POINTS = 128
_LEAST_ROUNDS = 4
_MOST_ROUNDS = 12  # a large sample's posterior is sharp, and takes longer to reach
_ENOUGH_POINTS = 12  # effective points, from which the next round's centre and spread are taken
_FLATTENINGS = 0.7 ** np.arange(40)
_LOGISTIC_SCALE = 0.7  # times the posterior's sd, so that the points spread a quarter more widely


@cache
def _lattice(dimensions: int) -> Floats:
    """Return evenly spread points in the unit cube, as logits.

    This is a rank-1 lattice. Each new coordinate gets the multiplier that keeps the discrepancy
    least (Sloan and Reztsov, 2002), and a shift so that no point lies in a far corner.
    """
    multiples = np.arange(1, POINTS, 2)[:, None] * np.arange(POINTS) % POINTS
    fractions = multiples / POINTS
    factors = 1 + 2 * (fractions**2 - fractions + 1 / 6)
    product = np.ones(POINTS)
    columns = []
    for dimension in range(dimensions):
        best = np.argmin(np.round(factors @ product, 9))
        product = product * factors[best]
        shift = round(POINTS * (dimension**2 * 0.618034 % 1))
        columns.append(((multiples[best] + shift) % POINTS + 0.5) / POINTS)
    return logit(np.column_stack(columns))


def _log_logistic(logits: Floats) -> Floats:
    """The density of the logits of uniform numbers."""
    xp = namespace(logits)
    return -(xp.abs(logits) + 2 * xp.log1p(xp.exp(-xp.abs(logits)))).sum(axis=1)


class _Round(NamedTuple):
    number: Floats
    centre: Floats
    scale: Floats
    points: Floats
    weights: Floats
    found: Floats


def integrate(
    evaluate: Callable[[Floats], tuple[Floats, Floats]], dimensions: int, blank: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return points in the unit cube, their posterior weights, and what was found at each.

    The prior is uniform. ``evaluate`` gives each point's log likelihood, and an array like
    ``blank`` that is worth keeping.
    """
    xp = namespace(blank)
    plain = _lattice(dimensions)
    log_proposal = _log_logistic(plain)

    def advance(last: _Round) -> _Round:
        logits = last.centre + last.scale * plain
        points = 1 / (1 + xp.exp(-xp.clip(logits, -30, 30)))
        log_likelihood, found = evaluate(points)
        log_weights = log_likelihood + _log_logistic(logits) - log_proposal

        # Flatten the weights until enough points count, so that a sharp peak is not jumped at.
        flattened = softmax(_FLATTENINGS[:, None] * log_weights)
        guide = flattened[xp.argmax((flattened**2).sum(axis=1) < 1 / _ENOUGH_POINTS)]
        centre = guide @ logits
        scale = _LOGISTIC_SCALE * xp.sqrt(guide @ (logits - centre) ** 2)
        return _Round(last.number + 1, centre, scale, points, flattened[0], found)

    def unfinished(last: _Round) -> Floats:
        are_few = last.weights @ last.weights > 1 / _ENOUGH_POINTS
        return (last.number < _LEAST_ROUNDS) | (are_few & (last.number < _MOST_ROUNDS))

    origin = xp.zeros(dimensions)
    first = _Round(xp.asarray(0), origin, origin + 1, xp.asarray(plain), xp.zeros(POINTS), blank)
    last = repeat_while(unfinished, advance, first)
    return last.points, last.weights, last.found
