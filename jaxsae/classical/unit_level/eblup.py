"""Fitting and predicting under the nested-error model. A leading axis of y is a batch."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ...arrays import Floats
from ...errors import InputError
from ..search import best_variance
from .variance_components import Sums

METHODS = ("reml", "ml", "fitting_of_constants")


class Variances(NamedTuple):
    ratio: Floats  # sigma2_v / sigma2_e
    sigma2_e: Floats


def check_identified(sums: Sums, residual_squares: Floats) -> None:
    """Refuse data in which the two variances cannot be told apart."""
    squares, freedom = sums.within_fit()
    if freedom < 1 or squares < 1e-13 * residual_squares:
        raise InputError(
            "No variation is left within areas, so the two variances cannot be told apart. Some "
            "areas need several units that differ; otherwise use an area-level model."
        )
    if sums.freedom(True) - freedom < 1:
        raise InputError(
            "No variation is left between areas. The model needs more sampled areas than "
            "coefficients that are constant within areas."
        )


def _between_traces(sums: Sums) -> tuple[Floats, Floats]:
    """The traces of Z'MZ and of its square, where M removes the ordinary regression."""
    inverse = sums.profile(np.zeros(sums.within.shape[:-2])).inverse
    x = sums.means[..., :-1]
    square, cube = (inverse @ (x * sums.size[..., None] ** power).mT @ x for power in (2, 3))
    first = sums.size.sum(axis=-1) - np.linalg.trace(square)
    return first, np.sum(sums.size**2, axis=-1) + np.linalg.trace(square @ square - 2 * cube)


def estimate_variances(sums: Sums, method: str) -> Variances:
    zero = np.zeros(sums.within.shape[:-2])
    if method == "fitting_of_constants":
        squares, freedom = sums.within_fit()
        excess = sums.profile(zero).squares * freedom / squares - sums.freedom(True)
        return Variances(np.maximum(excess / _between_traces(sums)[0], 0), squares / freedom)
    restricted = method == "reml"
    ratio = best_variance(
        lambda ratio: sums.log_likelihood(ratio, restricted),
        lambda ratio: sums.score(ratio, restricted),
        zero + 0.01 / sums.size.max(),
        zero + 100 / sums.size[sums.size > 0].min(),
    )
    return Variances(ratio, sums.profile(ratio).squares / sums.freedom(restricted))


def accuracy(
    sums: Sums, n: NDArray[np.intp], found: Variances, method: str
) -> tuple[Floats, Floats]:
    """The covariance and bias of the estimates of (sigma2_v, sigma2_e), in units of sigma2_e."""
    if method == "fitting_of_constants":
        first, second = _between_traces(sums)
        within = sums.within_fit()[1]
        between = sums.freedom(True) - within
        ratio = found.ratio
        effects = between * sums.freedom(True) / within + ratio * (second * ratio + 2 * first)
        cross = -between / (first * within)
        return 2 * np.array([[effects / first**2, cross], [cross, 1 / within]]), np.zeros(2)
    slopes = np.stack([sums.size, n > 0]) / (1 + found.ratio * sums.size)
    covariance = 2 * np.linalg.inv(slopes @ slopes.T + np.diag([0, n.sum() - np.sum(n > 0)]))
    if method == "reml":
        return covariance, np.zeros(2)
    fit = sums.profile(found.ratio)
    x = sums.means[:, :-1]
    traces = slopes @ (fit.precision * np.sum(x @ fit.inverse * x, axis=1))
    traces[1] += np.sum(fit.inverse * sums.within[:-1, :-1])
    return covariance, -covariance @ traces / 2


class UnitPrediction(NamedTuple):
    estimate: Floats
    beta: Floats
    gamma: Floats
    effect: Floats


