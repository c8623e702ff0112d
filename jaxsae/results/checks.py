"""Checks of a fitted model. Each returns no rows if there are too few values for it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc, ndtr, ndtri, stdtr

from ..arrays import Floats
from ..errors import listing

NOTABLE = 0.01  # a p-value worth a sentence, among the several checks of a fit
OUTLIER = "outlying area"
_MEDIAN_EFFICIENCY = 0.37  # as a scale, the median gap is worth this share of the values
_LEAST_VALUES = 4
_MOST_FOR_SHAPIRO = 5000  # its p-value holds up to this many values


class Check(NamedTuple):
    check: str
    statistic: float
    p_value: float
    meaning: str


def explained(kind: str, share: float) -> Check:
    by = "the covariates" if kind == "marginal" else "the covariates and the effects together"
    return Check(
        f"{kind} R-squared", share, np.nan, f"The share of the variance that {by} explain."
    )


def normality(name: str, values: Floats) -> list[Check]:
    from scipy import stats

    values = values[np.isfinite(values)]
    if len(values) < _LEAST_VALUES or not np.ptp(values):
        return []
    title = "Shapiro-Wilk"
    test = stats.shapiro
    if len(values) > _MOST_FOR_SHAPIRO:
        title = "Jarque-Bera"
        test = stats.jarque_bera
    statistic, p_value = test(values)
    meaning = (
        "A small p-value says that they are not normal, as a large sample nearly always finds."
    )
    return [
        Check(f"skewness of {name}", stats.skew(values), np.nan, "It is 0 for normal values."),
        Check(
            f"kurtosis of {name}", stats.kurtosis(values) + 3, np.nan, "It is 3 for normal values."
        ),
        Check(f"{title} test of {name}", statistic, p_value, meaning),
    ]


def outlying_area(residuals: Floats, labels: Sequence[object]) -> list[Check]:
    """Outliers inflate the variance that would show them, so residuals get a robust scale here."""
    count = np.isfinite(residuals).sum()
    gaps = np.abs(residuals - np.nanmedian(residuals))
    if count < 2 * _LEAST_VALUES or not (scale := np.nanmedian(gaps) / ndtri(0.75)):
        return []
    worst = int(np.nanargmax(gaps))
    p_value = min(2 * count * stdtr(_MEDIAN_EFFICIENCY * count, -gaps[worst] / scale), 1)
    meaning = (
        f"How many sds {listing([labels[worst]])} lies from the regression, as the farthest area."
    )
    return [Check(OUTLIER, gaps[worst] / scale, p_value, meaning)]


def standardised_gaps(estimate: Floats, sd: Floats, direct: Floats, direct_sd: Floats) -> Floats:
    """NaN where there is no direct estimate with a standard error above zero."""
    return (direct - estimate) / np.hypot(np.where(direct_sd > 0, direct_sd, np.nan), sd)


def against_direct(estimate: Floats, sd: Floats, direct: Floats, direct_sd: Floats) -> list[Check]:
    """Brown, Chambers, Heady and Heasman's (2001) checks."""
    gaps = standardised_gaps(estimate, sd, direct, direct_sd)
    used = np.isfinite(gaps)
    count = int(used.sum())
    if count < _LEAST_VALUES or not np.ptp(estimate[used]):
        return []
    wald = np.sum(gaps[used] ** 2)

    # Least squares of the direct estimates on ours, with errors that allow for unequal variances.
    centred = estimate[used] - estimate[used].mean()
    slope = centred @ direct[used] / (centred @ centred)
    residuals = direct[used] - direct[used].mean() - slope * centred
    residuals /= np.maximum(1 - 1 / count - centred**2 / (centred @ centred), 1 / count)
    slope_error = np.linalg.norm(centred * residuals) / (centred @ centred)
    level = np.mean(direct[used] - estimate[used])
    level_error = np.linalg.norm(residuals) / count

    def p_value(gap: float, error: float) -> float:
        return float(2 * ndtr(-abs(gap) / error)) if error else np.nan

    return [
        Check(
            "Brown's goodness of fit",
            wald,
            chdtrc(count, wald),
            f"A small p-value says that the {count} direct estimates lie too far from the model's.",
        ),
        Check(
            "Brown's bias slope",
            slope,
            p_value(slope - 1, slope_error),
            "The slope of the direct estimates on the model's. Shrinking tends to put it above 1.",
        ),
        Check(
            "Brown's bias level",
            level,
            p_value(level, level_error),
            "How far the direct estimates lie above the model's on average. It should be near 0.",
        ),
    ]


def morans_i(residuals: Floats, proximity: csr_array) -> list[Check]:
    """The p-value is two-sided, from its mean and variance for independent normal values."""
    used = np.isfinite(residuals)
    count = int(used.sum())
    weights = proximity[used][:, used]
    if count < _LEAST_VALUES or not weights.nnz or not np.ptp(residuals[used]):
        return []
    centred = residuals[used] - residuals[used].mean()
    total = weights.sum()
    statistic = count / total * (centred @ weights @ centred) / (centred @ centred)
    pairs = (weights + weights.T).power(2).sum() / 2
    margins = np.sum((weights.sum(axis=0) + weights.sum(axis=1)) ** 2)
    mean = -1 / (count - 1)
    square = (count**2 * pairs - count * margins + 3 * total**2) / ((count**2 - 1) * total**2)
    variance = square - mean**2
    p_value = 2 * ndtr(-abs(statistic - mean) / np.sqrt(variance)) if variance > 0 else np.nan
    meaning = "Above 0, neighbours have like residuals, and a spatial model may do better."
    return [Check("Moran's I", statistic, p_value, meaning)]
