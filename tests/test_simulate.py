import numpy as np
import pandas as pd
import pytest
from oracles import exact_moments
from scipy.optimize import linprog
from support import ERRORS, ROOT, survey

import jaxsae
from jaxsae import Mean, simulate
from jaxsae.simulate.thesis_populations import BINARY, HEALTH, TABLES, thesis_population

POPULATION = survey(n=(40,) * 4)[0]


def sample_mean(sample, areas):
    return jaxsae.direct(sample, "y", "area", strata="area", fpc="stratum_size")


def run(estimators, design=None, population=POPULATION, **options):
    return simulate.study(
        population, design or simulate.SimpleRandom(5), estimators, y="y", area="area", **options
    )


def test_scores_match_sampling_theory():
    study = run({"direct": sample_mean}, replicates=400)
    table, expected = study.table, POPULATION.groupby("area").y.var().to_numpy() / 5 * (1 - 5 / 40)
    assert np.all(np.abs(table.bias) < ERRORS * table.bias_mcse)
    assert np.all(np.abs(table.mse - expected) < ERRORS * table.mse_mcse)
    np.testing.assert_allclose(table.bias_mcse, np.sqrt(expected / 400), rtol=ERRORS / np.sqrt(800))
    assert study.summary().aemse[0] == pytest.approx(table.mse.mean())


@pytest.mark.parametrize(
    "design", [simulate.Stratified("g", 8), simulate.ProportionalToSize("w", 4)]
)
def test_design_weights_are_unbiased(design):
    table = run(
        {
            "total": lambda s, _: (
                (s.weight * s.y)
                .groupby(s.area)
                .sum()
                .reindex(POPULATION.area.unique(), fill_value=0)
                / 40
            )
        },
        design,
        replicates=400,
    ).table
    assert np.all(np.abs(table.bias) < ERRORS * table.bias_mcse)


def test_a_generator_gives_a_new_population_each_time():
    study = run(
        {"direct": sample_mean},
        population=lambda rng: POPULATION.assign(y=rng.random(160)),
        replicates=3,
    )
    assert study.estimates.truth.nunique() == 12


def test_replicates_too_general_for_lanes_are_each_exact():
    def exact(sample, areas):
        rows = [
            exact_moments(1 + (sample.area == a), sample.x, x, sample.y)
            for a, x in zip(areas.area, areas.x, strict=True)
        ]
        return areas.join(pd.DataFrame(rows, columns=["estimate", "sd"]))

    methods = {
        "gcdp": simulate.GCDP(
            y="y", area="area", constraints=[Mean("x")], epsilon=1, mean_weights=True
        ),
        "exact": exact,
    }
    rows = run(methods, replicates=6).estimates
    ours, truth = (rows[rows.method == name].reset_index() for name in methods)
    assert np.all(np.abs(ours.estimate - truth.estimate) < ERRORS * truth.sd / np.sqrt(ours.ess))


def test_failures_and_redraws_are_counted():
    known, design = [Mean("x", 1.5)], simulate.SimpleRandom(3)
    method = {"gcdp": simulate.GCDP(y="y", area="area", constraints=known, epsilon=1)}
    with pytest.warns(jaxsae.SamplingWarning, match="gcdp failed in .* InfeasibleError"):
        study = run(method, design, replicates=8)
    assert set(study.table.failed) == {len(study.failures)} and set(study.table.replicates) == {8}
    redrawn = run(method, simulate.Feasible(design, known), replicates=8)
    assert redrawn.failures.empty and redrawn.redrawn >= len(study.failures) > 0


@pytest.mark.parametrize("known", [[Mean("x", 1.2)], [Mean("x", 0.5), Mean("w", 12.0)]])
def test_the_design_keeps_just_the_samples_that_a_linear_program_can_solve(known):
    population, design = (
        simulate.designs.Population(POPULATION, "y", "area"),
        simulate.SimpleRandom(1),
    )
    kept, plain, redrawn = np.random.default_rng(0), np.random.default_rng(0), 0
    for _ in range(20):
        sample = simulate.Feasible(design, known)(population, kept)
        redrawn += sample.attrs["redrawn"]
        for is_kept in [False] * sample.attrs["redrawn"] + [True]:
            other = design(population, plain)
            gaps = [other[c.variable] - c.known for c in known]
            solution = linprog(np.zeros(4), A_eq=[*gaps, np.ones(4)], b_eq=[0] * len(known) + [1])
            assert solution.success == is_kept
    assert redrawn > 5


def test_an_interrupted_study_resumes_with_the_same_results(tmp_path):
    calls, path = [], tmp_path / "study.jsonl"

    def interrupted(sample, areas):
        calls.append(1)
        if len(calls) == 40:
            raise KeyboardInterrupt
        return sample_mean(sample, areas)

    with pytest.raises(KeyboardInterrupt):
        run({"direct": interrupted}, replicates=50, checkpoint=path)
    with path.open("a") as file:
        file.write('{"batch": "0:32-50", "ro')
    resumed = run({"direct": interrupted}, replicates=50, checkpoint=path)
    assert len(calls) == 40 + 18
    pd.testing.assert_frame_equal(
        resumed.table, run({"direct": sample_mean}, replicates=50).table, check_exact=True
    )
    with pytest.raises(jaxsae.InputError, match="other data, estimators or seed"):
        run({"direct": sample_mean}, seed=1, checkpoint=path)


def whole_population(population, generator):
    return population.frame


def test_version_1_of_checkpoints_still_opens(tmp_path):
    path = tmp_path / "study.jsonl"
    path.write_bytes((ROOT / "tests/formats/study-1.jsonl").read_bytes())
    population = pd.DataFrame({"area": ["a", "a", "b"], "y": [1.0, 2, 4]})
    study = run(
        {"largest": lambda *_: 1 / 0}, whole_population, population, replicates=2, checkpoint=path
    )
    assert list(study.table.bias) == [0.5, 0]


