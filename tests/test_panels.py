"""Area-level models over time and within groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from support import assert_level, reference

import jaxsae
from jaxsae import InputError, SamplingWarning

FORMULA = "y ~ x1 + x2"


@pytest.fixture(scope="module")
def panel():
    return reference("peers/raoyu_data_a")


def fit(table, **options):
    return jaxsae.rao_yu(FORMULA, table, "area", "time", "psi", **options)


@pytest.mark.parametrize(
    ("variant", "options"),
    [("reml", {}), ("ml", {"method": "ml"}), ("reml_correlated", {"sampling_correlation": 0.4})],
)
def test_rao_yu_matches_sae2(panel, variant, options):
    found = fit(panel, **options)
    params = reference("peers/raoyu_params_a").query("variant == @variant")
    names = ["sigma2_area", "sigma2_time", "rho"]
    assert_allclose(found.params[names], params.set_index("parameter").value[names], rtol=1e-5)
    theirs = reference("peers/raoyu_estimates_a").query("variant == @variant")
    ours = found.summary()
    assert_allclose(ours[["area", "time"]], theirs[["area", "time"]])
    assert_allclose([ours.estimate, ours.sd**2], [theirs.eblup, theirs.mse], rtol=1e-5)
    last = theirs.dropna()
    change = found.change(5, 6)
    assert_allclose([change.estimate, change.sd**2], [last.change, last.change_mse], rtol=1e-5)
    assert_allclose(ours.change_sd[ours.time == 6], change.sd)


def dense_fit(table, covariance, start):
    """REML and Prasad and Rao's MSE, on whole matrices and by numerical derivatives."""
    seen = table.y.notna().to_numpy()
    x = np.column_stack([np.ones(len(table)), table.x1, table.x2])
    y = table.y[seen].to_numpy()

    def parts(theta):
        effects = covariance(theta)
        precision = np.linalg.inv(effects[np.ix_(seen, seen)] + np.diag(table.psi[seen]))
        of_beta = np.linalg.inv(x[seen].T @ precision @ x[seen])
        projector = precision - precision @ x[seen] @ of_beta @ x[seen].T @ precision
        return effects, precision, of_beta, projector, effects[:, seen] @ precision

    def deviance(theta):
        _, precision, of_beta, projector, _ = parts(theta)
        return y @ projector @ y - np.linalg.slogdet(precision)[1] - np.linalg.slogdet(of_beta)[1]

    options = {"xatol": 1e-8, "fatol": 1e-12}
    theta = optimize.minimize(deviance, start, method="Nelder-Mead", options=options).x
    effects, precision, of_beta, projector, weights = parts(theta)
    beta = of_beta @ x[seen].T @ precision @ y
    nudged = [parts(theta + 1e-7 * step) for step in np.eye(len(theta))]
    turns = [projector @ (near[0] - effects)[np.ix_(seen, seen)] / 1e-7 for near in nudged]
    inverse = np.linalg.inv([[np.trace(a @ b) / 2 for a in turns] for b in turns])
    moves = np.array([(near[4] - weights) / 1e-7 for near in nudged])
    g3 = np.einsum("ij,irs,jrs->r", inverse, moves @ np.linalg.inv(precision), moves)
    gap = x - weights @ x[seen]
    mse = np.diag(effects - weights @ effects[seen] + gap @ of_beta @ gap.T) + 2 * g3
    return theta, x @ beta + weights @ (y - x[seen] @ beta), mse


def with_gaps(panel):
    table = panel.sample(frac=0.8, random_state=0).reset_index(drop=True)
    return table.assign(y=table.y.mask((table.index % 11 == 0) | (table.area == 4)))


