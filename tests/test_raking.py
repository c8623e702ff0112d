"""Raked draws under a numeric epsilon: their law, and what the exact samplers compile."""

import jax
import numpy as np
from oracles import exact_moments
from support import ERRORS, assert_exact, assert_same_law, errors_off, survey

import jaxsae
from jaxsae import Mean, Quantile, indicators

SAMPLE, AREAS = survey(n=(12, 12, 12, 12, 3, 0))


def fit(y, *constraints, sample=SAMPLE, areas=AREAS, **options):
    options = {"size": "N", "num_samples": 500} | options
    return jaxsae.gcdp(sample, y, "area", areas, constraints=constraints, **options)


def test_without_constraints_the_draws_have_the_dirichlet_moments():
    sample, areas = survey(n=(5, 0, 595))
    exact = jaxsae.closed_form(sample, "y", "area", areas, epsilon=0.02)
    found = jaxsae.gcdp(sample, "y", "area", areas, epsilon=0.02, sampler="rake")
    assert_exact(found.draws, exact.estimate, exact.sd)


def test_raked_draws_approach_the_exact_law_as_the_mass_grows():
    """Errors are in Monte Carlo standard errors, so the first also shows that the laws differ."""
    sample, areas = survey(n=(20,))
    sample["y"] += sample.x**2
    errors = []
    for epsilon in (0.2, 500):
        table = areas.assign(x=sample.x.mean(), epsilon=epsilon)
        options = {"epsilon": "epsilon", "sampler": "rake", "num_samples": 5000}
        found = fit("y", Mean("x"), sample=sample, areas=table, **options)
        exact = exact_moments(np.full(20, 1 + epsilon), sample.x, table.x[0], sample.y)
        errors.append(errors_off(found.draws, *exact))
        assert "not the thesis's posterior" in found.notes[0]
    assert errors[1] < ERRORS < errors[0]


def test_a_loose_inequality_is_met_by_rejection():
    options = {"epsilon": 0.3, "sampler": "rake", "num_samples": 2000}
    free = fit("x", **options).draws.reshape(-1, 6)
    areas = AREAS.assign(high=np.quantile(free, 0.85, axis=0))
    found = fit("x", Mean("x", between=(None, "high")), areas=areas, seed=1, **options)
    for area, high in enumerate(areas.high):
        kept = free[free[:, area] <= high, area]
        assert_same_law(found.draws[..., [area]], kept[None, :, None])


def test_a_new_sample_of_the_same_sizes_compiles_nothing():
    compiled = []

    def count(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):  # a stored program is lowered too
            compiled.append(event)

    def run(seed, effect):
        sample, areas = survey(seed, (25, 25, 25, 25, 13, 0), effect)
        wanted = {"rate": indicators.PovertyRate(), "q": indicators.Quantile(0.3 + seed / 10)}
        constraints = Mean("w", 10), Quantile("x", 0.5, seed / 10)
        options = {"epsilon": 1, "indicators": wanted, "seed": seed, "num_samples": 150}
        fit("y", *constraints, sample=sample, areas=areas, **options)

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        run(0, 0.5)
        first = len(compiled)
        run(1, 0)
        run(2, 3)
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert 0 < first == len(compiled)
