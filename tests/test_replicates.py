"""Many data sets in one batch, as a study fits them, against answers that owe it nothing."""

import numpy as np
import pytest
from oracles import TwoAreas, exact_moments
from support import assert_exact, assert_same_law, survey
from test_exactness import two_area_tables

import jaxsae
from jaxsae import Mean, simulate
from jaxsae.simulate.estimators import Replicate


def fit_all(method, tables):
    replicates = [Replicate(*pair, None, seed) for seed, pair in enumerate(tables)]
    return method._fit_all(replicates)


def fit(sample, y, areas, **arguments):
    return fit_all(simulate.GCDP(y=y, area="area", **arguments), [(sample, areas)])[0]


@pytest.mark.parametrize(
    ("epsilon", "dtype"), [(0.05, "float64"), (1, "float64"), (0.05, "float32"), (2.5, "float32")]
)
def test_samples_of_unequal_size_are_each_exact(epsilon, dtype):
    tables = [survey(1), survey(2, n=(3, 9, 2))]
    method = simulate.GCDP(
        y="y", area="area", constraints=[Mean("x")], epsilon=epsilon, dtype=dtype
    )
    for (sample, areas), found in zip(tables, fit_all(method, tables), strict=True):
        exact = [
            exact_moments(epsilon + (sample.area == label), sample.x, x, sample.y)
            for label, x in zip(areas.area, areas.x, strict=True)
        ]
        assert_exact(found.draws, *np.transpose(exact))
        assert set(found.status) == {"ok"}


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 1e-5)])
def test_an_outcome_that_the_constraints_fix_does_not_vary(dtype, tolerance):
    sample, areas = survey()
    options = {"constraints": [Mean("x")], "epsilon": 0.3, "least_ess": 400, "dtype": dtype}
    found = fit(sample.assign(copy=sample.x), "copy", areas, **options)
    assert np.abs(found.draws - areas.x.to_numpy()).max() < tolerance


def test_regions_against_convolution():
    """The second region's target is near the greatest that it could be."""
    sample, areas = two_area_tables(2)
    areas["v"] = [0.55, 0.55, 0.97, np.nan]
    constraints = [Mean("x"), Mean("v", over="region")]
    found = fit(sample, "v", areas, size="N", constraints=constraints, epsilon=1)
    exact = [TwoAreas.first_area(v) for v in (0.55, 0.97)]
    assert_exact(found.draws[..., [0, 2]], *np.transpose(exact))
    assert np.abs(found.aggregate("region").draws - [0.55, 0.97]).max() < 1e-8


def test_padding_does_not_stall_a_barely_feasible_sample():
    """Its fifteen units are padded to sixteen, and its weights lie almost on a vertex."""
    (scenario,) = simulate.STUDIES["thesis-6"].scenarios()
    sample, areas, *_ = simulate.runner._replicate(scenario, 0, 167, 0)
    assert 0 < sample.x1.max() - areas.x1.max() < 0.1
    (found,) = fit_all(scenario.estimators["gcdp-across"], [(sample, areas)])
    assert found.draws.shape[1] == 200 and found.ess.min() >= 400


@pytest.mark.parametrize("epsilon", ["auto", 0.5])
def test_a_finite_population_agrees_with_a_single_fit(epsilon):
    """Weights shape the learnt prior, and one area has no sample."""
    sample, areas = survey(n=(6, 6, 6, 0))
    options = {"size": "N", "weights": "w", "constraints": [Mean("x")], "fpc": True}
    options |= {"epsilon": epsilon, "num_samples": 2000 if epsilon == "auto" else 1000}
    areas["N"] = [15, 30, 200, 40]
    single = jaxsae.gcdp(sample, "y", "area", areas, seed=1, **options)
    assert_same_law(fit(sample, "y", areas, **options).draws, single.draws)


def test_a_target_on_the_boundary_leaves_only_the_units_on_it():
    sample, areas = survey()
    sample["x"], areas["x"] = np.resize([0.0, 1, 1], 20), [1, 0.3, 0, 0.5]
    found = fit(sample, "y", areas, constraints=[Mean("x")], epsilon=1)
    exact = []
    for label, share in zip(areas.area, areas.x, strict=True):
        mean = variance = 0  # given the share, the weights on each side are a Dirichlet
        for side, mass in ((sample.x == 1, share), (sample.x == 0, 1 - share)):
            alpha, y = 1.0 + (sample.area[side] == label), sample.y[side]
            mean += mass * np.average(y, weights=alpha)
            variance += mass**2 * np.cov(y, aweights=alpha, ddof=0) / (alpha.sum() + 1)
        exact.append((mean, np.sqrt(variance)))
    assert_exact(found.draws, *np.transpose(exact))
