"""The EBLUP with effects for both areas and clusters, as a peer that is told the clusters."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize


def two_fold_eblup(sample, areas, x):
    """Fit by REML through Henderson's equations, and predict each area's finite mean."""
    area = pd.Index(areas.area).get_indexer(sample.area)
    cluster, _ = pd.factorize(pd.Series(zip(area, sample.cluster, strict=True)))
    fixed = np.column_stack([np.ones(len(sample)), sample[list(x)]])
    counts = fixed.shape[1], len(areas), cluster.max() + 1
    terms = np.hstack([fixed, np.eye(counts[1])[area], np.eye(counts[2])[cluster]])
    y = sample.y.to_numpy()
    cross, right = terms.T @ terms, terms.T @ y

    def solve(log_ratios):
        penalty = np.repeat([0, *np.exp(-log_ratios)], counts)
        factor = linalg.cho_factor(cross + np.diag(penalty))
        effects = linalg.cho_solve(factor, right)
        log_det = 2 * np.log(np.diag(factor[0])).sum() + log_ratios @ counts[1:]
        return log_det + (len(y) - counts[0]) * np.log(y @ y - effects @ right), effects

    best = optimize.minimize(lambda point: solve(point)[0], [-2, -2], bounds=[(-12, 5)] * 2)
    slopes, area_effects, _ = np.split(solve(best.x)[1], np.cumsum(counts)[:2])
    predicted = np.column_stack([np.ones(len(areas)), areas[list(x)]]) @ slopes + area_effects
    residuals = y - fixed @ slopes - area_effects[area]
    return pd.Series(
        predicted + np.bincount(area, residuals, len(areas)) / areas.N.to_numpy(), areas.area
    )
