"""From geometry on the host to the fixed shapes that the compiled samplers take."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from .geometry import AreaGeometry, SharedGeometry
from .geometry.rows import Floats
from .model import Area, Bounds, Pool, Sites


def row_counts(areas: Sequence[AreaGeometry]) -> tuple[int, int]:
    """How many tilted and checked rows suffice for all these areas."""
    return max(a.tilted for a in areas), max(len(a.low) - a.tilted for a in areas)


def padded(array: Any, length: int, fill: Any = 0) -> Any:
    """Lengthen the first axis."""
    array = np.asarray(array)
    extra = np.full((length - len(array), *array.shape[1:]), fill, array.dtype)
    return np.concatenate([array, extra])


def pack_area(
    geometry: AreaGeometry,
    counts: tuple[int, int],
    sites: Sites,
    features: Floats | None,
    shared: tuple[Floats, Floats] | None = None,
) -> Area:
    """Lay out one area. ``features`` has a column for each dense site, and is None when sparse.

    ``shared`` holds the map to the area's shared rows, and their loading.
    """
    (tilted, checked), split = counts, geometry.tilted
    to_shared, loading = shared or (np.zeros((0, len(geometry.centre))), np.zeros((0, 0)))

    def by_run(array: Floats, checked_fill: float) -> Floats:
        runs = padded(array[:split], tilted), padded(array[split:], checked, checked_fill)
        return np.concatenate(runs)

    matrix = np.vstack([by_run(geometry.matrix, 0), to_shared])
    if features is None:
        rows = np.column_stack([matrix, -matrix @ geometry.centre])
    else:
        rows = matrix @ (features - geometry.centre[:, None])
        # An empty site copies a live one, so that it cannot hide that a target is out of reach.
        live = sites.local + sites.prior > 0
        rows = padded(rows.T, len(live)).T
        rows[:, ~live] = rows[:, [live.argmax()]]
    slope = padded(geometry.slope, tilted)
    idle = padded(np.zeros(split), tilted, 1)
    bounds = Bounds(by_run(geometry.low, -np.inf), by_run(geometry.high, np.inf), idle, slope)
    return Area(sites, rows, bounds, slope, geometry.least_rate, loading, None, None, np.inf, 0.0)


def pack_shared(pool: Pool, shared: SharedGeometry) -> Pool:
    """Add the shared constraints, with a first pull from their normal approximation."""
    count = shared.tilted
    pull = padded(-shared.offset[:count], len(shared.offset))
    bounds = Bounds(shared.low, shared.high, np.zeros(count), pull[:count])
    return pool._replace(bounds=bounds, offset=shared.offset, pull=pull)


def stack(areas: Sequence[Area]) -> Area:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *areas)


def cast(tree: Any, dtype: DTypeLike) -> Any:
    """Give every real leaf the working precision, and every whole one 32 bits. JAX arrays pass."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        leaf = np.asarray(leaf)
        return leaf.astype(np.int32 if leaf.dtype.kind in "iu" else dtype, copy=False)

    return jax.tree.map(convert, tree)


def whole_shapes(alpha: Floats) -> int:
    """Return the largest shape if all are small whole numbers, and otherwise 0."""
    return int(max(alpha.max(), 1)) if np.all(alpha == np.round(alpha)) and alpha.max() <= 6 else 0
