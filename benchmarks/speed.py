"""Effective draws a second, beside NumPy's unconstrained draw and hopsy, timed in the same run.

Usage: python benchmarks/speed.py [default] [exact] [rivals] [float32]
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from common import floor, linear_survey, markdown, median_survey, shares_survey, timed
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


def default_prior():
    """Each is the median of three calls, with the floor timed beside every one."""
    cases = {
        "50 areas of 40 units, 3 means": LARGE,
        "24 areas of 30, a mean and a median": median_survey(),
        "42 areas, 400 units, 17 shares": shares_survey(),
    }
    for name, problem in cases.items():
        first, _ = timed(lambda problem=problem: fit(problem, epsilon="auto"))
        calls = []
        for _ in range(3):
            seconds, result = timed(lambda problem=problem: fit(problem, epsilon="auto"))
            calls.append(
                [seconds, result.ess.sum() / seconds, floor() * seconds / result.ess.sum()]
            )
        seconds, speed, floors = np.median(calls, axis=0)
        yield {
            "Case": name,
            "Floors for an effective draw": floors,
            "Effective draws/s": speed,
            "Seconds": seconds,
            "Compiling (s)": max(first - seconds, 0.0),
        }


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
    rates |= {
        "hopsy, uniform density": hopsy_rate(True),
        "hopsy, Python density": hopsy_rate(False),
    }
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
            "Times hopsy's compiled target": value / rates["hopsy, uniform density"],
            "Times dense": value / rates["hit_and_run_dense"],
        }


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
    "default": default_prior,
    "exact": against_floor,
    "rivals": rivals,
    "float32": float32_error,
}

if __name__ == "__main__":
    # The slow samplers are meant to struggle.
    warnings.simplefilter("ignore", jaxsae.SamplingWarning)
    device = jax.devices()[0]
    print(
        f"On {device.platform} ({device.device_kind}). The floor is {floor():,.0f} draws a second."
    )
    for table in sys.argv[1:] or TABLES:
        markdown(TABLES[table]())
