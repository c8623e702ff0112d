"""The linking model, which says how far areas may borrow from each other.

    y = pinned features @ slopes + covariates @ coefficients + area + cluster + error

Its posterior is integrated on a grid. The prior is uniform in the roots of both intraclass
correlations, flat in the slopes, and a ridge of unknown strength on the covariates.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from ..sampling.geometry.interior import whitening
from ..sampling.geometry.rows import Flags, Floats, Indices
from .units import Units

# The cost of a draw grows with the mass. At the cap, areas differ by 3% of a unit's sd.
MASS_RANGE = 0.1, 1000.0
CAUTIOUS_MASS = 1.0  # half of the variance lies between areas
_AREA_POINTS = 40
_CLUSTER_POINTS = 12
_MOST_ZOOMS = 4
_NEGLIGIBLE = 1e-5  # a grid point with this share of the greatest density holds nothing
# Error variance over a coefficient's, and the prior chance. The first leaves the covariates out.
_RIDGES = np.array([1e8, 1000, 300, 100, 30, 10, 3, 1, 0.1, 0.01])
_RIDGE_CHANCES = np.array([0.3, 0.1, 0.1, 0.1, 0.1, 0.1, 0.08, 0.06, 0.04, 0.02])
_EXACT_FIT = 1e-13  # a residual variance this small, where y's is 1, is rounding


def _sums(index: Indices, values: Floats, count: int) -> Floats:
    return np.column_stack([np.bincount(index, column, count) for column in values])


class Sums(NamedTuple):
    """All that the model needs of the sample. Columns are a 1, features, covariates and y."""

    cross: Floats  # (column, column)
    totals: Floats  # (cluster, column), the first being its size; without clusters, by area
    home: Indices  # each cluster's area
    rows: int
    clustered: bool

    @classmethod
    def of(cls, units: Units, columns: Floats, counts: Floats) -> "Sums":
        """Sum (column, row) values, each row weighted by its count."""
        counted = counts > 0
        groups = units.area if units.cluster is None else units.cluster
        _, first, group = np.unique(groups[counted], return_index=True, return_inverse=True)
        weighted = (columns * counts)[:, counted]
        return cls(
            cross=weighted @ columns[:, counted].T,
            totals=_sums(group, weighted, len(first)),
            home=np.unique(units.area[counted][first], return_inverse=True)[1],
            rows=len(group),
            clustered=units.cluster is not None and len(first) < len(group),
        )

    def mapped(self, matrix: Floats) -> "Sums":
        return self._replace(cross=matrix @ self.cross @ matrix.T, totals=self.totals @ matrix.T)

    def shows_area_variance(self, fixed: int) -> bool:
        """Whether degrees of freedom are left both within areas and between them."""
        areas = self.home.max() + 1
        by_area = _sums(self.home, self.totals.T[:fixed], areas)
        within = self.cross[:fixed, :fixed] - (by_area.T / by_area[:, 0]) @ by_area
        used = areas + len(whitening(within / self.cross[0, 0], scale=1))
        return fixed < used < self.rows


@dataclass(frozen=True)
class Link:
    """The model's posterior, for a y of variance 1. Coefficients follow the columns of Sums."""

    masses: Floats  # (draw,): the variance within areas over that between them
    cluster_ratios: Floats  # a few values of the cluster variance over the error variance
    cluster_ratio_index: Indices  # (draw,)
    errors: Floats  # (draw, column): coefficients less their posterior mean
    coefficients: Floats
    mass_quantiles: Floats  # at 2.5%, 50% and 97.5%
    cluster_ratio: float
    area_variance: float
    cluster_variance: float
    error_variance: float
    cautious: bool  # the sample cannot show the mass

    @property
    def mass(self) -> float:
        return float(self.mass_quantiles[1])

    def lowered_toward(self, mass: float, share: float) -> "Link":
        """Move the mass this share of the way, in logs, to another that is smaller."""
        ratio = min(mass / self.mass, 1) ** share
        return replace(
            self,
            masses=np.clip(ratio * self.masses, *MASS_RANGE),
            mass_quantiles=np.clip(ratio * self.mass_quantiles, *MASS_RANGE),
            area_variance=self.area_variance / ratio,
        )


