"""From the user's tables to targets: what the weighted mean of each column must be in each area."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Indices
from ...errors import InfeasibleError, InputError
from ...inputs.area_rows import check_rows
from ...inputs.labels import match
from ...inputs.survey import Areas, listed_areas, usable_rows
from ...inputs.table import Key, Table
from ...naming import argument
from ..constraints.conditions import Condition, Context, groups_of
from ..constraints.kinds import Constraint, columns_of
from ..units import in_sorted_order


class Target(NamedTuple):
    """``low <= mean of values <= high``, in the user's units. Arrays are by inhabited area."""

    name: str
    values: Floats  # (row,), or with cuts (row, member), where a missing member is infinite
    low: Floats
    high: Floats
    sd: Floats
    group: Indices | None  # if the mean is that of a group of areas
    cuts: Floats | None  # if what is averaged is a row's number of values below the area's cut
    multiple: Floats  # takes the mean to the figure that the user gave, such as a total


class Persons(NamedTuple):
    table: Table  # those whose households are in use
    row: Indices  # each one's household, among the rows in use
    sizes: Floats  # by area

    def by_household(self, values: Floats, rows: int) -> Floats:
        return np.bincount(self.row, values, rows)

    def members_of(self, households: Indices) -> tuple[Indices, Indices]:
        """Return the persons of some rows, and the place of each one's row among those."""
        order = np.argsort(self.row, kind="stable")
        first, end = np.searchsorted(self.row[order], [households, households + 1])
        place = np.repeat(np.arange(len(households)), end - first)
        within = np.arange(len(place)) - np.searchsorted(place, place)
        return order[first[place] + within], place

    def side_by_side(self, values: Floats, rows: int) -> Floats:
        order = np.argsort(self.row, kind="stable")
        row = self.row[order]
        place = np.arange(len(row)) - np.searchsorted(row, row)
        table = np.full((rows, place.max() + 1), np.inf)
        table[row, place] = values[order]
        return table


@dataclass(frozen=True)
class Inputs:
    whole: Table  # the sample as it was given
    kept: Flags  # its rows that are in use
    survey_weights: Floats  # of those
    areas: Areas  # a size may be 0
    persons: Persons | None

    @property
    def sizes(self) -> Floats:
        assert self.areas.sizes is not None
        return self.areas.sizes

    @property
    def is_inhabited(self) -> Flags:
        return self.sizes > 0


def _sizes(areas: Areas, name: object) -> Floats:
    sizes = areas.complete(name)
    areas.refuse(sizes < 0, f"{name!r} is negative", "Give each area's number of units.")
    return sizes


def read_areas(table: Table, area: Key, size: str, allows_empty: bool) -> Areas:
    areas = listed_areas(table, area)
    check_rows(table, area, areas.labels, size, np.zeros(len(areas), np.intp))
    sizes = _sizes(areas, size)
    if not sizes.any():
        raise InputError(f"{size!r} is 0 in every area. Give each area's number of units.")
    if not (allows_empty or sizes.all()):
        raise InfeasibleError(
            f"{size!r} is 0 in {areas.named(sizes == 0)}, so no weights can meet a target there. "
            f"Remove such areas, or pass {argument('on_infeasible', 'nearest')} to give them "
            "weights of 0.",
            areas.labels[sizes == 0],
        )
    return replace(areas, sizes=sizes)


def is_about_persons(constraint: Constraint, sample: Table, persons: Table | None) -> bool:
    name = constraint.variable
    if persons is None or not persons.has(name):
        return False
    if sample.has(name):
        raise InputError(
            f"Both the sample and persons have {name!r}, so {constraint._name()} could be about "
            "households or about persons. Rename one of the columns."
        )
    return True


def household_rows(sample: Table, persons: Table, household: str) -> Indices:
    """Return each person's row of the sample."""
    for table in (sample, persons):
        table.refuse(table.is_missing(household), household, "missing", "Give every row one.")
    codes, households = sample.groups(household)
    repeats = np.bincount(codes)[codes] > 1
    sample.refuse(repeats, household, "repeated", "Give the sample one row for each household.")
    codes, labels = persons.groups(household)
    rows = match(labels, households, "persons", "the sample", "household")[codes]
    if (empty := np.bincount(rows, minlength=len(sample)) == 0).any():
        sample.note(f"The sample has {sample.where(empty)} with no one in persons.")
    return rows


