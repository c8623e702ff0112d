"""Random numbers for programs that run in NumPy or in JAX, and are the same in both.

Each number is a hash of a key and a counter, by SplitMix64 (Steele, Lea and Flood, 2014). So it
does not depend on how the work is cut up. The chains' Threefry takes ten times the operations,
but needs no 64-bit integers, which a caller's own JAX program may have switched off.
"""

import math

import numpy as np

from ..arrays import Floats, Indices, namespace

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FACTORS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_LEAST_ROOT = 0.05  # keeps a cube root positive, which matters once in a thousand times or less
_LEAST_LOG = -60  # smaller numbers than this are slow, and count for nothing beside the others


def keys(seed: int, *stream: int, count: int = 1) -> Floats:
    """Return independent keys, shaped (count, 1)."""
    return np.random.SeedSequence([seed, *stream]).generate_state(count, np.uint64)[:, None]


def _hashed(state: Floats) -> Floats:
    state ^= state >> np.uint64(30)
    state *= _FACTORS[0]
    state ^= state >> np.uint64(27)
    state *= _FACTORS[1]
    return state ^ (state >> np.uint64(31))


def _uniform(bits: Floats) -> Floats:
    """Map 23 bits into (0, 1), both ends excluded."""
    return (bits.astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23


def uniform_pairs(key: Floats, rows: Indices, width: int) -> tuple[Floats, Floats]:
    """Return two (row, width) arrays. A row's values depend only on the key and its number."""
    first = key + rows.astype(np.uint64) * np.uint64(width) * _STEP
    words = _hashed(first[:, None] + np.arange(width, dtype=np.uint64) * _STEP)
    return _uniform(words >> np.uint64(41)), _uniform(words & np.uint64(2**23 - 1))


def uniforms(key: Floats, rows: Indices, width: int) -> Floats:
    pairs = uniform_pairs(key, rows, -(-width // 2))
    return namespace(pairs).concatenate(pairs, axis=1)[:, :width]


def normals(key: Floats, rows: Indices, width: int) -> Floats:
    """Return (row, width) standard normal numbers, by Box and Muller's method."""
    xp = namespace(key, rows)
    first, second = uniform_pairs(key, rows, -(-width // 2))
    radius = xp.sqrt(-2 * xp.log(first))
    angle = 2 * math.pi * second
    return xp.concatenate([radius * xp.cos(angle), radius * xp.sin(angle)], axis=1)[:, :width]


def gammas(two_keys: Floats, rows: Indices, shapes: Floats) -> Floats:
    """Return (row, shape) gamma numbers, with no rejection.

    Gamma(a) is Gamma(a + 1) U^(1/a) exactly, and the cube root of Gamma(a + 1) is nearly normal
    (Wilson and Hilferty, 1931). The variance is right to 1% for any a, and far closer for a > 1.
    """
    xp = namespace(two_keys, rows, shapes)
    shapes = xp.maximum(shapes, 1e-20).astype(np.float32)
    ninth = 1 / (9 * (shapes + 1))
    root = (1 - ninth) + xp.sqrt(ninth) * normals(two_keys[0], rows, len(shapes))
    root = xp.maximum(root, _LEAST_ROOT)
    log_boost = xp.log(uniforms(two_keys[1], rows, len(shapes))) * (1 / shapes)
    return (shapes + 1) * root * root * root * xp.exp(xp.maximum(log_boost, _LEAST_LOG))
