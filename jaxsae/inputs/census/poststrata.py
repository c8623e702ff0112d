"""A sample of a binary outcome and its population, counted by kinds of unit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...arrays import Floats
from ...errors import InputError, listing
from ...files.columns import VALUE_LABELS
from ...files.text_numbers import as_text
from ...naming import argument
from ..labels import factorize, match
from ..models.formula import Formula
from ..models.regression import Covariates
from ..plausible import doubt_far_values
from ..survey import Survey, areas_among, read_survey
from ..table import Key, Table, names_of
from ..value_labels import refuse_unlike_labels
from .reading import whole_table

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Poststrata:
    """The units of a kind share an area, their covariates and all their groups."""

    survey: Survey
    y: Floats
    kind: Indices  # of each sampled unit
    covariates: Covariates  # by kind, as all below are
    area: Indices
    groups: dict[str, Indices]  # the level of each further grouping
    trials: Floats
    successes: Floats
    unsampled: Floats  # a weighted count need not be whole


def _shared_levels(sample: Table, population: Table, key: Key) -> tuple[Indices, list]:
    """Code the sample's rows, and then the population's, by the population's levels."""
    population.refuse(population.is_missing(key), key, "missing", "Fill them in.")
    codes, levels = factorize(population.labels(key))
    own, seen = factorize(sample.labels(key))
    own = match(seen, levels, f"{key!r} in sample", "population", "level")[own]
    return np.concatenate([own, codes]), levels


def _both_tables(sample: Table, population: Table, numbers: list[str], labels: list[str]) -> Table:
    """Stack the covariates, so that both tables get one coding."""
    columns = {}
    for name in numbers:
        values = population.numbers(name)
        population.refuse(np.isnan(values), name, "missing", "Fill them in.")
        columns[name] = np.concatenate([sample.numbers(name), values])
    for name in labels:
        codes, levels = _shared_levels(sample, population, name)
        if unseen := [levels[code] for code in np.setdiff1d(codes, codes[: len(sample)])]:
            raise InputError(
                f"{name!r} in population has {listing(unseen)}, which no sampled unit has, so the "
                "formula cannot predict there. Join it to another level, or name the column in "
                f"{argument('groups')} in place of the formula, which lets a level go unsampled."
            )
        columns[name] = np.array(levels, object)[codes]
    frame = pd.DataFrame(columns, range(len(sample) + len(population)))
    return Table(frame, "sample and population")


def _check_groupings(area: Indices, groups: dict[str, Indices]) -> None:
    earlier = {"the area": area}
    for name, codes in groups.items():
        if not codes.any():
            raise InputError(f"The grouping {name!r} has only one level. Leave it out.")
        for other, theirs in earlier.items():
            if np.array_equal(pd.factorize(codes)[0], pd.factorize(theirs)[0]):
                raise InputError(f"{name!r} groups the units as {other} does. Leave it out.")
        earlier[repr(name)] = codes


def _areas_table(population: Table, area: Key, homes: Indices, counts: Floats) -> pd.DataFrame:
    """Keep the columns that describe whole areas, for ``aggregate`` and ``benchmark``."""
    areas = areas_among(population, area)
    is_constant = population.frame.groupby(homes).nunique(dropna=False).max() == 1
    for name in is_constant.index[is_constant].difference(areas.columns):
        areas[name] = population.frame[name].to_numpy()[np.unique(homes, return_index=True)[1]]
    areas.attrs[VALUE_LABELS] = population.frame.attrs.get(VALUE_LABELS, {})
    return areas.assign(**{"population size": np.bincount(homes, counts)})


def _cells_named(table: Table, columns: Sequence[str], rows: NDArray[np.bool_]) -> str:
    cells = zip(*(table.column(name)[rows] for name in dict.fromkeys(columns)), strict=True)
    return listing(dict.fromkeys(", ".join(map(as_text, cell)) for cell in cells), 4)


