"""What is known of the areas: as the user tabulated it, or as a census of units shows it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...arrays import Floats, Indices
from ...errors import InputError, listing
from ...files.columns import VALUE_LABELS
from ...files.disk_sort import DiskSort
from ...inputs.census.reading import Census, sampled_places
from ...inputs.census.tabulation import Tabulation, tabulate
from ...inputs.doubts import Doubt
from ...inputs.labels import match
from ...inputs.models.formula import Formula
from ...inputs.models.regression import read_unit_data
from ...inputs.survey import Areas, finite_number, read_areas
from ...inputs.table import COUNTED, Key, Table
from ...inputs.value_labels import refuse_unlike_labels
from ..wanted import Wanted
from .conditions import groups_of
from .kinds import Constraint, Mean, Predicted, Quantile, Shares, Total, Variance
from .members import Members, weigh_members
from .predicted import Prediction, variable_names

_SIZE = "units in population"


@dataclass(frozen=True)
class Knowledge:
    sample: object
    areas: object
    size: str | None
    weights: str | None
    constraints: Sequence[Constraint]  # none of them is a Predicted
    covariates: Sequence[str]
    predicted: dict[str, Predicted] = field(default_factory=dict)  # by outcome
    area_terms: dict[str, list[str]] = field(default_factory=dict)  # of each outcome's model
    members: Members | None = None
    doubts: dict[str, Doubt] = field(default_factory=dict)

    def variables_for(self, wanted: Wanted) -> tuple[str, ...]:
        """The predicted variables that this quantity is constrained by."""
        return tuple(variable_names(wanted)) if wanted.outcome in self.predicted else ()

    def predicted_covariates(self, wanted: Wanted) -> tuple[str, ...]:
        if (given := self.predicted.get(wanted.outcome)) is None:
            return ()
        return (*variable_names(wanted)[: given.covariate], *self.area_terms[wanted.outcome])


def by_outcome(constraints: Sequence[Constraint], outcomes: Sequence[str]) -> dict[str, Predicted]:
    found = {}
    for given in constraints:
        if isinstance(given, Predicted):
            response = Formula.parse(given.formula).response
            same = [y for y in outcomes if str(y).strip().casefold() == response.casefold()]
            if not same or same[0] in found:
                raise InputError(
                    f"{given._name()} must model one of the outcomes, {listing(outcomes)}. Give "
                    "at most one for each."
                )
            found[same[0]] = given
    return found


def _needs_a_value(given: Constraint) -> bool:
    return getattr(given, "known", "") is None and getattr(given, "between", None) is None


def _joined(found: Tabulation, given: object, area: Key) -> tuple[Areas, Indices]:
    """Return the areas with the columns of both tables, and each one's place in the census."""
    areas = found.areas
    places = np.arange(len(areas))
    if given is not None:
        areas = read_areas(Table(given, "areas", found.areas.table.notes), area)
        places = match(list(areas.labels), list(found.areas.labels), "areas", "population")
        match(list(found.areas.labels), list(areas.labels), "population")
    others = found.constants.iloc[places].set_axis(areas.table.frame.index)
    others = others[[name for name in others if not areas.table.has(name)]]
    frame = pd.concat([areas.table.frame, others], axis=1)
    frame.attrs = dict(areas.table.frame.attrs)
    return replace(areas, table=Table(frame, "areas", areas.table.notes)), places


class _Filler:
    """Gives constraints their known values, as new columns of the areas table."""

    def __init__(self, found: Tabulation, areas: Areas, places: Indices) -> None:
        self.found = found
        self.areas = areas
        self.places = places
        self.counts = found.counts[places]
        self.columns: dict[str, Floats] = {}

    def _keep(self, name: str, given: Constraint, values: Floats) -> str:
        name += "" if given.over is None else f" in {given.over}"
        self.columns[name] = values
        return name

    def _pooled(self, values: Floats, given: Constraint) -> Floats:
        """The mean over each area's group."""
        if given.over is None:
            return values
        codes, _ = groups_of(self.areas, given.over)
        return (np.bincount(codes, values * self.counts) / np.bincount(codes, self.counts))[codes]

    def filled(self, given: Constraint) -> Constraint:
        name = given.variable
        if isinstance(given, Shares):
            shares = self.found.levels[name].iloc[self.places].div(self.counts, axis=0)
            known = {
                level: self._keep(f"share of {name} {level}", given, self._pooled(s.values, given))
                for level, s in shares.items()
            }
            return replace(given, known=known)
        if isinstance(given, Quantile):
            q = finite_number(f"q in {given._name()}", given.q, 0, 1)
            codes, labels = groups_of(self.areas, given.over)
            groups = (self.places[codes == code] for code in range(len(labels)))
            cuts = np.array([self.found.quantile(name, q, members) for members in groups])
            return replace(given, known=self._keep(f"{q:g} quantile of {name}", given, cuts[codes]))
        means = self.found.means[name][self.places]
        mean = self._pooled(means, given)
        if isinstance(given, Variance):
            squares = self.found.variances[name][self.places] + (means - mean) ** 2
            column = self._keep(f"variance of {name}", given, self._pooled(squares, given))
            return replace(given, known=column, ddof=0)
        if isinstance(given, Total):
            codes, _ = groups_of(self.areas, given.over)
            total = np.bincount(codes, means * self.counts)[codes]
            return replace(given, known=self._keep(f"total of {name}", given, total))
        assert isinstance(given, Mean)
        return replace(given, known=self._keep(f"mean of {name}", given, mean))


