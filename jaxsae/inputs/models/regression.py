"""Checked inputs for area-level and unit-level regression models."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...arrays import Floats
from ...errors import InputError, suggestion
from ...naming import argument, either
from ..plausible import doubt_far_values
from ..survey import Areas, Survey, read_areas, read_survey
from ..table import Key, Table
from .categories import KnownShares, check_shares, read_category, shares_by_column
from .formula import Formula

if TYPE_CHECKING:
    from formulaic import ModelSpec


@dataclass(frozen=True)
class Covariates:
    """A design matrix on an orthonormal basis. Coefficients on it map back by ``basis``."""

    names: list[str]
    x: Floats
    basis: Floats

    def params(self, beta: Floats, **variances: Floats | float) -> pd.Series:
        values = [*variances.values(), *(self.basis @ beta)]
        return pd.Series(values, [*variances, *self.names], float)

    def errors(self, covariance: Floats) -> pd.Series:
        return pd.Series(np.sqrt(np.sum(self.basis @ covariance * self.basis, axis=1)), self.names)


@dataclass(frozen=True)
class AreaLevelData:
    areas: Areas
    y: Floats  # NaN where an area has no direct estimate
    seen: NDArray[np.bool_]
    covariates: Covariates

    def sampling(self, name: object, what: str) -> Floats:
        """Read something that must be positive wherever there is a direct estimate."""
        values = self.areas.table.numbers_or_constant(name)
        self.areas.refuse(
            self.seen & ~(values > 0),
            f"The {what} {name!r} is missing, zero or negative",
            f"Give a positive one{either(' (jaxsae.smooth_variances can)', '')}, or leave the "
            "estimate missing.",
        )
        return np.where(self.seen, values, np.nan)

    def sample_sizes(self, name: object) -> Floats:
        """Area-level data need not say how many units were sampled."""
        given = np.nan if name is None else self.sampling(name, "sample size")
        return np.where(self.seen, given, 0)


def read_area_data(
    formula: object, data: object, area: Key | None, size: object = None, n: object = None
) -> AreaLevelData:
    """If the counts' ``n`` is given, an area where it is 0 has no data."""
    parsed = Formula.parse(formula)
    areas = read_areas(Table(data, "data"), area, size)
    y = areas.table.numbers(parsed.response)
    design = parsed.matrix(areas.table)
    seen = ~np.isnan(y) & (True if n is None else areas.table.numbers_or_constant(n) != 0)
    if not seen.all():
        areas.table.note(
            f"There is no direct estimate for {areas.named(~seen)}, so the model alone "
            "predicts there."
        )
    basis = design.basis(seen, "areas")
    if not seen.all():
        for name, column in zip(design.names, design.values.T, strict=True):
            doubt_far_values(areas, name, column, column[seen])
    return AreaLevelData(areas, y, seen, Covariates(design.names, design.values @ basis, basis))


@dataclass(frozen=True)
class UnitData:
    survey: Survey
    formula: Formula
    y: Floats
    covariates: Covariates
    columns: Floats  # the model's, as the formula gives them
    coding: "ModelSpec | None"  # of their categories
    shares: dict[str, Floats]  # the population means of those for which shares were given

    def population_means(self, known: dict[str, object] | None) -> Floats:
        """Read each area's mean of every model column, on the covariates' basis."""
        areas = self.survey.areas
        known = dict(known or {})
        if unknown := [name for name in known if name not in self.covariates.names]:
            raise InputError(
                f"{either('means=', '--mean')} names {unknown[0]!r}, but the model's columns are "
                f"{self.covariates.names}."
            )
        columns = []
        for name, observed in zip(self.covariates.names, self.columns.T, strict=True):
            source = known.get(name, 1.0 if name == "intercept" else name)
            if name in self.shares and name not in known:
                columns.append(self.shares[name])
            elif isinstance(source, str) and not areas.table.has(source):
                raise InputError(_missing_mean(name, source, areas.table))
            else:
                columns.append(areas.complete(source))
            doubt_far_values(areas, name, columns[-1], observed)
        return np.column_stack(columns) @ self.covariates.basis


