"""Tables as offices publish them, through the estimators: keys, totals, markers and units."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from support import data, milk, survey

import jaxsae
from jaxsae import InputError, Mean, Shares, simulate
from jaxsae.inputs.maps.boundaries import read_boundaries
from jaxsae.inputs.table import overheard

SAMPLE, AREAS = survey(n=(6, 6, 6, 4, 5, 5, 6, 0))
SAMPLE["degree"] = 1.0 * (SAMPLE.w > 10)
AREAS = AREAS.assign(N=[3691, 6730, 2646, 4219, 8360, 2995, 5124, 7077], degree=0.43)
LEVEL = AREAS.assign(y=[3.1, 5.2, 1.9, 4.4, 7.5, 2.8, 6.1, 3.3], v=np.linspace(0.5, 1, 8), s=2, n=9)
BY_UNIT = {
    "gcdp": lambda s, a, key: jaxsae.gcdp(s, "y", key, a, size="N", constraints=[Mean("x")]),
    "closed_form": lambda s, a, key: jaxsae.closed_form(s, "y", key, a, size="N"),
    "direct": lambda s, a, key: jaxsae.direct(s, "y", key, areas=a, size="N"),
    "nested_error": lambda s, a, key: jaxsae.nested_error("y ~ x", s, key, a, "N"),
    "composite": lambda s, a, key: jaxsae.composite("y ~ x", s, key, a, size="N"),
    "fay_herriot": lambda s, a, key: jaxsae.fay_herriot("y ~ x", a, key, "v", size="N"),
}


def in_two_columns(table, spell):
    number = table.area.str[1].astype(int)
    return table.assign(state=(number // 4).map(spell), county=(number % 4).map(spell))


@pytest.mark.parametrize("name", BY_UNIT)
def test_two_columns_make_one_key(name):
    sample, areas = in_two_columns(SAMPLE, int), in_two_columns(LEVEL, "{:02}".format)
    table = BY_UNIT[name](sample, areas, ["state", "county"]).summary()
    expected = BY_UNIT[name](SAMPLE, LEVEL, "area").summary()
    if name == "gcdp":  # it learns from each column of a key
        options = {"size": "N", "constraints": [Mean("x")], "group": ["state", "county"]}
        expected = jaxsae.gcdp(SAMPLE, "y", "area", areas, **options).summary()
    pd.testing.assert_frame_equal(table.iloc[:, 3:], expected.iloc[:, 1:])
    assert list(table.iloc[5, :3]) == ["01/01", "01", "01"] and list(table)[1:3] == [
        "state",
        "county",
    ]


def test_a_key_of_two_columns_is_saved_and_serves_in_differences_and_studies(tmp_path):
    sample, key = in_two_columns(SAMPLE, int), ["state", "county"]
    fit = jaxsae.gcdp(sample, "y", key)
    fit.save(tmp_path / "d.npz")
    pd.testing.assert_frame_equal(jaxsae.load(tmp_path / "d.npz").ranks(), fit.ranks())
    assert fit.difference((1, 0), "0/1").estimate == pytest.approx(
        fit.estimate[4] - fit.estimate[1]
    )
    methods = {"direct": lambda drawn, _: jaxsae.direct(drawn, "y", key)}
    study = simulate.study(sample, simulate.SimpleRandom(9), methods, y="y", area=key, replicates=2)
    assert len(study.table) == 7 and study.table.mse.max() < 1e-20


def test_strata_and_clusters_of_two_columns():
    sample = SAMPLE.assign(half=SAMPLE.index % 2, psu=SAMPLE.index // 2 % 3)
    sample = sample.assign(stratum=sample.area + sample.half.map(str))
    sample = sample.assign(cluster=sample.area + sample.psu.map(str))
    for argument, key, joined in [
        ("strata", ["area", "half"], "stratum"),
        ("clusters", ["area", "psu"], "cluster"),
    ]:
        found, expected = (jaxsae.direct(sample, "y", "g", **{argument: k}) for k in (key, joined))
        np.testing.assert_allclose(found.sd, expected.sd)
    with pytest.raises(InputError, match="stages of sampling"):
        jaxsae.direct(sample.assign(row=sample.index), "y", "g", clusters=["psu", "row"])


def with_row(table, place, **row):
    return pd.concat([table[:place], pd.DataFrame([row]), table[place:]], ignore_index=True)


@pytest.mark.parametrize("name", BY_UNIT)
@pytest.mark.parametrize("seed", range(8))
def test_one_extra_row_anywhere_is_named(name, seed):
    generator = np.random.default_rng(seed)
    place = int(generator.integers(2, 9))
    figures = LEVEL.drop(columns="area").mean().to_dict()
    row = [
        figures | {"area": "Ruritania", "N": LEVEL.N.sum() + generator.integers(-2, 3)},
        figures
        | {"area": "Upper lands", "N": LEVEL.N[generator.integers(place - 1) : place].sum()},
        figures | {"area": "INSGESAMT", "N": 50_000},
        {"area": "Note: figures are provisional"},
        dict(zip(LEVEL, LEVEL, strict=True)),
    ][seed % 5]
    try:
        said = BY_UNIT[name](SAMPLE, with_row(LEVEL, place * (seed != 5), **row), "area").notes
    except InputError as error:
        said = [str(error)]
    assert any(row["area"] in text for text in said)


def test_a_samples_own_row_of_totals_is_no_area():
    with pytest.raises(InputError, match=r"sample has 'Total' in 1 row \(9\)"):
        jaxsae.direct(with_row(SAMPLE, 9, area="Total", y=SAMPLE.y.sum()), "y", "area")


def test_a_total_shows_in_any_column_and_round_subtotals_by_their_sum():
    total = with_row(LEVEL, 3, area="Ruritania", x=0, y=4, v=0.1, N=LEVEL.N.sum())
    with pytest.raises(InputError, match="Ruritania"):
        jaxsae.fay_herriot("y ~ x", total, "area", "v")
    areas = AREAS.assign(N=np.arange(100, 900, 100))
    areas = with_row(with_row(areas, 4, area="S", x=0, N=2600), 0, area="N", x=0, N=1000)
    with pytest.raises(InputError, match="'N', 'S'"):
        BY_UNIT["nested_error"](SAMPLE, areas, "area")


@pytest.mark.parametrize("sizes", [[100] * 8, range(100, 900, 100), [50] * 6 + [200, 250]])
def test_round_sizes_that_add_up_by_chance_raise_no_alarm(sizes):
    for name in ("nested_error", "fay_herriot"):
        assert "sum" not in " ".join(BY_UNIT[name](SAMPLE, LEVEL.assign(N=sizes), "area").notes)


FORMATS = [
    ({}, "{:.2f}".format),
    ({}, "{:,.2f}".format),
    ({"sep": ";"}, lambda x: f"{x:,.2f}".translate({ord(","): ".", ord("."): ","})),
    ({"sep": "\t"}, lambda x: f"{x:,.2f}".translate({ord(","): " ", ord("."): ","})),
]
MARKERS = [":", "..", "(X)", "Suppressed", "250,000+", "<5", "-", "12 p", "#DIV/0!", "7%"]


@pytest.mark.parametrize("seed", range(40))
def test_one_bad_cell_anywhere_is_quoted_with_its_row(tmp_path, seed):
    generator = np.random.default_rng(seed)
    dialect, spell = FORMATS[seed % 4]
    marker = MARKERS[seed // 4]
    table = (1000 * (LEVEL[["y", "x", "v"]] + 1)).map(spell).assign(area=LEVEL.area)
    row, column = generator.integers(8), generator.integers(3)
    table.iloc[row, column] = marker
    table.to_csv(tmp_path / "t.csv", index=False, **dialect)
    from_file = jaxsae.read_table(tmp_path / "t.csv", text="area")
    for frame, number in ((from_file, row + 2), (table, row)):
        with pytest.raises(InputError) as raised:
            jaxsae.fay_herriot("y ~ x", frame, "area", "v")
        assert f"({marker!r}) in 1 row ({number})" in str(raised.value)


def test_numbers_among_many_markers_are_still_numbers_and_a_short_scale_is_not():
    hidden = SAMPLE.x.round(2).map(str).where(SAMPLE.index % 3 == 0, "Suppressed")
    with pytest.raises(InputError, match="Suppressed"):
        jaxsae.nested_error("y ~ x", SAMPLE.assign(x=hidden), "area", AREAS)
    scale = LEVEL.assign(x=["0", "1", "2+", "2+", "2+", "0", "2+", "2+"])
    assert len(jaxsae.fay_herriot("y ~ x", scale, "area", "v").params) == 4


@pytest.mark.parametrize("code", [-666666666, -222222222, -9999, -9, 98, 999, 999999, 9999.9])
@pytest.mark.parametrize("column", ["y", "N"])
def test_a_code_for_missing_is_quoted(code, column):
    table = LEVEL.assign(N=LEVEL.N / 1000)
    table.loc[2, column] = code
    fit = jaxsae.fay_herriot("y ~ N", table, "area", "v")
    assert f"is {code} in 1 row (2)" in " ".join(fit.notes) and fit.sd.min() > 0.1


def test_nines_among_their_like_are_no_code():
    assert not jaxsae.direct(SAMPLE.assign(y=np.arange(62, 100)), "y", "area").notes


def test_na_is_missing_among_codes_and_a_label_among_letters():
    sample = pd.DataFrame({"area": ["01", "01", "NA", "02", "02"], "y": [1.0, 2, 3, 4, 6]})
    with pytest.raises(InputError, match=r"'area' in sample is missing in 1 row \(2\)"):
        jaxsae.direct(sample, "y", "area")
    lettered = sample.replace({"01": "DE", "02": "FR"})
    assert list(jaxsae.direct(lettered, "y", "area").areas) == ["DE", "NA", "FR"]


def test_two_unicode_forms_are_one_label():
    names = [unicodedata.normalize(form, "Vunilué") for form in ("NFC", "NFD", "NFC")]
    assert list(jaxsae.direct({"area": names, "y": [1, 2, 6]}, "y", "area").estimate) == [3]


@pytest.mark.parametrize("change", [{"degree": 43.1}, {"x": AREAS.N}])
@pytest.mark.parametrize("name", ["nested_error", "survey_regression", "synthetic", "composite"])
def test_a_known_mean_in_other_units_is_doubtful(name, change):
    def fit(areas):
        return getattr(jaxsae, name)("y ~ x + degree", SAMPLE, "area", areas)

    (column,) = change
    assert set(fit(AREAS.assign(**change)).status[:7]) == {f"{column} out of range"}
    assert set(fit(AREAS).status[:7]) == {"ok"}


def test_other_models_doubt_such_values_too():
    with overheard() as notes:
        percents = AREAS.assign(degree=43.1)
        jaxsae.hb.nested_error.__wrapped__("y ~ degree", SAMPLE, "area", percents)
    assert "'degree' is 43.1" in notes[0]
    far = LEVEL.assign(y=[*LEVEL.y[:7], np.nan], x=[*LEVEL.x[:7], 30])
    assert jaxsae.fay_herriot("y ~ x", far, "area", "v").status[7] == "x out of range"
    assert jaxsae.gcdp(SAMPLE, "y", "area", far, covariates=["x"]).status[7] == "x out of range"
    in_percents = SAMPLE.assign(degree=np.linspace(0, 100, len(SAMPLE)))
    shares = jaxsae.nested_error("y ~ degree", in_percents, "area", AREAS)
    assert set(shares.status) == {"degree out of range"}


@pytest.mark.parametrize("estimator", [jaxsae.fay_herriot, jaxsae.james_stein])
def test_every_form_of_precision_gives_one_fit(estimator):
    table = LEVEL.assign(se=LEVEL.v**0.5, rse=LEVEL.v**0.5 / LEVEL.y, m=1.6448536 * LEVEL.v**0.5)
    expected = estimator("y ~ x", table, "area", variance="v")
    for given in ({"sd": "se"}, {"cv": "rse"}, {"moe": "m"}):
        found = estimator("y ~ x", table, "area", **given)
        np.testing.assert_allclose(
            [found.estimate, found.sd], [expected.estimate, expected.sd], 1e-6
        )
    with pytest.raises(InputError, match="in one way"):
        estimator("y ~ x", table, "area", variance="v", sd="se")
    with pytest.raises(InputError, match="zero but for rounding"):
        estimator("y ~ x", table, "area", variance=1e-33)


@pytest.mark.parametrize("name", ["fay_herriot", "unmatched", "proportions"])
def test_the_bayesian_models_get_the_same_data_from_standard_errors(name):
    table = LEVEL.assign(y=LEVEL.y / 10, v=0.0625, se=0.25)
    model = {"model": 2} if name == "proportions" else {}
    calls = [
        getattr(jaxsae.hb, name).__wrapped__("y ~ x", table, **model, **given).call
        for given in ({"variance": "v"}, {"sd": "se"})
    ]
    np.testing.assert_equal(*(call.data for call in calls))


def test_milk_runs_as_it_comes_and_no_message_leads_to_a_wrong_fit():
    def fit(table, **given):
        return jaxsae.fay_herriot("yi ~ C(MajorArea)", table, "SmallArea", **given)

    found = fit(data("milk"), sd="SD")
    np.testing.assert_allclose(found.estimate, fit(milk(), variance="psi").estimate)
    assert not found.notes and "pass it as sd=" in fit(data("milk"), variance="SD").notes[0]
    with pytest.raises(InputError, match="sd= for standard errors") as raised:
        fit(data("milk"), variance="SD2")
    assert "Did you mean" not in str(raised.value)


@pytest.mark.parametrize(
    ("known", "dummies"),
    [
        ({"p": "p", "q": "q", "r": "r"}, "q + r"),
        ({("p", "q"): "pq", "r": "r"}, "r"),
        ({"q": "q"}, "q"),
    ],
)
@pytest.mark.parametrize("name", ["nested_error", "synthetic"])
def test_shares_are_the_means_of_a_category(name, known, dummies):
    areas = AREAS.assign(p=np.linspace(0.2, 0.5, 8), q=0.3).eval("r = 1 - p - q\npq = p + q")
    sample = SAMPLE.join(pd.get_dummies(SAMPLE.g, dtype=float))
    expected = getattr(jaxsae, name)(f"y ~ x + {dummies}", sample, "area", areas)
    for term in ("g", "C(g)"):
        found = getattr(jaxsae, name)(f"y ~ x + {term}", SAMPLE, "area", areas, shares={"g": known})
        np.testing.assert_allclose([found.estimate, found.sd], [expected.estimate, expected.sd])
    with pytest.raises(InputError, match="Pass shares="):
        getattr(jaxsae, name)("y ~ g", SAMPLE, "area", areas)


def spatial(proximity):
    generator = np.random.default_rng(5)
    table = pd.DataFrame({"a": [f"{i:02}" for i in range(1, 13)], "x": generator.normal(size=12)})
    table["y"] = table.x + 2 * np.sin(np.arange(12) / 2) + generator.normal(0, 0.5, 12)
    return jaxsae.fay_herriot("y ~ x", table, "a", 0.3, proximity=proximity)


def test_neighbours_are_matched_by_label_and_made_mutual():
    line = np.eye(12, k=1) + np.eye(12, k=-1)
    order = np.random.default_rng(0).permutation(12)
    shuffled = pd.DataFrame(line[order][:, order], order + 1, order + 1)
    one_way = pd.DataFrame({"from": range(1, 12), "to": range(2, 13)})
    for given in (shuffled, shuffled.reset_index(drop=True), shuffled.reset_index(), one_way):
        np.testing.assert_allclose(spatial(given).estimate, spatial(line).estimate)
    assert "made symmetric" in " ".join(spatial(one_way).notes)
    with pytest.raises(InputError, match="99"):
        spatial(shuffled.rename(columns={1: 99}))


def test_a_map_names_its_key_and_asks_when_a_counter_could_be_meant():
    shape = {"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 0]]]}
    rows = [{"FID": 10 - i, "CODE": f"{2 * i + 1:03}", "GEOID": f"06{i:03}"} for i in range(10)]
    geojson = {"features": [{"geometry": shape, "properties": row} for row in rows]}
    found = read_boundaries(geojson, [*range(1, 20, 2), 77], None)
    assert found.places.tolist() == list(range(10))
    assert "'CODE'" in found.notes[0] and "no shape for 77" in found.notes[1]
    assert read_boundaries(geojson, ["06/004"], None).places[4] == 0
    with pytest.raises(InputError, match=r"'FID', 'CODE'.*--map-key"):
        read_boundaries(geojson, [1, 2, 3, 5, 6, 7], None)


def test_clean_public_data_raise_no_alarm():
    schools = data("apipop").groupby("cname", as_index=False)
    areas = schools[["meals", "ell"]].mean().assign(N=schools.size()["size"])
    provinces = data("sizeprov").merge(data("sizeprovedu"))
    education = Shares("educ", {level: f"educ{level}" for level in range(4)})
    with overheard() as notes:
        jaxsae.nested_error("api00 ~ meals + ell", data("apisrs"), "cname", areas, "N")
        jaxsae.fay_herriot("grapehect ~ area + workdays", data("grapes"), variance="var")
        shares = {"educ": education.known}
        jaxsae.synthetic("income ~ educ", data("incomedata"), "prov", provinces, shares=shares)
    assert [note for note in notes if "scaled to sum" not in note] == []
