"""The Dirichlet parameter: an area's own counts, plus a mass spread over the pooled units."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.labels import match
from ..data.survey import Areas, finite_number
from ..errors import InputError
from ..sampling.geometry.rows import Flags, Floats, Indices
from ..sampling.problem import Alpha
from .counts import cluster_discount, kish_counts, represented, share_of
from .design import Design
from .donors import Donors, summarised
from .linking import CAUTIOUS_MASS, Link, Sums, fit_link
from .quantities import Column, Quantity

Epsilon = float | str | Mapping[object, float]

# A smaller urn gives a mass too small to rake, so calibration supplies the rest of its variance.
SMALL_URN = 30
_FREE_MASS = 0.01  # the least mass with no constraint to meet; it is then within 1% of one pick
_NO_ERROR = 1e-12  # a variance, where that of y is 1
_MOST_REACH = 4  # an area's weights may say that it was sampled this much more or less than it was


class Learning(NamedTuple):
    """What the default prior was learnt from."""

    y: Floats  # by unit, with variance 1
    covariates: Floats  # (area, covariate), each with an sd of 1/2, as a share of a half has
    covariate_units: Floats  # what they were divided by
    links: list[Link]  # one for each area; most are the same
    usual: Link
    counts: Floats  # by row, before the discount for clusters
    cluster_size: float  # the mean number of sampled units in a cluster
    weighting_effect: float  # k: above 1 if rows with large weights have large errors
    skewness: float  # of the model's errors
    kurtosis: float  # 3 for normal errors


@dataclass(frozen=True)
class Prior:
    design: Design
    counts: Floats  # by row
    mass: Floats  # by area
    least_mass: Floats  # of the counts and the mass together
    urn: Floats  # the number of units that the Polya urn is run for
    pool: Donors
    donors: Donors  # the pool, or a summary of it
    learning: Learning | None = None

    def urn_scale(self, area: int | slice, total: Floats | float) -> Floats:
        """A Dirichlet of this multiple of alpha has the covariance of the area's Polya urn."""
        return np.maximum(1 - (total + 1) / (self.urn[area] + total), 0)

    def scale(self, area: int | slice, total: Floats | float) -> Floats:
        return np.maximum(self.urn_scale(area, total), self.least_mass[area] / total)

    @property
    def total(self) -> Floats:
        return self.design.units.totals(self.counts) + self.mass

    def alpha(
        self, area: int, donors: Indices, base: Floats, allowed: Flags | bool = True
    ) -> Alpha:
        """Return scale · (own counts + mass · base), the one form that alpha ever takes.

        Only the own units that are ``allowed`` keep their counts.
        """
        own, place = self.design.units.own(area)
        counts = np.bincount(place, self.counts[self.design.units.rows(area)]) * 1.0 * allowed
        mass = self.mass[area] * base.sum()
        scale = float(self.scale(area, counts.sum() + mass))
        return Alpha(own, scale * counts, donors, base / base.sum(), scale * mass)


