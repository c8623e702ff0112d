"""What the default does with each kind of known value."""

import numpy as np
import pandas as pd
import pytest
from support import ERRORS, assert_same_law, survey

import jaxsae
from jaxsae import InputError, Mean, Quantile, Shares, Total, Variance, indicators

SAMPLE, AREAS = survey(n=(12, 12, 12, 12, 3, 0))
AREAS["region"] = list("nnnsss")


def fit(y, *constraints, sample=SAMPLE, areas=AREAS, **options):
    options = {"size": "N", "num_samples": 500} | options
    return jaxsae.gcdp(sample, y, "area", areas, constraints=constraints, **options)


def coverage(result, truth):
    table = result.summary()
    return np.mean((table.lower <= truth) & (truth <= table.upper))


def test_draws_are_independent_and_repeat_with_their_seed():
    first = fit("y", Mean("x"))
    np.testing.assert_array_equal(first.draws, fit("y", Mean("x"), sampler="rake").draws)
    np.testing.assert_array_equal(first.draws, first.calibrated_draws)
    centred = (first.draws - first.estimate) / first.draws.std(axis=(0, 1))
    lagged = np.mean(centred[:, 1:] * centred[:, :-1], axis=(0, 1))
    assert np.abs(lagged).max() < ERRORS / np.sqrt(2000)


def test_every_draw_meets_means_variances_and_shares():
    sample = SAMPLE.assign(square=SAMPLE.x**2, is_p=1.0 * (SAMPLE.g == "p"))
    constraints = Mean("x"), Variance("x", 0.8), Shares("g", {"p": 0.4, "q": 0.35, "r": 0.25})
    fits = fit(["x", "square", "is_p"], *constraints, sample=sample, weights="w")
    for name, target in {"x": AREAS.x, "square": 0.8 + AREAS.x**2, "is_p": 0.4}.items():
        assert np.abs(fits[name].draws - np.array(target)).max() < 1e-8
        assert set(fits[name].status) == {"ok"}


@pytest.mark.parametrize("cut", [0.1, SAMPLE.x[7], 0.0], ids=["untied", "one tie", "many ties"])
def test_every_draw_has_the_known_quantile(cut):
    sample = SAMPLE.assign(x=SAMPLE.x if cut else SAMPLE.x.round())
    sample = sample.assign(below=1.0 * (sample.x < cut), at_most=1.0 * (sample.x <= cut))
    fits = fit(["below", "at_most"], Quantile("x", 0.4, cut), sample=sample)
    assert fits["below"].draws.max() < 0.4 + 1e-8 and fits["at_most"].draws.min() > 0.4 - 1e-8


def test_every_draw_meets_limits_within_areas_regions_and_the_whole():
    areas = AREAS.assign(low=AREAS.x - 0.05, high=AREAS.x + 0.3, w=[10] * 3 + [10.5] * 3)
    constraints = (
        Mean("x", between=("low", "high")),
        Mean("w", over="region"),
        Mean("y", between=(1.3, 1.4), over="all"),
    )
    fits = fit(["x", "w", "y"], *constraints, areas=areas)
    x = fits["x"].draws
    assert np.all((x > areas.low.to_numpy() - 1e-8) & (x < areas.high.to_numpy() + 1e-8))
    assert np.abs(fits["w"].aggregate("region").draws - [10, 10.5]).max() < 1e-8
    assert np.abs(fits["y"].aggregate().draws - 1.35).max() < 0.05 + 1e-8


def test_a_rare_category_is_never_missed():
    sample, areas = survey(n=(100,) * 6 + (0,))
    sample["rare"] = 1.0 * (sample.index < 2)
    with_rare = fit(["rare", "y"], Mean("x"), Mean("rare", 0.02), sample=sample, areas=areas)
    assert np.abs(with_rare["rare"].draws - 0.02).max() < 1e-8
    assert set(with_rare["y"].status) == {"ok"}


@pytest.mark.parametrize("epsilon", ["auto", 1])
def test_a_total_is_a_mean_times_the_size(epsilon):
    areas = AREAS.assign(sum_x=AREAS.x * AREAS.N)
    by_total = fit("y", Total("x", "sum_x"), areas=areas, epsilon=epsilon, seed=1)
    assert_same_law(by_total.draws, fit("y", Mean("x"), epsilon=epsilon).draws)


def test_a_total_of_the_outcome_holds_in_every_draw():
    found = fit("y", Mean("x"), Total("y", 1400, over="all"))
    np.testing.assert_allclose(found.aggregate(total=True).draws, 1400)


def test_shares_find_their_own_columns():
    areas = AREAS.assign(g_p=[40, 50, 60, 30, 20, 45], g_q=35, g_r=25)
    named = Shares("g", {level: f"g_{level}" for level in "pqr"})
    found = fit("y", Shares("g"), areas=areas)
    np.testing.assert_array_equal(found.draws, fit("y", named, areas=areas).draws)


@pytest.mark.parametrize(
    ("constraint", "options", "message"),
    [
        (Total("x"), {"size": None}, "Pass size="),
        (Shares("g"), {}, "g_p"),
        (Mean("x", sd=-1), {}, "missing or negative"),
        (Mean("x", between=(0, 1), sd=1), {}, "not for limits"),
        (Mean("x", sd=0.1), {"epsilon": 1}, "epsilon"),
    ],
)
def test_known_values_that_cannot_be_used_are_refused(constraint, options, message):
    with pytest.raises(InputError, match=message):
        fit("y", constraint, **options)


