"""The units of a census, sorted by area and linked to the sample's areas, clusters and units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import listing
from ...files.disk_sort import DiskSort
from ...naming import argument
from ..area_rows import check_rows
from ..labels import label_key
from ..models.regression import UnitData
from ..survey import Areas
from ..table import Key, Table, names_of
from ..value_labels import names_by_label, refuse_unlike_labels
from .predictors import Predictors
from .reading import Census, Indices, Numbering, Tally, sampled_places

NONE = -1  # in place of an area, a cluster or a row of the sample
_LEADING = 5  # columns of a spooled row that come before x


class Columns(NamedTuple):
    """What the census is asked for, beside the model's covariates."""

    area: Key
    clusters: Key | None
    unit: Key | None
    weights: str | None
    others: Sequence[str]  # only their totals are kept


class CensusUnits(NamedTuple):
    """Some of the census's units. Areas, clusters and domains are numbered in sorted order."""

    area: Indices
    cluster: Indices  # among the labels, which may repeat in other areas
    domain: Indices  # the group that is reported: the area, or an aggregate
    row: Indices  # of the sample
    weight: Floats
    x: Floats

    def at(self, rows: np.ndarray) -> "CensusUnits":
        return CensusUnits(*(column[rows] for column in self))


def _comparable(labels: pd.Series, as_numbers: bool) -> pd.Index:
    """Labels without the spaces, letter case and leading zeros in which two files may differ."""
    if as_numbers:
        return pd.Index(labels)
    if pd.api.types.is_float_dtype(labels):
        labels = labels.map(label_key)
    texts = labels.astype(str).str.strip().str.casefold()
    return pd.Index(texts.str.replace(r"(^|/)0+(\d)", r"\1\2", regex=True))


class _Links:
    """Finds each sampled unit in the census."""

    def __init__(self, sample: Table, unit: Key) -> None:
        self.sample = sample
        self.unit = unit
        self.labels = sample.labels(unit)
        self.times = np.zeros(len(sample), np.intp)
        self.areas = np.zeros(len(sample), np.intp)
        remedy = "Name every column that tells the units apart."
        self._known = {False: _comparable(self.labels, False), True: _comparable(self.labels, True)}
        sample.refuse(self._known[False].duplicated(keep=False), unit, "repeated", remedy)

    def rows(self, piece: Table, areas: Indices) -> Indices:
        labels = piece.labels(self.unit)
        as_numbers = all(map(pd.api.types.is_numeric_dtype, (labels, self.labels)))
        rows = self._known[as_numbers].get_indexer(_comparable(labels, as_numbers))
        self.times += np.bincount(rows[rows >= 0], minlength=len(self.times))
        self.areas[rows[rows >= 0]] = areas[rows >= 0]
        return rows

    def check(self, expected_areas: Indices) -> None:
        remedy = f"Correct it, or leave out {argument('unit')} to predict every unit of the census."
        self.sample.refuse(self.times == 0, self.unit, "not found in population", remedy)
        self.sample.refuse(self.times > 1, self.unit, "found twice in population", remedy)
        moved = self.areas != expected_areas
        self.sample.refuse(moved, self.unit, "found in another area of population", remedy)


@dataclass(frozen=True)
class SortedCensus:
    areas: Areas
    domains: Areas  # their sizes are the totals of the units' weights
    sampled_area: Indices  # for each area of the census, its number in the sample
    cluster_labels: list | None
    counts: Indices  # of units, by domain
    totals: dict[str, Floats]  # of the other columns, by domain
    shares: pd.DataFrame  # the number of units of each area that lie in each domain
    comparison: pd.DataFrame
    _spool: DiskSort
    _keys: Indices  # in the spool
    _ranks: tuple[Indices, Indices, Indices]  # of the areas', clusters' and domains' numbers

    def units(self, place: int) -> CensusUnits:
        """Those of one area, or of one domain if they were sorted by that."""
        rows = self._spool.rows(self._keys[place])
        area, cluster, domain, row = rows[:, : _LEADING - 1].T.astype(np.intp)
        area_rank, cluster_rank, domain_rank = self._ranks
        weight = rows[:, _LEADING - 1]
        x = rows[:, _LEADING:]
        return CensusUnits(
            area_rank[area], cluster_rank[cluster], domain_rank[domain], row, weight, x
        )


