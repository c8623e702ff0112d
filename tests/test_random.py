import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxsae.sampling import random

KEY = np.array([7, 11], np.uint32)
log_gamma = jax.jit(random.log_gamma, static_argnums=2)


def test_bits_are_threefry():
    expected = threefry_2x32(KEY, jnp.array([0, 1, 2, 5, 5, 5], jnp.uint32))
    np.testing.assert_array_equal(np.concatenate(random.words(KEY, 5, (3,))), expected)


@pytest.mark.parametrize("shape", [1e-4, 0.01, 0.3, 1, 2, 3, 4, 5, 7.5, 1e5])
@pytest.mark.parametrize("beside", [1.0, 0.5], ids=["whole", "fractional"])
def test_log_gammas_have_the_gamma_law(shape, beside):
    """One fractional shape sends the whole batch by the general route."""
    with jax.enable_x64(True):
        logs = np.asarray(log_gamma(KEY, jnp.array([[shape], [beside]]), (2, 100_000))[0])
    tiny = np.exp(shape * np.minimum(logs, 0) - special.gammaln(shape + 1))
    levels = np.where(logs < -30, tiny, special.gammainc(shape, np.exp(logs)))
    assert stats.kstest(levels, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("beside", [1.0, 0.5])
def test_a_shape_of_zero_has_no_weight(beside):
    assert log_gamma(KEY, jnp.array([0.0, beside]), (2,))[0] == -np.inf


def test_keys_by_different_routes_give_unrelated_numbers():
    """The key of zeros is ``jax.random.key(0)``, and the likeliest to collide."""
    keys = level = [np.zeros(2, np.uint32)]
    for _ in range(4):
        level = [child for key in level for child in np.asarray(random.split(key, 5))]
        keys = keys + level
    assert len(np.unique(keys, axis=0)) == len(keys) == 781
    count = 4000
    noise = random.normal(random.words(np.transpose(keys)[..., None], 0, (count,))[0])
    scores = np.corrcoef(noise)[np.triu_indices(len(keys), 1)] * np.sqrt(count)
    assert stats.kstest(scores, "norm").pvalue > 1e-4
    assert np.abs(scores).max() < stats.norm.isf(1e-4 / len(scores))
