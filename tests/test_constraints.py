"""Awkward constraints, and what each must get."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from oracles import exact_moments
from support import assert_exact, corn, data, survey

import jaxsae
from jaxsae import InfeasibleError, InputError, Mean, Quantile, SamplingWarning, Shares, Variance
from jaxsae.sampling import devices, newton

SAMPLE, AREAS = survey()
ALPHA = 1 + (SAMPLE.area.to_numpy() == AREAS.area.to_numpy()[:, None])
EXACT = np.transpose(
    [exact_moments(a, SAMPLE.x, t, SAMPLE.y) for a, t in zip(ALPHA, AREAS.x, strict=True)]
)


def fit(*constraints, sample=SAMPLE, areas=AREAS, **options):
    return jaxsae.gcdp(
        sample, "y", "area", areas, size="N", constraints=constraints, **{"epsilon": 1} | options
    )


def test_a_mean_out_of_range_names_every_area_and_the_range():
    with pytest.raises(
        InfeasibleError, match=rf"a1: Mean\('x'\) asks for 9, .* to {SAMPLE.x.max():.6g}"
    ) as caught:
        fit(Mean("x"), areas=AREAS.assign(x=[0, 9, 0, -9]))
    assert caught.value.areas == ["a1", "a3"]


def test_a_share_of_a_level_that_no_one_sampled():
    with pytest.raises(InfeasibleError, match=r"level 's'.* asks for 0.1, .* only 0 to 0"):
        fit(Shares("g", {"p": 0.3, "q": 0.3, "r": 0.3, "s": 0.1}))


def test_the_nearest_target_is_used_on_request():
    with pytest.warns(SamplingWarning, match="out of reach in area 'a1'"):
        result = fit(Mean("x"), areas=AREAS.assign(x=[-0.3, 9, 0.1, 0.3]), on_infeasible="nearest")
    assert list(result.status) == ["ok", "nearest target", "ok", "ok"]
    assert result.estimate[1] == pytest.approx(SAMPLE.y[SAMPLE.x.idxmax()])


def test_targets_that_cannot_hold_together_are_named():
    with pytest.raises(
        InfeasibleError, match=r"Mean\('x'\) asks .* and Variance\('x'\).*cannot hold together"
    ) as caught:
        fit(Mean("x", 1.2), Variance("x", 1.5), Mean("w", between=(5, 15)))
    assert "'w'" not in str(caught.value)
    with pytest.raises(InfeasibleError, match=r"over='all'\) misses by 0.5"):
        fit(Mean("x"), Mean("x", 0.5, over="all"))


@pytest.mark.parametrize(
    "repeat",
    [
        Mean("x"),
        Mean("inches"),
        Mean("rounded"),
        Mean("x", 0.0, over="all"),
        Mean("x", between=(-1, 1)),
    ],
)
def test_a_repeated_constraint_changes_nothing(repeat):
    sample, areas = (
        t.assign(inches=t.x / 2.54, rounded=(t.x / 2.54).round(5)) for t in (SAMPLE, AREAS)
    )
    assert_exact(fit(Mean("x"), repeat, sample=sample, areas=areas).draws, *EXACT)


def test_a_repeated_constraint_must_agree():
    with pytest.raises(InfeasibleError, match="cannot hold together"):
        fit(Mean("x"), Mean("x", 0.05))


def test_a_target_on_the_boundary_excludes_units():
    result = fit(Shares("g", {"p": 0}), Mean("x"))
    live = (SAMPLE.g != "p").to_numpy()
    exact = [
        exact_moments(a[live], SAMPLE.x[live], t, SAMPLE.y[live])
        for a, t in zip(ALPHA, AREAS.x, strict=True)
    ]
    assert_exact(result.draws, *np.transpose(exact))
    assert not result.mean_weights[:, result.units.g == "p"].any()
    np.testing.assert_allclose(fit(Mean("x", SAMPLE.x.max())).draws, SAMPLE.y[SAMPLE.x.idxmax()])


def test_a_boundary_that_only_two_constraints_together_reveal():
    sample = pd.DataFrame(
        {"area": "a0", "u": [1, 0, 0, 1, 0, 0], "v": [0, 1, 0, 0, 1, 0], "y": [1, 2, 30, 4, 5, 60]}
    )
    result = fit(Mean("u", 0.25), Mean("v", 0.75), sample=sample, areas=AREAS[:1])
    assert_exact(result.draws, 0.25 * 2.5 + 0.75 * 3.5, np.sqrt((0.25**2 + 0.75**2) * 9 / 20))


def test_a_shared_target_on_the_boundary():
    result = fit(Shares("g", {"p": 0}, over="all"), Mean("x"))
    assert not result.mean_weights[:, result.units.g == "p"].any()


@pytest.mark.parametrize("width", [0, 1e-6])
def test_a_very_narrow_interval_is_nearly_the_equality(width):
    result = fit(
        Mean("x", between=("x", None)),
        Mean("x", between=(None, "high")),
        areas=AREAS.assign(high=AREAS.x + width),
    )
    assert_exact(result.draws, *EXACT)
    assert result.ess.min() > 1000


def test_intervals_in_each_area_with_a_known_total():
    areas = AREAS.assign(low=AREAS.x - 0.3, high=AREAS.x + 0.3)
    constraints = [Mean("x", between=("low", "high")), Mean("x", 0.0, over="all")]
    draws = jaxsae.gcdp(
        SAMPLE, "x", "area", areas, size="N", constraints=constraints, epsilon=1
    ).draws
    assert np.abs(draws - AREAS.x.to_numpy()).max() <= 0.3 + 1e-8
    assert np.abs(draws.mean(axis=2)).max() < 1e-8


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (Mean("x", between=(1, -1)), "lower limit .* is above the upper"),
        (Shares("g", {"p": 30}), "could be percents or counts"),
        (Shares("g", {"p": 0.3, "q": 0.3, "r": 0.3}), "do not sum to 1"),
        (Shares("g", {"p": 120, "q": 120}), "does not cover every level"),
        (Shares("g", {"p": -0.1}), "negative"),
        (Variance("x", 1.0), "a Mean of the same variable"),
        (Quantile("x", 50, 0.0), "above 0 and below 1"),
        (Mean("x", over="all"), "one value for each group"),
        (Mean("x", "mean_x"), "no column 'mean_x'"),
        ("x", "constraints must be a list"),
    ],
)
def test_malformed_constraints(constraint, message):
    with pytest.raises(InputError, match=message):
        fit(constraint)


@pytest.mark.parametrize(
    ("figures", "note"),
    [((50, 30, 20), "percents"), ((75, 45, 30), ""), ((80, 48, 32), "scaled to sum to 1")],
)
def test_percents_and_counts_of_every_level_are_normalised(figures, note):
    result = fit(Shares("g", dict(zip("pqr", figures, strict=True))))
    np.testing.assert_allclose(result.draws, fit(Shares("g", {"p": 0.5, "q": 0.3, "r": 0.2})).draws)
    assert note in " ".join(result.notes) and bool(note) == bool(result.notes)


def test_an_improper_posterior_is_refused():
    sample = pd.DataFrame({"area": list("aaabb"), "x": [1, 1, 1, 0, 2], "y": [1, 1, 1, 0, 5]})
    with pytest.raises(InputError, match=r"improper.* area 'a'. Use a larger epsilon"):
        jaxsae.gcdp(sample, "y", "area", constraints=[Mean("x", 1)], epsilon=0.4)


def test_too_few_newton_steps_are_reported(monkeypatch):
    monkeypatch.setattr(newton, "MOST_STEPS", 2)
    monkeypatch.setattr(devices, "_cached_program", cache(devices.Program))
    with pytest.warns(SamplingWarning, match="could not be solved"):
        assert set(fit(Mean("x")).status) == {"unsolved proposals"}


def test_a_target_far_in_the_tail_is_still_exact():
    """Acceptance is about 0.1 here, where a short fixed warm-up would bias every chain alike."""
    sample = SAMPLE.assign(x=np.exp(SAMPLE.x))
    target = np.quantile(sample.x, 0.9)
    result = fit(Mean("x", target), sample=sample, epsilon=0.05)
    assert_exact(
        result.draws,
        *np.transpose([exact_moments(a - 0.95, sample.x, target, sample.y) for a in ALPHA]),
    )


@pytest.mark.parametrize("epsilon", [1, "auto"])
def test_corn_and_schools_mix_well(epsilon):
    sample, areas = corn()
    result = jaxsae.gcdp(
        sample,
        "CornHec",
        "County",
        areas,
        constraints=[Mean("CornPix"), Mean("SoyBeansPix")],
        epsilon=epsilon,
    )
    assert result.ess.min() >= 400
    areas = data("apipop").groupby("cname", as_index=False).meals.mean()
    result = jaxsae.gcdp(
        data("apistrat"), "api00", "cname", areas, constraints=[Mean("meals")], epsilon=epsilon
    )
    assert result.ess.min() >= 400 and (result.n == 0).sum() == 17


def test_census_margins_that_disagree_by_a_few_persons():
    areas = (
        data("sizeprov")
        .merge(data("sizeprovage"))
        .merge(data("sizeprovedu"))
        .merge(data("sizeprovlab"))
    )
    constraints = [
        Shares("age", {(0, 1): "age1"} | {level: f"age{level}" for level in range(2, 6)}),
        *(
            Shares(name, {level: f"{name}{level}" for level in range(4)})
            for name in ("educ", "labor")
        ),
    ]
    sample = data("incomedata").assign(employed=lambda table: table.labor == 1)
    result = jaxsae.gcdp(
        sample,
        "employed",
        "prov",
        areas,
        size="Nd",
        weights="weight",
        constraints=constraints,
        num_samples=200,
    )
    np.testing.assert_allclose(result.estimate, areas.labor1 / areas.Nd, atol=1e-4)
    assert any("disagree slightly" in note for note in result.notes)
