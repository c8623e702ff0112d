"""Awkward tables, through every estimator that takes a sample."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulaic import model_matrix
from support import survey

import jaxsae
from jaxsae import InputError
from jaxsae.inputs.models.formula import Formula
from jaxsae.inputs.table import Table

SAMPLE, AREAS = survey(n=(6, 6, 6, 1, 5, 0))
ESTIMATORS = {
    "gcdp": lambda s, a, **k: jaxsae.gcdp(
        s, "y", "area", a, size="N", weights="w", constraints=[jaxsae.Mean("x")], **k
    ),
    "closed_form": lambda s, a, **k: jaxsae.closed_form(
        s, "y", "area", a, size="N", weights="w", **k
    ),
    "direct": lambda s, a, **k: jaxsae.direct(s, "y", "area", "w", areas=a, size="N", **k),
    "nested_error": lambda s, a, **k: jaxsae.nested_error("y ~ x", s, "area", a, "N", "w", **k),
    "regression": lambda s, a, **k: jaxsae.survey_regression(
        "y ~ x", s, "area", a, size="N", weights="w", **k
    ),
    "composite": lambda s, a, **k: jaxsae.composite(
        "y ~ x", s, "area", a, size="N", weights="w", **k
    ),
    "pseudo": lambda s, a, **k: jaxsae.hb.pseudo(s, "y", "area", "w", areas=a, size="N", **k),
}


@pytest.fixture(params=ESTIMATORS)
def estimate(request):
    return ESTIMATORS[request.param]


def assert_same(found, expected, unit=1.0, shift=0.0):
    """Rounding can change one accept decision, so sampled results agree only to their own error."""
    slack = 4.5 * np.sqrt(2) * getattr(expected, "mcse", 0) + 1e-6
    gap = np.abs((found.estimate - shift) / unit - expected.estimate)
    assert np.array_equal(np.isnan(gap), np.isnan(expected.estimate)) and not np.any(gap > slack)
    np.testing.assert_allclose(
        found.sd / unit, expected.sd, rtol=0.15 if hasattr(expected, "mcse") else 1e-5
    )


def test_every_summary_has_the_same_form(estimate):
    before = SAMPLE.copy(), AREAS.copy()
    table = estimate(SAMPLE, AREAS).summary(level=0.9)
    assert list(table.columns[:7]) == ["area", "n", "estimate", "sd", "lower", "upper", "cv"]
    assert list(table.area) == list(AREAS.area) and list(table.n) == [6, 6, 6, 1, 5, 0]
    assert np.isfinite(table.estimate[:5]).all() and (table.status[table.sd.isna()] != "ok").all()
    pd.testing.assert_frame_equal(
        table, estimate(SAMPLE, AREAS).summary(level=0.9), check_exact=True
    )
    assert SAMPLE.equals(before[0]) and AREAS.equals(before[1])


@pytest.mark.parametrize("seed", range(3))
def test_results_do_not_depend_on_order_labels_or_units(estimate, seed):
    generator = np.random.default_rng(seed)
    unit, shift = [(1e9, 0), (1e-9, 0), (1, 3e9)][seed]
    names = dict(zip(AREAS.area, generator.permutation(list("uvwxyz")), strict=True))
    sample, areas = (
        t.assign(area=t.area.map(names), x=t.x * unit + shift / 100) for t in (SAMPLE, AREAS)
    )
    sample = sample.assign(y=sample.y * unit + shift, w=sample.w * 7).sample(
        frac=1, random_state=seed
    )
    sample = sample.assign(area=pd.Categorical(sample.area, list("zyxwvut"))).set_axis(
        [0] * len(sample)
    )
    assert_same(estimate(sample, areas), estimate(SAMPLE, AREAS), unit, shift)


def test_the_order_of_areas_is_kept(estimate):
    forward, backward = estimate(SAMPLE, AREAS), estimate(SAMPLE, AREAS[::-1])
    assert list(backward.areas) == list(AREAS.area[::-1])
    slack = 4.5 * np.sqrt(2) * getattr(forward, "mcse", 0) + 1e-9
    assert not np.any(np.abs(backward.estimate[::-1] - forward.estimate) > slack)


@pytest.mark.parametrize("spell", [lambda i: i, float, lambda i: f" {i} ", str])
def test_labels_match_across_spellings(estimate, spell):
    sample, areas = (
        SAMPLE.assign(area=[spell(int(a[1])) for a in SAMPLE.area]),
        AREAS.assign(area=[f"0{i}" for i in range(6)]),
    )
    result = estimate(sample, areas)
    assert list(result.areas) == list(areas.area)
    assert_same(result, estimate(SAMPLE, AREAS))


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.convert_dtypes(),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype(str),
        pl.from_pandas,
        lambda t: t.rename(columns=str.upper),
    ],
)
def test_other_kinds_of_frame(estimate, convert):
    assert_same(estimate(convert(SAMPLE), convert(AREAS)), estimate(SAMPLE, AREAS))


def changed(table, column, value, row=0):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("sample", "areas", "message"),
    [
        (changed(SAMPLE, "area", "A0"), AREAS, "both 'A0' and 'a0'"),
        (SAMPLE, AREAS[1:], "not in the areas table: 'a0'"),
        (SAMPLE, pd.concat([AREAS, AREAS[2:3]]), "lists 'a2' more than once"),
        (SAMPLE, changed(AREAS, "N", 5), "larger than the population size 'N' in area 'a0'"),
        (SAMPLE, changed(AREAS, "N", 0), "zero or negative in area 'a0'"),
        (SAMPLE, changed(AREAS, "N", np.inf), "infinite"),
        (changed(SAMPLE, "w", -1), AREAS, r"negative in 1 row \(0\)"),
        (
            changed(SAMPLE, "y", None, 3),
            AREAS,
            r"'y' in sample is missing in 1 row \(3\).*missing='drop'",
        ),
        (changed(SAMPLE, "w", None), AREAS, "'w' in sample is missing"),
        (changed(SAMPLE, "area", " "), AREAS, "'area' in sample is missing"),
        (changed(SAMPLE, "y", "refused"), AREAS, r"not a number \('refused'\)"),
        (SAMPLE.rename(columns={"area": "areas"}), AREAS, "Did you mean 'areas'"),
        (SAMPLE, changed(AREAS, "area", "Total", 5), "would count as an area"),
        (SAMPLE[:0], AREAS, "no rows"),
        ("survey.csv", AREAS, "must be a DataFrame"),
    ],
)
def test_bad_tables_get_a_clear_error(estimate, sample, areas, message):
    with pytest.raises(InputError, match=message):
        estimate(sample, areas)


def test_rows_are_left_out_only_with_a_note(estimate):
    extra = pd.DataFrame({"area": "a0", "x": 0.0, "y": [np.nan, 99], "w": [3.0, 0]})
    result = estimate(pd.concat([extra, SAMPLE], ignore_index=True), AREAS, missing="drop")
    assert_same(result, estimate(SAMPLE, AREAS))
    assert "Left out 1 row (1) with a weight of zero." in result.notes
    assert "Left out 1 row (0) where 'y' is missing." in result.notes


@pytest.mark.parametrize(
    ("yes", "no", "note"), [(True, False, "True counts as 1"), ("Yes", "no ", "'yes' counts as 1")]
)
def test_binary_outcomes_in_words(yes, no, note):
    result = jaxsae.direct(SAMPLE.assign(y=[yes if y > 1 else no for y in SAMPLE.y]), "y", "area")
    np.testing.assert_allclose(result.estimate, (SAMPLE.y > 1).groupby(SAMPLE.area).mean())
    assert note in result.notes[0]


def test_awkward_column_names_work_in_formulas():
    expected = jaxsae.nested_error("y ~ x", SAMPLE, "area", AREAS)
    for name, term in [
        ("col.grad", "col.grad"),
        ("mean age", "`mean age`"),
        ("âge (ans)", "`âge (ans)`"),
        ("class", "class"),
    ]:
        sample, areas = (t.rename(columns={"x": name, "y": "the y"}) for t in (SAMPLE, AREAS))
        result = jaxsae.nested_error(f"`the y` ~ {term}", sample, "area", areas)
        assert result.params[name] == pytest.approx(expected.params.x)


@pytest.mark.parametrize(
    "term",
    [
        "I(open('made', 'w'))",
        "{x.to_csv('made')}",
        "np.log(x)",
        "I((x).__class__)",
        "I([x for x in x])",
        "I(9**9**9)",
    ],
)
def test_a_formula_runs_only_arithmetic(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="formula"):
        jaxsae.fay_herriot(f"N ~ {term}", AREAS, "area", 1.0)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("terms", ["1", "w + x", "x + w - 1", "0 + x"])
def test_a_plain_sum_has_the_columns_that_formulaic_gives(terms):
    sample = survey()[0]
    design = Formula.parse(f"y ~ {terms}").matrix(Table(sample, "sample"))
    expected = model_matrix(terms, sample)
    assert design.names == [name.lower() for name in expected]
    np.testing.assert_array_equal(design.values, expected)