def _missing_mean(name: str, source: str, table: Table) -> str:
    if level := re.fullmatch(r"(?:C\(|factor\()?([^:]+?)\)?\[[^:]*\]", name):
        return (
            f"{level[1]!r} is categorical, so the model needs its levels' shares. Pass "
            f"{argument('shares')}."
        )
    return (
        f"{table.name} has no column {source!r}. {suggestion(source, table.frame)} The model "
        f"needs each area's population mean of {name!r}: a column of that name in areas, or "
        + either(f"means={{{name!r}: column}}.", f"--mean {name}=COLUMN.")
    )


def read_unit_data(
    formula: object,
    sample: object,
    area: Key,
    areas: object,
    *,
    also: tuple = (),
    keys: Sequence[Key] = (),
    shares: KnownShares | None = None,
    size: object = None,
    weights: object = None,
    missing: str = "error",
) -> UnitData:
    """``also`` names other numeric columns that must be complete, and ``keys`` other labels."""
    parsed = Formula.parse(formula)
    shares = check_shares(shares)
    if unused := [name for name in shares if name not in parsed.columns.values()]:
        raise InputError(
            f"{argument('shares')} names {unused[0]!r}, which is not in the formula. Add it there."
        )
    numbers, labels = parsed.variables(Table(sample, "sample"), shares)
    numbers = [parsed.response, *numbers, *(name for name in also if name is not None)]
    survey = read_survey(
        sample,
        area,
        areas,
        numbers=numbers,
        labels=[*labels, *keys],
        weights=weights,
        size=size,
        missing=missing,
    )
    categories = {name: read_category(survey, name, known) for name, known in shares.items()}
    design = parsed.matrix(survey.sample, {name: c.values for name, c in categories.items()})
    basis = design.basis(what="units")
    return UnitData(
        survey=survey,
        formula=parsed,
        y=survey.sample.numbers(parsed.response),
        covariates=Covariates(design.names, design.values @ basis, basis),
        columns=design.values,
        coding=design.coding,
        shares=shares_by_column(categories),
    )


def read_counts(areas: Areas, successes: Floats, n: object) -> tuple[Floats, Floats]:
    """Check binomial counts. An area with no sample has 0 of 0, or has both missing."""
    trials = areas.table.numbers_or_constant(n)
    empty = np.isnan(successes) & ~(trials > 0)
    successes = np.where(empty, 0, successes)
    trials = np.where(empty, 0, trials)
    areas.refuse(
        ~((successes >= 0) & (successes <= trials) & (successes % 1 == 0) & (trials % 1 == 0)),
        f"The counts are not whole numbers from 0 to {n!r}",
        "Give the number of successes, not a proportion, and 0 of 0 where there is no sample.",
    )
    if not trials.any():
        raise InputError(f"No area has a sample: {n!r} is 0 everywhere.")
    return successes, trials


def sample_shares(successes: Floats, trials: Floats) -> tuple[Floats, Floats]:
    """Each area's share of successes and its binomial standard error, or NaN with no sample."""
    count = np.where(trials > 0, trials, np.nan)
    share = successes / count
    return share, np.sqrt(share * (1 - share) / count)


def read_events(
    formula: object, data: object, area: Key | None, exposure: object, size: object
) -> tuple[AreaLevelData, Floats, Floats]:
    """Check counts of events. Also returns them and their exposure, with 0 where there are none."""
    if exposure is None:
        raise InputError(f"Pass {argument('exposure')}, the column of what was at risk.")
    given = read_area_data(formula, data, area, size, n=exposure)
    areas = given.areas
    at_risk = areas.table.numbers_or_constant(exposure)
    areas.refuse(
        (given.y < 0) | (given.y % 1 > 0),
        "The count is negative or not whole",
        "Give the number of events, and not a rate.",
    )
    fault = f"The exposure {exposure!r} is missing or negative, or zero beside some events,"
    areas.refuse((given.seen | (given.y > 0)) & ~(at_risk > 0), fault, "Correct it.")
    if not np.any(given.y > 0):
        raise InputError("No area has an event, so there is no rate to model.")
    if areas.sizes is None and np.all(at_risk > 0):
        given = replace(given, areas=replace(areas, sizes=at_risk))
    return given, np.where(given.seen, given.y, 0), np.where(given.seen, at_risk, 0)