def _weights(piece: Table, name: str | None) -> Floats:
    if name is None:
        return np.ones(len(piece))
    weights = piece.numbers(name)
    piece.refuse(weights <= 0, name, "zero or negative", "Correct it, or remove those rows.")
    return weights


def _census_clusters(census: Census, clusters: Key | None) -> Key | None:
    if clusters is None or all(map(census.first_piece().has, names_of(clusters))):
        return clusters
    note = (
        f"population has no {listing(names_of(clusters))}, so each area is taken to have many "
        "small clusters, none of them sampled. Where it has few, the sd is too small."
    )
    census.notes.extend({note} - set(census.notes))
    return None


def sort_census(
    census: Census,
    data: UnitData,
    columns: Columns,
    domain: Key | None,
    spool: DiskSort,
    by_domain: bool,
    report: Callable[[float], None],
) -> SortedCensus:
    """Go through the census once. Without ``domain``, all its units are one."""
    survey = data.survey
    predictors = Predictors(data)
    clusters = _census_clusters(census, columns.clusters)
    area_numbers = Numbering(columns.area)
    cluster_numbers = Numbering(clusters)
    domain_numbers = area_numbers if domain == columns.area else Numbering(domain)
    links = None if columns.unit is None else _Links(survey.sample, columns.unit)
    tally = Tally(2 + len(columns.others))
    pairs = []

    numbers = [*predictors.numbers, *columns.others, *filter(None, [columns.weights])]
    keys = [key for key in (columns.area, clusters, domain, columns.unit) if key is not None]
    for piece in census.pieces(numbers, [*keys, *predictors.labels]):
        refuse_unlike_labels(survey.sample, piece, [*keys, *numbers, *predictors.labels])
        areas = area_numbers.codes(piece)
        domains = areas if domain_numbers is area_numbers else domain_numbers.codes(piece)
        rows = np.full(len(piece), NONE) if links is None else links.rows(piece, areas)
        weights = _weights(piece, columns.weights)
        leading = [areas, cluster_numbers.codes(piece), domains, rows, weights]
        x = predictors.of(piece, areas)
        spool.add(domains if by_domain else areas, np.column_stack([*leading, x]))
        others = [weights * piece.numbers(name) for name in columns.others]
        tally.add(domains, [np.ones(len(piece)), weights, *others])
        pairs.append(pd.DataFrame({"area": areas, "domain": domains}).value_counts(sort=False))
        report(len(piece))

    known, area_order = area_numbers.as_areas(survey.notes)
    reported, domain_order = domain_numbers.as_areas(survey.notes)
    cluster_areas, cluster_order = cluster_numbers.as_areas([])
    units = pd.concat(pairs).groupby("area").sum().to_numpy()[area_order]
    census.doubt_losses(known, np.ravel(units))
    check_rows(known.table, columns.area, known.labels, None, units)
    sampled = sampled_places(survey, known)
    if links is not None:
        links.check(area_order[sampled][survey.codes])
    names = names_by_label([piece, survey.sample], columns.area, known.table)
    known = replace(known, names=names)
    if domain_numbers is area_numbers:
        reported = replace(reported, names=names)
    sampled_area = np.full(len(known), NONE)
    sampled_area[sampled] = np.arange(len(sampled))
    ranks = np.argsort(area_order), np.argsort(cluster_order), np.argsort(domain_order)
    shares = pd.concat(pairs).groupby(["area", "domain"]).sum().reset_index(name="units")
    counts, sizes, *totals = tally.sums[domain_order].T
    further = None if domain is None else partial(census.area_column, domain)
    return SortedCensus(
        areas=known,
        domains=replace(reported, sizes=sizes, from_census=further),
        sampled_area=sampled_area,
        cluster_labels=None if clusters is None else list(cluster_areas.labels),
        counts=counts.astype(np.intp),
        totals=dict(zip(columns.others, totals, strict=True)),
        shares=shares.assign(area=ranks[0][shares.area], domain=ranks[2][shares.domain]),
        comparison=predictors.compare(known, area_order, sampled),
        _spool=spool,
        _keys=domain_order if by_domain else area_order,
        _ranks=ranks,
    )
