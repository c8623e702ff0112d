"""A binary sample as the logistic model takes it: weighted counts, by kind of unit and by cluster.

Survey weights make it a pseudo-likelihood. They are scaled so that it claims as much information as
the design gives, since its intervals would otherwise not cover.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..arrays import Floats, Indices
from ..errors import InputError
from ..inputs.census.poststrata import Poststrata
from ..inputs.design import SurveyDesign, renumbered
from . import models
from .approximation import approximate
from .models.logistic import GROUP_SD, ClusterEffects
from .models.normal_effects import COEFFICIENT_SD

_MOST_LOGIT = 20  # beyond this a chance is 0 or 1, and a working residual would overflow
_PRIOR_UNITS = 5  # a rough chance for an area counts the overall one as so many units


class Rows(NamedTuple):
    of_unit: Indices
    kind: Indices  # by row, as are the next three
    successes: Floats
    trials: Floats
    cluster: Indices | None
    cluster_weight: Floats


def _effective(weights: Floats, group: Indices) -> Floats:
    """Scale each group's weights to sum to Kish's effective size."""
    return weights * np.bincount(group, weights)[group] / np.bincount(group, weights**2)[group]


def _unit_weights(cells: Poststrata, weights: Floats, group: Indices) -> Floats:
    """Kish's size is too large if the heavy units are the surprising ones, and else too small."""
    weights = _effective(weights, group)
    area = cells.survey.codes
    overall = np.average(cells.y, weights=weights)
    events = np.bincount(area, weights * cells.y) + _PRIOR_UNITS * overall
    chance = (events / (np.bincount(area, weights) + _PRIOR_UNITS))[area]
    squares = (cells.y - chance) ** 2
    return weights * (weights @ squares) / (weights**2 @ squares) if squares.any() else weights


def rows_of(cells: Poststrata, design: SurveyDesign, is_clustered: bool) -> Rows:
    area = cells.survey.codes
    group = renumbered(area, design.unit) if is_clustered else area
    first = np.unique(group, return_index=True)[1]
    if is_clustered and len(first) in (len(area), len(set(area))):
        raise InputError(
            "Cluster effects need some cluster with two sampled units, and some area with two "
            "clusters. Leave the clusters out."
        )
    weights = np.ones(len(area))
    cluster_weight = np.ones(len(first))
    if cells.survey.weights is not None:
        weights = _unit_weights(cells, design.weights, group)
        if is_clustered:
            cluster_weight = _effective(np.bincount(group, design.weights), area[first])
            weights = weights * cluster_weight[group]
    row = renumbered(cells.kind, group)
    example = np.unique(row, return_index=True)[1]
    return Rows(
        of_unit=row,
        kind=cells.kind[example],
        successes=np.bincount(row, weights * cells.y),
        trials=np.bincount(row, weights),
        cluster=group[example] if is_clustered else None,
        cluster_weight=cluster_weight,
    )


def _cluster_effects(rows: Rows, cluster: Indices) -> ClusterEffects:
    """Each cluster's logit is linearised at a chance between its own and the overall one."""
    successes, trials = (
        np.bincount(cluster, counts) / rows.cluster_weight
        for counts in (rows.successes, rows.trials)
    )
    overall = (successes.sum() + 0.5) / (trials.sum() + 1)
    prior = 1 / (GROUP_SD**2 * overall * (1 - overall))
    chance = (successes + prior * overall) / (trials + prior)
    precision = trials * chance * (1 - chance)
    centre = logit(chance) + (successes - trials * chance) / precision
    share = rows.trials / np.bincount(cluster, rows.trials)[cluster]
    return ClusterEffects(cluster, rows.cluster_weight, precision, centre, share)


def model_data(
    cells: Poststrata, rows: Rows, finest: Indices, others: list[Indices]
) -> models.LogisticData:
    """The levels of the other groupings follow the covariates, as further coefficients."""
    x = cells.covariates.x[rows.kind]
    clusters = None if rows.cluster is None else _cluster_effects(rows, rows.cluster)
    worth = 1.0 if clusters is None else 1 / (1 + GROUP_SD**2 * clusters.precision)[rows.cluster]

    def working(eta: Floats) -> tuple[Floats, Floats]:
        p = expit(np.clip(eta, -_MOST_LOGIT, _MOST_LOGIT))
        return (rows.successes / rows.trials - p) / (p * (1 - p)), worth * rows.trials * p * (1 - p)

    levels = [np.arange(codes.max() + 1) for codes in others]
    dummies = [codes[rows.kind, None] == each for codes, each in zip(others, levels, strict=True)]
    columns = np.hstack([x, *dummies])
    sd = np.where(np.arange(columns.shape[1]) < x.shape[1], COEFFICIENT_SD, GROUP_SD)
    level = finest[rows.kind]
    near, typical = approximate(columns, level, finest.max() + 1, 0 * rows.trials, working, sd)
    groups = tuple(map(models.Grouping, [codes[rows.kind] for codes in others], levels))
    return models.LogisticData(
        x, level, rows.successes, rows.trials, near, typical, groups, clusters=clusters
    )
