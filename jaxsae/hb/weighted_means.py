"""You and Rao's (2003) pseudo-HB estimator with covariates.

The variances come from the unit-level model, unweighted. Given those, the coefficients are normal
about the root of the weighted estimating equations, and each area's mean is normal about its
pseudo-EBLUP.
"""

import numpy as np

from ..arrays import Floats
from ..classical.search import batches
from ..classical.unit_level.eblup import UnitModel


def weighted_draws(
    model: UnitModel, y: Floats, sigma2_v: Floats, sigma2_e: Floats, seed: int
) -> tuple[Floats, Floats]:
    """Return (draw, area) means and (draw, coefficient) betas, for these draws of the variances."""
    assert model.weights is not None
    weights, x = model.weights, model.x
    members = model.plain.sign()
    totals, squares = members @ weights, members @ weights**2
    mean_x, mean_y = model._local @ x, model._local @ y
    heavy_x = members @ (x * weights[:, None] ** 2)
    generator = np.random.default_rng(seed)
    means, betas = [], []
    for run in batches(len(sigma2_v), mean_x.size):
        between, within = sigma2_v[run, None], sigma2_e[run, None]
        gamma = 1 - 1 / (1 + between / within * model.size)
        matrix, shrunk = model._equations(gamma)
        centre = np.linalg.solve(matrix, (y * weights @ x - shrunk @ mean_y)[..., None])

        # The covariance of the equations, from the units' errors and from the areas' effects.
        cross = (gamma[:, None, :] * mean_x.T) @ heavy_x
        of_means = within * gamma**2 * squares + between * (totals * (1 - gamma)) ** 2
        middle = within[..., None] * ((x.T * weights**2) @ x - cross - cross.mT)
        middle += (of_means[:, None, :] * mean_x.T) @ mean_x
        noise = np.linalg.cholesky(middle) @ generator.standard_normal(centre.shape)
        beta = (centre + np.linalg.solve(matrix, noise))[..., 0]

        effect = gamma * (mean_y - beta @ mean_x.T)
        effect += np.sqrt((1 - gamma) * between) * generator.standard_normal(gamma.shape)
        means.append(np.where(model.fraction == 1, model.plain @ y, beta @ model.means.T + effect))
        betas.append(beta)
    return np.vstack(means), np.vstack(betas)
