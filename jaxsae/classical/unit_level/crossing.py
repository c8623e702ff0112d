"""Clusters that cut across areas, as villages do across age groups.

The model gives each part of such a cluster an effect of its own. What the parts have in common
does not average out over the areas, so it is added to the errors here.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...arrays import Floats
from ...inputs.design import SurveyDesign, pairs
from ...inputs.models.regression import UnitData
from ...inputs.survey import Survey
from ...inputs.table import Key
from ...results.errors import Errors
from ...results.model import ModelResult

_SURE = 2  # standard errors; clusters that merely have the same label in several areas show less


def common_variance(survey: Survey, design: SurveyDesign, residuals: Floats) -> float:
    """The covariance between the parts of one cluster, or 0 if the sample shows none."""
    part, _, cluster = pairs(survey.codes, design.unit)
    residuals = residuals - (survey.totals(residuals) / np.maximum(survey.n, 1))[survey.codes]
    means = np.bincount(part, residuals) / np.bincount(part)
    squares = np.bincount(cluster, means**2)
    products = np.sum(np.bincount(cluster, means) ** 2 - squares)
    by_chance = np.sqrt(2 * np.sum(squares**2 - np.bincount(cluster, means**4)).clip(0))
    parts = np.bincount(cluster)
    if parts.max() == 1 or not products > _SURE * by_chance:
        return 0.0
    return float(products / (parts @ (parts - 1)))


def with_crossing(result: ModelResult, data: UnitData, clusters: Key) -> ModelResult:
    survey = data.survey
    design = SurveyDesign.for_a_model(survey, clusters)
    variance = common_variance(survey, design, data.y - result._fitted)
    if not variance:
        return result
    survey.sample.note("The clusters cut across areas, and the errors allow for what they share.")
    shares = design.weights / survey.totals(design.weights)[survey.codes]
    shape = len(survey.areas), len(design.stratum_of)
    in_clusters = sparse.csr_array((shares, (survey.codes, design.unit)), shape)
    together = variance * in_clusters @ in_clusters.T
    together -= sparse.diags_array(together.diagonal())  # which the model has counted already

    # Each estimate takes gamma of its own sample's error, and the rest from all the samples.
    gamma = np.asarray(result._columns["gamma"])
    pooled = np.where(gamma.any(), gamma, survey.n)
    sources = sparse.vstack([sparse.eye_array(len(gamma)), pooled[None] / pooled.sum()])
    shared = sparse.hstack([sparse.diags_array(gamma), (1 - gamma)[:, None]])
    shared = sparse.diags_array(1.0 * (result.sd > 0)) @ shared
    errors = result._covariance + Errors.of(0 * gamma, shared, sources @ together @ sources.T)
    return replace(result, sd=np.sqrt(errors.variance()), _errors=errors)
