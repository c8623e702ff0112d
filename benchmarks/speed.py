"""Effective draws a second, beside NumPy's unconstrained draw and hopsy, timed in the same run.

Usage: python benchmarks/speed.py [floor] [rivals] [constraints] [float32]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from common import floor, linear_survey, markdown, timed
from matplotlib.figure import Figure
from scipy.linalg import null_space

import jaxsae
from jaxsae.diagnostics import diagnose

SMALL, LARGE = linear_survey([20] * 10, 2), linear_survey([40] * 50, 3)


def fit(problem, y="y", **options):
    sample, areas, constraints = problem
    return jaxsae.gcdp(
        sample, y, "area", areas, constraints=constraints, **{"epsilon": 1} | options
    )


def rate(problem, **options):
    """Return effective draws a second over the whole call, seconds compiling, and the fit."""
    first, _ = timed(lambda: fit(problem, **options))
    seconds, result = timed(lambda: fit(problem, **options))
    return result.ess.sum() / seconds, max(first - seconds, 0), result


def against_floor():
    for name, problem in (
        ("10 areas, k = 200, 2 means", SMALL),
        ("50 areas, k = 2,000, 3 means", LARGE),
    ):
        for dtype in ("float64", "float32"):
            ours, compiling, _ = rate(problem, dtype=dtype)
            yield {
                "Case": name,
                "Precision": dtype,
                "Effective draws/s": ours,
                "Time over the floor": floor(len(problem[0])) / ours,
                "Compiling (s)": compiling,
            }


def hopsy_rate(uniform):
    """Coordinate hit-and-run on the first area's polytope.

    hopsy takes the posterior's density as a Python callback. A uniform density needs none.
    """
    import hopsy

    sample, areas, _ = SMALL
    rows, local = (
        np.vstack([np.ones(len(sample)), sample.x0, sample.x1]),
        sample.area.to_numpy() == 0,
    )
    start, basis = np.linalg.lstsq(rows, [1, areas.x0[0], areas.x1[0]])[0], null_space(rows)
    origin, slopes = start[local], basis[local]

    class Posterior:
        def log_density(self, point):
            return np.log(origin + slopes @ point).sum()

    problem = hopsy.Problem(-basis, start, *([] if uniform else [Posterior()]))
    chain = hopsy.MarkovChain(
        problem, hopsy.UniformCoordinateHitAndRunProposal, starting_point=np.zeros(basis.shape[1])
    )
    seconds, (_, points) = timed(
        lambda: hopsy.sample(chain, hopsy.RandomNumberGenerator(0), 1500, 400)
    )
    return diagnose((points @ basis.T @ sample.y.to_numpy())[..., None]).ess[0] / seconds


def rivals():
    rates = {
        "tilt (auto)": rate(SMALL)[0],
        "hit_and_run": rate(SMALL, sampler="hit_and_run", num_samples=250)[0],
    }
    rates |= {"hopsy, uniform density": hopsy_rate(True), "hopsy": hopsy_rate(False)}
    fit(SMALL, sampler="hit_and_run_dense", num_samples=100, thin=1)  # compiles it
    seconds, dense = timed(
        lambda: fit(SMALL, sampler="hit_and_run_dense", num_samples=100, thin=400)
    )
    rates["hit_and_run_dense"] = dense.ess.sum() / seconds
    figure = Figure(figsize=(6, 2.2), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(
        axes.barh(list(rates)[::-1], list(rates.values())[::-1], log=True), fmt="{:,.0f}", padding=3
    )
    axes.set(xlabel="Effective draws a second, k = 200", xlim=(1, 8 * max(rates.values())))
    figure.savefig(Path(__file__).parents[1] / "docs" / "speed.png", dpi=110)
    for name, value in rates.items():
        yield {
            "Sampler": name,
            "Effective draws/s": value,
            "Times hopsy": value / rates["hopsy"],
            "Times dense": value / rates["hit_and_run_dense"],
        }


def as_constraints_grow():
    """Ten areas and k = 300. One has five units and one has none; theirs are the targets that
    shift.
    """
    for variables, tail in [(1, 0), (3, 0), (6, 0), (10, 0), (15, 0), (1, 1.5), (3, 0.9)]:
        sample, areas, constraints = linear_survey([37] * 7 + [36, 5, 0], variables, shift=0.1)
        areas.iloc[-2:, :variables] += tail
        row = {"Means": variables, "Targets' shift (sd)": tail}
        for name, epsilon in (("default prior", "auto"), ("mass 10", 1 / 30)):
            speed, _, result = rate(
                (sample, areas, constraints), epsilon=epsilon, num_samples=250, sampler="tilt"
            )
            row |= {f"ESS/s, {name}": speed, f"Least ESS, {name}": result.ess.min()}
        yield row


def float32_error():
    double, single = (
        fit(SMALL, ["y", "x0"], dtype=dtype, num_samples=10_000) for dtype in ("float64", "float32")
    )
    for name, fits in (("float64", double), ("float32", single)):
        miss = np.abs(fits["x0"].draws - SMALL[1].x0.to_numpy()).max() / SMALL[0].x0.std()
        gaps = np.abs(fits["y"].estimate - double["y"].estimate) / double["y"].sd
        yield {
            "Precision": name,
            "Worst miss of a constraint (sd)": miss,
            "Worst gap in an estimate (posterior sd)": gaps.max(),
        }


TABLES = {
    "floor": against_floor,
    "rivals": rivals,
    "constraints": as_constraints_grow,
    "float32": float32_error,
}

if __name__ == "__main__":
    warnings.simplefilter(
        "ignore", jaxsae.SamplingWarning
    )  # the slow samplers are meant to struggle
    for table in sys.argv[1:] or TABLES:
        markdown(TABLES[table]())
