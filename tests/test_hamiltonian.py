"""The Hamiltonian move: it is exact under many constraints, and auto takes it where it pays."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import ERRORS, assert_exact, assert_same_law, errors_off, moments

import jaxsae
from jaxsae import Mean, SamplingWarning, Shares, sampling
from jaxsae.cli import main
from jaxsae.compiling import compiler_options
from jaxsae.sampling.chains import effort, hamiltonian, surface
from jaxsae.sampling.geometry import programs

OWN = 20  # units of the area


class Hidden:
    """Known shares of p + 1 categories, mixed by a random matrix. Each weight is a scaled beta."""

    def __init__(self, units, p, epsilon):
        generator = np.random.default_rng(p)
        category = np.arange(units) % (p + 1)
        share = generator.dirichlet(np.full(p + 1, 20))
        self.z = (np.eye(p + 1)[category] - share)[:, 1:] @ generator.normal(size=(p, p))
        self.own = 1.0 * (np.arange(units) < OWN)
        self.alpha = epsilon + self.own
        total = np.bincount(category, self.alpha)[category]
        mean = share[category] * self.alpha / total
        squares = mean * share[category] * (self.alpha + 1) / (total + 1)
        self.expected = np.array([mean @ self.own, squares.sum()])

    def errors_off(self, draws):
        """Of the own units' weight, and of the sum of squares, which sees a wrong determinant."""
        found, error = moments(draws)
        assert np.all(error[0] < 0.1 * np.sqrt(found[1])), "the chains mixed too badly to tell"
        return np.abs(found[0] - self.expected) / error[0]

    def by_arrays(self):
        problem = sampling.prepare(self.alpha, self.z.T, np.zeros(self.z.shape[1]))

        def run(key):
            # A new statistic forces a new compilation, and so sees any patched function.
            options = {"statistic": lambda w, own: jnp.stack([w @ own, w @ w]), "num_warmup": 40}
            return sampling.sample(key, problem, self.own, num_samples=400, **options)

        with jax.enable_x64(True):
            found = jax.jit(run, compiler_options=compiler_options(True))(jax.random.key(0))
        assert not np.asarray(found.unsolved).any()
        return np.asarray(found.draws)[:, :, 0]


@pytest.mark.parametrize(("units", "p", "epsilon"), [(200, 40, 1), (300, 80, 1), (400, 40, 0.1)])
def test_hidden_categories(units, p, epsilon):
    case = Hidden(units, p, epsilon)
    assert case.errors_off(case.by_arrays()).max() < ERRORS


def test_the_check_fails_without_the_determinant(monkeypatch):
    source = inspect.getsource(surface.frame_at)
    for term in (" - log_root", " - leverage * bend"):
        assert source.count(term) == 1
        source = source.replace(term, "")
    scope = dict(vars(surface))
    exec(source, scope)
    monkeypatch.setattr(hamiltonian, "frame_at", scope["frame_at"])
    case = Hidden(200, 40, 1)
    assert case.errors_off(case.by_arrays())[1] > ERRORS


@pytest.fixture
def moves(monkeypatch):
    """The move of each full run, and whether it was in single precision."""
    seen = []
    record = effort.Attempt.record

    def listen(attempt, run):
        seen.append((attempt.walk, attempt.is_rough))
        return record(attempt, run)

    monkeypatch.setattr(effort.Attempt, "record", listen)
    return seen


@pytest.mark.parametrize(("dtype", "rounding"), [("float64", 1e-10), ("float32", 1e-4)])
def test_auto_is_exact_under_hidden_categories_and_a_row_that_repeats_others(
    dtype, rounding, moves
):
    case = Hidden(120, 40, 1)  # with more units to a category, the chains would merge them
    sample = pd.DataFrame(case.z).add_prefix("x").assign(x40=lambda table: table.x0 - table.x1)
    known = [Mean(name, 0) for name in sample]
    sample = sample.assign(area=1 - case.own, y=case.own + 1e-9 * sample.index)  # all distinct
    options = {"epsilon": 1, "dtype": dtype, "num_samples": 500, "constraints": known}
    options["indicators"] = {"squares": lambda weights, _: weights @ weights}
    found = jaxsae.gcdp(sample, "y", "area", **options)
    draws = np.stack([found.draws[..., 0], found["squares"].draws[..., 0]], axis=-1)
    assert case.errors_off(draws).max() < ERRORS
    assert np.abs(found.mean_weights @ found.units.x40).max() < rounding
    assert set(moves) == {("hamiltonian", dtype == "float64")} and set(found.status) == {"ok"}


def continuous(p, areas=3, units=20):
    generator = np.random.default_rng(p)
    sample = pd.DataFrame(generator.gamma(6, size=(areas * units, p))).add_prefix("x")
    table = pd.DataFrame(generator.normal(sample.mean(), 0.15, (areas, p)), columns=sample.columns)
    known = list(map(Mean, sample))
    sample["y"] = sample.x0**2 / 5 + generator.standard_normal(len(sample))
    sample["v"] = generator.standard_normal(len(sample))
    sample["area"] = np.repeat(range(areas), units)
    return sample, table.assign(area=range(areas), N=1000), known