class _Grid(NamedTuple):
    """Arrays lead with axes of mass, cluster ratio and ridge."""

    masses: Floats
    ratios: Floats
    chance: Floats
    factor: Floats  # the Cholesky factor of the columns' penalised cross-products

    @property
    def squares(self) -> Floats:
        return self.factor[..., -1, -1] ** 2


def _evaluate(sums: Sums, masses: Floats, ratios: Floats, shrunk: int, freedom: float) -> _Grid:
    """Integrate out both effects and every coefficient, at each point of a grid."""
    width = len(sums.cross)
    sizes = sums.totals[:, 0]
    cross = np.empty((len(masses), len(ratios), width, width))
    log_det = np.empty(cross.shape[:2])
    for index, ratio in enumerate(ratios):
        worth = 1 / (1 + sizes * ratio)
        within = sums.cross - (sums.totals.T * (ratio * worth)) @ sums.totals
        by_area = _sums(sums.home, sums.totals.T * worth, 0)
        prior_size = masses[:, None] / (1 + ratio)
        squares = (by_area[:, :, None] * by_area[:, None]).reshape(len(by_area), -1)
        between = 1 / (by_area[:, 0] + prior_size) @ squares
        cross[:, index] = within - between.reshape(-1, width, width)
        log_det[:, index] = np.log1p(by_area[:, 0] / prior_size).sum(axis=1) - np.log(worth).sum()

    ridges, chances = (_RIDGES, _RIDGE_CHANCES) if shrunk else (np.ones(1), np.ones(1))
    penalty = np.full((len(ridges), width), _EXACT_FIT * sums.cross[0, 0])
    penalty[:, width - 1 - shrunk : -1] = ridges[:, None]
    factor = np.linalg.cholesky(cross[:, :, None] + penalty[..., None] * np.eye(width))
    logs = 2 * np.log(np.diagonal(factor, axis1=-2, axis2=-1))
    deviance = log_det[..., None] + logs[..., :-1].sum(axis=-1) + freedom * logs[..., -1]
    deviance -= shrunk * np.log(ridges)
    chance = chances * np.exp((deviance.min() - deviance) / 2)
    return _Grid(masses, ratios, chance / chance.sum(), factor)


def _odds(edges: Floats) -> Floats:
    """Between over within variance, at the middle of each step in the correlation's root."""
    correlation = ((edges[1:] + edges[:-1]) / 2) ** 2
    return correlation / (1 - correlation)


def _zoomed(edges: Floats, chance: Floats) -> Floats:
    """Keep the grid if a good part of it holds mass, or else cover only that part."""
    found = np.flatnonzero(chance > _NEGLIGIBLE * chance.max())
    if 2 * len(found) >= len(chance):
        return edges
    return np.linspace(
        edges[max(found[0] - 1, 0)], edges[min(found[-1] + 2, len(chance))], len(edges)
    )


def _posterior(sums: Sums, shrunk: int, freedom: float, cautious: bool) -> _Grid:
    area_edges = np.linspace(1, 0, _AREA_POINTS + 1)  # so that the masses rise
    if cautious:
        area_edges = np.full(2, (1 + CAUTIOUS_MASS) ** -0.5)
    cluster_edges = np.linspace(0, 1, _CLUSTER_POINTS + 1) if sums.clustered else np.zeros(2)
    for _ in range(_MOST_ZOOMS):
        masses = np.array([CAUTIOUS_MASS]) if cautious else 1 / _odds(area_edges)
        grid = _evaluate(sums, masses, _odds(cluster_edges), shrunk, freedom)
        closer_areas = _zoomed(area_edges, grid.chance.sum(axis=(1, 2)))
        closer_clusters = _zoomed(cluster_edges, grid.chance.sum(axis=(0, 2)))
        if closer_areas is area_edges and closer_clusters is cluster_edges:
            break
        area_edges = closer_areas
        cluster_edges = closer_clusters
    return grid


