"""Area weights, against iterative proportional fitting and a general convex solver."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, minimize
from scipy.special import xlogy

import jaxsae
from jaxsae import (
    InfeasibleError,
    InputError,
    Mean,
    Quantile,
    SamplingWarning,
    Shares,
    Total,
    Variance,
)


def national(rows=40, seed=0):
    generator = np.random.default_rng(seed)
    sample = pd.DataFrame(
        {
            "id": [f"r{number}" for number in range(rows)],
            "x": generator.gamma(4, size=rows),
            "z": generator.normal(size=rows),
            "g": generator.permutation(np.resize(list("pqr"), rows)),
            "h": generator.permutation(np.resize([0, 1], rows)),
            "w": generator.uniform(5, 15, rows),
        }
    )
    sample["y"] = sample.x + (sample.g == "p") + generator.normal(size=rows)
    areas = pd.DataFrame({"zone": list("abc"), "N": [300, 200, 500], "region": list("nns")})
    areas = areas.assign(g_p=[150, 40, 100], g_q=[100, 80, 200], g_r=[50, 80, 200])
    areas = areas.assign(h_0=[0.3, 0.6, 0.5], h_1=[0.7, 0.4, 0.5], z=[0.2, -0.1, 0.0])
    return sample, areas.assign(x=sample.x.mean() + np.array([0.5, -0.4, 0.1]))


SAMPLE, AREAS = national()
SIZES = AREAS.N.to_numpy()[:, None]
START = SIZES * (SAMPLE.w / SAMPLE.w.sum()).to_numpy()
X, Z = SAMPLE.x.to_numpy(), SAMPLE.z.to_numpy()


def weigh(*constraints, sample=SAMPLE, areas=AREAS, **options):
    options = {"size": "N", "weights": "w", "constraints": constraints} | options
    return jaxsae.area_weights(sample, "zone", areas, **options)


def nearest(*constraints, **options):
    with pytest.warns(SamplingWarning):
        return weigh(*constraints, on_infeasible="nearest", **options)


def proportional_fit(start, margins):
    weights = start.copy()
    for _ in range(500):
        for labels, counts in margins:
            for level, count in counts.items():
                if total := weights[labels == level].sum():
                    weights[labels == level] *= count / total
    return weights


@pytest.mark.parametrize("none", [False, True], ids=["plain", "a count of 0"])
def test_shares_agree_with_iterative_proportional_fitting(none):
    areas = AREAS.assign(g_p=[150, 0, 100], g_q=[100, 120, 200]) if none else AREAS
    found = weigh(Shares("g"), Shares("h"), areas=areas)
    for weights, start, area in zip(found.matrix, START, areas.itertuples(), strict=True):
        by_g = {"p": area.g_p, "q": area.g_q, "r": area.g_r}
        by_h = {0: area.N * area.h_0, 1: area.N * area.h_1}
        expected = proportional_fit(start, [(SAMPLE.g.values, by_g), (SAMPLE.h.values, by_h)])
        np.testing.assert_allclose(weights, expected, rtol=1e-7)
    assert set(found.status) == {"ok"} and found.targets().met.all()


def in_area(area, values):
    return np.outer(np.arange(3) == area, values)


def by_convex_solver(rows, bounds=None, penalty=lambda weights: 0):
    """``rows`` are (area, row) coefficients of the weights, each with its lower and upper limit."""
    low, high = bounds or (0, None)

    def distance(ratios):
        ratios = ratios.reshape(START.shape)
        each = xlogy(ratios, ratios) - ratios
        if high is not None:
            above, below = ratios - low, high - ratios
            each = xlogy(above, above / (1 - low)) + xlogy(below, below / (high - 1))
        return (np.sum(START * each) + penalty(START * ratios)) / START.mean()

    rows = [*rows, *((in_area(j, np.ones(len(X))), n, n) for j, n in enumerate(AREAS.N))]
    limits = []
    for coefficients, least, most in rows:
        scale = np.linalg.norm(row := (coefficients * START).ravel())
        limits.append(LinearConstraint(row / scale, least / scale, most / scale))
    box = [(low + 1e-6, high and high - 1e-6)] * START.size
    options = {"constraints": limits, "bounds": box, "options": {"ftol": 1e-13, "maxiter": 500}}
    found = minimize(distance, np.ones(START.size), method="SLSQP", jac="3-point", **options)
    assert found.success, found.message
    return START * found.x.reshape(START.shape)


def own(values, means):
    return [(in_area(j, values), t, t) for j, t in enumerate(np.asarray(means) * AREAS.N)]


def assert_same_weights(found, expected):
    np.testing.assert_allclose(found.matrix / START, expected / START, atol=2e-4)
    np.testing.assert_allclose(found.matrix.sum(axis=1), AREAS.N, rtol=1e-9)
    assert set(found.status) == {"ok"}


@pytest.mark.parametrize("bounds", [None, (0.5, 1.8), (0, 1.7)])
def test_totals_and_bounds_agree_with_a_convex_solver(bounds):
    areas = AREAS.assign(sum_x=AREAS.N * AREAS.x)
    found = weigh(Total("x", "sum_x"), Mean("z"), areas=areas, bounds=bounds)
    assert_same_weights(found, by_convex_solver(own(X, AREAS.x) + own(Z, AREAS.z), bounds))
    np.testing.assert_allclose(found.matrix @ X, areas.sum_x, rtol=1e-8)
    table = found.targets().query("target == \"Total('x')\"")
    np.testing.assert_allclose(table[["known", "reached"]].T, [areas.sum_x] * 2, rtol=1e-8)


def test_a_lower_bound_alone_holds():
    ratios = weigh(Mean("x"), Mean("z"), bounds=(0.7, None)).matrix / START
    assert 0.7 <= ratios.min() < 0.75 and (weigh(Mean("x"), Mean("z")).matrix / START).min() < 0.6


def test_intervals_quantiles_variances_and_gaps_agree_with_a_convex_solver():
    tie = np.sort(X)[21]
    areas = AREAS.assign(low=[0.3, -9, np.nan], high=[0.5, -0.3, 9], median=[4.1, np.nan, tie])
    known = Mean("x"), Variance("x", 3), Mean("z", between=("low", "high"))
    found = weigh(*known, Quantile("x", 0.5, "median"), areas=areas)
    rows = own(X, AREAS.x) + own(X**2, AREAS.x**2 + 3)
    rows += [(in_area(0, Z), 90, 150), (in_area(1, Z), -1800, -60), (in_area(0, X < 4.1), 150, 150)]
    rows += [(in_area(2, tie > X), 0, 250), (in_area(2, tie >= X), 250, 500)]
    assert_same_weights(found, by_convex_solver(rows))


@pytest.mark.parametrize("bounds", [None, (0.3, 2.5)])
def test_targets_for_groups_agree_with_a_convex_solver(bounds):
    areas = AREAS.assign(sum_z=[120, np.nan, np.nan])
    overall = Mean("y", between=(SAMPLE.y.mean() + 0.4, None), over="all")
    found = weigh(
        Mean("x"), Total("z", "sum_z", over="region"), overall, areas=areas, bounds=bounds
    )
    rows = [*own(X, AREAS.x), (in_area(0, Z) + in_area(1, Z), 120, 120)]
    rows += [(np.tile(SAMPLE.y, (3, 1)), 1000 * overall.between[0], np.inf)]
    assert_same_weights(found, by_convex_solver(rows, bounds))


def test_a_target_with_an_sd_is_a_ridge():
    sd = np.array([0, 0.5, 3])

    def penalty(weights):
        return np.sum((AREAS.N * (weights @ X / AREAS.N - AREAS.x) ** 2 / (2 * sd**2))[1:])

    found = weigh(Mean("x", sd="sd"), areas=AREAS.assign(sd=sd))
    assert_same_weights(found, by_convex_solver(own(X, AREAS.x)[:1], penalty=penalty))
    assert found.summary().worst_miss[1] > 0.01


@pytest.mark.parametrize("bounds", [None, (0.4, 2)])
def test_rows_add_up_as_a_convex_solver_makes_them(bounds):
    sample = SAMPLE.assign(w=START.sum(axis=0))
    means = AREAS.x + (sample.w @ X - AREAS.N @ AREAS.x) / 1000
    found = weigh(Mean("x"), sample=sample, areas=AREAS.assign(x=means), add_up=True, bounds=bounds)
    np.testing.assert_allclose(found.matrix.sum(axis=0), sample.w, rtol=1e-10)
    rows = [(np.tile(np.arange(40) == i, (3, 1)), w, w) for i, w in enumerate(sample.w[:-1])]
    assert_same_weights(found, by_convex_solver(rows + own(X, means)[:2], bounds))


def test_rows_cannot_add_up_to_other_totals_in_silence():
    with pytest.raises(InfeasibleError, match="add_up cannot hold"):
        weigh(Mean("x"), add_up=True)
    sample = SAMPLE.assign(w=START.sum(axis=0))
    with pytest.raises(InfeasibleError, match="add up to the sample's totals"):
        weigh(Mean("x", X.mean() + 0.5), sample=sample, add_up=True)
    found = nearest(Mean("x", X.mean() + 0.5), add_up=True)
    np.testing.assert_allclose(found.matrix.sum(axis=0), sample.w)
    assert set(found.status) == {"nearest target"} and "times its survey weight" in str(found.notes)


CONFLICTS = {
    "out of range": ([Mean("x"), Mean("z")], {"x": [*AREAS.x[:2], 50]}, {}),
    "twice": ([Mean("x"), Mean("x", "again")], {"again": AREAS.x + np.array([0, 0, 0.2])}, {}),
    "jointly": ([Mean("x"), Mean("y")], {"y": [5, 4, 9]}, {}),
    "unsampled level": ([Shares("g"), Mean("x")], {"g_r": [50, 80, 150], "g_s": [0, 0, 50]}, {}),
    "bounds": ([Mean("x")], {"x": [*AREAS.x[:2], 6]}, {"bounds": (0.5, 1.8)}),
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_a_conflict_is_refused_or_gets_the_nearest_fit_and_spares_other_areas(name):
    constraints, columns, options = CONFLICTS[name]
    options = options | {"areas": AREAS.assign(**columns)}
    with pytest.raises(InfeasibleError, match=r"c: .* asks for .* nearest fit gives") as caught:
        weigh(*constraints, **options)
    assert caught.value.areas == ["c"]
    found = nearest(*constraints, **options)
    assert list(found.status) == ["ok", "ok", "nearest target"]
    np.testing.assert_allclose(found.matrix.sum(axis=1), AREAS.N, rtol=1e-7)
    table = found.targets()
    assert (
        set(table.area[~table.met]) == {"c"} and table.miss_in_sds[table.area != "c"].max() < 1e-8
    )
    if name == "twice":
        np.testing.assert_allclose(table["miss"][-2:], [0.1, -0.1], atol=1e-6)
    if name == "unsampled level":
        assert table.reached.iloc[-1] == pytest.approx(AREAS.x[2], abs=1e-4)
    if name == "bounds":
        assert np.all((found.matrix >= 0.5 * START - 1e-9) & (found.matrix <= 1.8 * START + 1e-9))


def test_the_nearest_fit_has_the_least_squared_miss():
    found = nearest(Mean("x", 3), Mean("y", 9))
    share = START[0] / 300
    sds = np.sqrt([np.cov(SAMPLE[name], aweights=share, ddof=0) for name in "xy"])
    gaps = (SAMPLE[["x", "y"]].to_numpy() - [3, 9]) / sds
    options = {"bounds": [(0, 1)] * 40, "constraints": LinearConstraint(np.ones(40), 1, 1)}
    least = minimize(lambda w: np.sum((w @ gaps) ** 2), share, method="SLSQP", **options).fun
    assert np.sum(found.targets().miss_in_sds[:2] ** 2) == pytest.approx(least, rel=1e-3)


def test_an_empty_zone_is_refused_or_gets_no_weight_and_may_hold_its_groups_target():
    areas = AREAS.assign(sum_z=[np.nan, 60, np.nan])
    areas.loc[1, ["N", "g_p", "g_q", "g_r"]] = 0
    known = Shares("g"), Total("z", "sum_z", over="region")
    with pytest.raises(InfeasibleError, match="0 in area 'b'"):
        weigh(*known, areas=areas)
    found = nearest(*known, areas=areas)
    assert list(found.status) == ["ok", "empty", "ok"] and not found.matrix[1].any()
    assert found.matrix[0] @ Z == pytest.approx(60) and np.isnan(found.means("y").estimate[1])
    assert found.synthesise().groupby("zone").size().to_dict() == {"a": 300, "c": 500}


def test_rows_keep_their_order_and_those_left_out_have_no_weight():
    sample = SAMPLE.assign(x=SAMPLE.x.mask(SAMPLE.index == 3), w=SAMPLE.w * (SAMPLE.index != 7))
    with pytest.raises(InputError, match="'x' in sample is missing"):
        weigh(Mean("x"), sample=sample)
    found = weigh(Mean("x"), sample=sample[::-1], missing="drop").matrix[:, ::-1]
    assert not found[:, [3, 7]].any()
    expected = weigh(Mean("x"), sample=SAMPLE.drop([3, 7])).matrix
    np.testing.assert_allclose(np.delete(found, [3, 7], axis=1), expected, rtol=1e-7)


def test_the_units_of_a_column_do_not_matter():
    sample, areas = (table.assign(x=1e9 + 1e6 * table.x) for table in (SAMPLE, AREAS))
    found = weigh(Mean("x"), sample=sample, areas=areas)
    np.testing.assert_allclose(found.matrix, weigh(Mean("x")).matrix, rtol=1e-7)


def test_heavy_tails_and_very_unlike_areas_are_met_exactly():
    generator = np.random.default_rng(1)
    values = generator.lognormal(0, 1.5, (5000, 12)) * (generator.random((5000, 12)) < 0.3)
    sample = pd.DataFrame(values).add_prefix("x")
    truth = generator.dirichlet(np.full(5000, 0.02), 40)
    areas = pd.DataFrame(truth @ values, columns=sample.columns).assign(zone=range(40), N=100)
    found = weigh(*map(Mean, sample), sample=sample, areas=areas, weights=None)
    np.testing.assert_allclose(found.matrix @ values, 100 * truth @ values, rtol=1e-6)


def test_the_summary_and_the_means_follow_from_the_matrix():
    found = weigh(Mean("x"), Shares("g"))
    weights, table = found.matrix, found.summary()
    np.testing.assert_allclose(table.effective_rows, AREAS.N**2 / (weights**2).sum(axis=1))
    np.testing.assert_allclose(table.largest_ratio, (weights / START).max(axis=1))
    means = found.means("y")
    np.testing.assert_allclose(means.estimate, weights @ SAMPLE.y / AREAS.N)
    assert set(means.summary().status) == {"synthetic"} and "use gcdp" in means.notes[-1]
    assert np.isnan(means.sd).all() and "effective_rows" in repr(found)


def test_a_census_gives_the_targets_and_predictions():
    sample, census = jaxsae.demo_census()
    known = [Mean("schooling"), Shares("urban")]
    national = sample.drop(columns="county")
    found = jaxsae.area_weights(national, "county", population=census, constraints=known)
    expected = census.groupby("county")[["schooling", "urban"]].sum().loc[found.areas]
    np.testing.assert_allclose(found.matrix @ sample[list(expected)], expected, atol=1e-4)
    known = [jaxsae.Predicted("income ~ schooling", transform=None)]
    found = jaxsae.area_weights(sample, "county", population=census, constraints=known)
    np.testing.assert_allclose(found.matrix @ sample.schooling, expected.schooling, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": None}, "each area's size"),
        ({"bounds": (1.2, 3)}, "lower bound"),
        ({"bounds": (0.5, 1)}, "upper bound"),
        ({"bounds": 3}, "two limits"),
        ({"id": "di"}, "no column 'di'"),
        ({"areas": AREAS.assign(N=[1, -1, 1])}, "negative in area 'b'"),
        ({"areas": AREAS.assign(zone=list("aba"))}, "more than once"),
        ({"persons": SAMPLE}, "household="),
        ({"on_infeasible": "near"}, "not known"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        weigh(Mean("x"), **options)