def read_inputs(
    whole: Table,
    areas: Areas,
    weights: str | None,
    constraints: Sequence[Constraint],
    missing: str,
    people: tuple[Table, str, str] | None,
) -> Inputs:
    """``people`` are the persons' table, its column of households, and that of their numbers."""
    table = None if people is None else people[0]
    theirs = [given for given in constraints if is_about_persons(given, whole, table)]
    own = [given for given in constraints if given not in theirs]
    kept = usable_rows(whole, *columns_of(own), missing, weights)
    persons = None
    if people is not None:
        table, household, size = people
        rows = household_rows(whole, table, household)
        # A household is left out whole, since it would otherwise look smaller than it is.
        is_lacking = ~usable_rows(table, *columns_of(theirs), missing)
        if (lacking := kept & (np.bincount(rows, is_lacking, len(whole)) > 0)).any():
            whole.note(f"Left out those persons' households, in {whole.where(lacking)}.")
        kept &= ~lacking
        sizes = _sizes(areas, size)
        fault = f"{size!r} is 0 but there are households"
        areas.refuse((sizes == 0) & (np.asarray(areas.sizes) > 0), fault, "Correct it.")
        in_use = kept[rows]
        persons = Persons(table.subset(in_use), (np.cumsum(kept) - 1)[rows[in_use]], sizes)
    survey_weights = np.ones(len(whole)) if weights is None else whole.numbers(weights)
    return Inputs(whole, kept, survey_weights[kept], areas, persons)


def _conditions(
    table: Table, areas: Areas, is_inhabited: Flags, constraints: Sequence[Constraint]
) -> Iterator[Condition]:
    """An empty area has no means or shares of its own, but its row may hold its group's."""
    assert areas.sizes is not None
    rows = areas.table.subset(is_inhabited)
    inhabited = Areas(rows, areas.labels[is_inhabited], areas.sizes[is_inhabited], areas.key)
    for given in constraints:  # one at a time, since a national file's columns are large
        numbers, labels = columns_of([given])
        columns = {name: table.numbers(name) for name in numbers}
        categories = {name: in_sorted_order(table.column(name)) for name in labels}
        if given.over is None:
            yield from given._conditions(Context(inhabited, columns, categories, constraints))
            continue
        with np.errstate(divide="ignore", invalid="ignore"):  # a whole group may be empty
            conditions = given._conditions(Context(areas, columns, categories, constraints))
        yield from (condition.in_areas(is_inhabited) for condition in conditions)


def _target(condition: Condition, inputs: Inputs) -> Target:
    def as_given(values: Floats) -> Floats:
        return condition.shift + condition.unit * values

    ones = np.ones(len(condition.low))
    group = None
    if condition.over is not None:
        codes = groups_of(inputs.areas, condition.over)[0][inputs.is_inhabited]
        group = np.unique(codes, return_inverse=True)[1]
    return Target(
        name=condition.name.removesuffix(", as a mean,").removesuffix(","),
        values=as_given(condition.values),
        low=as_given(condition.low),
        high=as_given(condition.high),
        sd=0 * ones if condition.sd is None else condition.unit * condition.sd,
        group=group,
        cuts=condition.cuts,
        multiple=ones if condition.total_of is None else condition.total_of,
    )


def _for_households(target: Target, persons: Persons, inputs: Inputs) -> Target:
    """A mean over persons is a mean of the households' sums, over the persons in a household."""
    people, households = (sizes[inputs.is_inhabited] for sizes in (persons.sizes, inputs.sizes))
    members = people / households
    if target.group is not None:
        members = np.bincount(target.group, people) / np.bincount(target.group, households)
        members = members[target.group]
    gather = persons.by_household if target.cuts is None else persons.side_by_side
    return target._replace(
        values=gather(target.values, len(inputs.survey_weights)),
        low=target.low * members,
        high=target.high * members,
        sd=target.sd * members,
        multiple=target.multiple / members,
    )


def read_targets(inputs: Inputs, constraints: Sequence[Constraint]) -> list[Target]:
    sample = inputs.whole.subset(inputs.kept)
    persons = inputs.persons
    table = None if persons is None else persons.table
    theirs = [given for given in constraints if is_about_persons(given, sample, table)]
    own = [given for given in constraints if given not in theirs]
    conditions = _conditions(sample, inputs.areas, inputs.is_inhabited, own)
    targets = [_target(condition, inputs) for condition in conditions]
    if persons is None:
        return targets

    sizes = persons.sizes[inputs.is_inhabited]
    ones = np.ones(len(sizes))
    everyone = Target("Persons", np.ones(len(persons.row)), ones, ones, 0 * ones, None, None, sizes)
    areas = replace(inputs.areas, sizes=persons.sizes * inputs.is_inhabited)
    conditions = _conditions(persons.table, areas, inputs.is_inhabited, theirs)
    of_persons = [everyone, *(_target(condition, inputs) for condition in conditions)]
    return targets + [_for_households(target, persons, inputs) for target in of_persons]
