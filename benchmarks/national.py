"""A whole nation: 3,143 areas, 400,000 units and 3 means, at the default 4,000 draws.

Each row is the first call in a fresh process, so it includes any compiling.
"""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from common import floor, linear_survey, markdown, timed

import jaxsae


def run(count, units, outcomes):
    generator = np.random.default_rng(0)
    shares = generator.lognormal(0, 1.2, count)  # very unequal, as counties are
    sizes = generator.multinomial(units, shares / shares.sum())
    sample, areas, constraints = linear_survey(sizes, 3)
    others = {f"y{k}": sample.x0 + generator.standard_normal(units) for k in range(1, outcomes)}
    sample = sample.assign(**others)
    seconds, fits = timed(
        lambda: jaxsae.gcdp(sample, ["y", *others], "area", areas, constraints=constraints)
    )
    return {
        "Areas": count,
        "Units": units,
        "Outcomes": outcomes,
        "Seconds": seconds,
        "Floors for a draw": floor() * seconds / fits["y"].draws.size / outcomes,
        "Flagged": int(np.sum(fits["y"].status != "ok")),
        "Peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def afresh(*size):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(run, *size).result()


if __name__ == "__main__":
    markdown(afresh(*size) for size in ((314, 40_000, 1), (3143, 400_000, 1), (3143, 400_000, 20)))
