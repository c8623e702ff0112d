"""The sample as the default reads it: in an order that does not depend on that of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Indices, share_of
from ...inputs.design import SurveyDesign, renumbered
from ...inputs.survey import Areas, Survey, read_survey
from ...inputs.table import Table
from ..constraints.census import Knowledge
from ..constraints.conditions import Categories, Condition, Context
from ..constraints.kinds import Mean, columns_of, conditions_of
from ..counts import represented
from ..request import Request
from ..scaling import Scaled
from ..units import in_sorted_order


def sorted_within(groups: Indices, values: Floats) -> Indices:
    """The order that sorts by group and then by value. It is several times faster than lexsort."""
    order = np.argsort(values)
    return order[np.argsort(groups.astype(np.min_scalar_type(groups.max()))[order], kind="stable")]


def _signature(columns: Sequence[np.ndarray]) -> Floats:
    """One number for each row, which differs unless the rows agree in every column."""
    factors = np.exp(np.sin(1.0 + np.arange(len(columns))))
    return np.sum(
        [f * Scaled.of(c * 1.0).standard for f, c in zip(factors, columns, strict=True)], 0
    )


@dataclass(frozen=True)
class Sample:
    """Arrays are by row, in order of area, or else by area."""

    survey: Survey
    design: SurveyDesign  # in the survey's own order
    rows: Indices  # each row's place in the survey
    area: Indices
    twin: Indices  # numbers the sets of rows that nothing but an outcome tells apart
    weight: Floats
    members: Floats  # the units that a row is itself: 1, unless it is a household of persons
    together: Floats  # by area: how many unsampled units share one row, and so one error
    whole_cluster: Indices | None
    numbers: dict[str, Floats]  # the columns that the constraints read
    categories: dict[str, Categories]
    conditions: list[Condition]
    is_finite: bool

    @property
    def areas(self) -> Areas:
        return self.survey.areas

    def column(self, name: str) -> Floats:
        return self.survey.sample.numbers(name)[self.rows]

    def by_area(self, values: Floats) -> Floats:
        return np.bincount(self.area, values, len(self.areas))

    @cached_property
    def sizes(self) -> Floats:
        """Infinite without a correction for a finite population."""
        if self.areas.sizes is None or not self.is_finite:
            return np.full(len(self.areas), np.inf)
        return np.maximum(self.areas.sizes, self.by_area(self.members))

    @cached_property
    def unsampled(self) -> Floats:
        return self.sizes - self.by_area(self.members)

    @cached_property
    def drawn_share(self) -> Floats:
        return 1 - self.by_area(self.members) / self.sizes

    @cached_property
    def importance(self) -> Floats:
        """What each area's drawn part counts for in the whole, as far as that is known."""
        return self.drawn_share * (1 if self.areas.sizes is None else self.areas.sizes)

    def observed_part(self, values: Floats) -> Floats:
        """What the sampled units add to each area's mean."""
        return self.by_area(self.members * values) / self.sizes

    def whole_range(self, values: Floats, possible: tuple[float, float]) -> tuple[Floats, Floats]:
        """The limits on each area's mean, if its unsampled units keep to the ``possible`` range."""
        observed = self.observed_part(values)
        low, high = (np.where(self.unsampled > 0, end, 0) * self.drawn_share for end in possible)
        return observed + low, observed + high

    @cached_property
    def share(self) -> Floats:
        """Each row's share of its area's unsampled units. One taken with certainty has none."""
        stood_for = self.weight
        if self.survey.weights is not None and self.is_finite:
            stood_for = represented(self.weight, self.area, self.sizes, self.members)
        return share_of(stood_for, self.by_area(stood_for)[self.area])

    @cached_property
    def pool(self) -> Indices:
        """The rows that stand for others."""
        return np.flatnonzero(self.share)

    def pool_in_order(self, values: Floats) -> Indices:
        """The pool, with twins in the order of these values."""
        if self.twin[-1] + 1 == len(self.twin):
            return self.pool
        return self.pool[sorted_within(self.twin[self.pool], values[self.pool])]

    @cached_property
    def cluster(self) -> Indices | None:
        """Numbers the parts of clusters that lie in one area, for the rows of the pool."""
        if self.whole_cluster is None:
            return None
        return renumbered(self.area[self.pool], self.whole_cluster[self.pool])


def rows_with_gaps(table: Table, columns: Sequence[str]) -> bytes:
    """Says which rows these columns would leave out."""
    return np.any([np.isnan(table.numbers(name)) for name in columns], axis=0).tobytes()


def read_sample(
    request: Request, known: Knowledge, columns: Sequence[str], predicted: Sequence[str]
) -> Sample:
    """Check the tables, for outcomes and other ``columns`` that have the same rows."""
    constraints = [*known.constraints, *map(Mean, predicted)]
    numbers, labels = columns_of(constraints)
    members = [] if known.members is None else [known.members.column]
    survey = read_survey(
        known.sample,
        request.area,
        known.areas,
        numbers=[*columns, *numbers, *members],
        labels=labels if request.clusters is None else [*labels, request.clusters],
        weights=known.weights,
        size=known.size,
        missing=request.missing,
    )
    survey.areas.doubts.update(known.doubts)
    table = survey.sample
    values = {name: table.numbers(name) for name in numbers}
    coded = {name: in_sorted_order(table.column(name)) for name in labels}
    ones = np.ones(len(table))
    design = SurveyDesign.for_a_model(survey, request.clusters)
    weight = design.weights
    size = table.numbers(members[0]) if members else ones
    whole = None if request.clusters is None else design.unit

    traits = [*values.values(), *(codes for codes, _ in coded.values()), weight, size]
    signature = _signature(traits if whole is None else [*traits, whole])
    rows = sorted_within(survey.codes, signature)
    area = survey.codes[rows]
    is_new = (np.diff(signature[rows]) != 0) | (np.diff(area) != 0)
    values = {name: column[rows] for name, column in values.items()}
    coded = {name: (codes[rows], levels) for name, (codes, levels) in coded.items()}
    return Sample(
        survey=survey,
        design=design,
        rows=rows,
        area=area,
        twin=np.concatenate([[0], np.cumsum(is_new)]),
        weight=weight[rows],
        members=size[rows],
        together=np.ones(len(survey.areas)) if known.members is None else known.members.together,
        whole_cluster=None if whole is None else whole[rows],
        numbers=values,
        categories=coded,
        conditions=conditions_of(Context(survey.areas, values, coded, constraints)),
        is_finite=request.is_finite,
    )
