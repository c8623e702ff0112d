"""The default's intervals cover a known truth, in repeated samples from fresh populations."""

import numpy as np
import pandas as pd
import pytest
from support import ERRORS

import jaxsae
from jaxsae import Mean, Quantile, indicators, simulate

pytestmark = pytest.mark.filterwarnings("ignore::jaxsae.SamplingWarning")

AREAS, SIZE = 24, 240
SIZES = dict(enumerate(np.resize([0, 2, 4, 8, 12, 20], AREAS).tolist()))
SHORT = {"size": "N", "num_chains": 1, "num_samples": 384, "on_infeasible": "nearest"}
LEAST = 0.92  # what 95% intervals must cover, within the Monte Carlo error of the test
ENOUGH = 48  # samples for an error of 0.012, where the areas' shared error is largest


def population(generator, clusters=0.0, light=0.0, outcome=lambda latent: latent):
    area = np.repeat(np.arange(AREAS), SIZE)
    psu = np.arange(len(area)) // 12
    x = generator.normal(0, 0.4, AREAS)[area] + generator.standard_normal(len(area))
    lights = generator.standard_normal(AREAS)[area]
    latent = x + light * lights + generator.normal(0, 0.4, AREAS)[area]
    latent += generator.normal(0, clusters, psu.max() + 1)[psu] + generator.standard_normal(len(x))
    return pd.DataFrame({"area": area, "psu": psu, "x": x, "light": lights, "y": outcome(latent)})


def samples(count, design, **options):
    for seed in range(count):
        generator = np.random.default_rng([11, seed])
        whole = simulate.designs.Population(population(generator, **options), "y", "area")
        yield seed, design(whole, generator), whole


def fit(seed, sample, areas, **options):
    options = SHORT | {"constraints": [Mean("x")], "seed": seed} | options
    return jaxsae.gcdp(sample, "y", "area", areas, **options)


def covered(result, truth):
    table = result.summary()
    return np.mean((table.lower <= np.asarray(truth)) & (np.asarray(truth) <= table.upper))


def assert_covers(shares, least=LEAST):
    """Two standard errors, and an error that is small enough for the check to mean something."""
    error = np.std(shares, ddof=1) / np.sqrt(len(shares))
    assert np.mean(shares) > least - 2 * error and error < 0.03


def study(design, methods, replicates=16, **options):
    found = simulate.study(
        lambda generator: population(generator, **options),
        design,
        methods,
        y="y",
        area="area",
        replicates=replicates,
    )
    table = found.summary().set_index("method")
    assert not table.failed.any()
    return table.assign(rmse=np.sqrt(table.aemse))


def gcdp(**options):
    return simulate.GCDP(y="y", area="area", constraints=[Mean("x")], **SHORT | options)


def eblup(formula):
    return lambda sample, areas: jaxsae.nested_error(formula, sample, "area", areas, "N")


@pytest.mark.parametrize(
    "outcome",
    [lambda z: z, lambda z: np.exp(0.4 * z), lambda z: 1.0 * (z > 1)],
    ids=["linear", "skewed", "binary"],
)
def test_intervals_cover_and_errors_match_the_eblup(outcome):
    methods = {"eblup": eblup("y ~ x"), "gcdp": gcdp()}
    table = study(simulate.SimpleRandom(SIZES), methods, ENOUGH, outcome=outcome)
    peer, ours = table.loc["eblup"], table.loc["gcdp"]
    assert ours.coverage >= LEAST
    assert ours.rmse < 1.05 * peer.rmse and ours.length < 1.25 * peer.length


@pytest.mark.parametrize("clusters", [1, dict(enumerate(np.resize([0, 1, 2, 4], AREAS).tolist()))])
def test_a_clustered_sample_covers_only_if_the_clusters_are_named(clusters):
    methods = {"told": gcdp(clusters="psu", weights="weight"), "untold": gcdp()}
    table = study(simulate.TwoStage("psu", clusters, 8), methods, clusters=0.9)
    assert table.coverage["told"] >= LEAST > table.coverage["untold"]


def test_a_covariate_helps_as_it_does_the_eblup_and_a_useless_one_costs_little():
    methods = {
        "told": gcdp(covariates=["light"]),
        "untold": gcdp(),
        "eblup": eblup("y ~ x + light"),
    }
    useful = study(simulate.SimpleRandom(SIZES), methods, ENOUGH, light=0.8)
    assert useful.coverage["told"] >= LEAST
    assert useful.rmse["told"] < min(0.8 * useful.rmse["untold"], 1.05 * useful.rmse["eblup"])
    useless = study(simulate.SimpleRandom(SIZES), {"told": methods["told"], "untold": gcdp()}, 200)
    assert useless.rmse["told"] < 1.03 * useless.rmse["untold"]


def test_informative_weights_cover():
    def design(whole, generator):
        whole.frame["chance"] = np.exp(0.4 * (whole.frame.y - whole.frame.x))
        return simulate.ProportionalToSize("chance", 12)(whole, generator)

    table = study(design, {"weighted": gcdp(weights="weight"), "unweighted": gcdp()}, 200)
    assert table.coverage["weighted"] >= LEAST > table.coverage["unweighted"]


def gini(y):
    return np.sort(y) @ (2 * np.arange(1, len(y) + 1) - len(y) - 1) / (len(y) * y.sum())


MEASURES = {
    "rate": (indicators.PovertyRate(0.6), lambda a: np.mean(a.y < 0.6)),
    "gap": (indicators.PovertyGap(0.6), lambda a: np.maximum(1 - a.y / 0.6, 0).mean()),
    "median": (indicators.Quantile(0.5), lambda a: a.y.median()),
    "p90": (indicators.Quantile(0.9), lambda a: a.y.quantile(0.9)),
    "gini": (indicators.Gini(), lambda a: gini(a.y.to_numpy())),
    "ratio": (indicators.Ratio("persons"), lambda a: a.y.sum() / a.persons.sum()),
    "own": (lambda w, y: w @ y**2 - (w @ y) ** 2, lambda a: a.y.var(ddof=0)),
}


