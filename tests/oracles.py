"""Answers that owe nothing to the samplers."""

import numpy as np
from scipy import stats
from scipy.integrate import quad_vec
from scipy.optimize import brentq


def exact_moments(alpha, x, target, y):
    """Mean and sd of weights @ y, for Dirichlet weights with weights @ x == target.

    Each moment is a ratio of densities of sum(gamma * (x - target)) at zero, found by Fourier
    inversion along the line through the saddlepoint.
    """
    alpha, x, y = (np.asarray(a, dtype=float) for a in (alpha, x, y))
    total, z = alpha.sum(), (x - target) / np.abs(x - target).max()
    assert alpha[z != 0].sum() > 2
    low, high = -(1 - 1e-13) / z.max(), -(1 - 1e-13) / z.min()
    rate = 1 + z * brentq(lambda t: alpha @ (z / (1 + t * z)), low, high, xtol=1e-14)
    centre, spread = (alpha / rate) @ y / total, np.sqrt(alpha @ (z / rate) ** 2)
    y = y - centre

    def integrand(u):
        shifted = rate + 1j * z * np.sinh(u) / spread
        kernel = np.cosh(u) * np.exp(-alpha @ np.log(shifted / rate))
        first = alpha @ (y / shifted)
        return (kernel * np.array([1, first, first**2 + alpha @ (y / shifted) ** 2])).real

    mass, first, second = quad_vec(integrand, 0, 60, epsrel=1e-10, points=[1, 3, 10])[0]
    mean = first / mass / (total - 1)
    return centre + mean, np.sqrt(second / mass / (total - 1) / total - mean**2)


def by_rejection(alpha, holds, count=400_000, seed=1):
    """Draw (area, unit) weights, and keep those that pass. Returns (1, draw, area, unit)."""
    generator = np.random.default_rng(seed)
    weights = np.stack([generator.dirichlet(row, count) for row in np.atleast_2d(alpha)], axis=1)
    return weights[holds(weights)][None]


class TwoAreas:
    """Binary x and v. Given its share of x, an area's share of v is a sum of two scaled betas."""

    x, v = np.array([0.0, 0, 1, 1]), np.array([0.0, 1, 0, 1])
    alpha = np.array([[3.0, 2, 2, 4], [6, 2, 3, 2]])
    x_share, size = np.array([0.4, 0.7]), np.array([0.6, 0.4])

    @classmethod
    def first_area(cls, overall):
        """Mean and sd of the first area's share of v, given the overall share."""
        grid = np.linspace(0, 1, 4001)
        first, second = (
            np.convolve(
                stats.beta.pdf(grid / (1 - c), a[1], a[0]), stats.beta.pdf(grid / c, a[3], a[2])
            )[:4001]
            for a, c in zip(cls.alpha, cls.x_share, strict=True)
        )
        density = first * np.interp(
            (overall - cls.size[0] * grid) / cls.size[1], grid, second, 0, 0
        )
        return np.average(grid, weights=density), np.sqrt(np.cov(grid, aweights=density, ddof=0))
