"""Households of persons, synthetic populations, and the files and the command for area weights."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import assert_level
from test_area_weights import AREAS, SAMPLE, assert_same_weights, by_convex_solver, in_area, weigh

import jaxsae
from jaxsae import InputError, Mean, Quantile, Shares, Total
from jaxsae.cli import main
from jaxsae.dirichlet.area_weights import result

KNOWN = Mean("x"), Shares("g")


def members():
    generator = np.random.default_rng(2)
    persons = pd.DataFrame({"id": SAMPLE.id.repeat(generator.integers(1, 5, len(SAMPLE)))})
    persons["sex"] = generator.choice(["f", "m"], len(persons))
    persons["age"] = generator.uniform(0, 80, len(persons))
    areas = AREAS.assign(people=[700, 520, 1250], sex_f=[350, 280, 600], sex_m=[350, 240, 650])
    return persons.sample(frac=1, random_state=0), areas.assign(age=[38, 41, 40], old=[60, 62, 59])


PERSONS, WITH_PEOPLE = members()
LINKED = {"areas": WITH_PEOPLE, "persons": PERSONS, "household": "id", "person_size": "people"}


def test_targets_for_persons_agree_with_a_convex_solver_on_the_households_sums():
    found = weigh(Shares("sex"), Mean("age"), Quantile("age", 0.75, "old"), **LINKED)
    rows = []
    for j, area in WITH_PEOPLE.iterrows():
        for values, total in (
            (1, area.people),
            (PERSONS.sex == "f", area.sex_f),
            (PERSONS.age, area.age * area.people),
            (PERSONS.age < area.old, 0.75 * area.people),
        ):
            sums = PERSONS.assign(v=values).groupby("id").v.sum()[SAMPLE.id].to_numpy()
            rows.append((in_area(j, sums), total, total))
    assert_same_weights(found, by_convex_solver(rows))
    np.testing.assert_allclose(found.means("age").estimate, WITH_PEOPLE.age)
    reached = found.targets().set_index("target").reached
    np.testing.assert_allclose(reached["Persons"], WITH_PEOPLE.people)
    np.testing.assert_allclose(reached["Mean('age')"], WITH_PEOPLE.age)


def test_a_total_of_persons_over_a_group():
    found = weigh(Total("age", 100_000, over="all"), **LINKED)
    assert found.means("age").estimate @ WITH_PEOPLE.people == pytest.approx(100_000)


def test_a_person_with_a_gap_takes_the_household_out_and_a_stray_one_is_refused():
    gap = PERSONS.assign(age=PERSONS.age.mask(PERSONS.age == PERSONS.age.max()))
    found = weigh(Mean("age"), missing="drop", **LINKED | {"persons": gap})
    assert list(SAMPLE.id[~found.matrix.any(axis=0)]) == list(gap.id[gap.age.isna()])
    with pytest.raises(InputError, match="households that are not in the sample: 'r0'"):
        weigh(Mean("age"), sample=SAMPLE[1:], **LINKED)
    with pytest.raises(InputError, match="Both the sample and persons have 'age'"):
        weigh(Mean("age"), sample=SAMPLE.assign(age=1), **LINKED)


def test_synthetic_households_keep_their_members():
    found = weigh(Shares("sex"), **LINKED)
    households, persons = found.synthesise(3), found.synthesise(3, persons=True)
    expected = households[["zone", "synthetic_household", "id"]].merge(PERSONS)
    pd.testing.assert_frame_equal(
        *(
            t.sort_values(["synthetic_household", "age"], ignore_index=True)
            for t in (persons, expected)
        )
    )


def test_synthetic_populations_are_unbiased_and_keep_each_size():
    """The first area has fewer units than there are rows, and the last no whole number of them."""
    found = weigh(*KNOWN, areas=AREAS.assign(N=[12, 200, 30.5]), id="id")
    counts = np.array(
        [
            pd.crosstab(units.zone, units.id).reindex(columns=SAMPLE.id, fill_value=0)
            for units in map(found.synthesise, range(400))
        ]
    )
    assert (
        np.all(counts.sum(axis=2)[:, :2] == [12, 200])
        and np.abs(counts - found.matrix).max() < 1.02
    )
    chance = found.matrix % 1
    error = np.sqrt(chance * (1 - chance) / 400) + 1 / 400  # a count's error, and its own step
    assert np.abs((counts.mean(axis=0) - found.matrix) / error).max() < 4.5
    assert_level(counts @ SAMPLE.y.to_numpy(), found.matrix @ SAMPLE.y.to_numpy())
    pd.testing.assert_frame_equal(found.synthesise(5), found.synthesise(5))


def test_a_synthetic_population_stays_far_nearer_its_targets_than_a_random_sample():
    generator = np.random.default_rng(0)
    sample = pd.DataFrame(generator.normal(size=(20_000, 10))).add_prefix("x")
    areas = pd.DataFrame(generator.normal(0, 0.2, (5, 10)), columns=sample.columns)
    table = areas.assign(zone=range(5), N=2000)
    units = weigh(*map(Mean, sample), sample=sample, areas=table, weights=None).synthesise()
    misses = units.groupby("zone")[list(sample)].mean() - areas
    assert np.sqrt(np.mean(misses**2)) < 0.25 / np.sqrt(2000)


def test_ebp_and_gcdp_take_a_synthetic_population():
    survey = SAMPLE.assign(zone=np.resize(list("abc"), len(SAMPLE)))
    population = weigh(*KNOWN, sample=survey).synthesise()
    assert "w" not in population and list(population.groupby("zone").size()) == list(AREAS.N)
    exact = jaxsae.gcdp(survey, "y", "zone", AREAS, size="N", constraints=KNOWN)
    for fit in (
        jaxsae.gcdp(survey, "y", "zone", population=population, constraints=KNOWN),
        jaxsae.ebp("y ~ x + g", survey, "zone", population, transform=None, replicates=0),
    ):
        assert np.all(np.abs(fit.estimate - exact.estimate) < exact.sd)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet"])
def test_wide_and_long_files_hold_the_matrix(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(result, "_CELLS_AT_ONCE", 20)
    sample = SAMPLE.assign(w=SAMPLE.w * (SAMPLE.index // 8 != 1), id="=" + SAMPLE.id)
    found = weigh(Mean("x"), sample=sample, id="id")
    for layout in ("wide", "long"):
        found.write(tmp_path / f"{layout}{suffix}", layout)
    wide, long = (jaxsae.read_table(tmp_path / f"{name}{suffix}") for name in ("wide", "long"))
    assert list(wide) == ["id", "a", "b", "c"] and list(wide.id) == list(sample.id)
    np.testing.assert_allclose(wide[list("abc")].T, found.matrix, rtol=1e-12)
    table = long.pivot(index="zone", columns="id", values="weight").reindex(columns=sample.id)
    np.testing.assert_allclose(table.fillna(0), found.matrix, rtol=1e-12)
    with pytest.raises(InputError, match="a little at a time"):
        found.write(tmp_path / "weights.xlsx")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"sample": SAMPLE, "areas": WITH_PEOPLE, "persons": PERSONS}.items():
        table.to_csv(f"{name}.csv", index=False)
    return lambda line: CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


LINE = "weights sample.csv --areas areas.csv --area zone --size N --weights w"


def test_the_command_writes_everything_and_runs_again_from_its_settings(run, tmp_path):
    flags = "--mean x --shares sex --persons persons.csv --household id --person-size people"
    flags += " --bounds 0.1,4 --y y --out w.csv --targets t.csv --synthesise h.parquet --seed 4"
    done = run(f"{LINE} {flags} --synthesise-persons p.csv --report r.html --save-config run.toml")
    assert done.exit_code == 0 and "synthetic" in done.stderr and "0 of 3 areas" in done.stderr
    expected = weigh(Mean("x"), Shares("sex"), bounds=(0.1, 4), **LINKED)
    np.testing.assert_allclose(pd.read_csv("w.csv", index_col="id").T, expected.matrix, rtol=1e-7)
    table = pd.read_csv(io.StringIO(done.stdout))
    np.testing.assert_allclose(table.mean_y, expected.means("y").estimate)
    assert len(pd.read_csv("t.csv")) == 12 and list(pd.read_parquet("h.parquet").id) == list(
        expected.synthesise(4).id
    )
    assert len(pd.read_csv("p.csv")) == len(expected.synthesise(4, persons=True))
    page = (tmp_path / "r.html").read_text()
    assert "12 of 12 targets" in page and "<img" in page
    assert run("weights --config run.toml").stdout == done.stdout


def test_the_command_reports_what_was_missed(run, tmp_path):
    done = run(
        f"{LINE} --mean x --add-up --on-infeasible nearest --report r.html --save-config c.toml"
    )
    assert "Warning: 3 of 3 areas were flagged (nearest target)" in done.stderr
    assert "Targets that were missed" in (tmp_path / "r.html").read_text()
    assert run("weights --config c.toml").stdout == done.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--mean x=50", "--on-infeasible nearest"),
        ("--bounds 3", "LOW,HIGH"),
        ("--out areas.csv", "would overwrite"),
        ("--out w.xlsx", "End its name with"),
        ("--layout long", "needs --out"),
        ("--persons persons.csv", "--person-size"),
    ],
)
def test_the_command_names_its_flags_in_errors(run, flags, message):
    done = run(f"{LINE} {flags}")
    assert done.exit_code == 1 and message in done.stderr


def test_the_help_lists_the_flags(run):
    assert all(flag in run("weights --help").stdout for flag in ("--add-up", "--shares", "--sheet"))
