"""How the errors of the areas' estimates go together, which an aggregate's MSE needs."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class ErrorCovariance(NamedTuple):
    """It is ``local + shared @ shared.T``, with rows and columns multiplied by ``scale``."""

    local: "csr_array"
    shared: Floats  # through the coefficients
    scale: Floats | float = 1.0

    @classmethod
    def of(cls, mse: Floats, design: Floats, beta_covariance: Floats) -> "ErrorCovariance":
        """For errors that are independent but for ``design`` times the coefficients' error."""
        from scipy.sparse import diags_array

        shared = design @ np.linalg.cholesky(beta_covariance)
        whole = np.sum(shared**2, axis=1)
        # An MSE from resampling can fall below the coefficients' part of it.
        kept = np.divide(mse, whole, out=np.ones(len(mse)), where=whole > mse)
        local = diags_array(np.maximum(mse - whole, 0), format="csr")
        return cls(local, shared * np.sqrt(kept)[:, None])

    def scaled(self, factors: Floats | float) -> "ErrorCovariance":
        return self._replace(scale=self.scale * factors)

    def combined(self, weights: "csr_array") -> Floats:
        """The MSE of each row's weighted sum."""
        weights = weights.multiply(self.scale).tocsr()
        local = (weights @ self.local).multiply(weights).sum(axis=1)
        return local + np.sum((weights @ self.shared) ** 2, axis=1)
