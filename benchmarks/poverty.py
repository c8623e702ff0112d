"""Poverty rates from a census of units: gcdp with Predicted, against the Box-Cox EBP.

Usage: python benchmarks/poverty.py [SAMPLES]
The poverty line is the population's lower quintile. RMSE and length are over the EBP's.
"""

import sys

import numpy as np
from calibration import SHORT, scores, with_average
from common import markdown
from populations import POVERTY

import jaxsae


def methods(case):
    line = case.population.y.quantile(0.2)
    truth = (case.population.y < line).groupby(case.population.area).mean()
    census = case.population.drop(columns="y")
    formula = "y ~ " + " + ".join(case.x)
    common = {"population": census, "indicators": {"poor": jaxsae.indicators.PovertyRate(line)}}

    def scored(fit):
        return fit["poor"].summary().assign(truth=truth[fit.areas].to_numpy())

    def ebp(sample, areas, seed):
        # Told which units were sampled, it knows as much as gcdp does.
        options = {"unit": "unit", "replicates": 50, "seed": seed}
        return scored(jaxsae.ebp(formula, sample, "area", **options, **common))

    def gcdp(covariate):
        known = [jaxsae.Predicted(formula, covariate=covariate)]
        return lambda sample, areas, seed: scored(
            jaxsae.gcdp(sample, "y", "area", constraints=known, seed=seed, **SHORT, **common)
        )

    return {"ebp": ebp, "covariate": gcdp(True), "plain": gcdp(False)}


def table(cases, replicates):
    for name, make in cases.items():
        case = make()
        case = case._replace(population=case.population.assign(unit=range(len(case.population))))
        found = scores(case, replicates, methods(case))
        rmse = found.rmse / found.rmse["ebp"]
        yield {
            "Population": name,
            "EBP's RMSE": found.rmse["ebp"],
            "EBP's coverage": found.coverage["ebp"],
            "RMSE": rmse["covariate"],
            "Coverage": found.coverage["covariate"],
            "Length": found.length["covariate"] / found.length["ebp"],
            "RMSE without the covariate": rmse["plain"],
            "Coverage without it": found.coverage["plain"],
            "Failed": int(np.sum(found.failed)),
        }


if __name__ == "__main__":
    samples = int(sys.argv[1]) if sys.argv[1:] else 16
    *real, true_model = POVERTY
    markdown(with_average(table({name: POVERTY[name] for name in real}, samples)))
    markdown(table({true_model: POVERTY[true_model]}, samples))
