"""The nested-error model with clusters in areas: y = x beta + area + cluster + error.

Ratios are variances over the error's. A leading axis of y is a batch of data sets.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats
from ...inputs.clustering import Clustering
from ...inputs.models.regression import UnitData
from ..search import STARTING_ROOTS, best_point, check_still_fits, variance_at, without_traces
from .eblup import UnitModel, check_identified
from .variance_components import Sums, area_totals

Indices = NDArray[np.intp]


class VarianceRatios(NamedTuple):
    area: Floats
    cluster: Floats


class Effects(NamedTuple):
    """The coefficients, and how much of each mean residual is taken for an effect."""

    beta: Floats
    area: Floats  # the predicted effects
    cluster: Floats
    area_gamma: Floats
    cluster_gamma: Floats
    matrix: Floats  # of the equations for beta
    area_x: Floats  # the means of x that go with the areas' mean residuals


@dataclass(frozen=True)
class TwoFold:
    """Everything but y. Clusters are numbered through the areas, and every area has one.

    Without clusters, each area is one cluster whose ratio is 0.
    """

    x: Floats
    cluster: Indices
    home: Indices  # each cluster's area
    weights: Floats  # survey weights enter beta and the effects, but not the variances

    @classmethod
    def of(cls, data: UnitData, clustering: Clustering) -> "TwoFold":
        weights = np.ones(len(data.y)) if data.survey.weights is None else data.survey.weights
        rows = clustering.rows
        return cls(data.covariates.x[rows], clustering.cluster, clustering.home, weights[rows])

    def without(self, area: int) -> tuple["TwoFold", NDArray[np.bool_]]:
        """Return the model for the other areas, and their rows."""
        kept = self.home[self.cluster] != area
        check_still_fits(self.x[kept])
        cluster = np.unique(self.cluster[kept], return_inverse=True)[1]
        home = np.unique(self.home[self.home != area], return_inverse=True)[1]
        return TwoFold(self.x[kept], cluster, home, self.weights[kept]), kept

    @cached_property
    def starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.home, prepend=-1))

    def _by_cluster(self, weights: Floats) -> UnitModel:
        count = len(self.home)
        means = np.zeros((count, self.x.shape[1]))
        return UnitModel(self.x, self.cluster, means, np.zeros(count), weights**-0.5, None)

    @cached_property
    def _plain(self) -> UnitModel:
        return self._by_cluster(np.ones(len(self.x)))

    @cached_property
    def _weighted(self) -> UnitModel:
        return self._by_cluster(self.weights)

    def sums(self, y: Floats) -> Sums:
        return self._plain.sums(y)

    def check_identified(self, y: Floats) -> None:
        y = y - y.mean()
        by_cluster = self.sums(y)
        for sums in (by_cluster, by_cluster.pooled(np.zeros(()), self.starts)):
            check_identified(sums, y @ y)

    def best_ratios(self, y: Floats, is_nested: bool, restricted: bool) -> VarianceRatios:
        """Maximise the likelihood, from the best point of a coarse grid."""
        sums = self.sums(y)

        def ratios(roots: Floats) -> VarianceRatios:
            variances = variance_at(roots)
            return VarianceRatios(variances[..., 0], variances[..., -1] * is_nested)

        def height(roots: Floats) -> Floats:
            return self.log_likelihood(sums, ratios(roots), restricted)

        grid = np.array(list(product(STARTING_ROOTS, repeat=1 + is_nested)))
        start = grid[np.argmax([height(np.ones((*y.shape[:-1], 1)) * point) for point in grid], 0)]
        return ratios(without_traces(best_point(height, start, -np.inf, np.inf)))

    def by_area(self, sums: Sums, ratios: VarianceRatios) -> Sums:
        if len(self.home) == len(self.starts) and not np.any(ratios.cluster):
            return sums
        return sums.pooled(ratios.cluster, self.starts)

    def log_likelihood(self, sums: Sums, ratios: VarianceRatios, restricted: bool) -> Floats:
        """With beta and the error variance at their best."""
        determinant = np.log1p(ratios.cluster[..., None] * sums.size).sum(axis=-1)
        return self.by_area(sums, ratios).log_likelihood(ratios.area, restricted) - determinant / 2

    def error_variance(self, sums: Sums, ratios: VarianceRatios, restricted: bool) -> Floats:
        return self.by_area(sums, ratios).profile(ratios.area).squares / sums.freedom(restricted)

    def predict(self, y: Floats, ratios: VarianceRatios) -> Effects:
        """Solve Σ w x (y - x beta - effects) = 0.

        With equal weights this is the best linear predictor, and without clusters it is You and
        Rao's (2002).
        """
        sums = self._weighted.sums(y)
        size = sums.size**2 / np.bincount(self.cluster, self.weights**2)  # Kish's
        cluster_gamma = 1 - 1 / (1 + ratios.cluster[..., None] * size)
        pull = sums.size * (1 - cluster_gamma)
        area_pull = np.add.reduceat(pull, self.starts, axis=-1)
        noise = np.add.reduceat(pull * sums.size / size, self.starts, axis=-1) / area_pull**2
        area_gamma = ratios.area[..., None] / (ratios.area[..., None] + noise)

        pulled = sums.means * pull[..., None]
        totals = np.add.reduceat(pulled, self.starts, axis=-2)
        means = totals / area_pull[..., None]
        products = (
            sums.within + pulled.mT @ sums.means - (totals * area_gamma[..., None]).mT @ means
        )
        beta = np.linalg.solve(products[..., :-1, :-1], products[..., :-1, -1:])

        def residuals(means: Floats) -> Floats:
            return means[..., -1] - (means[..., :-1] @ beta)[..., 0]

        area = area_gamma * residuals(means)
        return Effects(
            beta=beta[..., 0],
            area=area,
            cluster=cluster_gamma * (residuals(sums.means) - area[..., self.home]),
            area_gamma=area_gamma,
            cluster_gamma=cluster_gamma,
            matrix=products[..., :-1, :-1],
            area_x=means[..., :-1],
        )

    def shrunk_x(self, found: Effects) -> Floats:
        """How far each cluster's two predicted effects fall as beta rises, for one data set."""
        own = self._weighted.sums(np.zeros(len(self.x))).means[:, :-1]
        gamma = found.cluster_gamma[:, None]
        return gamma * own + (1 - gamma) * (found.area_gamma[:, None] * found.area_x)[self.home]

    def beta_covariance(self, found: Effects, ratios: VarianceRatios) -> Floats:
        """Over the error variance, for one data set."""
        scores = (self.x - self.shrunk_x(found)[self.cluster]) * self.weights[:, None]
        by_cluster = area_totals(self.cluster, scores, len(self.home))
        by_area = np.add.reduceat(by_cluster, self.starts)
        middle = scores.T @ scores
        middle += ratios.cluster * by_cluster.T @ by_cluster + ratios.area * by_area.T @ by_area
        inverse = np.linalg.inv(found.matrix)
        return inverse @ middle @ inverse

    def independent_residuals(self, residuals: Floats, ratios: VarianceRatios) -> Floats:
        """Fuller and Battese's transformation at both levels leaves errors alone, in effect."""
        size = np.bincount(self.cluster)
        kept = (1 + ratios.cluster * size) ** -0.5
        means = np.bincount(self.cluster, residuals) / size
        precision = size * kept**2
        area_size = np.bincount(self.home, precision)
        area_means = np.bincount(self.home, precision * means) / area_size
        area_part = (1 - (1 + ratios.area * area_size) ** -0.5) * area_means
        return residuals - (means - kept * (means - area_part[self.home]))[self.cluster]
