"""The Dirichlet parameter: an area's own counts, plus a prior spread over the pooled units."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..classical.variance_components import Sums
from ..data.labels import match
from ..data.survey import Areas, finite_number
from ..data.table import Floats
from ..errors import InputError
from .design import Design, Units

# The cost of a sparse draw grows with the mass. At the cap, areas differ by 3% of a unit's sd.
MASS_RANGE = 0.1, 1000.0
_CAUTIOUS_MASS = 1.0  # half of the variance lies between areas


@dataclass(frozen=True)
class MassPosterior:
    """The posterior of a = sigma2_e / sigma2_v, on a grid."""

    mass: Floats
    cumulative: Floats
    params: dict[str, float]

    def quantile(self, level: Floats | float) -> Any:
        return np.clip(np.exp(np.interp(level, self.cumulative, np.log(self.mass))), *MASS_RANGE)


@dataclass(frozen=True)
class Prior:
    """alpha = local counts + strength * base. The base is 1 in every unit for a numeric epsilon."""

    units: Units
    local: Floats  # for each row of the sample
    strength: Floats  # for each area
    mass: MassPosterior | None = None

    @cached_property
    def _shares(self) -> tuple[Floats, Floats]:
        """Each row's share of its area's weight, and the areas' effective sizes."""
        shares = self.units.weight / self.units.totals(self.units.weight)[self.units.area]
        return shares, self.units.totals(_kish_counts(self.units, self.units.weight))

    @cached_property
    def _to_units(self) -> csr_array:
        rows = np.arange(len(self.units.unit))
        return csr_array((self._shares[0], (self.units.unit, rows)))

    def base(self, masses: Floats, generator: np.random.Generator | None = None) -> Floats:
        """Return (masses, units): each mass times the pooled distribution G, or a Bayesian
        bootstrap of it.
        """
        size = self._shares[1][:, None]
        by_area = size / (size + masses)  # as generalised least squares would weight the areas
        if generator is not None:
            by_area = by_area * generator.standard_exponential(by_area.shape)
        by_row = by_area[self.units.area]
        if generator is not None:
            by_row *= generator.standard_exponential(by_row.shape)
        base = self._to_units @ by_row
        return (base * (masses / base.sum(axis=0))).T

    @cached_property
    def typical_base(self) -> Floats:
        if self.mass is None:
            return np.ones(self.units.count)
        return self.base(self.mass.quantile(np.array([0.5])))[0]

    @cached_property
    def borrowed(self) -> Floats:
        return self.strength * self.typical_base.sum()

    @cached_property
    def total(self) -> Floats:
        return self.units.totals(self.local) + self.borrowed


def _kish_counts(units: Units, weights: Floats) -> Floats:
    """Scale each area's weights to sum to its effective sample size."""
    if np.all(weights == weights[0]):
        return np.ones(len(weights))
    weights = weights / weights.max()
    squares = units.totals(weights**2)
    return weights * (units.totals(weights) / np.where(squares, squares, 1))[units.area]


def _local_counts(design: Design) -> Floats:
    units, sizes = design.units, design.units.survey.areas.sizes
    weights = units.weight
    if (
        units.survey.weights is not None
        and sizes is not None
        and np.isfinite(design.unsampled).all()
    ):
        # A sampled unit stands for itself and w - 1 others, and only the others are drawn.
        others = weights * sizes[units.area] / units.totals(weights)[units.area] - 1
        weights = np.where(design.unsampled[units.area] > 0, np.maximum(others, 0), 1)
    return _kish_counts(units, weights)


def _epsilon_by_area(epsilon: Any, areas: Areas) -> Floats:
    if isinstance(epsilon, str):
        try:
            areas.table.column(epsilon)
        except InputError:
            raise InputError(
                f"epsilon={epsilon!r} is not 'auto', a positive number, or a column of areas."
            ) from None
        return areas.positive(epsilon)
    if isinstance(epsilon, Mapping | pd.Series):
        values, pairs = np.full(len(areas), np.nan), dict(epsilon)
        places = match(list(pairs), list(areas.labels), "epsilon")
        values[places] = [finite_number("epsilon", value, above=0) for value in pairs.values()]
        areas.refuse(np.isnan(values), "epsilon is missing", "Give one for every area.")
        return values
    return np.full(len(areas), finite_number("epsilon", epsilon, above=0))


def fixed_prior(design: Design, epsilon: Any) -> Prior:
    return Prior(
        design.units, _local_counts(design), _epsilon_by_area(epsilon, design.units.survey.areas)
    )


