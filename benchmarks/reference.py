"""The default's plain NumPy reference as a peer, where ../shared has it."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd

PATH = Path(__file__).resolve().parents[2] / "shared" / "default_reference.py"
REFERENCE = runpy.run_path(str(PATH)) if PATH.exists() else None
DRAWS = 512


def design_of(case, sample, areas):
    labels = pd.Index(areas.area)
    neighbours = None
    if case.proximity is not None:
        neighbours = np.zeros((len(areas), len(areas)))
        neighbours[tuple(labels.get_indexer(case.proximity[end]) for end in ("from", "to"))] = 1
    return REFERENCE["design"](
        sample[list(case.x)].to_numpy(),
        labels.get_indexer(sample.area),
        areas[list(case.x)].to_numpy(),
        areas.N.to_numpy() + 1e-9,
        weights=case.weights and sample[case.weights].to_numpy(),
        cluster=case.clusters and pd.factorize(sample.area + sample[case.clusters].astype(str))[0],
        covariates=areas[list(case.covariates)].to_numpy() if case.covariates else None,
        groups=[pd.factorize(areas[name])[0] for name in case.group],
        neighbours=neighbours,
    )


def as_table(draws, areas):
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    columns = {"estimate": draws.mean(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame({"area": areas.area, **columns})


def reference_means(case):
    def estimate(sample, areas, seed):
        design = design_of(case, sample, areas)
        return as_table(REFERENCE["posterior"](sample.y.to_numpy(), design, DRAWS, seed), areas)

    return estimate


def reference_indicators(case, line, truths):
    def estimate(sample, areas, seed):
        design = design_of(case, sample, areas)
        generator = np.random.default_rng(seed)
        law = REFERENCE["laws"](sample.y.to_numpy(), design, DRAWS, generator)
        given = law, design, generator
        draws = {
            "Poverty rate": REFERENCE["indicator_draws"](REFERENCE["rate"](line), *given).clip(
                0, 1
            ),
            "Median": REFERENCE["quantile_draws"](0.5, *given),
            "90th": REFERENCE["quantile_draws"](0.9, *given),
            "Gini": REFERENCE["indicator_draws"](REFERENCE["gini"], *given),
        }
        return {
            key: as_table(part, areas).assign(truth=truths[key][areas.area].to_numpy())
            for key, part in draws.items()
        }

    return estimate
