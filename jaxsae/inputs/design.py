"""The survey's design: its weights, strata, clusters and replicates. Every estimator reads this."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Floats, Indices
from ..errors import InputError, listing
from ..naming import argument
from .labels import distinct, in_order
from .replicates import ReplicateWeights
from .survey import Survey
from .table import Key, Table, names_of


@dataclass(frozen=True)
class Domains:
    """Which domain each sampled row is in. Domains may cut across strata and clusters."""

    codes: Indices
    count: int

    @cached_property
    def n(self) -> Indices:
        return np.bincount(self.codes, minlength=self.count)

    def totals(self, values: Floats) -> Floats:
        return np.bincount(self.codes, values, self.count).astype(float)


def pairs(first: Indices, second: Indices) -> tuple[Indices, Indices, Indices]:
    """Number the distinct pairs. Returns each row's number, and each pair's two members."""
    base = int(second.max()) + 1
    number, found = pd.factorize(first.astype(np.int64) * base + second)
    return number, found // base, found % base


def cluster_codes(table: Table, clusters: Key) -> tuple[Indices, list]:
    """Number the clusters in the order of their labels, which several columns may make together."""
    labels = table.labels(clusters)
    *outer, last = names_of(clusters)
    if outer and labels.is_unique:
        raise InputError(
            f"Together, {listing(names_of(clusters))} would make each row a cluster of its own. "
            "If they are stages of sampling, name only the first."
        )
    if outer and labels.nunique() == table.column(last).nunique():
        table.note(
            f"{last!r} alone tells the clusters apart. If {listing(outer)} is an earlier stage of "
            "sampling, name only that."
        )
    codes, levels = distinct(labels, f"{clusters!r} in sample")
    order = in_order(levels)
    return np.argsort(order)[codes], [levels[place] for place in order]


def renumbered(*codes: Indices) -> Indices:
    """Number the distinct combinations of some codes, in order."""
    combined = np.ravel_multi_index(codes, [column.max() + 1 for column in codes])
    return np.unique(combined, return_inverse=True)[1]


def _starts_again(labels: Indices, area: Indices) -> bool:
    label_of_part = np.unique(labels * (area.max() + 1) + area) // (area.max() + 1)
    return bool(np.bincount(label_of_part).max() > labels.max())


def _whole_clusters(survey: Survey, clusters: Key) -> Indices:
    """Number the clusters as they were sampled, whether or not they cut across areas.

    Labels that start again in each area, or in each part of the areas' key, are told by there
    being fewer of them than areas in which one label is found.
    """
    labels = cluster_codes(survey.sample, clusters)[0]
    whole = labels
    for name in survey.areas.key[:-1]:
        if not _starts_again(whole, survey.codes):
            return whole
        whole = renumbered(whole, survey.areas.table.groups(name)[0][survey.codes])
    return renumbered(labels, survey.codes) if _starts_again(whole, survey.codes) else whole


def _sampling_fractions(
    survey: Survey, fpc: object, stratum: Indices, names: list, count: Indices
) -> Floats:
    if fpc is None:
        return np.zeros(len(count))
    given = survey.sample.numbers_or_constant(fpc)
    values = np.zeros(len(count))
    values[stratum] = given
    survey.sample.refuse(
        ~np.isclose(given, values[stratum], rtol=1e-9, atol=0),
        fpc,
        "not constant in its stratum",
        "Give each stratum one size. If sizes are by area, pass the area column as "
        f"{argument('strata')}.",
    )
    survey.sample.refuse(given <= 0, fpc, "zero or negative", "Give population sizes or fractions.")
    fractions = values if values.max() <= 1 else count / np.where(values, values, np.inf)
    if over := [names[h] for h in np.flatnonzero(fractions > 1)]:
        raise InputError(
            f"{fpc!r} is smaller than the number of sampling units in {listing(over)}. Correct it."
        )
    return fractions


@dataclass(frozen=True)
class SurveyDesign:
    """A sampling unit is a cluster, or else a row."""

    weights: Floats  # of the rows that are used, on the scale of the areas' sizes if there are any
    unit: Indices  # of each of those rows
    stratum_of: Indices  # each sampling unit
    fraction: Floats  # of each stratum's units that were sampled
    replicates: ReplicateWeights | None = None  # they stand in for the strata and clusters

    @cached_property
    def unit_count(self) -> Indices:
        return np.bincount(self.stratum_of)

    @classmethod
    def stated(
        cls, survey: Survey, strata: Key | None, clusters: Key | None, fpc: object
    ) -> "SurveyDesign":
        """Rows that were left out still belong to a stated design, as in a domain analysis."""
        drawn = survey.kept.copy() if strata is clusters is fpc is None else survey.kept | True
        for key in (strata, clusters):
            if key is not None:
                drawn &= ~survey.whole.is_missing(key)
        table = survey.whole.subset(drawn)
        stratum = np.zeros(len(table), np.intp)
        names = ["the whole sample"]
        if strata is not None:
            stratum, names = table.groups(strata)
        cluster = np.arange(len(table)) if clusters is None else cluster_codes(table, clusters)[0]
        unit, stratum_of, _ = pairs(stratum, cluster)
        used = survey.kept[drawn]
        fraction = _sampling_fractions(survey, fpc, stratum[used], names, np.bincount(stratum_of))
        weights = survey.weights
        if weights is None:
            weights = 1 / np.where(fraction, fraction, 1)[stratum[used]]
        return cls(weights, unit[used], stratum_of, fraction)

    @classmethod
    def for_a_model(cls, survey: Survey, clusters: Key | None = None) -> "SurveyDesign":
        """A model takes no strata, and its clusters may be numbered afresh in each area."""
        rows = len(survey.codes)
        unit = np.arange(rows) if clusters is None else _whole_clusters(survey, clusters)
        weights = np.ones(rows) if survey.weights is None else survey.weights
        return cls(weights, unit, np.zeros(unit.max() + 1, np.intp), np.zeros(1))
