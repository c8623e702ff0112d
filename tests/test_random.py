import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxsae.sampling import random

KEY = np.array([7, 11], np.uint32)


def test_bits_are_threefry():
    expected = threefry_2x32(KEY, jnp.array([0, 1, 2, 5, 5, 5], jnp.uint32))
    np.testing.assert_array_equal(np.concatenate(random.words(KEY, 5, (3,))), expected)


@pytest.mark.parametrize(
    ("shape", "whole", "attempts"),
    [*((a, 0, 0) for a in (1e-4, 0.3, 1, 7.5, 1e5)), (1, 2, 0), (3, 4, 0), (0.01, 0, 1), (1, 0, 2)],
)
def test_log_gammas_have_the_gamma_law(shape, whole, attempts):
    with jax.enable_x64(True):
        logs = np.asarray(random.log_gamma(KEY, jnp.full(100_000, float(shape)), whole, attempts))
    assert np.isnan(logs).mean() <= (0.05**attempts if attempts else 0)
    logs = logs[~np.isnan(logs)]
    tiny = np.exp(shape * np.minimum(logs, 0) - special.gammaln(shape + 1))
    levels = np.where(logs < -30, tiny, special.gammainc(shape, np.exp(logs)))
    assert stats.kstest(levels, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("whole", [0, 2])
def test_a_shape_of_zero_has_no_weight(whole):
    assert random.log_gamma(KEY, jnp.array([0.0, 1.0]), whole)[0] == -np.inf
