"""What the benchmarks share."""

import time

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from jaxsae import Mean, Quantile, Shares


def timed(work):
    """Return the seconds that a call took, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def floor(units=200):
    """NumPy's unconstrained Dirichlet draws and dot products a second, on one core."""
    generator, count = np.random.default_rng(0), 4_000_000 // units
    alpha, y = 1.0 + (np.arange(units) < 20), generator.standard_normal(units)
    with threadpool_limits(1):
        seconds = [timed(lambda: generator.dirichlet(alpha, count) @ y)[0] for _ in range(7)]
    return count / np.median(seconds)


def _cell(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def markdown(rows):
    """Print a table row by row, as each is ready, and return the rows."""
    done = []
    for row in rows:
        if not done:
            print("\n| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(_cell, row.values())) + " |", flush=True)
        done.append(row)
    return done


def linear_survey(sizes, variables, seed=0, shift=0.2):
    """Normal covariates, with means that differ between areas.

    Returns sample, areas and constraints.
    """
    generator, names = np.random.default_rng(seed), [f"x{i}" for i in range(variables)]
    area, means = (
        np.repeat(np.arange(len(sizes)), sizes),
        generator.normal(0, shift, (len(sizes), variables)),
    )
    x = means[area] + generator.standard_normal((len(area), variables))
    y = (
        x.sum(axis=1)
        + generator.normal(0, 0.25, len(sizes))[area]
        + generator.standard_normal(len(area))
    )
    sample = pd.DataFrame(x, columns=names).assign(area=area, y=y)
    areas = pd.DataFrame(means, columns=names).assign(area=range(len(sizes)))
    return sample, areas, [Mean(name) for name in names]


def median_survey(areas=24, n=30):
    """Each area's mean of one variable is known, and its median of another."""
    sample, known, _ = linear_survey([n] * areas, 2)
    return sample, known, [Mean("x0"), Quantile("x1", 0.5, "x1")]


def shares_survey(areas=42, units=400, levels=(2, 4, 5, 5, 6), seed=0):
    """Categorical variables whose shares differ between areas: 17 free shares by default."""
    generator = np.random.default_rng(seed)
    area = generator.integers(areas, size=units)
    sample = pd.DataFrame({"area": area, "y": generator.normal(0, 0.25, areas)[area]})
    sample["y"] += generator.standard_normal(units)
    known, constraints = pd.DataFrame({"area": range(areas)}), []
    for index, count in enumerate(levels):
        name = f"g{index}"
        shares = generator.dirichlet(generator.uniform(4, 16, count), areas)
        sample[name] = (generator.random((units, 1)) > shares.cumsum(axis=1)[area]).sum(axis=1)
        sample["y"] += generator.normal(0, 0.4, count)[sample[name]]
        columns = {level: f"{name}_{level}" for level in range(count)}
        known[list(columns.values())] = shares
        constraints.append(Shares(name, columns))
    return sample, known, constraints