def _mass_posterior(units: Units, x: Floats, y: Floats) -> MassPosterior | None:
    """Fit the nested-error model, with a uniform prior on the root of the intraclass correlation.

    Returns None if the data cannot tell the two variances apart.
    """
    x = x - x.mean(axis=0)
    values, vectors = np.linalg.eigh(x.T @ x)
    keep = values > 1e-10 * values.max(initial=0)
    x = np.column_stack(
        [np.full(len(y), len(y) ** -0.5), x @ (vectors[:, keep] / np.sqrt(values[keep]))]
    )
    residual, scale = y - y.mean(), y.std() or 1.0
    residual = (residual - x @ (x.T @ residual)) / scale
    sums = Sums.of(x, residual, units.area, len(units.n))
    squares, freedom = sums.within_fit()
    between = len(y) - freedom - x.shape[1]
    if freedom < 1 or between < 1 or squares < 1e-14 * len(y):
        return None

    edges = np.concatenate([[0], np.geomspace(1e-3, 0.1, 40), np.linspace(0.1, 1, 61)[1:]])
    for _ in range(2):  # the second grid covers only where the first found mass
        roots = (edges[1:] + edges[:-1]) / 2
        log_density = sums.log_likelihood(roots**2 / (1 - roots**2), restricted=True)
        density = np.exp(log_density - log_density.max()) * np.diff(edges)
        found = np.flatnonzero(density > 1e-8 * density.max())
        edges = np.linspace(edges[max(found[0] - 1, 0)], edges[min(found[-1] + 2, len(roots))], 201)
    mass, density = (1 / roots**2 - 1)[::-1], density[::-1] / density.sum()
    posterior = MassPosterior(mass, np.cumsum(density) - density / 2, {})
    typical = posterior.quantile(0.5)
    sigma2_e = float(sums.profile(np.array(1 / typical)).squares) / sums.freedom(True) * scale**2
    posterior.params.update(sigma2_v=sigma2_e / typical, sigma2_e=sigma2_e)
    return posterior


def learnt_prior(design: Design, y: Floats) -> Prior:
    """Learn the mass from how much the areas differ in y, beyond what the constraints explain."""
    units = design.units
    covariates = design.table.copy()
    for row, condition in zip(covariates, design.conditions, strict=True):
        if condition.cuts is not None and np.isfinite(condition.cuts).any():
            row[:] = row < np.nanmedian(condition.cuts)
    # Only what is pinned in an area can explain that area. One that knows less borrows less.
    cut = np.array([condition.cuts is not None for condition in design.conditions], bool)
    pinned = (design.high - design.low < 0.1) | (cut & np.isfinite(design.low))
    patterns = [tuple(row) for row in pinned]
    counts = Counter(
        p for p, left in zip(patterns, design.unsampled, strict=True) if left > 0
    ) or Counter(patterns)
    fits = {
        pattern: _mass_posterior(
            units, covariates[np.array(pattern, bool)].T[units.unit], y[units.unit]
        )
        for pattern in counts
    }
    if None in fits.values() and np.ptp(y):
        units.survey.sample.note(
            "The sample cannot show how much the areas differ: that takes several areas, and "
            f"unexplained variation within them. The prior's mass is a cautious {_CAUTIOUS_MASS:g}."
        )
    cautious = MassPosterior(np.array([_CAUTIOUS_MASS]), np.array([0.5]), {})
    usual = fits[max(counts, key=lambda pattern: (counts[pattern], pattern))] or cautious
    medians = {
        pattern: (fit or cautious).quantile(0.5) / usual.quantile(0.5)
        for pattern, fit in fits.items()
    }
    strength = np.array([medians.get(pattern, 1.0) for pattern in patterns])
    return Prior(units, _local_counts(design), strength, usual)


def scaled_mass(total: Floats, unsampled: Floats) -> Floats:
    """The mass at which a Dirichlet has the covariance of a Polya urn run for so many units."""
    return total * np.maximum(1 - (total + 1) / (unsampled + total), 0)


def least_mass(prior: Prior, equalities: Floats) -> Floats:
    """Below this mass the posterior may be improper. The thesis's prior is never raised."""
    return equalities + 2.0 if prior.mass is not None else np.minimum(equalities + 2.0, prior.total)


def widening(prior: Prior, unsampled: Floats, equalities: Floats) -> Floats:
    """The calibrated interval's factor, and what keeping ``least_mass`` took from the sd."""
    total = prior.total
    factor = np.maximum((total + 1) / np.maximum(total - 1 - equalities, 2), 1)
    scaled = scaled_mass(total, unsampled)
    return np.sqrt(factor * (np.maximum(scaled, least_mass(prior, equalities)) + 1) / (scaled + 1))
