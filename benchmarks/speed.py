"""Effective draws a second, beside NumPy's unconstrained draw and hopsy, timed in the same run.

Usage: python benchmarks/speed.py [default] [outcomes] [study] [exact] [many] [curve] [rivals]
    [float32]
"""

import sys
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
from common import floor, linear_survey, markdown, median_survey, shares_survey, timed
from matplotlib.figure import Figure
from reference import REFERENCE
from scipy.linalg import null_space
from threadpoolctl import threadpool_limits

import jaxsae
from jaxsae import simulate
from jaxsae.diagnostics import diagnose
from jaxsae.dirichlet.default import model
from jaxsae.sampling import tasks
from jaxsae.sampling.devices import core_count
from jaxsae.sampling.geometry.interior import interior_weights

DOCS = Path(__file__).parents[1] / "docs"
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


def _median_seconds(work, repeats=5):
    work()
    return np.median([timed(work)[0] for _ in range(repeats)])


def compiled(work):
    """Run it as JAX would a job that is large enough to compile."""
    with patch.object(tasks, "is_worth_compiling", lambda *_: True):
        return work()


def default_prior():
    """Each is the median of five whole calls, as it runs and then compiled by force."""
    cases = {
        "50 areas of 40 units, 3 means": LARGE,
        "42 areas, 400 units, 17 shares": shares_survey(),
        "50 areas of 40 units, 28 means": linear_survey([40] * 50, 28),
        "24 areas of 30, a mean and a median": median_survey(),
    }
    for name, problem in cases.items():
        work = partial(fit, problem, epsilon="auto")
        draws = work().draws.size
        seconds = _median_seconds(work)
        first, _ = timed(partial(compiled, work))
        yield {
            "Case": name,
            "Floors for a draw": floor() * seconds / draws,
            "Seconds": seconds,
            "Floors, compiled": floor() * _median_seconds(partial(compiled, work)) / draws,
            "Compiling (s)": first,
        }


def many_outcomes():
    """Twenty outcomes in one call, over twenty calls."""
    for areas, shared in ((50, 0), (50, 1), (300, 0), (300, 1)):
        sample, known, constraints = linear_survey([40] * areas, 3)
        noise = np.random.default_rng(1).standard_normal((20, len(sample)))
        names = [f"y{number}" for number in range(20)]
        columns = sample.x0.to_numpy() + shared * sample.y.to_numpy() + noise
        problem = sample.assign(**dict(zip(names, columns, strict=True))), known, constraints
        together = _median_seconds(partial(fit, problem, names, epsilon="auto"), 3)
        apart = _median_seconds(
            lambda p=problem, y=names: [fit(p, v, epsilon="auto") for v in y], 3
        )
        yield {
            "Areas": areas,
            "Residuals": "correlated" if shared else "independent",
            "Seconds": together,
            "Over twenty calls": together / apart,
        }