def _shares_as_covariates(found: Tabulation, name: str, places: Indices) -> dict[str, Floats]:
    """A category of units describes an area by its shares there."""
    shares = found.levels[name].div(found.counts, axis=0).iloc[places]
    return {f"{name}[{level}]": share.to_numpy() for level, share in shares.items()}


def from_census(
    stated: Knowledge,
    population: object,
    population_weights: str | None,
    area: Key,
    missing: str,
    wanted: Sequence[Wanted],
    has_link: bool,
) -> Knowledge:
    """Fill in the sizes, the covariates and every known value that was not stated."""
    notes: list[str] = []
    census = Census(population, missing, notes)
    given_areas = None if stated.areas is None else Table(stated.areas, "areas")
    head = census.first_piece()

    used = [area, *stated.covariates, *(given.variable for given in stated.constraints)]
    used += [
        name
        for p in stated.predicted.values()
        for name in Formula.parse(p.formula).columns.values()
    ]
    for table in filter(None, [Table(stated.sample, "sample"), given_areas]):
        refuse_unlike_labels(table, head, used)

    def is_in_areas(name: str) -> bool:
        return given_areas is not None and given_areas.has(name)

    open_ones = [
        given
        for given in stated.constraints
        if _needs_a_value(given) and (head.has(given.variable) or given_areas is None)
    ]
    unlisted = [name for name in stated.covariates if not is_in_areas(name)]
    covariates = [name for name in unlisted if head.is_numeric(name)]
    categories = [name for name in unlisted if name not in covariates]
    models = []
    for outcome, given in stated.predicted.items():
        data = read_unit_data(
            given.formula, stated.sample, area, None, weights=stated.weights, missing=missing
        )
        own = [item for item in wanted if item.outcome == outcome]
        models.append(Prediction(data, given.transform, own, head if has_link else None, area))

    def variables(*kinds: type) -> list[str]:
        return list(dict.fromkeys(c.variable for c in open_ones if isinstance(c, kinds)))

    def derive(piece: Table, areas: Indices) -> dict[str, Floats]:
        return {k: v for model in models for k, v in model.in_census(piece, areas).items()}

    with DiskSort() as spool:
        found = tabulate(
            census,
            area,
            spool,
            averaged=[*variables(Mean, Total, Variance), *covariates],
            ranked=variables(Quantile),
            counted=list(dict.fromkeys([*variables(Shares), *categories])),
            derive=derive,
            numbers=[name for model in models for name in model.predictors.numbers],
            labels=[name for model in models for name in model.predictors.labels],
            weights=population_weights,
        )
        areas, places = _joined(found, stated.areas, area)
        filler = _Filler(found, areas, places)
        constraints = [filler.filled(c) if c in open_ones else c for c in stated.constraints]

    sample = Table(stated.sample, "sample")
    if stated.areas is None and wanted:  # weights alone need not know where the sample lives
        labels = sample.subset(~sample.is_missing(area)).labels(area).unique()
        match(list(labels), list(areas.labels), "The sample", "population")
    predicted: dict[str, Floats] = {}
    for model in models:
        model.predictors.compare(
            found.areas, found.order, sampled_places(model.data.survey, found.areas)
        )
        predicted |= model.in_sample()
        notes += [text for text in model.data.survey.notes if text not in notes]
    area_terms = {model.outcome: model.area_terms for model in models}
    averaged = [*covariates, *predicted, *(name for names in area_terms.values() for name in names)]
    columns = filler.columns | {name: found.means[name][places] for name in averaged}
    described = list(stated.covariates)
    for name in categories:
        if not areas.table.has(name):  # it varies within areas
            shares = _shares_as_covariates(found, name, places)
            columns |= shares
            described = [*(other for other in described if other != name), *shares]

    weights = stated.weights
    members = None
    if population_weights is not None and sample.has(population_weights):
        members, weights, added = weigh_members(sample, population_weights, weights, found, places)
        predicted |= added
        notes += [text for text in sample.notes if text not in notes]
    frame = areas.table.frame.assign(**columns, **{_SIZE: filler.counts})
    frame.attrs = frame.attrs | {"notes": notes, COUNTED: True}
    frame.attrs.setdefault(VALUE_LABELS, head.frame.attrs.get(VALUE_LABELS, {}))
    return replace(
        stated,
        sample=sample.frame.assign(**predicted),
        areas=frame,
        size=stated.size or _SIZE,
        weights=weights,
        constraints=constraints,
        covariates=described,
        area_terms=area_terms,
        members=members,
        doubts={word: d._replace(where=d.where[places]) for word, d in found.areas.doubts.items()},
    )