def _quantiles(values: Floats, chance: Floats, *levels: float) -> Floats:
    return np.interp(np.array(levels), np.cumsum(chance) - chance / 2, values)


def _basis(sums: Sums, pinned: Flags) -> tuple[Floats, int]:
    """Map the columns to a 1, uncorrelated pinned features, and the rest. Count the first two."""
    size = sums.cross[0, 0]
    centred = np.eye(len(sums.cross))
    centred[1:, 0] = -sums.cross[0, 1:] / size
    chosen = centred[1 + np.flatnonzero(pinned)]
    slopes = whitening(chosen @ sums.cross @ chosen.T / size, scale=1) @ chosen
    if 1 + len(slopes) >= sums.rows:  # so many would explain any y at all
        slopes = slopes[:0]
    return np.vstack([centred[:1], slopes, centred[1 + len(pinned) :]]), 1 + len(slopes)


@lru_cache(maxsize=8)
def _even_chi_squares(freedom: float, count: int) -> Floats:
    return 2 * gammaincinv(freedom / 2, (np.arange(count) + 0.5) / count)


def fit_link(sums: Sums, pinned: Flags, draws: int, seed: int) -> Link:
    """Fit the model on these features. Models with one seed have draws that move together."""
    basis, fixed = _basis(sums, pinned)
    sums = sums.mapped(basis)
    size = sums.cross[0, 0]
    explained = sums.cross[1:fixed, -1] @ sums.cross[1:fixed, -1] / size
    exact = sums.cross[-1, -1] - explained < _EXACT_FIT * size
    cautious = not sums.shows_area_variance(fixed)
    freedom = max(size - fixed, 1)
    grid = _posterior(sums, len(basis) - fixed - 1, freedom, cautious or exact)

    generator = np.random.default_rng([seed, 2])
    levels = (generator.permutation(draws) + generator.random(draws)) / draws
    chosen = np.searchsorted(np.cumsum(grid.chance)[:-1], levels)
    chi_squares = _even_chi_squares(freedom, draws)[generator.permutation(draws)]
    noise = generator.standard_normal((len(basis) - 1, draws)).T

    # With L the factor of the predictors and l its row for y, coefficients are L⁻ᵀ(l + sd · noise).
    squares = grid.squares * (not exact)
    factors = grid.factor.reshape(-1, len(basis), len(basis))
    inverses = np.linalg.inv(factors[:, :-1, :-1])
    means = np.einsum("gi,gik->gk", factors[:, -1, :-1], inverses)
    mean = grid.chance.ravel() @ means
    noise *= np.sqrt(squares.ravel()[chosen] / chi_squares)[:, None]
    errors = means[chosen] - mean + np.einsum("di,dik->dk", noise, inverses[chosen])

    mass_index, ratio_index, _ = np.unravel_index(chosen, grid.chance.shape)
    variance = (grid.chance * squares).sum(axis=2) / max(freedom - 2, 1)
    masses = _quantiles(grid.masses, grid.chance.sum(axis=(1, 2)), 0.025, 0.5, 0.975)
    to_columns = basis[:-1, :-1]
    coefficients = mean @ to_columns
    coefficients[0] -= basis[-1, 0]
    return Link(
        masses=np.clip(grid.masses[mass_index], *MASS_RANGE),
        cluster_ratios=grid.ratios,
        cluster_ratio_index=ratio_index,
        errors=errors @ to_columns,
        coefficients=coefficients,
        mass_quantiles=np.clip(masses, *MASS_RANGE),
        cluster_ratio=_quantiles(grid.ratios, grid.chance.sum(axis=(0, 2)), 0.5).item(),
        area_variance=float(1 / grid.masses @ variance @ (1 + grid.ratios)),
        cluster_variance=float(variance.sum(axis=0) @ grid.ratios),
        error_variance=float(variance.sum()),
        cautious=cautious and not exact,
    )
