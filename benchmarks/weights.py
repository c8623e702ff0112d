"""Area weights on a made-up national file of 200,000 rows, with 89 totals.

Usage: python benchmarks/weights.py [speed] [peers] [nation]
The unit of time is one NumPy X'WX on that file, on every core.
"""

import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from common import markdown, timed

import jaxsae

ROWS = 200_000
AMOUNTS, COUNTS, BANDS = 19, 20, 50


def national_file(areas):
    """Skewed amounts that are often 0, small counts, and bands, all tied to a few hidden traits.

    Each area leans toward some traits, and its totals are those of that leaning.
    """
    generator = np.random.default_rng(0)
    traits = generator.standard_normal((ROWS, 5))

    def score():
        return traits @ generator.normal(0, 0.3, 5) + generator.standard_normal(ROWS)

    columns = [1e4 * np.exp(0.8 * score()) * (score() > 0.3) for _ in range(AMOUNTS)]
    columns += [generator.poisson(0.3 * np.exp(0.4 * score())) for _ in range(COUNTS)]
    columns += [score() > generator.uniform(0, 2.5) for _ in range(BANDS)]
    sample = pd.DataFrame({f"x{k}": 1.0 * column for k, column in enumerate(columns)})
    weights = generator.lognormal(5, 0.5, ROWS)
    sizes = generator.integers(30_000, 60_000, areas)
    x = sample.to_numpy()
    totals = []
    for size in sizes:
        leaning = weights * np.exp(traits @ generator.normal(0, 0.3, 5))
        totals.append(size * leaning @ x / leaning.sum())
    table = pd.DataFrame(totals, columns=sample.columns).assign(area=range(areas), N=sizes)
    return sample.assign(weight=weights), table, list(map(jaxsae.Total, sample))


def unit_of_time(sample):
    x = np.ascontiguousarray(sample.drop(columns="weight"))
    weights = sample.weight.to_numpy()
    return min(timed(lambda: (x.T * weights) @ x)[0] for _ in range(5))


def weigh(sample, areas, known, **options):
    options |= {"size": "N", "weights": "weight", "constraints": known}
    return jaxsae.area_weights(sample, "area", areas, **options)


def _cases():
    yield "Totals", partial(weigh, *national_file(64))
    sample, areas, known = national_file(16)
    yield "Totals", partial(weigh, sample, areas, known)
    yield "With bounds of 0.02 and 20", partial(weigh, sample, areas, known, bounds=(0.02, 20))
    regions = areas.assign(region=areas.area % 4)
    regions["x0"] = regions.groupby("region").x0.transform("sum")
    by_region = [jaxsae.Total("x0", over="region"), *known[1:]]
    yield "One total by region", partial(weigh, sample, regions, by_region)
    # Rows can add up only if the areas' totals are the sample's.
    scaled = sample.assign(weight=sample.weight * areas.N.sum() / sample.weight.sum())
    names = [total.variable for total in known]
    agreed = areas.copy()
    agreed[names] *= (scaled.weight @ scaled[names]) / areas[names].sum()
    yield "Rows add up", partial(weigh, scaled, agreed, known, add_up=True)


def speed():
    for name, work in _cases():
        seconds, found = timed(work)
        yield {
            "Case": name,
            "Areas": len(found.areas),
            "Seconds": seconds,
            "X'WX for an area": seconds / len(found.areas) / unit_of_time(work.args[0]),
            "Worst miss (sd)": found.summary().worst_miss.max(),
        }


def peers():
    """Each peer gets standardised arrays, and only its solve is timed, for three of the areas.

    They need: pip install empirical-calibration svy. The second does not rake: it solves once for
    linear weights, some of which are negative.
    """
    import empirical_calibration
    import polars
    import svy

    sample, areas, known = national_file(64)
    ours = timed(lambda: weigh(sample, areas, known))[0] / len(areas)
    table = sample.drop(columns="weight")
    x = np.ascontiguousarray((table - table.mean()) / table.std())
    targets = ((areas[list(table)].div(areas.N, axis=0) - table.mean()) / table.std()).values[:3]
    start = sample.weight.to_numpy() / sample.weight.sum()
    design = svy.Sample(polars.DataFrame({"weight": start}), svy.Design(wgt="weight"))
    with_ones = np.column_stack([np.ones(ROWS), x])

    def raked(target):
        entropy = empirical_calibration.Objective.ENTROPY
        return empirical_calibration.calibrate(x, target[None], start, objective=entropy)[0]

    def linear(target):
        given = {"aux_vars": with_ones, "controls": [1, *target], "weights_only": True}
        return design.weighting.calibrate_matrix(**given)

    for name, solve in {"empirical_calibration": raked, "svy": linear}.items():
        seconds, weights = zip(*(timed(partial(solve, target)) for target in targets), strict=True)
        yield {
            "Peer": name,
            "Seconds for an area": min(seconds),
            "Over our whole call": min(seconds) / ours,
            "Worst miss (sd)": np.abs(np.array(weights) @ x - targets).max(),
            "Negative weights": np.mean(np.array(weights) < 0),
        }


def _whole_job(count):
    tables = national_file(count)
    seconds, found = timed(lambda: weigh(*tables, progress=True))
    with tempfile.TemporaryDirectory() as folder:
        writing, _ = timed(lambda: found.write(f"{folder}/weights.parquet"))
    return {
        "Areas": count,
        "Seconds": seconds,
        "Seconds to write Parquet": writing,
        "Flagged": int(np.sum(found.summary().status != "ok")),
        "Peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def nation():
    for count in (65, 650):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield pool.submit(_whole_job, count).result()


TABLES = {"speed": speed, "peers": peers, "nation": nation}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        markdown(TABLES[table]())
