"""A model's marginal likelihood, by bridge sampling (Meng and Wong, 1996).

The sampler's coordinates are nearly normal, so a normal law that is fitted to half of the draws
overlaps the posterior well. The model's density must hold all its constants.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from ..arrays import Floats
from ..diagnostics import diagnose
from .runner import Call, log_posterior

_DRAWS_FOR_A_CORRELATION = 20  # times the dimensions; with fewer, correlations are mostly noise
_STEPS = 200


def log_evidence(call: Call, positions: dict[str, Floats], constant: float) -> tuple[float, float]:
    """Return the log marginal likelihood, and its Monte Carlo error. ``constant`` is added."""
    chains, count = next(iter(positions.values())).shape[:2]
    shapes = {name: draws.shape[2:] for name, draws in positions.items()}
    columns = [draws.reshape(chains, count, -1) for draws in positions.values()]
    ends = np.cumsum([column.shape[2] for column in columns])
    first, second = (
        half.reshape(-1, ends[-1]) for half in np.split(np.dstack(columns), [count // 2], 1)
    )
    root = np.diag(first.std(axis=0))
    if len(first) > _DRAWS_FOR_A_CORRELATION * ends[-1]:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(first.T)))
    noise = np.random.default_rng(call.options.seed).standard_normal(second.shape)

    def log_ratio(points: Floats) -> Floats:
        """Of the posterior's density to the normal law's."""
        parts = zip(shapes.items(), np.split(points, ends[:-1], axis=1), strict=True)
        found = log_posterior(call, {k: part.reshape(-1, *shape) for (k, shape), part in parts})
        standard = solve_triangular(root, (points - first.mean(axis=0)).T, lower=True)
        normal = (
            -np.sum(standard**2 + np.log(2 * np.pi), axis=0) / 2 - np.log(root.diagonal()).sum()
        )
        return np.where(np.isnan(found), -np.inf, found) - normal

    drawn, proposed = log_ratio(second), log_ratio(first.mean(axis=0) + noise @ root.T)
    estimate = np.median(drawn)
    for _ in range(_STEPS):
        above = proposed - np.logaddexp(proposed, estimate)
        below = estimate - np.logaddexp(drawn, estimate)
        estimate += logsumexp(above) - logsumexp(below)
    above, below = (np.exp(terms - logsumexp(terms)) * len(terms) for terms in (above, below))
    of_the_chains = diagnose(below.reshape(chains, -1, 1)).mcse[0]
    return float(estimate + constant), float(np.sqrt(above.var() / len(above) + of_the_chains**2))