def small_study():
    """Four areas of five units, in one process and on one core. The reference is given arrays."""
    population = linear_survey([200] * 4, 1)[0]
    method = simulate.GCDP(y="y", area="area", size="N", constraints=[jaxsae.Mean("x0")])
    design = simulate.SimpleRandom(5)
    whole = simulate.designs.Population(population, "y", "area")
    sample = design(whole, np.random.default_rng(0))
    arrays = (
        sample[["x0"]].values,
        sample.area.values,
        whole.areas[["x0"]].values,
        whole.areas.N.values,
    )

    def reference():
        return REFERENCE["posterior"](sample.y.values, REFERENCE["design"](*arrays), 4000)

    for replicates in (320, 3200):
        inside = []

        def timing(*arguments, inside=inside):
            seconds, found = timed(lambda: tasks.run_tasks(*arguments))
            inside.append(seconds)
            return found

        study = partial(
            simulate.study, population, design, {"gcdp": method}, y="y", area="area", workers=1
        )
        with patch.object(model, "run_tasks", timing), threadpool_limits(1):
            first, _ = timed(partial(study, replicates=replicates))
            inside.clear()
            seconds, _ = timed(partial(study, replicates=replicates))
            peer = _median_seconds(reference, 21) if REFERENCE else np.nan
        yield {
            "Replicates": replicates,
            "Milliseconds for one": 1000 * seconds / replicates,
            "Over the reference's fit": seconds / replicates / peer,
            "The same, the first time": first / replicates / peer,
            "Share outside the program": 1 - sum(inside) / seconds,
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


def many_constraints():
    """Whole calls of auto with the default draws, warm-up included, once they are compiled."""
    for epsilon, means in ((1, 20), (1, 40), (1, 80), (0.05, 20), (0.05, 40)):
        problem = linear_survey([20] * 25, means, shift=0.1)
        fit(problem, epsilon=epsilon, num_samples=50, thin=1)  # compiles it
        seconds, result = timed(partial(fit, problem, epsilon=epsilon))
        yield {
            "Epsilon": epsilon,
            "Means": means,
            "Floors for an effective draw": floor(500) * seconds / result.ess.sum(),
            "Seconds": seconds,
            "Least ESS": result.ess.min(),
            "Flagged": int(np.sum(result.status != "ok")),
        }


def by_number_of_constraints():
    """A sampler is dropped once it fails to mix, or crawls. hopsy is credited with every core."""
    mixing = list(jaxsae.sampling.interface.SAMPLERS)
    rows = []
    for means in (1, 2, 5, 10, 15, 20, 30, 40, 80):
        problem = linear_survey([125] * 4, means, shift=0.1)
        row = {"Means": means} | dict.fromkeys(jaxsae.sampling.interface.SAMPLERS, np.nan)
        for sampler in list(mixing):
            speed, _, result = rate(problem, sampler=sampler, num_samples=500)
            is_ok = set(result.status) == {"ok"}
            row[sampler] = speed if is_ok else np.nan
            if not is_ok or speed < 500:
                mixing.remove(sampler)
        row["hopsy, uniform density"] = core_count() * hopsy_rate(True, problem, 4000)
        rows.append(row)
        yield row

    table = pd.DataFrame(rows).set_index("Means").dropna(axis=1, how="all")
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, speeds in table.items():
        style = {"linewidth": 6, "color": "0.8"} if name == "auto" else {"marker": "o"}
        axes.loglog(speeds, label=name, **style)
    axes.set(xlabel="Known means", ylabel="Effective draws a second, k = 500")
    axes.set_xticks(table.index, table.index)
    axes.minorticks_off()
    axes.legend()
    figure.savefig(DOCS / "constraints.png", dpi=110)


def hopsy_rate(uniform, problem=SMALL, thin=400):
    """Coordinate hit-and-run on the first area's polytope, from a point well inside it.

    hopsy takes the posterior's density as a Python callback. A uniform density needs none.
    """
    import hopsy

    sample, areas, constraints = problem
    names = [mean.variable for mean in constraints]
    z = (sample[names] - areas.loc[0, names]).to_numpy(float).T
    start = interior_weights(np.ones(len(sample)), z)
    # Axes in proportion to those weights make it five to ten times as fast as orthonormal ones.
    basis = start[:, None] * null_space(np.vstack([start, z * start]))
    local = sample.area.to_numpy() == 0
    origin, slopes = start[local], basis[local]

    class Posterior:
        def log_density(self, point):
            return np.log(origin + slopes @ point).sum()

    polytope = hopsy.Problem(-basis, start, *([] if uniform else [Posterior()]))
    chain = hopsy.MarkovChain(
        polytope, hopsy.UniformCoordinateHitAndRunProposal, starting_point=np.zeros(basis.shape[1])
    )
    seconds, (_, points) = timed(
        lambda: hopsy.sample(chain, hopsy.RandomNumberGenerator(0), 1500, thin)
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
    figure.savefig(DOCS / "speed.png", dpi=110)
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
    "outcomes": many_outcomes,
    "study": small_study,
    "exact": against_floor,
    "many": many_constraints,
    "curve": by_number_of_constraints,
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
