"""Random numbers for the hot loop.

The bits are Threefry-2x32, as in ``jax.random``, but written out so that XLA fuses them with the
arithmetic that follows. Noise is made in float32; what is built from it takes the caller's dtype.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# Unrelated odd numbers, so that two routes to a key meet with a chance of about 2⁻⁶³.
_KEY_FACTORS = np.array([0x9E3779B1, 0x85EBCA6B], np.uint32)
_KEY_STEPS = np.array([0xC2B2AE35, 0x27D4EB2F], np.uint32)
_MOST_WHOLE = 4  # the uniforms in two streams; up to this whole shape, their product is fastest
_MOST_ATTEMPTS = 64  # each succeeds 95% of the time, so this only stops a shape that is not finite


@jax.jit
def _threefry(key: Array, left: Array, right: Array) -> tuple[Array, Array]:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left = left + key[0]
    right = right + key[1]
    for turn in range(20):
        bits = _ROTATIONS[turn % 8]
        left = left + right
        right = ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits))) ^ left
        if turn % 4 == 3:
            injection = turn // 4 + 1
            left = left + schedule[injection % 3]
            right = right + schedule[(injection + 1) % 3] + np.uint32(injection)
    return left, right


def words(
    key: Array | np.ndarray, stream: Array | int, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return two arrays of 32 random bits. The streams of one key are independent.

    A key shaped (2, ...) holds many keys, which broadcast against ``shape``.
    """
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return _threefry(key, counter, jnp.full(shape, stream, jnp.uint32))


def fold_in(key: Array | np.ndarray, index: Array | np.ndarray | int) -> Array:
    """Return the key for one turn of a loop.

    Threefry makes any two distinct keys independent, so new keys need only differ. Hashing them
    too would triple the time to compile, since XLA copies the hash into every use of the key.
    """
    return key * _KEY_FACTORS + _KEY_STEPS * (jnp.asarray(index).astype(jnp.uint32) + 1)


def split(key: Array | np.ndarray, count: int) -> Array:
    """Return ``count`` new keys, which are those of a loop's first turns."""
    return fold_in(key, np.arange(count, dtype=np.uint32)[:, None])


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
def in_any_lane(flags: Array) -> Array:
    """One answer for a whole batch, so that a loop under ``vmap`` needs no masks."""
    return flags.any()


@in_any_lane.def_vmap
def _in_any_lane_of_batch(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_lane(flags), False


Bits = Callable[[Array | int], tuple[Array, Array]]  # the words of a numbered stream


def log_gamma_by_rejection(bits: Bits, alpha: Array) -> Array:
    """Return the logs of Gamma(alpha) draws, by Marsaglia and Tsang (2000).

    With d = alpha - 1/3 and a normal x, the draw is d (1 + x / √(9d))³, if it is accepted. Below a
    shape of 1, Gamma(a) = Gamma(a + 1) U^(1/a), so a shape of zero gives minus infinity.
    It leaves the second word of stream 0 unused.
    """
    scale = jnp.where(alpha < 1, alpha + 1, alpha) - 1 / 3
    coarse = scale.astype(jnp.float32)

    def attempt(stream: Array) -> Array:
        first, second = bits(stream)
        x = normal(first)
        trial = x * lax.rsqrt(9 * coarse)
        log_ratio = x**2 / 2 + coarse * (3 * jnp.log1p(trial) - trial * (3 + trial * (3 + trial)))
        return jnp.where(jnp.log(uniform(second)) < log_ratio, trial, jnp.nan)

    def merged(earlier: Array, latest: Array) -> Array:
        return jnp.where(jnp.isnan(earlier), latest, earlier)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        stream, earlier, latest = carry
        return in_any_lane(jnp.isnan(merged(earlier, latest).sum())) & (stream < _MOST_ATTEMPTS)

    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Each is merged a turn late: fused into an update in place, it would not be vectorised.
        stream, earlier, latest = carry
        return stream + 1, merged(earlier, latest), attempt(stream)

    boost = jnp.where(alpha < 1, exponential(bits(0)[0]) / alpha, 0)
    pending = jnp.broadcast_to(jnp.where(alpha > 0, jnp.float32(jnp.nan), 0), boost.shape)
    _, earlier, latest = lax.while_loop(unfinished, again, (jnp.uint32(1), pending, pending))
    return jnp.log(scale) + 3 * jnp.log1p(merged(earlier, latest)) - boost


def _log_gamma_of_whole(bits: Bits, alpha: Array) -> Array:
    """Gamma(k) is minus the log of a product of k uniforms."""

    def two_factors(stream: int) -> Array:
        first, second = map(uniform, bits(stream))
        left = alpha - 2 * stream
        return jnp.where(left > 0, first, 1) * jnp.where(left > 1, second, 1)

    product = two_factors(0)
    # The thesis's ε = 1 gives shapes of 1 and 2, which need no second stream.
    product *= lax.cond(
        in_any_lane(alpha > 2), lambda: two_factors(1), lambda: jnp.ones_like(product)
    )
    return jnp.log(-jnp.log(product)).astype(alpha.dtype)


def log_gamma(key: Array, alpha: Array | np.ndarray, shape: tuple[int, ...]) -> Array:
    """Return the logs of Gamma(alpha) draws in this shape, by the faster way that suits alpha."""
    bits = partial(words, key, shape=shape)
    shapes = jnp.asarray(alpha)
    general = in_any_lane((shapes != jnp.round(shapes)) | (shapes > _MOST_WHOLE))
    return lax.cond(
        general,
        lambda: log_gamma_by_rejection(bits, shapes),
        lambda: _log_gamma_of_whole(bits, shapes),
    )
