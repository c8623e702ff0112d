"""A whole nation: 3,143 areas, 400,000 units, 3 means and 1,000 draws, beside a tenth of it."""

import resource

import numpy as np
from common import floor, linear_survey, markdown, timed

import jaxsae


def run(count, units):
    generator = np.random.default_rng(0)
    shares = generator.lognormal(0, 1.2, count)  # very unequal, as counties are
    sample, areas, constraints = linear_survey(
        generator.multinomial(units, shares / shares.sum()), 3
    )
    seconds, fit = timed(
        lambda: jaxsae.gcdp(sample, "y", "area", areas, constraints=constraints, num_samples=250)
    )
    return {
        "Areas": count,
        "Units": units,
        "Largest sample": fit.n.max(),
        "Seconds": seconds,
        "Floors for a draw": floor() * seconds / fit.draws.size,
        "Share with ESS 300": np.mean(fit.ess >= 300),
        "Flagged": int(np.sum(fit.status != "ok")),
        "Peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


if __name__ == "__main__":
    markdown(run(*size) for size in ((314, 40_000), (3143, 400_000)))
