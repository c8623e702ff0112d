"""Rounding weights to whole units: at random, without bias, and with their totals nearly kept.

The weights are first rounded to 64ths. Each pass then clears one binary digit, by moving half of
the rows that have it up and half down. The halves are chosen to have nearly the same totals, and a
coin says which goes up, so that no row gains on average.
"""

import numpy as np

from ...arrays import Floats, Indices

_DIGITS = 6  # the first rounding is not balanced, and leaves an eighth of plain rounding's error
_MOST_PAIRS = 4096  # that may be swapped; they can offset the imbalance of many more
_MOST_SWAPS = 256  # at once
_MOST_PASSES = 40


def _systematic(weights: Floats, total: int, generator: np.random.Generator) -> Indices:
    """Round each up or down, so that they sum to ``total``."""
    order = generator.permutation(len(weights))
    reached = np.cumsum(weights[order])
    passed = np.floor(reached * (total / reached[-1]) + generator.random()).astype(np.intp)
    rounded = np.empty(len(weights), np.intp)
    rounded[order] = np.diff(np.minimum(passed, total), prepend=0)
    return rounded


def _swaps(differences: Floats, imbalance: Floats) -> Floats:
    """Return -1 for the pairs whose swap brings the imbalance near 0, and 1 for the rest."""
    signs = np.ones(len(differences))
    squares = np.einsum("pt,pt->p", differences, differences)
    for _ in range(_MOST_PASSES):
        gains = signs * (differences @ imbalance) - squares
        best = np.argsort(-gains)[:_MOST_SWAPS]
        after = imbalance - 2 * np.cumsum(signs[best, None] * differences[best], axis=0)
        if gains[best[0]] <= 0:
            break
        count = np.einsum("pt,pt->p", after, after).argmin() + 1
        signs[best[:count]] *= -1
        imbalance = after[count - 1]
    return signs


def whole_units(weights: Floats, size: float, x: Floats, generator: np.random.Generator) -> Indices:
    """Return how often each row is taken. ``x`` holds the (target, row) values to balance."""
    whole = int(size + generator.random())  # a size that is no whole number is rounded at random
    parts = _systematic(weights, whole << _DIGITS, generator)
    for digit in 1 << np.arange(_DIGITS):
        up, down = generator.permutation(np.flatnonzero(parts & digit)).reshape(2, -1)
        if not len(up):
            continue
        moves = np.zeros(len(parts))
        moves[up], moves[down] = 1, -1
        up, down = up[:_MOST_PAIRS], down[:_MOST_PAIRS]
        signs = _swaps((x[:, up] - x[:, down]).T, x @ moves)
        moves[up], moves[down] = signs, -signs
        parts += generator.choice([-digit, digit]) * moves.astype(np.intp)
    return parts >> _DIGITS
