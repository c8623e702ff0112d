"""Factorisations for functions that run in NumPy or in JAX.

On a CPU, jaxlib shares a large batch of matrices among its threads, and blocks until they are done.
If every thread is in such a call, they wait for each other for ever. So it is given one matrix at a
time, under ``vmap`` too.
"""

from collections.abc import Callable

import jax
from jax import lax
from jax.custom_batching import sequential_vmap

from .arrays import Floats, Found, namespace


def _one_at_a_time(function: Callable[..., Found], matrices: Floats, *others: Floats) -> Found:
    if namespace(matrices, others) is not jax.numpy or jax.default_backend() != "cpu":
        return function(matrices, *others)
    mapped: Callable[..., Found] = sequential_vmap(lambda *one: function(*one))
    for _ in matrices.shape[:-2]:
        mapped = jax.vmap(mapped)
    return mapped(matrices, *others)


def cholesky(matrices: Floats) -> Floats:
    return _one_at_a_time(namespace(matrices).linalg.cholesky, matrices)


def inverse_root(matrices: jax.Array) -> jax.Array:
    """Return the inverse of each Cholesky factor."""

    def invert(matrices: jax.Array) -> jax.Array:
        root = lax.linalg.cholesky(matrices, symmetrize_input=False)
        identity = jax.numpy.broadcast_to(
            jax.numpy.eye(root.shape[-1], dtype=root.dtype), root.shape
        )
        return lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)

    return _one_at_a_time(invert, matrices)  # type: ignore[arg-type]


def inverse_of(matrices: Floats) -> Floats:
    return _one_at_a_time(namespace(matrices).linalg.inv, matrices)


def solve(matrix: Floats, right: Floats) -> Floats:
    return _one_at_a_time(namespace(matrix, right).linalg.solve, matrix, right)


def eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the values and vectors of symmetric matrices."""
    return _one_at_a_time(namespace(matrices).linalg.eigh, matrices)
