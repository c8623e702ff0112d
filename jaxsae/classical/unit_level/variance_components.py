"""The nested-error likelihood, from per-area sums. Every function takes a batch of data sets."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats


def area_totals(codes: NDArray[np.intp], columns: Floats, areas: int) -> Floats:
    return np.stack([np.bincount(codes, column, areas) for column in columns.T], axis=1)


class Profile(NamedTuple):
    """Generalised least squares at one ratio sigma2_v / sigma2_e."""

    beta: Floats
    inverse: Floats  # the covariance of beta, over sigma2_e
    squares: Floats  # the weighted residual sum of squares
    precision: Floats  # of each area's mean, times sigma2_e
    residuals: Floats  # of the areas' means


@dataclass(frozen=True)
class Sums:
    """Sufficient statistics. The last column is y, and leading axes are a batch."""

    units: Floats | int
    size: Floats  # (areas,): the sum of the units' precisions, which is n without scale factors
    means: Floats  # (..., areas, columns)
    within: Floats  # (..., columns, columns): products about the areas' means

    @classmethod
    def of(
        cls,
        x: Floats,
        y: Floats,
        codes: NDArray[np.intp],
        areas: int,
        precision: Floats | None = None,
    ) -> "Sums":
        columns = np.column_stack([x, y])
        weights = np.ones(len(y)) if precision is None else precision
        size = np.bincount(codes, weights, areas)
        means = (
            area_totals(codes, columns * weights[:, None], areas) / np.where(size, size, 1)[:, None]
        )
        columns -= means[codes]
        return cls(len(y), size, means, (columns * weights[:, None]).T @ columns)

    @property
    def coefficients(self) -> int:
        return self.means.shape[-1] - 1

    def profile(self, ratio: Floats) -> Profile:
        precision = self.size / (1 + ratio[..., None] * self.size)
        products = self.within + (self.means * precision[..., None]).mT @ self.means
        inverse = np.linalg.inv(products[..., :-1, :-1])
        beta = (inverse @ products[..., :-1, -1:])[..., 0]
        squares = products[..., -1, -1] - np.sum(beta * products[..., :-1, -1], axis=-1)
        residuals = self.means[..., -1] - (self.means[..., :-1] @ beta[..., None])[..., 0]
        return Profile(beta, inverse, squares, precision, residuals)

    def pooled(self, ratio: Floats, starts: NDArray[np.intp]) -> "Sums":
        """Integrate out these groups' effects, and join the runs of them that begin at ``starts``.

        The likelihood of the result lacks the determinant of the groups' own level.
        """
        precision = self.size / (1 + ratio[..., None] * self.size)
        size = np.add.reduceat(precision, starts, axis=-1)
        weighted = self.means * precision[..., None]
        totals = np.add.reduceat(weighted, starts, axis=-2)
        means = totals / size[..., None]
        within = self.within + weighted.mT @ self.means - totals.mT @ means
        return Sums(self.units, size, means, within)

    def freedom(self, restricted: bool) -> Floats | int:
        return self.units - restricted * self.coefficients

    def log_likelihood(self, ratio: Floats, restricted: bool) -> Floats:
        """The log likelihood with beta and sigma2_e at their best, for units of precision 1."""
        fit = self.profile(ratio)
        freedom = self.freedom(restricted)
        deviance = freedom * (1 + np.log(2 * np.pi * fit.squares / freedom))
        deviance += np.log1p(ratio[..., None] * self.size).sum(axis=-1)
        return -(deviance - restricted * np.linalg.slogdet(fit.inverse)[1]) / 2

    def score(self, ratio: Floats, restricted: bool) -> Floats:
        """Twice the derivative of ``log_likelihood``."""
        fit = self.profile(ratio)
        x = self.means[..., :-1]
        leverage = restricted * np.sum((x @ fit.inverse) * x, axis=-1)
        scaled = fit.residuals**2 * (self.freedom(restricted) / fit.squares)[..., None]
        return np.sum(fit.precision**2 * (scaled + leverage) - fit.precision, axis=-1)

    def within_fit(self) -> tuple[Floats, Floats]:
        """The residual sum of squares and degrees of freedom, with a fixed effect for each area."""
        values, vectors = np.linalg.eigh(self.within[..., :-1, :-1])
        between = np.sum(self.size * np.sum(self.means[..., :-1] ** 2, axis=-1), axis=-1)
        varies = values > 1e-11 * (values.sum(axis=-1) + between)[..., None]
        explained = (self.within[..., -1:, :-1] @ vectors)[..., 0, :] ** 2 / np.where(
            varies, values, np.inf
        )
        freedom = self.units - np.count_nonzero(self.size, axis=-1) - varies.sum(axis=-1)
        return self.within[..., -1, -1] - explained.sum(axis=-1), freedom
