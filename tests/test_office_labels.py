"""Value labels, times and poststratification tables, as offices write them."""

import numpy as np
import pandas as pd
import pytest

import jaxsae
from jaxsae.files.writing import write_table


def through_stata(table, path):
    codes, names = pd.factorize(table.district, sort=True)
    labels = {"district": dict(enumerate(names, 1))}
    table.assign(district=codes + 1).to_stata(path, write_index=False, value_labels=labels)
    return jaxsae.read_table(path)


def test_value_labels_match_areas_and_name_them(tmp_path):
    names = ["Ash", "Brook", "Cliff", "Dale"]
    sample = pd.DataFrame({"district": np.repeat(["Ash", "Cliff", "Dale"], 3)})
    sample["y"] = np.repeat([10, 30, 40], 3) + np.tile([-1.0, 0, 1], 3)
    sample = through_stata(sample, tmp_path / "survey.dta")
    areas = through_stata(pd.DataFrame({"district": names}), tmp_path / "census.dta")
    table = jaxsae.direct(sample, "y", "district", areas=areas).summary()
    np.testing.assert_allclose(table.estimate, [10, np.nan, 30, 40])
    assert table.area_name.tolist() == names


def test_any_label_comes_back_from_a_workbook(tmp_path):
    labels = [
        12345678901234567,
        "007",
        "=1+1",
        "#N/A!",
        "a\x01b",
        "_x0041_",
        "x\uffffy",
        "a\rb",
        "𠮷",
    ]
    write_table(pd.DataFrame({"area": labels, "y": 1.5}), tmp_path / "out.xlsx")
    found = jaxsae.read_table(tmp_path / "out.xlsx", text=["area"]).area
    assert found.tolist() == list(map(str, labels))


def panel(times):
    generator = np.random.default_rng(8)
    data = pd.DataFrame({"county": np.repeat(range(25), len(times)), "time": times * 25})
    walk = generator.normal(0, 0.6, (25, len(times))).cumsum(axis=1)
    data["x"] = generator.normal(size=len(data))
    data["y"] = 10 + data.x + walk.ravel() + generator.normal(0, 0.5, len(data))
    return data.sample(frac=1, random_state=1)


def over_time(data, formula="y ~ x"):
    return jaxsae.rao_yu(formula, data, "county", "time", sd=0.5, dynamics="random_walk").summary()


@pytest.mark.parametrize(
    "times",
    [
        ["2019/20", "2020/21", "2021/22", "2022/23"],
        ["2010-11", "2011-12", "2012-13", "2013-14"],
        ["2019 Q3", "2019 Q4", "2020 Q1", "2020 Q2"],
        ["Q3 2019", "Q4 2019", "Q1 2020", "Q2 2020"],
        ["2019M11", "2019M12", "2020M01", "2020M02"],
        ["2019-21", "2020-22", "2021-23", "2022-24"],
    ],
)
def test_times_are_read_in_order(times):
    found, right = (
        over_time(panel(each))[["estimate", "change"]] for each in (times, [1, 2, 3, 4])
    )
    np.testing.assert_allclose(found, right, atol=1e-4)


def test_a_skipped_year_is_a_gap():
    full = panel([2018, 2019, 2020, 2021, 2022])
    full["y"] = full.y.where(full.time != 2020)
    dummies = {f"in{year}": 1.0 * (full.time == year) for year in (2019, 2021, 2022)}
    right = over_time(full.assign(**dummies), "y ~ x + in2019 + in2021 + in2022")
    found = over_time(full.dropna(), "y ~ x + C(time)").merge(right, on=["area", "time"])
    np.testing.assert_allclose(found.estimate_x, found.estimate_y, atol=0.005)


def cells():
    table = pd.DataFrame({"area": np.repeat(list("abcdefgh"), 2), "age": ["young", "old"] * 8})
    old = np.linspace(0.1, 0.9, 8)
    table["people"] = (np.column_stack([1 - old, old]).ravel() * 4123.7).round(2)
    sample = table[["area", "age"]].loc[table.index.repeat(40)].reset_index(drop=True)
    sample["y"] = 1 * (np.tile(np.arange(40), 16) < np.where(sample.age == "old", 28, 8))
    return sample, table, 0.2 + 0.5 * old


def poststratified(sample, table):
    return jaxsae.hb.logistic("y ~ age", sample, "area", table, count="people", num_chains=2)


def test_a_poststratification_table_may_have_fractional_counts():
    sample, table, right = cells()
    np.testing.assert_allclose(poststratified(sample, table).estimate, right, atol=0.03)


def test_a_missing_cell_is_named():
    sample, table, _ = cells()
    with pytest.raises(jaxsae.InputError, match="the cells 'b, old'"):
        poststratified(sample, table.drop(index=3))
