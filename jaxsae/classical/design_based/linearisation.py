"""Variances from strata and clusters, by Taylor linearisation."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...arrays import Floats
from ...errors import InputError, listing
from ...inputs.labels import distinct
from ...inputs.survey import Survey, cluster_labels
from ...inputs.table import Key
from .spread import Spread
from .statistics import Statistic

Indices = NDArray[np.intp]


def _pairs(first: Indices, second: Indices) -> tuple[Indices, Indices, Indices]:
    """Number the distinct pairs. Returns each row's number, and each pair's two members."""
    base = int(second.max()) + 1
    number, pairs = pd.factorize(first.astype(np.int64) * base + second)
    return number, pairs // base, pairs % base


@dataclass(frozen=True)
class Linearisation:
    """The strata and the sampling units: clusters, or else rows."""

    survey: Survey
    weights: Floats
    unit: Indices  # of each row that is used
    stratum_of: Indices  # each sampling unit
    unit_count: Indices  # of sampling units, by stratum
    fraction: Floats
    is_poisson: bool = False  # totals then take the variance of Poisson sampling

    def spread(self, statistic: Statistic, estimate: Floats) -> Spread:
        scores = statistic.scores(self.weights, estimate)
        found = self._between_units(scores)
        if not (self.is_poisson and statistic.is_total):
            return found
        return found._replace(
            variance=self.survey.totals(scores**2 * (1 - 1 / self.weights)),
            sampled=self.survey.totals(self.weights - 1) > 0,
            lonely=np.zeros(len(estimate), bool),
        )

    def _between_units(self, scores: Floats) -> Spread:
        """Total each area's scores by sampling unit, then by stratum: only the pairs that occur."""
        areas = len(self.survey.areas)
        piece, piece_area, piece_unit = _pairs(self.survey.codes, self.unit)
        totals = np.bincount(piece, scores)
        part, part_area, part_stratum = _pairs(piece_area, self.stratum_of[piece_unit])
        count = self.unit_count[part_stratum]
        centre = np.bincount(part, totals) / count
        is_lonely = count == 1
        centre[is_lonely] = (self.survey.totals(scores) / len(self.stratum_of))[
            part_area[is_lonely]
        ]
        squares = np.bincount(part, (totals - centre[part]) ** 2)
        squares += (count - np.bincount(part)) * centre**2  # the units that hold none of the area
        left = 1 - self.fraction[part_stratum]
        terms = squares * left * count / np.maximum(count - 1, 1)
        units = np.bincount(piece_area, minlength=areas)
        return Spread(
            variance=np.bincount(part_area, terms, areas),
            freedom=np.maximum(units - np.bincount(part_area, minlength=areas), 1.0),
            sampled=np.bincount(part_area, left > 0, areas) > 0,
            alone=units == 1,
            lonely=np.bincount(part_area, is_lonely & (left > 0), areas) > 0,
            partial=np.zeros(areas, bool),
        )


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
        "Give each stratum one size. If sizes are by area, pass the area column as strata=.",
    )
    survey.sample.refuse(given <= 0, fpc, "zero or negative", "Give population sizes or fractions.")
    fractions = values if values.max() <= 1 else count / np.where(values, values, np.inf)
    if over := [names[h] for h in np.flatnonzero(fractions > 1)]:
        raise InputError(
            f"{fpc!r} is smaller than the number of sampling units in {listing(over)}. Correct it."
        )
    return fractions


def read_design(
    survey: Survey, strata: Key | None, clusters: Key | None, fpc: object
) -> Linearisation:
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
    cluster = np.arange(len(table))
    if clusters is not None:
        cluster, _ = distinct(cluster_labels(table, clusters), f"{clusters!r} in sample")
    unit, stratum_of, _ = _pairs(stratum, cluster)
    used = survey.kept[drawn]
    count = np.bincount(stratum_of)
    fraction = _sampling_fractions(survey, fpc, stratum[used], names, count)
    weights = survey.weights
    if weights is None:
        weights = 1 / np.where(fraction, fraction, 1)[stratum[used]]
    return Linearisation(survey, weights, unit[used], stratum_of, count, fraction)
