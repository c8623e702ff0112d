"""The few operations that NumPy and JAX spell differently, so that one function serves both.

Such a function asks ``namespace`` for its library. A small job then runs at once in NumPy, and a
large one is compiled by JAX, for a CPU or a GPU.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray
from scipy.sparse import csc_array

# NumPy's stubs lose track of float64 through bincount and linalg, so the dtype is left open.
Floats = NDArray
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
State = TypeVar("State")
Rows = TypeVar("Rows")
Found = TypeVar("Found")

TINY = 1e-30  # added to a divisor that may be 0; it is still a normal number in single precision
# Numbers in the largest array of one batch: what a CPU's cache holds, or enough to fill a GPU.
_CPU_BATCH = 100_000
_ACCELERATOR_BATCH = 50_000_000


TABLES_OF_ANY_LENGTH: set[type] = set()


def any_length(table: type[Rows]) -> type[Rows]:
    """Mark a tuple of arrays to which rows of zeros can be added with no effect."""
    TABLES_OF_ANY_LENGTH.add(table)
    return table


def namespace(*trees: object) -> ModuleType:
    """Return ``jax.numpy`` if any array is JAX's, and otherwise ``numpy``."""
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))
    return jnp if is_jax else np


def sums(index: Indices, values: Floats, count: int) -> Floats:
    """Add up the rows of ``values`` that have the same index, into ``count`` rows."""
    if namespace(index, values) is jnp:
        return jax.ops.segment_sum(values, index, count)  # type: ignore[return-value]
    if values.ndim == 1:
        return np.bincount(index, values, count).astype(values.dtype, copy=False)
    rows = len(index)
    adding = csc_array((np.ones(rows, values.dtype), index, np.arange(rows + 1)), (count, rows))
    return (adding @ values.reshape(rows, -1)).reshape(count, *values.shape[1:])


def repeat_while(
    unfinished: Callable[[State], object], step: Callable[[State], State], state: State
) -> State:
    if namespace(state) is jnp:
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def in_batches(function: Callable[[Rows], Found], rows: Rows, numbers_per_row: int) -> Found:
    """Return ``function(rows)``, but compute it for a few rows at a time.

    ``rows`` and the result are arrays or tuples of them, all with the same leading axis.
    """
    xp = namespace(rows)
    count = len(jax.tree.leaves(rows)[0])
    is_cpu = xp is np or jax.default_backend() == "cpu"
    batches = -(-count * numbers_per_row // (_CPU_BATCH if is_cpu else _ACCELERATOR_BATCH))
    if batches <= 1:
        return function(rows)
    size = -(-count // batches)
    if xp is np:
        return _batch_by_batch(function, rows, count, size)

    places = np.arange(-(-count // size) * size).clip(max=count - 1).reshape(-1, size)
    found = lax.map(function, jax.tree.map(lambda leaf: leaf[places], rows))
    return jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:count], found)


def _batch_by_batch(function: Callable[[Rows], Found], rows: Rows, count: int, size: int) -> Found:
    given, layout = jax.tree.flatten(rows)
    wholes: list[Floats] = []
    for start in range(0, count, size):
        batch = slice(start, start + size)
        found = function(jax.tree.unflatten(layout, [leaf[batch] for leaf in given]))
        parts, structure = jax.tree.flatten(found)
        wholes = wholes or [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[batch] = part
    return jax.tree.unflatten(structure, wholes)


def softmax(logs: Floats) -> Floats:
    """Return weights in proportion to exp(logs), along the last axis."""
    weights = namespace(logs).exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def share_of(part: Floats, whole: Floats) -> Floats:
    """Divide, with 0 for a share of nothing."""
    xp = namespace(part, whole)
    return xp.where(whole > 0, part / xp.where(whole > 0, whole, 1), 0)