def _epsilon_by_area(epsilon: Epsilon, areas: Areas) -> Floats:
    if isinstance(epsilon, str):
        try:
            areas.table.column(epsilon)
        except InputError:
            raise InputError(
                f"epsilon={epsilon!r} is not 'auto', a positive number, or a column of areas."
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


def _proper_mass(design: Design) -> Floats:
    """Below this mass the exact posterior may be improper."""
    equalities = np.sum(design.low == design.high, axis=1)
    limited = np.any(np.isfinite(design.low) | np.isfinite(design.high), axis=1) | design.tied
    return np.where(limited, equalities + 2.0, _FREE_MASS)


def fixed_prior(design: Design, epsilon: Epsilon) -> Prior:
    """The thesis's prior, which puts epsilon on each distinct unit."""
    units = design.units
    counts = kish_counts(units, represented(design))
    rows_behind = np.bincount(units.unit, counts > 0)[units.unit]
    pool = Donors.whole(units, share_of(1.0 * (counts > 0), rows_behind))
    mass = _epsilon_by_area(epsilon, design.areas) * len(pool.units)
    least_mass = np.minimum(_proper_mass(design), units.totals(counts) + mass)
    return Prior(design, counts, mass, least_mass, design.unsampled, pool, pool)


def _pool_shares(design: Design, plain_counts: Floats, discount: Floats, mass: float) -> Floats:
    """Weight the areas by n / (n + mass), as generalised least squares would."""
    units = design.units
    weights = represented(design)
    # An area's own effective size would depend on which of its units happened to be drawn.
    rows = units.totals(weights > 0)
    size = rows * plain_counts.sum() / rows.sum()
    size *= share_of(units.totals(plain_counts * discount), units.totals(plain_counts))
    by_area = share_of(size / (size + mass), units.totals(weights * discount))
    if units.survey.weights is not None and np.isfinite(design.unsampled).all():
        reach = share_of(units.totals(weights), design.unsampled)
        by_area *= np.clip(reach, 1 / _MOST_REACH, _MOST_REACH)
    return weights * discount * by_area[units.area]


def model_errors(
    design: Design, y: Floats, covariates: Floats, link: Link, donors: Donors
) -> Floats:
    """Return y less the linking model's fixed part, for each of the donors' rows."""
    intercept, slopes, coefficients = np.split(link.coefficients, [1, 1 + len(design.table)])
    features = design.usual_features.take(donors.units, axis=1)
    by_unit = y[donors.units] - intercept - slopes @ features
    return by_unit[donors.place] - covariates[design.units.area[donors.rows]] @ coefficients


def _weighting_effect(pool: Donors, errors: Floats) -> float:
    """k = (Σb²r² / Σb²) / Σbr², for shares b and errors r."""
    squares = errors**2
    if not squares.any():
        return 1.0
    return np.average(squares, weights=pool.share**2) / (pool.share @ squares)


def _shape(errors: Floats, counts: Floats) -> tuple[float, float]:
    """Return the skewness and the kurtosis."""
    errors = errors - np.average(errors, weights=counts)
    squares = errors**2
    variance = np.average(squares, weights=counts)
    if variance < _NO_ERROR:
        return 0.0, 3.0
    third = np.average(squares * errors, weights=counts)
    fourth = np.average(squares**2, weights=counts)
    return third / variance**1.5, fourth / variance**2


def _note_limits(design: Design, sums: Sums, links: list[Link], name: str) -> None:
    units = design.units
    if any(link.cautious for link in links):
        units.note(
            f"The sample cannot show how much the areas differ in {name}: that takes several "
            "areas, and unexplained variation within them. The prior's mass is a cautious "
            f"{CAUTIOUS_MASS:g}."
        )
    if units.cluster is not None and not sums.clustered:
        units.note("Every cluster holds one sampled unit, so the clusters change nothing.")
    elif sums.clustered and len(sums.home) == sums.home.max() + 1:
        units.note(
            "No area has two sampled clusters, so the sample cannot tell cluster effects from "
            "area effects. The intervals allow for either."
        )


def learnt_prior(
    design: Design, quantity: Quantity, covariates: Floats, draws: int, seed: int, exact: bool
) -> Prior:
    """Learn the mass from how much the areas differ in a quantity, beyond what is known of them.

    ``exact`` says that the prior is to be conditioned on the constraints, and not raked.
    """
    units = design.units
    covariate_units = np.where(np.ptp(covariates, axis=0), 2 * covariates.std(axis=0), np.inf)
    covariates = (covariates - covariates.mean(axis=0)) / covariate_units
    plain_counts = kish_counts(units, represented(design))
    columns = [np.ones(len(units.unit)), design.usual_features[:, units.unit]]
    columns.append(covariates[units.area].T)
    y = quantity.column.standard
    sums = Sums.of(units, np.vstack([*columns, y[units.unit]]), plain_counts)

    # Only what is pinned in an area can explain that area. One that knows less borrows less.
    patterns = [pinned.tobytes() for pinned in design.pinned]
    drawn = [pattern for pattern, left in zip(patterns, design.unsampled, strict=True) if left]
    tally = Counter(drawn or patterns)
    fits = {key: fit_link(sums, np.frombuffer(key, bool), draws, seed) for key in tally}
    if caution := quantity.wanted.kind._caution:
        outcome = Column.of(units.numbers[quantity.wanted.outcome]).standard
        of_mean = Sums.of(units, np.vstack([*columns, outcome[units.unit]]), plain_counts)
        for key, link in fits.items():
            for_mean = fit_link(of_mean, np.frombuffer(key, bool), draws, seed)
            fits[key] = link.lowered_toward(for_mean.mass, caution)
    usual = fits[max(tally, key=lambda pattern: (tally[pattern], pattern))]
    links = [fits.get(pattern, usual) for pattern in patterns]
    _note_limits(design, sums, list(fits.values()), quantity.wanted.name)

    discount = np.ones(len(plain_counts))
    if units.cluster is not None:
        sizes = np.bincount(units.cluster, plain_counts)
        ratios = np.array([link.cluster_ratio for link in links])
        discount = cluster_discount(sizes[units.cluster], ratios[units.area])
    pool = Donors.whole(units, _pool_shares(design, plain_counts, discount, usual.mass))
    errors = model_errors(design, y, covariates, usual, pool)
    skewness, kurtosis = _shape(errors, plain_counts[pool.rows])
    learning = Learning(
        y=y,
        covariates=covariates,
        covariate_units=covariate_units,
        links=links,
        usual=usual,
        counts=plain_counts,
        cluster_size=sums.rows / len(sums.totals),
        weighting_effect=1.0 if units.survey.weights is None else _weighting_effect(pool, errors),
        skewness=skewness,
        kurtosis=kurtosis,
    )
    return Prior(
        design=design,
        counts=plain_counts * discount,
        mass=np.array([link.mass for link in links]),
        least_mass=_proper_mass(design) if exact else np.zeros(len(links)),
        urn=np.maximum(design.unsampled, SMALL_URN),
        pool=pool,
        donors=summarised(design, pool, y),
        learning=learning,
    )
