"""The array interface, and proof that the exactness checks can fail."""

import inspect
from functools import partial

import jax
import numpy as np
import pytest
from oracles import TwoAreas, by_rejection, exact_moments
from support import ERRORS, assert_exact, errors_off

from jaxsae import InfeasibleError, InputError, sampling
from jaxsae.compiling import compiler_options
from jaxsae.sampling.chains import chain, coupling, hit_and_run, tilt

X, Y = np.array([0.0, 1, 2.5, 4, 9]), np.array([1.0, -2, 3, 0, 6])
ALPHA = np.array([1.5, 0.7, 2.0, 0.6, 0.8])


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def draws(problem, values, sampler, thin):
    # A new statistic forces a new compilation, and so sees any patched function.
    options = {
        "sampler": sampler,
        "thin": thin,
        "num_samples": 8000,
        "statistic": lambda w, v: w @ v,
    }
    run = partial(sampling.sample, problem=problem, values=values, **options)
    return jax.jit(run, compiler_options=compiler_options(True))(jax.random.key(0)).draws


def one_area(sampler, alpha=ALPHA):
    found = draws(sampling.prepare(alpha, [X], [4.5]), Y, sampler, 3)
    return errors_off(found, *exact_moments(alpha, X, 4.5, Y))


def peaked(sampler):
    """Hit-and-run's proposal is nearly exact unless a site inside its blocks has a large shape."""
    return one_area(sampler, np.array([2.0, 9, 1, 7, 3]))


def interval(sampler):
    exact = by_rejection(ALPHA, lambda w: w[:, 0] @ X >= 3.5, 4_000_000) @ X
    return errors_off(
        draws(sampling.prepare(ALPHA, A_ub=[-X], b_ub=[-3.5]), X, sampler, 3),
        exact.mean(),
        exact.std(),
    )


def two_areas(sampler):
    shared = {"D_eq": [np.outer(TwoAreas.size, TwoAreas.v)], "d_eq": [0.7]}
    problem = sampling.prepare(TwoAreas.alpha, [TwoAreas.x], TwoAreas.x_share[:, None], **shared)
    return errors_off(draws(problem, TwoAreas.v, sampler, 2)[..., :1], *TwoAreas.first_area(0.7))


@pytest.mark.parametrize(
    ("case", "sampler"),
    [
        (one_area, "tilt"),
        (one_area, "auto"),
        (peaked, "hit_and_run"),
        (interval, "tilt"),
        (interval, "hamiltonian"),
        (two_areas, "hamiltonian"),
        (two_areas, "tilt"),
        (two_areas, "auto"),
    ],
)
def test_draws_are_exact(case, sampler):
    assert case(sampler) < ERRORS


@pytest.mark.parametrize(
    ("module", "function", "term", "case", "sampler"),
    [
        (tilt, "_log_importance", "f + ", one_area, "tilt"),
        (tilt, "_log_importance", "q.log_det - ", one_area, "tilt"),
        (tilt, "_log_importance", " - log_det ", one_area, "tilt"),
        (tilt, "_log_importance", " - log_target\n", interval, "tilt"),
        (hit_and_run, "_log_ratio", "(alpha - 1) * jnp.log(new / old) + ", peaked, "hit_and_run"),
        (coupling, "couple", " - mass * tilted.log_total", two_areas, "tilt"),
    ],
)
def test_the_checks_fail_without_a_term_of_the_ratio(
    monkeypatch, module, function, term, case, sampler
):
    source, scope = inspect.getsource(getattr(module, function)), dict(vars(module))
    assert source.count(term) == 1
    exec(source.replace(term, "-" if term.endswith("- ") else term[-1] * term[-1].isspace()), scope)
    for user in (module, chain):
        monkeypatch.setattr(user, function, scope[function], raising=False)
    assert case(sampler) > ERRORS


def test_sampling_is_pure_and_maps_over_data_sets():
    targets = [2.0, 4.5]
    problems = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(sampling.prepare(ALPHA, [X], [t]) for t in targets)
    )
    run = jax.jit(
        jax.vmap(lambda key, problem: sampling.sample(key, problem, sampler="tilt").draws)
    )
    keys = jax.random.split(jax.random.key(1))
    weights = np.asarray(run(keys, problems))
    np.testing.assert_array_equal(weights, run(keys, problems))
    assert weights.min() >= 0
    for found, target in zip(weights, targets, strict=True):
        np.testing.assert_allclose(found @ np.column_stack([X, X**0]) - [target, 1], 0, atol=1e-12)
        assert_exact(found @ Y, *exact_moments(ALPHA, X, target, Y))


def test_two_inequalities_make_an_equality():
    problem = sampling.prepare(np.ones(3), A_ub=[[0, 1, 2], [0, -1, -2]], b_ub=[1, -1])
    weights = draws(problem, None, "tilt", 1)[:, :, 0]
    assert_exact(weights, [1 / 4, 1 / 2, 1 / 4], np.array([0.5, 1, 0.5]) / 12**0.5)


def test_bad_arrays_are_refused():
    with pytest.raises(InputError, match="improper"):
        sampling.prepare([0.4, 3, 0.4], [[0, 1, 2]], [1])
    with pytest.raises(InfeasibleError) as caught:
        sampling.prepare([ALPHA, ALPHA], [X], [[1], [10]])
    assert caught.value.areas == [1]
    with pytest.raises(InputError, match="A_eq must have shape"):
        sampling.prepare(ALPHA, [X[:3]], [1])