@pytest.mark.parametrize("dynamics", ["ar1", "random_walk", "groups"])
def test_gaps_and_unequal_groups_match_dense_algebra(panel, dynamics):
    table = with_gaps(panel)
    time = table.time.to_numpy()
    same = np.equal.outer(*[table.area.to_numpy()] * 2)
    lags = np.abs(np.subtract.outer(time, time))
    covariance, start = {
        "ar1": (lambda t: same * (t[0] + t[1] * t[2] ** lags / (1 - t[2] ** 2)), [0.6, 0.5, 0.4]),
        "random_walk": (lambda t: same * (t[0] + t[1] * np.minimum.outer(time, time)), [0.6, 0.3]),
        "groups": (lambda t: same * (t[0] + t[1] * (lags == 0)), [0.6, 0.3]),
    }[dynamics]
    if dynamics == "groups":
        found = jaxsae.fay_herriot(FORMULA, table, ["area", "time"], "psi", group="area")
    else:
        found = fit(table, dynamics=dynamics)
    theta, estimate, mse = dense_fit(table, covariance, start)
    assert_allclose(found.params[: len(theta)], theta, rtol=1e-4)
    assert_allclose([found.estimate, found.sd**2], [estimate, mse], rtol=1e-4)


def test_two_level_fay_herriot_matches_saery():
    table = reference("peers/twofold_area_a")
    found = jaxsae.fay_herriot(FORMULA, table, ["area", "subarea"], "psi", group="area")
    assert_allclose(found.params[:2], reference("peers/twofold_area_params_a").value[:2], rtol=1e-5)
    assert_allclose([found.estimate, found.sd**2], [table.eblup, table.mse], rtol=1e-5)
    without = jaxsae.fay_herriot(FORMULA, table[1:], ["area", "subarea"], "psi", group="area")
    assert_allclose(found.influence().iloc[0, 2:].astype(float), without.params, rtol=1e-4)
    with pytest.raises(InputError, match="more than once"):
        jaxsae.fay_herriot(FORMULA, table, "subarea", "psi", group="area")


def test_intervals_for_a_change_cover_the_truth():
    generator, covered = np.random.default_rng(0), []
    table = pd.DataFrame({"area": np.repeat(range(60), 5), "time": np.tile(range(5), 60)})
    for _ in range(40):
        truth = generator.normal(size=(60, 1)) + generator.normal(0, 0.5, (60, 5)).cumsum(axis=1)
        table["y"] = truth.ravel() + generator.normal(0, 0.7, 300)
        found = jaxsae.rao_yu("y ~ 1", table, "area", "time", sd=0.7, dynamics="random_walk")
        change = found.change(0, 4).summary()
        covered.append(
            pd.Series(truth[:, 4] - truth[:, 0]).between(change.lower, change.upper).mean()
        )
    assert_level(covered, 0.95)


def test_times_may_be_quarters_or_dates_and_units_do_not_matter(panel):
    plain = fit(panel)
    quarters = pd.period_range("2019Q3", periods=6, freq="Q")
    for times in (quarters.astype(str), quarters.end_time.normalize(), 1990 + 5 * np.arange(6)):
        moved = panel.assign(time=times[panel.time - 1], y=1e9 + panel.y * 1e4, psi=panel.psi * 1e8)
        found = fit(moved)
        assert_allclose(found.sd, plain.sd * 1e4, rtol=1e-5)
        assert_allclose(found.change(times[0], times[3]).sd, plain.change(1, 4).sd * 1e4, rtol=1e-5)
    assert_allclose(plain.at(2).estimate, plain.estimate[panel.time == 2])


def test_lasting_trends_put_rho_at_its_limit(panel):
    with pytest.warns(SamplingWarning, match="random_walk"):
        found = fit(
            panel.assign(
                y=panel.y + 30 * panel.time * np.sin(panel.area) + 900 * np.cos(panel.area)
            )
        )
    assert set(found.status) == {"rho at its limit"}


def test_bad_panels_are_refused(panel):
    cases = [
        (pd.concat([panel, panel[3:4]]), "repeated within an area"),
        (panel.assign(time=panel.time**0.5), "not spaced by any common step"),
        (panel.assign(time=panel.time.map(dict(enumerate("-abcdef")))), "not a time"),
        (panel[panel.time < 3], "three times"),
        (panel[panel.area == 1], "between areas"),
    ]
    for table, message in cases:
        with pytest.raises(InputError, match=message):
            fit(table)
    with pytest.raises(InputError, match="own benchmark"):
        fit(panel.assign(N=9), size="N").benchmark(mean=5)