@pytest.mark.parametrize("name", MEASURES)
def test_every_indicator_covers_where_areas_differ_in_spread(name):
    """The areas' means are nearly alike, so the mean's prior would borrow far too much."""
    kind, measure = MEASURES[name]
    shares = []
    errors = []
    for seed in range(8):
        generator = np.random.default_rng([12, seed])
        spread = np.repeat(generator.uniform(0.25, 0.6, AREAS), SIZE)
        frame = pd.DataFrame({"area": np.repeat(range(AREAS), SIZE)})
        frame["y"] = np.exp(spread * generator.standard_normal(len(frame)) - spread**2 / 2)
        frame["persons"] = 1.0 + generator.poisson(4 * spread)
        whole = simulate.designs.Population(frame, "y", "area")
        sample = simulate.SimpleRandom(15)(whole, generator)
        found = fit(seed, sample, whole.areas, constraints=[], indicators={name: kind})[name]
        truth = frame.groupby("area")[["y", "persons"]].apply(measure)
        shares.append(covered(found, truth))
        errors.append(np.mean(found.estimate - truth))
    assert_covers(shares, 0.9)
    assert abs(np.mean(errors)) < ERRORS * np.std(errors, ddof=1) / np.sqrt(len(errors))


def test_aggregates_differences_ranks_and_exceedance_cover():
    groups, differences, ranks, surprises = [], [], [], []
    for seed, sample, whole in samples(ENOUGH, simulate.SimpleRandom(SIZES)):
        found, truth = fit(seed, sample, whole.areas), whole.truth.to_numpy()
        region = np.arange(AREAS) // 6
        groups.append(covered(found.aggregate(region), truth.reshape(4, 6).mean(axis=1)))
        pairs = [covered(found.difference(j, j + 7), truth[j] - truth[j + 7]) for j in range(6)]
        differences.append(np.mean(pairs))
        table = found.ranks()
        ranks.append(whole.truth.rank().between(table.lower, table.upper).mean())
        chance = found.exceedance(0).probability
        surprises.append(np.mean((chance - (truth > 0)) ** 2 - chance * (1 - chance)))
    for shares in (groups, differences, ranks):
        assert_covers(shares)
    assert np.mean(surprises) < ERRORS * np.std(surprises) / np.sqrt(len(surprises))


def test_a_known_total_and_known_limits_shorten_intervals_that_still_cover():
    shares = {"total": [], "limits": []}
    for seed, sample, whole in samples(10, simulate.SimpleRandom(SIZES)):
        plain = fit(seed, sample, whole.areas)
        low = np.floor(whole.truth.to_numpy())
        areas = whole.areas.assign(low=low, high=low + 1)
        known = {
            "total": Mean("y", whole.truth.mean(), over="all"),
            "limits": Mean("y", between=("low", "high")),
        }
        for name, constraint in known.items():
            found = fit(seed, sample, areas, constraints=[Mean("x"), constraint])
            shares[name].append(covered(found, whole.truth))
            assert found.sd.mean() < 1.02 * plain.sd.mean()
    for found in shares.values():
        assert_covers(found)


def test_a_median_at_which_most_units_tie_tells_little_and_shortens_little():
    shares = []
    for seed, sample, whole in samples(10, simulate.SimpleRandom(8)):
        sample["grade"] = np.sign(np.round(sample.y / 4))  # it explains y, and is mostly 0
        found = fit(seed, sample, whole.areas, constraints=[Quantile("grade", 0.5, 0)])
        assert found.params.mass == fit(seed, sample, whole.areas, constraints=[]).params.mass
        shares.append(covered(found, whole.truth))
    assert_covers(shares)


def test_areas_with_one_to_three_unsampled_units_cover():
    shares = []
    for seed, _, whole in samples(10, simulate.SimpleRandom(1)):
        place = whole.frame.groupby("area").cumcount()
        frame = whole.frame[place < 7 + whole.frame.area % 3]
        small = simulate.designs.Population(frame, "y", "area")
        found = fit(seed, frame.groupby("area").head(6), small.areas, on_infeasible="error")
        shares.append(covered(found, small.truth))
    assert_covers(shares)


def test_four_small_samples_of_skewed_errors_cover():
    """A sample that misses the long tail has too low a mean and too low an sd at once."""

    def skewed(generator):
        area = np.repeat(range(4), 200)
        errors = generator.lognormal(0, 1, len(area))
        x = generator.standard_normal(len(area))
        return pd.DataFrame({"area": area, "x": x, "y": x + errors})

    design = simulate.SimpleRandom(5)
    found = simulate.study(skewed, design, {"gcdp": gcdp()}, y="y", area="area", replicates=160)
    assert found.summary().coverage[0] >= LEAST


def test_a_high_quantile_covers_where_few_areas_reach_the_pooled_one():
    shares = []
    kind, measure = MEASURES["p90"]
    for seed in range(6):
        generator = np.random.default_rng([13, seed])
        frame = population(generator, light=1.5, outcome=lambda latent: np.exp(0.3 * latent))
        whole = simulate.designs.Population(frame, "y", "area")
        sample = simulate.SimpleRandom(SIZES)(whole, generator)
        found = fit(seed, sample, whole.areas, indicators={"p90": kind})["p90"]
        shares.append(covered(found, frame.groupby("area")[["y"]].apply(measure)))
    assert_covers(shares, 0.9)