def test_a_known_mean_that_is_an_estimate_passes_on_its_error():
    generator = np.random.default_rng(18)
    area = np.repeat(range(300), 8)
    mean_x, effect = generator.normal(size=(2, 300)) * [[0.5], [0.2]]
    x = mean_x[area] + generator.normal(size=len(area))
    y = 2 * x + effect[area] + generator.normal(0, 0.6, len(area))
    given = {
        "sample": pd.DataFrame({"area": area, "x": x, "y": y}),
        "areas": pd.DataFrame({"area": range(300), "x": generator.normal(mean_x, 0.2)}),
        "size": None,
    }
    told, untold, bare = (
        fit("y", *known, **given) for known in ([Mean("x", sd=0.2)], [Mean("x")], [])
    )
    truth = 2 * mean_x + effect
    assert abs(coverage(told, truth) - 0.95) < ERRORS * np.sqrt(0.95 * 0.05 / 300)
    assert coverage(untold, truth) < 0.85 and told.sd.mean() < 0.7 * bare.sd.mean()
    np.testing.assert_allclose(fit("y", Mean("x", sd=0), **given).draws, untold.draws)


def test_more_known_means_than_areas_and_some_that_repeat_others():
    generator = np.random.default_rng(4)
    area = np.repeat(range(25), 200)
    x = generator.normal(size=(len(area), 28)) + generator.normal(0, 0.3, (25, 28))[area]
    census = pd.DataFrame(np.exp(x / 2)).add_prefix("x")
    census["x28"] = census.x0 + census.x1
    census["x29"] = 1e6 * census.x2
    known = list(map(Mean, census))
    y = census.iloc[:, :10].sum(axis=1) + generator.normal(size=len(area))
    sample = census.assign(area=area, y=y)[::20]
    found = jaxsae.gcdp(sample, "y", "area", population=census.assign(area=area), constraints=known)
    truth = y.groupby(area).mean()
    direct_error = (sample.groupby("area").y.mean() - truth).std()
    assert coverage(found, truth) > 0.87 and (found.estimate - truth).std() < 0.4 * direct_error


def households():
    generator = np.random.default_rng(3)
    area = np.repeat(range(20), 500)
    persons = generator.integers(1, 8, len(area))
    x = 8 - persons + generator.normal(size=20)[area] + generator.normal(size=len(area))
    y = 20 + 3 * x + generator.normal(size=len(area))
    return pd.DataFrame({"area": area, "persons": persons, "x": x, "y": y})


def test_population_weights_make_a_census_of_households_one_of_persons():
    census = households()
    sample = census.assign(w=50.0 * census.persons)[::20]
    options = {"weights": "w", "constraints": [Mean("x")], "population_weights": "persons"}
    options |= {"population": census.drop(columns="y"), "indicators": {"t": indicators.Total()}}
    found = jaxsae.gcdp(sample, "y", "area", **options)
    totals = np.bincount(census.area, census.persons * census.y)
    for result, truth in (
        (found, totals / np.bincount(census.area, census.persons)),
        (found["t"], totals),
    ):
        assert np.abs((result.estimate - truth) / result.sd).max() < ERRORS


def test_a_table_of_cells_is_a_population():
    census = households().assign(g=lambda table: table.persons % 3)[["area", "g", "y"]]
    cells = census.groupby(["area", "g"]).size().reset_index(name="units")
    options = {"constraints": [Shares("g")], "num_samples": 500}
    by_unit = jaxsae.gcdp(census[::20], "y", "area", population=census, **options)
    options |= {"population": cells, "population_weights": "units"}
    np.testing.assert_allclose(
        jaxsae.gcdp(census[::20], "y", "area", **options).draws, by_unit.draws
    )


def test_predicted_allows_for_terms_that_are_constant_within_areas():
    """Fifteen useless terms could fit the 25 sampled areas nearly exactly."""
    generator = np.random.default_rng(9)
    area = np.repeat(range(50), 100)
    names = [f"z{k}" for k in range(15)]
    known = [jaxsae.Predicted("y ~ x + " + " + ".join(names), transform=None)]
    shares = []
    for _ in range(6):
        census = pd.DataFrame(generator.normal(size=(50, 15))[area], columns=names)
        census = census.assign(area=area, x=generator.normal(size=len(area)))
        y = 20 + census.x + generator.normal(0, 0.5, 50)[area] + generator.normal(size=len(area))
        sample = census.assign(y=y)[(area < 25) & (census.index % 100 < 15)]
        table = jaxsae.gcdp(sample, "y", "area", population=census, constraints=known).summary()
        shares += list(y.groupby(area).mean().between(table.lower, table.upper)[25:])
    assert np.mean(shares) > 0.87


def test_a_study_makes_the_draws_that_gcdp_does():
    from test_replicates import fit as fit_in_a_study

    options = {"size": "N", "constraints": [Mean("x")], "num_samples": 500}
    found = fit_in_a_study(SAMPLE, "y", AREAS, **options)
    np.testing.assert_array_equal(found.draws, fit("y", Mean("x")).draws)
