"""Independent raked draws: their law, the constraints that they meet, and what they compile."""

import runpy

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import exact_moments
from support import ERRORS, assert_exact, assert_same_law, errors_off, shared_path, survey

import jaxsae
from jaxsae import Mean, Quantile, SamplingWarning, Shares, Variance, indicators
from jaxsae.sampling import independent

SAMPLE, AREAS = survey(n=(12, 12, 12, 12, 3, 0))
AREAS["region"] = list("nnnsss")


def fit(y, *constraints, sample=SAMPLE, areas=AREAS, **options):
    options = {"size": "N", "num_samples": 500} | options
    return jaxsae.gcdp(sample, y, "area", areas, constraints=constraints, **options)


@pytest.mark.parametrize("context", [False, True], ids=["plain", "clusters and a covariate"])
def test_draws_and_factors_agree_with_the_reference(context):
    reference = runpy.run_path(shared_path("rake_reference.py"))
    generator = np.random.default_rng(5)
    sample, areas = survey(n=(12,) * 14 + (3, 0), effect=0.6)
    area = pd.Index(areas.area).get_indexer(sample.area)
    areas["light"] = generator.standard_normal(len(areas))
    sample["psu"] = np.arange(len(sample)) // 3
    if context:
        sample["y"] += generator.normal(0, 0.6, len(sample))[sample.psu]
        sample["y"] += 0.7 * areas.light.to_numpy()[area]
    given = {"clusters": "psu", "covariates": ["light"]} if context else {}
    ours = fit("y", Mean("x"), sample=sample, areas=areas, num_samples=1000, **given)
    extras = (sample.psu.to_numpy(), areas[["light"]].to_numpy()) if context else ()
    columns = sample.y, sample[["x"]], pd.Series(area), areas[["x"]], areas.N
    draws, factors, _ = reference["posterior"](
        *(c.to_numpy() for c in columns), *extras, draws=4000
    )
    assert_same_law(ours.draws, draws.reshape(ours.draws.shape))
    np.testing.assert_allclose(ours.sd, factors * draws.std(axis=0), rtol=ERRORS / np.sqrt(4000))


def test_without_constraints_the_draws_have_the_dirichlet_moments():
    """With 600 units and a mass of 12, a draw has picks and not every unit."""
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


def test_draws_are_independent_and_repeat_with_their_seed():
    first = fit("y", Mean("x"))
    np.testing.assert_array_equal(first.draws, fit("y", Mean("x"), sampler="rake").draws)
    assert len(np.unique(first.draws)) == first.draws.size
    centred = (first.draws - first.estimate) / first.draws.std(axis=(0, 1))
    lagged = np.mean(centred[:, 1:] * centred[:, :-1], axis=(0, 1))
    assert np.abs(lagged).max() < ERRORS / np.sqrt(2000)


def test_every_draw_meets_means_variances_and_shares():
    sample = SAMPLE.assign(square=SAMPLE.x**2, is_p=1.0 * (SAMPLE.g == "p"))
    constraints = Mean("x"), Variance("x", 0.8), Shares("g", {"p": 0.4, "q": 0.35, "r": 0.25})
    fits = fit(["x", "square", "is_p"], *constraints, sample=sample, weights="w")
    for name, target in {"x": AREAS.x, "square": 0.8 + AREAS.x**2, "is_p": 0.4}.items():
        assert np.abs(fits[name].calibrated_draws - np.array(target)).max() < 1e-8
        assert set(fits[name].status) == {"ok"}


@pytest.mark.parametrize("cut", [0.1, SAMPLE.x[7], 0.0], ids=["untied", "one tie", "many ties"])
def test_every_draw_has_the_known_quantile(cut):
    sample = SAMPLE.assign(x=SAMPLE.x if cut else SAMPLE.x.round())
    sample = sample.assign(below=1.0 * (sample.x < cut), at_most=1.0 * (sample.x <= cut))
    fits = fit(["below", "at_most"], Quantile("x", 0.4, cut), sample=sample)
    assert fits["below"].draws.max() < 0.4 + 1e-8 and fits["at_most"].draws.min() > 0.4 - 1e-8


def test_a_loose_inequality_is_met_by_rejection():
    options = {"epsilon": 0.3, "sampler": "rake", "num_samples": 2000}
    free = fit("x", **options).draws.reshape(-1, 6)
    areas = AREAS.assign(high=np.quantile(free, 0.85, axis=0))
    found = fit("x", Mean("x", between=(None, "high")), areas=areas, seed=1, **options)
    for area, high in enumerate(areas.high):
        kept = free[free[:, area] <= high, area]
        assert_same_law(found.draws[..., [area]], kept[None, :, None])


def test_every_draw_meets_limits_within_areas_regions_and_the_whole():
    areas = AREAS.assign(low=AREAS.x - 0.05, high=AREAS.x + 0.3, w=[10] * 3 + [10.5] * 3)
    constraints = (
        Mean("x", between=("low", "high")),
        Mean("w", over="region"),
        Mean("y", between=(1.3, 1.4), over="all"),
    )
    fits = fit(["x", "w", "y"], *constraints, areas=areas)
    for kind in ("draws", "calibrated_draws"):
        x = getattr(fits["x"], kind)
        assert np.all((x > areas.low.to_numpy() - 1e-8) & (x < areas.high.to_numpy() + 1e-8))
        assert np.abs(getattr(fits["w"].aggregate("region"), kind) - [10, 10.5]).max() < 1e-8
        assert np.abs(getattr(fits["y"].aggregate(), kind) - 1.35).max() < 0.05 + 1e-8


def test_a_rare_category_is_never_missed():
    sample, areas = survey(n=(100,) * 6 + (0,))
    sample["rare"] = 1.0 * (sample.index < 2)
    with_rare = fit(["rare", "y"], Mean("x"), Mean("rare", 0.02), sample=sample, areas=areas)
    assert np.abs(with_rare["rare"].draws - 0.02).max() < 1e-8
    assert len(np.unique(with_rare["y"].draws)) == with_rare["y"].draws.size


def test_draws_that_cannot_be_made_are_reported(monkeypatch):
    monkeypatch.setattr(independent, "_MOST_ROUNDS", 1)  # so nothing is drawn again
    with pytest.warns(SamplingWarning, match="could not be solved"):
        found = fit("y", Mean("x", between=(None, SAMPLE.x.mean() + 0.25)))
    assert "unsolved proposals" in set(found.status)


@pytest.mark.parametrize("epsilon", ["auto", 1])
def test_a_new_sample_of_the_same_sizes_compiles_nothing(epsilon):
    compiled = []

    def count(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):  # a stored program is lowered too
            compiled.append(event)

    def run(seed, effect):
        sample, areas = survey(seed, (25, 25, 25, 25, 13, 0), effect)
        wanted = {"rate": indicators.PovertyRate(), "q": indicators.Quantile(0.3 + seed / 10)}
        constraints = Mean("w", 10), Quantile("x", 0.5, seed / 10)
        options = {"epsilon": epsilon, "indicators": wanted, "seed": seed, "num_samples": 150}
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


def test_a_study_makes_the_draws_that_gcdp_does():
    from test_replicates import fit as fit_in_a_study

    options = {"size": "N", "constraints": [Mean("x")], "num_samples": 500}
    found = fit_in_a_study(SAMPLE, "y", AREAS, **options)
    np.testing.assert_array_equal(found.draws, fit("y", Mean("x")).draws)
