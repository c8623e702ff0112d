"""Random numbers for the hot loop.

The bits are Threefry-2x32, as in ``jax.random``, but written out so that XLA fuses them with the
arithmetic that follows. Noise is made in float32; what is built from it takes the caller's dtype.
"""

import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def _threefry(key: Array, left: Array, right: Array) -> tuple[Array, Array]:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = left + key[0], right + key[1]
    for turn in range(20):
        bits = _ROTATIONS[turn % 8]
        left = left + right
        right = ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits))) ^ left
        if turn % 4 == 3:
            injection = turn // 4 + 1
            left = left + schedule[injection % 3]
            right = right + schedule[(injection + 1) % 3] + np.uint32(injection)
    return left, right


def words(key: Array, stream: Array | int, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return two arrays of 32 random bits. The streams of one key are independent."""
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return _threefry(key, counter, jnp.full(shape, stream, jnp.uint32))


def split(key: Array, count: int) -> Array:
    """Return ``count`` new keys. A key that is split must not also be drawn from."""
    return jnp.stack(words(key, 0, (count,)), axis=1)


def fold_in(key: Array, index: Array | int) -> Array:
    """Return the key for one turn of a loop."""
    return jnp.stack(words(key, index, ()))


def uniform(word: Array) -> Array:
    """Map bits into (0, 1), both ends excluded."""
    return ((word >> np.uint32(9)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def exponential(word: Array) -> Array:
    """Keep all 32 bits near zero, since a tiny gamma shape divides this."""
    fraction = (word.astype(jnp.float32) + 0.5) * 2.0**-32
    return -jnp.log1p(-jnp.minimum(fraction, 1 - 2.0**-24))


def normal(word: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * uniform(word) - 1)


@custom_vmap
def _in_any_lane(flags: Array) -> Array:
    """One answer for a whole batch, so that a loop under ``vmap`` needs no masks."""
    return flags.any()


@_in_any_lane.def_vmap
def _in_any_lane_of_batch(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags), False


def log_gamma(key: Array, alpha: Array, whole: int = 0, attempts: int = 0) -> Array:
    """Return the logs of Gamma(alpha) draws; a shape of zero gives minus infinity.

    ``whole > 0`` promises that every shape is a whole number up to ``whole``, which is faster.
    ``attempts > 0`` stops rejection after so many, and leaves NaN: under 0.05 ** attempts of draws.
    """
    if whole:
        product = jnp.ones(alpha.shape, jnp.float32)
        for term in range(whole):
            word = words(key, term // 2, alpha.shape)[term % 2]
            product *= jnp.where(alpha > term + 0.5, uniform(word), 1)
        return jnp.log(-jnp.log(product)).astype(alpha.dtype)

    # Marsaglia and Tsang (2000). Below a shape of 1, Gamma(a) = Gamma(a + 1) U^(1/a).
    scale = jnp.where(alpha < 1, alpha + 1, alpha) - 1 / 3
    coarse = scale.astype(jnp.float32)

    def attempt(stream: Array | int) -> Array:
        first, second = words(key, stream, alpha.shape)
        x = normal(first)
        trial = x * lax.rsqrt(9 * coarse)
        log_ratio = x**2 / 2 + coarse * (3 * jnp.log1p(trial) - trial * (3 + trial * (3 + trial)))
        return jnp.where(jnp.log(uniform(second)) < log_ratio, trial, jnp.nan)

    def merged(earlier: Array, latest: Array) -> Array:
        return jnp.where(jnp.isnan(earlier), latest, earlier)

    pending = jnp.where(alpha > 0, jnp.float32(jnp.nan), jnp.float32(0))
    offsets = [pending, *(attempt(stream + 1) for stream in range(attempts))]
    if not attempts:
        # Each is merged a turn late: fused into an update in place, it would not be vectorised.
        _, *offsets = lax.while_loop(
            # The cap only ends the loop for a shape that is not finite.
            lambda carry: _in_any_lane(jnp.isnan(merged(*carry[1:]).sum())) & (carry[0] < 64),
            lambda carry: (carry[0] + 1, merged(*carry[1:]), attempt(carry[0])),
            (jnp.uint32(1), pending, pending),
        )
    offset = reduce(merged, offsets)
    boost = jnp.where(alpha < 1, exponential(words(key, 0, alpha.shape)[0]) / alpha, 0)
    return jnp.log(scale) + 3 * jnp.log1p(offset) - boost
