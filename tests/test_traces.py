"""Traced programs that the command keeps on disk."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import survey

import jaxsae
from jaxsae.sampling import traces


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "folder", str(tmp_path))
    return tmp_path


def test_a_program_is_traced_again_only_if_it_differs_or_is_damaged(folder):
    traced = []

    def run(factor, size=3):
        def scale(x):
            traced.append(factor)
            return (factor * x,)

        (found,) = traces.remembered(scale, f"times {factor}")(jnp.ones(size))
        assert found.tolist() == [factor] * size

    run(2), run(2)
    assert traced == [2]
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    run(2), run(2), run(5), run(5, size=4)
    assert traced == [2, 2, 5, 5]


def test_a_users_function_is_never_stored(folder):
    sample, areas = survey()
    for factor in (2, 3):
        scaled = {"scaled": lambda weights, values, factor=factor: factor * weights @ values}
        fit = jaxsae.gcdp(sample, "y", "area", areas, epsilon=1, indicators=scaled)
        np.testing.assert_allclose(fit["scaled"].draws, factor * fit.draws, atol=1e-9)
    assert not list(folder.iterdir())
