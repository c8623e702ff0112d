"""A sample of a binary outcome and its population, counted by kinds of unit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from .census import whole_table
from .formula import Formula
from .labels import factorize, match
from .models import Covariates
from .plausible import doubt_far_values
from .survey import Survey, areas_among, read_survey
from .table import Floats, Key, Table, names_of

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
    unsampled: Indices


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
    return areas.assign(**{"population size": np.bincount(homes, counts)})


def read_poststrata(
    formula: str,
    sample: object,
    area: Key,
    population: object,
    count: str | None,
    groups: Sequence[Key],
    missing: str,
) -> Poststrata:
    parsed = Formula.parse(formula)
    census = Table(whole_table(population, area), "population")
    census.refuse(census.is_missing(area), area, "missing", "Give every row an area.")
    homes, _ = census.groups(area)
    counts = census.numbers_or_constant(1 if count is None else count)
    is_whole = (counts >= 0) & (counts % 1 == 0)
    census.refuse(~is_whole, count, "not a whole number of units", "Correct it.")
    numbers, labels = parsed.variables(Table(sample, "sample"))
    survey = read_survey(
        sample,
        area,
        _areas_table(census, area, homes, counts),
        numbers=[parsed.response, *numbers],
        labels=[*labels, *groups],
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
    unsampled = (np.bincount(theirs, counts, len(example)) - trials).astype(np.intp)
    survey.sample.refuse(
        unsampled[own] < 0,
        formula,
        "given covariates or groups that the population lacks",
        "The population must include the sampled units, with the same values.",
    )
    return Poststrata(
        survey=survey,
        y=y,
        kind=own,
        covariates=Covariates(design.names, design.values[example] @ basis, basis),
        area=areas[example],
        groups={name: codes[example] for name, codes in levels.items()},
        trials=trials,
        successes=np.bincount(own, y, len(example)),
        unsampled=unsampled,
    )
