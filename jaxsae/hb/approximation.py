"""A normal approximation to a generalised linear mixed model, by penalised quasi-likelihood.

It only chooses the sampler's coordinates, so it need not converge.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..classical.unit_level.variance_components import Sums
from .models.normal_effects import COEFFICIENT_SD, Normals


def approximate(
    x: Floats,
    codes: NDArray[np.intp],
    areas: int,
    eta: Floats,
    working: Callable[[Floats], tuple[Floats, Floats]],
    beta_sd: Floats | float = COEFFICIENT_SD,
) -> tuple[Normals, float]:
    """``working(eta)`` gives each row's working residual and precision.

    Also returns a rough sigma2_v.
    """
    sigma2 = 0.25
    prior = np.diag(np.append(np.ones(x.shape[1]) / beta_sd**2, 0))
    for _ in range(20):
        residual, precision = working(eta)
        sums = Sums.of(x, eta + np.clip(residual, -3, 3), codes, areas, precision)
        sums = Sums(sums.units, sums.size, sums.means, sums.within + prior)
        fit = sums.profile(np.array(sigma2))
        effects = sigma2 * fit.precision * fit.residuals
        sigma2 = (effects @ effects + 0.05) / (sigma2 * fit.precision.sum() + 1)
        eta = (eta + x @ fit.beta + effects[codes]) / 2
    return Normals(sums.means[:, :-1], sums.means[:, -1], sums.size, sums.within), sigma2
