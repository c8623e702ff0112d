"""The Dirichlet parameter: an area's own counts, plus a mass spread over the pooled units."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, Indices
from ...errors import InputError
from ...inputs.labels import match
from ...inputs.survey import Areas, finite_number
from ...naming import argument
from ...sampling.problem import Alpha
from ..counts import kish_counts, represented
from .design import ExactDesign

Epsilon = float | str | Mapping[object, float]

_FREE_MASS = 0.01  # the least mass with no constraint to meet; it is then within 1% of one pick


@dataclass(frozen=True)
class Prior:
    design: ExactDesign
    counts: Floats  # by row
    mass: Floats  # by area
    least_mass: Floats  # of the counts and the mass together
    donors: Indices  # the distinct units that stand for others. Each has the same mass

    def urn_scale(self, area: int | slice, total: Floats | float) -> Floats:
        """A Dirichlet of this multiple of alpha has the covariance of the area's Polya urn."""
        return np.maximum(1 - (total + 1) / (self.design.unsampled[area] + total), 0)

    def scale(self, area: int | slice, total: Floats | float) -> Floats:
        return np.maximum(self.urn_scale(area, total), self.least_mass[area] / total)

    @property
    def total(self) -> Floats:
        return self.design.units.totals(self.counts) + self.mass

    def own_counts(self, area: int) -> Floats:
        """The counts of the area's distinct units."""
        units = self.design.units
        return np.bincount(units.own(area)[1], self.counts[units.rows(area)]) * 1.0

    def alpha(self, area: int, donors: Indices, allowed: Flags | bool = True) -> Alpha:
        """Return scale · (own counts + epsilon on these donors), the one form that alpha takes.

        Only the own units that are ``allowed`` keep their counts.
        """
        counts = self.own_counts(area) * allowed
        mass = self.mass[area] * len(donors) / len(self.donors)
        scale = float(self.scale(area, counts.sum() + mass))
        base = np.full(len(donors), 1 / len(donors))
        return Alpha(self.design.units.own(area)[0], scale * counts, donors, base, scale * mass)


def _epsilon_by_area(epsilon: Epsilon, areas: Areas) -> Floats:
    if isinstance(epsilon, str):
        try:
            areas.table.column(epsilon)
        except InputError:
            raise InputError(
                f"{argument('epsilon', epsilon)} is not 'auto', a positive number, or a column of "
                "areas."
            ) from None
        return areas.positive(epsilon)
    if isinstance(epsilon, Mapping | pd.Series):
        pairs = dict(epsilon)
        values = np.full(len(areas), np.nan)
        places = match(list(pairs), list(areas.labels), "epsilon")
        values[places] = [finite_number("epsilon", value, above=0) for value in pairs.values()]
        areas.refuse(np.isnan(values), "epsilon is missing", "Give one for every area.")
        return values
    return np.full(len(areas), finite_number("epsilon", epsilon, above=0))


def _proper_mass(design: ExactDesign) -> Floats:
    """Below this mass the exact posterior may be improper."""
    equalities = np.sum(design.low == design.high, axis=1)
    limited = np.any(np.isfinite(design.low) | np.isfinite(design.high), axis=1) | design.tied
    return np.where(limited, equalities + 2.0, _FREE_MASS)


def fixed_prior(design: ExactDesign, epsilon: Epsilon) -> Prior:
    """The thesis's prior, which puts epsilon on each distinct unit."""
    units = design.units
    is_weighted = units.survey.weights is not None and np.isfinite(design.unsampled).all()
    stood_for = represented(units.weight, units.area, design.areas.sizes if is_weighted else None)
    counts = kish_counts(stood_for, units.area)
    donors = np.unique(units.unit[counts > 0])
    mass = _epsilon_by_area(epsilon, design.areas) * len(donors)
    least_mass = np.minimum(_proper_mass(design), units.totals(counts) + mass)
    return Prior(design, counts, mass, least_mass, donors)
