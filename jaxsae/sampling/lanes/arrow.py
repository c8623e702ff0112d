"""Tiny block-arrow systems, one in every lane, solved entry by entry.

Each entry is (area, lane), or just (lane,) for areas that stand alone. The first ``own`` unknowns
belong to each area. The rest are shared, and their equations are sums over the areas.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

Vector = Sequence[Array]
Matrix = dict[tuple[int, int], Array]  # the upper triangle


def over_areas(parts: Array, reduce: Callable[..., Array] = jnp.sum) -> Array:
    return parts if parts.ndim == 1 else reduce(parts, axis=0, keepdims=True)


def inner(left: Vector, right: Vector) -> Array:
    return sum((a * b for a, b in zip(left[1:], right[1:], strict=True)), left[0] * right[0])


def products(weights: Array, rows: Vector) -> Matrix:
    """Sum each pair of rows over the sites."""
    pairs = ((i, j) for i in range(len(rows)) for j in range(i, len(rows)))
    return {(i, j): jnp.sum(weights * rows[i] * rows[j], axis=0) for i, j in pairs}


def with_idle(matrix: Matrix, idle: Vector) -> Matrix:
    """Keep the system regular where a row is only padding."""
    return matrix | {(i, i): matrix[i, i] + flag for i, flag in enumerate(idle)}


def quadratic(matrix: Matrix, vector: Vector) -> Array:
    terms = [(2 - (i == j)) * entry * vector[i] * vector[j] for (i, j), entry in matrix.items()]
    return over_areas(sum(terms[1:], terms[0]))


def solve(matrix: Matrix, right: Vector, own: int) -> tuple[list[Array], Array]:
    """Return the solution, and the log determinant."""
    size, eps = len(right), jnp.finfo(right[0].dtype).eps
    table = matrix | {(i, size): entry for i, entry in enumerate(right)}
    log_det = jnp.zeros((), right[0].dtype)
    for i in range(size):
        if i == own:
            table |= {place: over_areas(e) for place, e in table.items() if place[0] >= own}
        scale = matrix[i, i] if i < own else over_areas(matrix[i, i])
        pivot = jnp.maximum(table[i, i], 4 * eps * scale + eps**2)
        log_det += over_areas(jnp.log(pivot))
        scaled = {j: table[i, j] / pivot for j in range(i + 1, size + 1)}
        for j in range(i + 1, size):
            table |= {(j, k): table[j, k] - table[i, j] * scaled[k] for k in range(j, size + 1)}
        table |= {(i, j): entry for j, entry in scaled.items()}
    solution = [table[i, size] for i in range(size)]
    for i in reversed(range(size - 1)):
        solution[i] -= inner([table[i, j] for j in range(i + 1, size)], solution[i + 1 :])
    return solution, log_det
