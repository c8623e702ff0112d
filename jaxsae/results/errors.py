"""How the areas' errors go together, as data. Any weighted sum of areas then has a known error."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from ..arrays import Floats
from .storage import storable

Matrix: TypeAlias = Floats | csr_array


@storable("errors")
@dataclass(frozen=True)
class Errors:
    """Their covariance is ``diag(own) + shared @ between @ shared.T``.

    Each area has an error of its own, and a part in some sources of error that areas share, such
    as a regression's coefficients.
    """

    own: Floats
    shared: csr_array  # (area, source)
    between: csr_array  # the sources' covariance

    @classmethod
    def of(cls, own: Floats, shared: Matrix, between: Matrix | None = None) -> "Errors":
        """By default, the sources are independent and have variance 1."""
        sources = sparse.eye_array(shared.shape[1]) if between is None else between
        loadings = csr_array(shared, dtype=float, copy=True)
        loadings.data[np.isnan(loadings.data)] = 0  # an area with no error shows that in ``own``
        return cls(own, loadings, csr_array(sources))

    @classmethod
    def independent(cls, variance: Floats) -> "Errors":
        return cls.of(variance, np.zeros((len(variance), 0)))

    @classmethod
    def of_regression(cls, mse: Floats, slopes: Floats, covariance: Floats) -> "Errors":
        """For errors that are independent but for ``slopes`` times the coefficients' error."""
        through_beta = np.sum(slopes @ covariance * slopes, axis=1)
        return cls.of(np.maximum(mse - through_beta, 0), slopes, covariance)

    @classmethod
    def of_linear_form(
        cls, local: Matrix, variances: Floats, slopes: Floats, influence: Floats, rest: Floats
    ) -> "Errors":
        """For errors ``local @ u + slopes @ b``, where the u are independent, with ``variances``.

        The coefficients' error b is ``influence @ u``, plus a part whose covariance is ``rest``.
        """
        cross = csr_array(influence * variances)
        of_beta = csr_array(cross @ influence.T + rest)
        between = sparse.block_array([[sparse.diags_array(variances), cross.T], [cross, of_beta]])
        shared = sparse.hstack([csr_array(local), csr_array(slopes)])
        return cls.of(np.zeros(len(slopes)), shared, between)

    def __add__(self, other: "Errors") -> "Errors":
        """The sum of two errors that are independent of each other."""
        shared = sparse.hstack([self.shared, other.shared])
        between = sparse.block_diag([self.between, other.between])
        return Errors.of(self.own + other.own, shared, between)

    def variance(self) -> Floats:
        shared = (self.shared @ self.between).multiply(self.shared).sum(axis=1)
        return np.maximum(self.own + shared, 0)

    def with_sd(self, sd: Floats) -> "Errors":
        """Keep the correlations, and take these standard errors."""
        before = self.variance()
        has_any = before > 0
        factor = np.divide(sd, np.sqrt(before), out=np.zeros(len(sd)), where=has_any)
        own = np.where(has_any, self.own * factor**2, sd**2)
        return Errors.of(own, sparse.diags_array(factor) @ self.shared, self.between)

    def combined(self, weights: csr_array) -> "Errors":
        """The errors of weighted sums. If they have no area in common, ``own`` stays a diagonal."""
        rest = replace(self, own=weights.power(2) @ self.own, shared=weights @ self.shared)
        if np.bincount(weights.indices).max() <= 1:
            return rest
        nothing = np.where(np.isnan(rest.own), np.nan, 0)
        own = Errors.of(nothing, weights, sparse.diags_array(np.nan_to_num(self.own)))
        return own + replace(rest, own=nothing)

    def pinned(self, weights: csr_array, moves: csr_array, sd: Floats) -> "Errors":
        """The errors once the sums ``weights`` are made to equal figures that have this ``sd``.

        ``moves`` says how far each (area, sum) moves with the figure. Each area then loses its part
        in the sum's error, and takes on the figure's.
        """
        with_sums = sparse.diags_array(self.own) @ weights.T
        with_sums += self.shared @ (self.between @ (weights @ self.shared).T)
        of_gaps = weights @ with_sums + sparse.diags_array(sd**2)
        less = -sparse.eye_array(len(sd))
        between = sparse.block_array([[None, less], [less, of_gaps]])
        return self + Errors.of(np.zeros(len(self.own)), sparse.hstack([with_sums, moves]), between)
