"""What every method promises. Each is called as its own record's example calls it."""

import copy
import json
import pickle
import shlex
import warnings
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

import jaxsae
from jaxsae.cli import main, methods
from jaxsae.cli.commands import estimate
from jaxsae.cli.job import Job
from jaxsae.methods import Input, all_methods
from jaxsae.naming import as_flag

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxsae.SamplingWarning", "ignore::jaxsae.DisclosureWarning"
)
COUNTIES = [f"c{number}" for number in range(16)]
FIGURES = ["estimate", "sd", "lower", "upper"]


def units(generator):
    county = np.repeat(range(16), 60)
    people = pd.DataFrame({"county": np.array(COUNTIES)[county], "psu": np.arange(960) // 10})
    people["age"] = generator.normal(45, 10, 960) + county / 2
    people["schooling"] = generator.integers(6, 18, 960)
    people["urban"] = people["sex"] = generator.integers(0, 2, 960)
    people["state"] = county // 4
    noise = generator.normal(0, 0.3, 960) + generator.normal(0, 0.1, 96)[people.psu]
    level = people.age / 100 + people.schooling / 20 + generator.normal(0, 0.25, 16)[county]
    people["income"] = 7000 * np.exp(level + noise)
    people["smokes"] = 1 * (people.income < 16_000)
    people["age_group"] = people.age // 15 % 3
    sample = people[::4].assign(weight=generator.uniform(2, 6, 240))
    signs = hadamard(32)[1:]
    factors = 1 + (signs[np.arange(240) % 31] - signs[np.arange(1, 241) % 31]) / 2**1.5
    replicates = {f"PWGTP{k + 1}": sample.weight * factors[:, k] for k in range(32)}
    areas = people.groupby("county", as_index=False)[["age", "state"]].mean().assign(N=60)
    return sample.assign(PWGTP=sample.weight, **replicates), areas, people


def estimates(generator, times):
    table = pd.DataFrame({"county": np.repeat(COUNTIES, times), "year": [*range(times)] * 16})
    rows = len(table)
    table["claims"] = generator.uniform(0, 1, rows)
    lasting = np.repeat(generator.normal(0, 0.5, 16), times)
    truth = 1 / (1 + np.exp(2.4 - table.claims - lasting - generator.normal(0, 0.4, rows)))
    table["n"] = table["tested"] = generator.integers(70, 130, rows)
    table["cases"] = generator.binomial(table.n, truth)
    table["rate"] = (table.cases + 0.5) / table.n
    table["se"] = np.sqrt(truth * (1 - truth) / table.n)
    table["jobless"] = truth + generator.normal(0, 0.03, rows) + 0.1
    counts = {"low": table.cases, "middle": 30, "high": table.n - table.cases}
    state = np.repeat(np.arange(16) // 4, times)
    sizes = 1000 + 100 * np.repeat(range(16), times)
    return table.assign(**counts, deff=1.2, jobless_se=0.02, N=sizes, state=state)


def write_files(folder, method):
    generator = np.random.default_rng(3)
    sample, areas, people = units(generator)
    table = estimates(generator, 5 if "time" in method.parameters else 1)
    tables = {"survey": sample, "households": sample, "census": areas, "estimates": table}
    for name, frame in tables.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    people.drop(columns=["income", "smokes"]).to_parquet(folder / "census.parquet")
    shapes = jaxsae.demo_map()
    features = [f | {"properties": {"name": c}} for f, c in zip(shapes["features"], COUNTIES)]  # noqa: B905
    (folder / "counties.geojson").write_text(json.dumps(shapes | {"features": features}))


class Case:
    def __init__(self, method, folder):
        self.method = method
        self.folder = folder
        write_files(folder, method)
        self.flags = ["--method", method.name, *shlex.split(method.example)]
        if "size" in method.parameters and "--size" not in self.flags:
            self.flags += ["--size", "N"]
        with chdir(folder), estimate.make_context("estimate", list(self.flags)) as context:
            given = Job.of(context, context.params).given
            self.estimator, self.arguments = methods.arguments_for(method, given)
        self.table = "data" if method.input is Input.AREAS else "sample"
        self.fit = self.refit()

    def refit(self, **changes):
        with chdir(self.folder), warnings.catch_warnings(action="ignore"):
            found = self.estimator(**self.arguments | changes)
        return next(iter(found.values())) if isinstance(found, dict) else found

    def with_columns(self, **columns):
        return self.refit(**{self.table: self.arguments[self.table].assign(**columns)})

    def assert_same(self, table, expected):
        """Random methods need agree only as far as their simulation allows."""
        is_random = self.method.has_draws or "seed" in self.method.parameters
        slack = 0.2 if is_random else 1e-4
        for name in ("estimate", "sd"):
            assert np.all(np.abs(table[name] - expected[name]) <= slack * expected.sd)


@pytest.fixture(scope="module", params=all_methods())
def case(request, tmp_path_factory):
    found = Case(all_methods()[request.param], tmp_path_factory.mktemp("files"))
    with chdir(found.folder):
        yield found


def by_area(fit):
    return fit.summary().set_index(fit.areas).sort_index()


def order_of_rows_does_not_matter(case):
    shuffled = case.arguments[case.table].sample(frac=1, random_state=0)
    case.assert_same(by_area(case.refit(**{case.table: shuffled})), by_area(case.fit))


def units_of_y_do_not_matter(case):
    table = case.arguments[case.table]
    is_amount = "sd" in case.arguments and "link" not in case.arguments
    if not (is_amount or "income" in case.method.example):
        return  # a count or a proportion has no other units
    columns = table.columns.intersection(["income", "rate", "se", "jobless", "jobless_se"])
    first, second = (
        by_area(case.with_columns(**{name: table[name] * unit for name in columns}))[FIGURES] / unit
        for unit in (1e3, 1e9)
    )
    case.assert_same(first, second)


def totals_add_up(case):
    fit = case.fit
    is_panel = fit._areas.timing is not None
    states = fit.aggregate("state", total=True)
    whole = states.aggregate()
    assert_allclose(states.estimate.sum(), fit.estimate @ fit._areas.sizes)
    assert_allclose(whole.estimate.sum(), states.estimate.sum())
    assert_allclose(whole.sd, fit.aggregate(total=True).sd, rtol=1e-6)
    assert np.all(whole.sd > 0)
    if not is_panel:
        goal = 1.02 * whole.estimate[0]
        assert_allclose(fit.benchmark(goal).aggregate(total=True).estimate, goal)
        assert_allclose(states.benchmark(goal).estimate.sum(), goal)
        soft = fit.benchmark(goal, sd=whole.sd[0] / 2).aggregate(total=True)
        assert_allclose([soft.estimate[0], soft.sd[0]], [goal, whole.sd[0] / 2], rtol=0.02)


def rates_stay_in_range(case):
    fit = case.fit
    if "income" in case.method.example:
        rare = case.arguments["sample"].assign(income=lambda rows: 1.0 * (rows.income < 12_000))
        plain = {"transform": None} if "transform" in case.method.parameters else {}
        none = {"indicators": None} if "indicators" in case.arguments else {}
        fit = case.refit(sample=rare, **plain, **none)
    if fit._areas.timing is not None:
        fit = fit.at()
    for shown in (fit, fit.aggregate("state"), fit.benchmark(mean=0.72, method="difference")):
        figures = shown.summary()[["estimate", "lower", "upper"]]
        assert figures.min().min() >= 0
        assert figures.max().max() <= 1 + 1e-12 or fit._quantity.high == np.inf


def results_survive_saving(case):
    fit = case.fit
    fit.save("whole.npz")
    fit.save("bare.npz", records=False)
    pair = fit.areas[0], fit.areas[-1]
    quality = jaxsae.Quality()
    for again in (
        jaxsae.load("whole.npz"),
        jaxsae.load("bare.npz"),
        pickle.loads(pickle.dumps(fit)),
    ):
        pd.testing.assert_frame_equal(again.summary(quality=quality), fit.summary(quality=quality))
        assert list(again.indicators) == list(fit.indicators)
        assert again.notes == fit.notes
        assert_allclose(again.difference(*pair).sd, fit.difference(*pair).sd)
        assert_allclose(again.aggregate(total=True).sd, fit.aggregate(total=True).sd)
    derived = fit.aggregate("state")
    derived.save("derived.npz")
    pd.testing.assert_frame_equal(jaxsae.load("derived.npz").summary(), derived.summary())


def each_option_is_used_or_refused(case):
    method = case.method
    taken = methods.usable_by(method, {method.flag(name): None for name in case.arguments})
    others = [option.name for option in estimate.params[1:] if option.name not in taken]
    for name in others:
        with pytest.raises(jaxsae.InputError, match=f"does not use {as_flag(name)}"):
            methods.refuse_unused(method, dict.fromkeys([*map(method.flag, case.arguments), name]))
    if "replicate_weights" in case.arguments:
        case = replace_arguments(case, replicate_weights=None, replication="jk1")
    changes = [{name: choice} for name, listed in method.choices.items() for choice in listed[1:]]
    changes += [{"weights": "weight"}, {"clusters": "psu"}] * (case.table == "sample")
    for change in changes:
        ((name, value),) = change.items()
        if name not in method.parameters:
            continue
        value = None if case.arguments.get(name) else value
        try:
            other = case.refit(**{name: value})
        except jaxsae.InputError:
            continue
        assert not other.summary()[FIGURES].equals(case.fit.summary()[FIGURES]), change


def replace_arguments(case, **changes):
    other = copy.copy(case)
    other.arguments = case.arguments | changes
    other.fit = other.refit()
    return other


def the_report_knows_it(case):
    assert jaxsae.methods.method_behind(case.fit.method) == case.method
    assert CliRunner().invoke(main, ["check", *case.flags]).exit_code == 0


def it_can_be_released(case):
    names = {county: county.upper() for county in COUNTIES}
    table = jaxsae.report.release_table(case.fit, names=names, also="all")
    own = table[table.level == "area"]
    assert set(own.area_name) == set(names.values())
    np.testing.assert_array_equal(own.estimate[: len(case.fit.estimate)], case.fit.estimate)
    assert set(table.level) == {"area", "all"}


def test_a_method_keeps_the_contract(case):
    """One test, so that a method's programs are compiled in one process."""
    order_of_rows_does_not_matter(case)
    units_of_y_do_not_matter(case)
    totals_add_up(case)
    rates_stay_in_range(case)
    results_survive_saving(case)
    each_option_is_used_or_refused(case)
    the_report_knows_it(case)
    it_can_be_released(case)