def test_populations_match_the_printed_tables():
    for model, rows in TABLES.items():
        found = [
            (len(a), a.x.corr(a.y), a.y.mean(), a.y.var(), a.x.mean(), a.x.var())
            for _, a in thesis_population(model).groupby("area")
        ]
        np.testing.assert_allclose(found, rows)
    curved = thesis_population(3)
    assert np.std(curved.y - (20 + 12 * curved.x - 1.5 * (curved.x - 5) ** 2)) == pytest.approx(
        0.5, abs=0.05
    )
    binary = thesis_population(5)
    np.testing.assert_allclose(
        binary.groupby("area")[["y", "x1", "x2"]].mean(), np.array(BINARY)[:, 1:], atol=1e-3
    )
    np.testing.assert_allclose(binary[["y", "x1", "x2"]].mean(), [0.566, 0.337, 0.215], atol=1e-3)
    health = thesis_population("health").groupby("county")
    np.testing.assert_allclose(
        health[["health", "exercise", "age"]].mean(),
        [row[1:4] for row in HEALTH.values()],
        atol=1e-3,
    )


def test_thesis_2_agrees_with_exact_posterior_means():
    exact = {"gcdp-epsilon-0.1": 27.1, "gcdp-epsilon-0.5": 19.5, "gcdp": 18.8, "direct": 36.8}
    (scenario,) = simulate.STUDIES["thesis-2"].scenarios()
    scenario = scenario._replace(estimators={name: scenario.estimators[name] for name in exact})
    scores = simulate.runner.run_scenarios([scenario], 32).summary().set_index("method")
    for method, expected in exact.items():
        assert abs(scores.aemse[method] - expected) < ERRORS * np.hypot(
            scores.aemse_mcse[method], 1
        )


@pytest.mark.parametrize("name", [name for name in simulate.STUDIES if name != "thesis-2"])
def test_every_study_draws_usable_replicates(name):
    """Whole runs are in benchmarks/. Here each scenario draws, and its first method estimates."""
    scenario = simulate.STUDIES[name].scenarios()[0]
    first = dict([next(iter(scenario.estimators.items()))])
    study = simulate.runner.run_scenarios([scenario._replace(estimators=first)], 2)
    assert study.failures.empty and study.table.mse.gt(0).all()


def test_fits_short_of_the_least_ess_are_rerun():
    def least(**options):
        method = simulate.GCDP(
            y="y", area="area", constraints=[Mean("x")], epsilon=1, num_samples=50, **options
        )
        return run({"gcdp": method}, replicates=6).estimates.ess.min()

    assert least() < 250 <= least(least_ess=250)


def test_batched_hierarchical_fits_agree_with_quadrature():
    def table(sample):
        return sample.groupby("area").y.mean().reset_index().assign(psi=0.2)

    def sampled(sample, areas, seed):
        try:
            return jaxsae.hb.fay_herriot(
                "y ~ 1", table(sample), "area", "psi", jaxsae.hb.HalfNormal(1), seed=seed
            )
        except Exception:  # a user's handler must not hide the first pass
            pytest.fail("The fit raised.")

    def exact(sample, areas):
        y, sigma = table(sample).y.to_numpy(), np.linspace(0, 8, 4001)[1:]
        total = sigma**2 + 0.2
        density = np.exp(-(sigma**2) / 2 - 4 * y.var() / (2 * total)) * total**-1.5
        shrinkage = np.average(0.2 / total, weights=density)
        return pd.Series(y + shrinkage * (y.mean() - y), table(sample).area)

    rows = run({"hb": simulate.Batched(sampled), "exact": exact}, replicates=18).estimates
    ours, truth = (rows[rows.method == name].reset_index() for name in ("hb", "exact"))
    assert np.all(np.abs(ours.estimate - truth.estimate) < ERRORS * ours.sd / np.sqrt(ours.ess))


def test_a_batched_function_that_fails_is_counted():
    unusable = simulate.Batched(lambda sample, _: jaxsae.hb.pseudo(sample, "absent", "area"))
    with pytest.warns(jaxsae.SamplingWarning, match="hb failed in 2 .* InputError"):
        run({"hb": unusable}, replicates=2)


def test_efficiency_averages_each_areas_ratio():
    truth = POPULATION.groupby("area").y.mean()
    methods = {"direct": lambda *_: truth + 2, "other": lambda *_: truth + np.array([1, 1, 2, 4])}
    summary = run(methods, replicates=2).summary()
    np.testing.assert_allclose(summary.efficiency, [1, (4 + 4 + 1 + 1 / 4) / 4])
    assert "efficiency" not in run({"other": methods["other"]}, replicates=2).overview()


def test_errors_of_ratios_match_the_delta_method():
    count, truth = 400, POPULATION.groupby("area").y.mean()

    def noisy(shift, stream):
        return lambda _, areas, seed: (
            truth + np.random.default_rng([seed, stream]).normal(shift, 1, 4)
        )

    methods = {"direct": noisy(0, 0), "other": noisy(1, 1)}
    found = run(methods, replicates=count).summary().iloc[1]
    # The squared errors have means 1 and 2, and variances 2 and 6.
    expected = np.sqrt(np.array([6 / 8, np.mean(truth**-2), (2 + 6 / 4) / 4]) / (4 * count))
    errors = found[["rmse_mcse", "relative_bias_mcse", "efficiency_mcse"]].astype(float)
    np.testing.assert_allclose(errors, expected, rtol=ERRORS / np.sqrt(2 * count))