def fit(problem, *more, y="y", **options):
    sample, areas, known = problem
    options = {"size": "N", "epsilon": 1, "constraints": [*known, *more]} | options
    return jaxsae.gcdp(sample, y, "area", areas, **options)


@pytest.mark.parametrize(
    "more",
    [
        [],
        [Mean("v", between=(0.1, None)), Mean("y", between=(7, 9.5))],
        [Mean("v", between=(0.1, 0.100001))],
        [Mean("v", 0.2, over="all"), Mean("y", between=(8.6, None))],
        [Mean("v", between=(0.2, 0.3), over="all")],
    ],
    ids=["means", "inequalities", "narrow", "across", "between across"],
)
def test_it_agrees_with_the_tilt_where_both_mix(more):
    ours, theirs = (
        fit(continuous(6), *more, y=["y", "v"], sampler=name) for name in ("hamiltonian", "tilt")
    )
    for name, found in ours.items():
        assert set(found.status) == {"ok"}
        assert_same_law(found.draws, theirs[name].draws)


def test_a_target_on_the_boundary_and_merged_cells():
    """Level a has a share of 0, and the rest is a mixture of independent Dirichlet means."""
    generator = np.random.default_rng(0)
    sample = pd.DataFrame({"g": list("abcd") * 10, "y": generator.normal(size=40), "area": 0})
    shares = {"a": 0, "b": 0.5, "c": 0.2, "d": 0.3}
    options = {"epsilon": 1, "sampler": "hamiltonian", "constraints": [Shares("g", shares)]}
    found = jaxsae.gcdp(sample, "y", "area", **options)
    by_level = sample.groupby("g").y
    variance = by_level.var(ddof=0) @ pd.Series(shares) ** 2 / 21
    assert_exact(found.draws, by_level.mean() @ pd.Series(shares), np.sqrt(variance))
    options["constraints"] = [Shares("g", {"a": 0, "b": 0.5})]
    merged = sample.replace({"g": {"d": "c"}}).groupby("g").y
    variance = merged.var(ddof=0) @ np.array([0, 0.25 / 21, 0.25 / 41])
    found = jaxsae.gcdp(sample, "y", "area", **options)
    assert errors_off(found.draws, merged.mean() @ np.array([0, 0.5, 0.5]), variance**0.5) < ERRORS


@pytest.mark.parametrize(("p", "move"), [(2, None), (20, "hamiltonian")])
def test_auto_chooses_by_the_number_of_constraints(p, move, moves):
    assert set(fit(continuous(p, units=40), num_samples=200).status) == {"ok"}
    assert {name for name, _ in moves} == {move}


def test_auto_leaves_a_tilt_that_its_pilot_finds_sticky(moves):
    problem = continuous(7)
    problem[1].loc[0, "x0"] = problem[0].x0.quantile(0.93)
    assert set(fit(problem).status) == {"far from the design"}  # as it is, and so it mixed
    assert {name for name, _ in moves} == {None, "hamiltonian"}


def test_where_single_precision_abandons_moves_it_runs_again_in_double(moves, monkeypatch):
    monkeypatch.setattr(effort, "_MOST_ROUGH_FAILURES", -1)
    precise = fit(continuous(6), sampler="hamiltonian")
    assert [is_rough for _, is_rough in moves] == [True] * 3 + [False] * 3
    monkeypatch.undo()
    assert_same_law(precise.draws, fit(continuous(6), sampler="hamiltonian").draws)


def test_too_many_constraints_are_foreseen_with_the_epsilon_that_would_do(moves, tmp_path):
    problem = continuous(20, areas=12, units=10)
    with pytest.warns(SamplingWarning, match="No chain can mix.* 20 against 11.2") as caught:
        found = fit(problem, epsilon=0.01, num_samples=200)
    assert set(found.status) == {"poor mixing"} and len(moves) == 12 and len(caught) == 1
    epsilon = float(re.search(r"epsilon=([\d.]+) or more", str(caught[0].message))[1])
    assert epsilon == 0.25 and set(fit(problem, epsilon=epsilon, num_samples=200).status) == {"ok"}

    for name, table in zip(("sample", "areas"), problem, strict=False):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    line = f"check {tmp_path}/sample.csv --areas {tmp_path}/areas.csv --y y --area area"
    line += "".join(f" --mean x{number}" for number in range(20))
    done = CliRunner().invoke(main, f"{line} --epsilon 0.01")
    assert done.output.count("No chain can mix") == 1 and "--epsilon 0.25" in done.output
    assert "12 of 12 areas would be flagged (poor mixing)" in done.output


def test_eighty_means_need_no_linear_program(monkeypatch):
    monkeypatch.setattr(programs, "nearest", None)
    sample, areas, known = continuous(80, areas=25)
    x = sample[[mean.variable for mean in known]]
    problem = sampling.prepare(np.ones((25, 500)), x.T, areas[x.columns])
    assert problem.law.rows.shape == (25, 1, 80, 500)