def _check_cells(
    sample: Table, columns: Sequence[str], sizes: Floats, trials: Floats, is_weighted: np.bool_
) -> None:
    """``sizes`` and ``trials`` are those of each sampled unit's cell."""
    is_short = sizes < trials
    if (is_wrong := (sizes == 0) if is_weighted else is_short).any():
        raise InputError(
            f"The population lacks, or has fewer units than the sample in, the cells "
            f"{_cells_named(sample, columns, is_wrong)} of {listing(dict.fromkeys(columns))}. It "
            "must include the sampled units, with the same values."
        )
    if is_short.any():
        sample.note(
            f"The weighted counts of {_cells_named(sample, columns, is_short)} are below their "
            "samples, so those cells were taken to be wholly sampled."
        )


def _note_repeats(
    census: Table, count: str, columns: Sequence[str], note: Callable[[str], None]
) -> None:
    """Rows that differ in some other column are parts of one cell, and rightly add up."""
    traits = census.frame.drop(columns=census.column(count).name)
    if (is_repeated := traits.duplicated().to_numpy()).any():
        note(
            f"population lists the cells {_cells_named(census, columns, is_repeated)} more than "
            "once, and their counts were added up. Remove any row that is a mere repeat."
        )


def read_poststrata(
    formula: str,
    sample: object,
    area: Key,
    population: object,
    count: str | None,
    groups: Sequence[Key],
    missing: str,
    weights: str | None,
    clusters: Key | None,
) -> Poststrata:
    parsed = Formula.parse(formula)
    census = Table(whole_table(population, area), "population")
    census.refuse(census.is_missing(area), area, "missing", "Give every row an area.")
    homes, _ = census.groups(area)
    counts = census.numbers_or_constant(1 if count is None else count)
    census.refuse(~(counts >= 0), count, "missing or negative", "Give each cell's number of units.")
    numbers, labels = parsed.variables(Table(sample, "sample"))
    refuse_unlike_labels(Table(sample, "sample"), census, [area, *numbers, *labels, *groups])
    survey = read_survey(
        sample,
        area,
        _areas_table(census, area, homes, counts),
        numbers=[parsed.response, *numbers],
        labels=[*labels, *groups, *([] if clusters is None else [clusters])],
        weights=weights,
        size="population size",
        missing=missing,
    )
    y = survey.sample.numbers(parsed.response)
    remedy = "This model is for binary outcomes."
    survey.sample.refuse(~np.isin(y, (0, 1)), parsed.response, "not 0 or 1", remedy)
    for name in numbers:
        means = np.bincount(homes, counts * census.numbers(name)) / np.bincount(homes, counts)
        doubt_far_values(survey.areas, name, means, survey.sample.numbers(name))

    design = parsed.matrix(_both_tables(survey.sample, census, numbers, labels))
    basis = design.basis(slice(len(y)), "units") * np.sqrt(len(y))
    areas = np.concatenate([survey.codes, homes])
    levels = {
        ":".join(names_of(key)): _shared_levels(survey.sample, census, key)[0] for key in groups
    }
    _check_groupings(areas, levels)
    traits = np.column_stack([areas, *levels.values(), design.values])
    _, example, kind = np.unique(traits, axis=0, return_index=True, return_inverse=True)
    own, theirs = np.split(kind, [len(y)])
    trials = np.bincount(own, np.ones(len(y)), len(example))
    sizes = np.bincount(theirs, counts, len(example))
    cell = [*names_of(area), *numbers, *labels, *(name for key in groups for name in names_of(key))]
    _check_cells(survey.sample, cell, sizes[own], trials[own], is_weighted=np.any(counts % 1))
    if count is not None:
        _note_repeats(census, count, cell, survey.sample.note)
    return Poststrata(
        survey=survey,
        y=y,
        kind=own,
        covariates=Covariates(design.names, design.values[example] @ basis, basis),
        area=areas[example],
        groups={name: codes[example] for name, codes in levels.items()},
        trials=trials,
        successes=np.bincount(own, y, len(example)),
        unsampled=np.maximum(sizes - trials, 0),
    )
