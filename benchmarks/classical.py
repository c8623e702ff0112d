"""The frequentist fits as the data grow, and beside statsmodels."""

import numpy as np
from common import linear_survey, markdown, timed
from statsmodels.formula.api import mixedlm

import jaxsae


def best(work):
    return min(timed(work)[0] for _ in range(2))


def rows():
    for count in (5_000, 50_000):
        table = linear_survey([1] * count, 2)[0].assign(psi=np.resize([0.3, 0.9], count))
        seconds = best(lambda table=table: jaxsae.fay_herriot("y ~ x0 + x1", table, "area", "psi"))
        yield {
            "Fit": f"fay_herriot, {count:,} areas",
            "Seconds": seconds,
            "Microseconds a row": 1e6 * seconds / count,
        }
    for count in (100_000, 2_000_000):
        sample, areas, _ = linear_survey([100] * (count // 100), 2)
        fits = {
            "nested_error": lambda s=sample, a=areas: jaxsae.nested_error(
                "y ~ x0 + x1", s, "area", a
            )
        }
        if count == 100_000:
            fits["statsmodels MixedLM"] = lambda s=sample: mixedlm(
                "y ~ x0 + x1", s, groups=s.area
            ).fit()
        for name, work in fits.items():
            seconds = best(work)
            yield {
                "Fit": f"{name}, {count:,} units",
                "Seconds": seconds,
                "Microseconds a row": 1e6 * seconds / count,
            }


if __name__ == "__main__":
    markdown(rows())
