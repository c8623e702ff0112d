"""A sample's rows, sorted into clusters within areas for a model with effects of both."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import InputError
from .design import cluster_codes
from .labels import in_order
from .survey import Survey
from .table import Key

Indices = NDArray[np.intp]


class Clustering(NamedTuple):
    """Sampled areas and clusters are numbered in the order of their labels."""

    rows: Indices  # of the survey, in sorted order
    cluster: Indices  # of each of those; without clusters, its area
    home: Indices  # each cluster's area
    labels: list  # each cluster's
    area_number: Indices  # for each of the survey's areas, or -1 if it has no sample
    is_nested: bool  # there are clusters, and they can be told from units


def read_clustering(survey: Survey, clusters: Key | None, y: Floats) -> Clustering:
    """Nothing in it depends on the order of the sample's rows."""
    order = in_order(list(survey.areas.labels))
    sampled = order[survey.n[order] > 0]
    area_number = np.full(len(survey.areas), -1)
    area_number[sampled] = np.arange(len(sampled))
    area = area_number[survey.codes]
    alone = Clustering(
        np.lexsort([y, area]), np.sort(area), np.arange(len(sampled)), [], area_number, False
    )
    if clusters is None:
        return alone

    codes, labels = cluster_codes(survey.sample, clusters)
    pairs, cluster = np.unique(area * len(labels) + codes, return_inverse=True)
    if len(pairs) == len(area):
        survey.sample.note("Every cluster holds one sampled unit, so the clusters change nothing.")
        return alone
    if len(pairs) == len(sampled):
        raise InputError(
            "No area has two sampled clusters, so this model cannot tell cluster effects from area "
            "effects. Use gcdp, whose intervals allow for either, or estimate larger areas."
        )
    home, label = np.divmod(pairs, len(labels))
    rows = np.lexsort([y, cluster])
    named = [labels[place] for place in label]
    return Clustering(rows, cluster[rows], home, named, area_number, True)