@dataclass(frozen=True)
class UnitModel:
    """Everything but y. ``fraction`` is n / N for a finite-population mean, and otherwise 0."""

    x: Floats
    codes: NDArray[np.intp]
    means: Floats
    fraction: Floats
    scale: Floats  # each error's sd, over sigma_e
    weights: Floats | None  # survey weights make it the pseudo-EBLUP

    def _averager(self, weights: Floats) -> csr_array:
        shares = weights / np.bincount(self.codes, weights)[self.codes]
        return csr_array(
            (shares, (self.codes, np.arange(len(shares)))), (len(self.means), len(shares))
        )

    @cached_property
    def plain(self) -> csr_array:
        return self._averager(np.ones(len(self.codes)))

    @cached_property
    def _precise(self) -> csr_array:
        return self._averager(self.scale**-2)

    @cached_property
    def _local(self) -> csr_array:
        return self._precise if self.weights is None else self._averager(self.weights)

    @cached_property
    def _local_x(self) -> Floats:
        return self._local @ self.x

    @cached_property
    def size(self) -> Floats:
        """One over the variance of each area's mean error, in units of sigma2_e."""
        variance = self._local.power(2) @ self.scale**2
        return np.divide(1, variance, out=np.zeros(len(variance)), where=variance > 0)

    @cached_property
    def _fixed(self) -> Sums:
        return Sums.of(self.x, 0 * self.scale, self.codes, len(self.means), self.scale**-2)

    def sums(self, y: Floats) -> Sums:
        means, within = (
            np.tile(part, (*y.shape[:-1], 1, 1)) for part in (self._fixed.means, self._fixed.within)
        )
        means[..., -1] = (self._precise @ y.T).T
        centred = (y - means[..., self.codes, -1]) / self.scale
        within[..., -1, :-1] = within[..., :-1, -1] = centred / self.scale @ self.x
        within[..., -1, -1] = np.sum(centred**2, axis=-1)
        return replace(self._fixed, means=means, within=within)

    def _equations(self, gamma: Floats) -> tuple[Floats, Floats]:
        """You and Rao's (2002) weighted equations for beta: their matrix, and the areas' part."""
        assert self.weights is not None
        totals = np.bincount(self.codes, self.weights, len(self.means))
        shrunk = (gamma * totals)[..., None, :] * self._local_x.T
        return (self.x.T * self.weights) @ self.x - shrunk @ self._local_x, shrunk

    def predict(self, y: Floats, sums: Sums, found: Variances) -> UnitPrediction:
        gamma = 1 - 1 / (1 + found.ratio[..., None] * self.size)
        local = (self._local @ y.T).T
        if self.weights is None:
            beta = sums.profile(found.ratio).beta
        else:
            matrix, shrunk = self._equations(gamma)
            right = (y * self.weights @ self.x)[..., None] - shrunk @ local[..., None]
            beta = np.linalg.solve(matrix, right)[..., 0]
        effect = gamma * (local - beta @ self._local_x.T)
        sampled = (self.plain @ (y - beta @ self.x.T).T).T
        estimate = beta @ self.means.T + self.fraction * sampled + (1 - self.fraction) * effect
        return UnitPrediction(
            np.where(self.fraction == 1, (self.plain @ y.T).T, estimate), beta, gamma, effect
        )

    def beta_covariance(self, sums: Sums, found: Variances, gamma: Floats) -> Floats:
        if self.weights is None:
            return sums.profile(found.ratio).inverse * found.sigma2_e
        scores = (self.x - (gamma[:, None] * self._local_x)[self.codes]) * self.weights[:, None]
        by_area = self.plain.sign() @ scores
        middle = (scores.T * self.scale**2) @ scores + found.ratio * by_area.T @ by_area
        inverse = np.linalg.inv(self._equations(gamma)[0])
        return inverse @ middle @ inverse.T * found.sigma2_e

    def unsampled_variance(self, sizes: Floats | None) -> Floats:
        """What the unsampled units' errors add, over sigma2_e, if their scales are the sample's."""
        if sizes is None or self.weights is not None:
            return 0 * self.fraction
        return (1 - self.fraction) / sizes * np.mean(self.scale**2)

    @cached_property
    def known_x(self) -> Floats:
        """Each area's mean of x. That of a wholly sampled one is the sample's."""
        return np.where((self.fraction == 1)[:, None], self.plain @ self.x, self.means)

    @cached_property
    def unsampled_x(self) -> Floats:
        """What the unsampled units add to each area's mean of x."""
        return self.known_x - self.fraction[:, None] * (self.plain @ self.x)

    def beta_design(self, gamma: Floats) -> Floats:
        """How each area's prediction moves with beta."""
        return self.unsampled_x - ((1 - self.fraction) * gamma)[:, None] * self._local_x

    def analytic_mse(
        self, sums: Sums, found: Variances, gamma: Floats, method: str, sizes: Floats | None
    ) -> Floats:
        """Prasad and Rao's g1 + g2 + 2 g3, with Datta and Lahiri's bias term for ML."""
        n = np.bincount(self.codes, minlength=len(gamma))
        left = 1 - self.fraction
        covariance, bias = accuracy(sums, n, found, method)
        gap = self.beta_design(gamma)
        g2 = np.sum(gap @ self.beta_covariance(sums, found, gamma) * gap, axis=1)
        contrast = np.array([1, -found.ratio])
        g3 = self.size * (1 - gamma) ** 3 * (contrast @ covariance @ contrast)
        g1 = (1 - gamma) * (found.ratio - bias[0] * (1 - gamma) - bias[1] * found.ratio * gamma)
        return (left > 0) * (
            g2 + found.sigma2_e * (left**2 * (g1 + 2 * g3) + self.unsampled_variance(sizes))
        )
