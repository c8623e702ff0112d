"""The Fay-Herriot model, made robust to outlying areas (Sinha and Rao, 2009).

Huber's function clips each standardised residual at k. The estimate is then held within a standard
error of the direct one, so that an area which really is unusual is not erased.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from ...arrays import Flags, Floats
from ...errors import InputError
from ...inputs.doubts import first_status
from ...inputs.models.regression import AreaLevelData
from ...results.errors import Errors
from ...results.model import ModelResult
from ..search import batches
from .likelihood import doubt_zero_variance

USUAL_LIMIT = 1.345  # it loses 5% of the efficiency where there is no outlier
_MOST_STEPS = 2000
_SETTLED = 1e-12  # a step, in standard deviations
_ROUGHLY_SETTLED = 1e-4  # enough for a bootstrap's refits
_WIDER = 9  # an outlier's effect has at least this many times the usual variance
_OUTLYING = 0.01, 0.25  # the least and the greatest share of areas that are taken to be outliers


def _log_normal(value: Floats | float, variance: Floats | float) -> Floats:
    return -(np.square(value) / variance + np.log(2 * np.pi * variance)) / 2


@dataclass(frozen=True)
class _Model:
    """A leading axis of y, and of the parameters, is a batch of data sets."""

    x: Floats
    psi: Floats
    seen: Flags
    k: float

    @property
    def clipped_variance(self) -> float:
        """Of a standard normal variable, once it is clipped at k."""
        tails = 2 * ndtr(-self.k)
        return float(1 - tails - 2 * self.k * np.exp(_log_normal(self.k, 1.0)) + self.k**2 * tails)

    def fitted(self, y: Floats, sigma2: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Solve the robust likelihood's equations, by reweighting and scoring in turn."""
        x, psi, y = self.x[self.seen], self.psi[self.seen], y[:, self.seen]
        squares = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
        expected = self.clipped_variance
        beta = y @ x
        for _ in range(_MOST_STEPS):
            precision = 1 / (sigma2[:, None] + psi)
            sizes = (y - beta @ x.T) ** 2 * precision
            weights = precision * self.k / np.sqrt(np.maximum(sizes, self.k**2))
            products = (weights @ squares).reshape(len(y), len(x.T), -1)
            after = np.linalg.solve(products, ((weights * y) @ x)[..., None])[..., 0]
            score = np.sum((np.minimum(sizes, self.k**2) - expected) * precision, axis=1)
            step = np.maximum(score / np.sum(expected * precision**2, axis=1), -sigma2)
            typical = precision.mean(axis=1)
            moved = np.maximum(np.sum((after - beta) ** 2, axis=1) * typical, (step * typical) ** 2)
            beta, sigma2 = after, sigma2 + step
            if moved.max() < tolerance**2 * len(x):
                return sigma2, beta
        raise InputError("The robust model did not converge. Try a larger limit, such as 2.")

    def effects(self, residuals: Floats, sigma2: Floats) -> Floats:
        """Of the sampling error and the effect, the one with the larger variance is clipped."""
        variance = sigma2[:, None]
        larger = np.sqrt(np.maximum(variance, self.psi))
        most = self.k * np.minimum(variance, self.psi) / larger
        effect = residuals * variance / (variance + self.psi)
        error = np.clip(residuals - effect, -most, most)
        return self.seen * np.where(
            self.psi > variance, np.clip(effect, -most, most), residuals - error
        )

    def predicted(self, y: Floats, sigma2: Floats, beta: Floats) -> Floats:
        plain = beta @ self.x.T + self.effects(y - beta @ self.x.T, sigma2)
        reach = np.where(self.seen, np.sqrt(self.psi), np.inf)
        return np.clip(plain, y - reach, y + reach)


def _outliers(model: _Model, residuals: Floats, sigma2: float) -> tuple[Floats, float]:
    """Fit a mixture with a wider part. Return each area's chance of that, and its variance."""
    seen, psi = model.seen, model.psi
    least = _WIDER * max(sigma2, np.median(psi[seen]) / 4)
    share, wide = _OUTLYING[1] / 2, least
    usual = _log_normal(residuals, sigma2 + psi)
    for _ in range(50):
        evidence = seen * (_log_normal(residuals, wide + psi) - usual)
        chance = expit(evidence + np.log(share / (1 - share)))
        share = np.clip(chance[seen].mean(), *_OUTLYING)
        wide = max(np.average((residuals**2 - psi)[seen], weights=chance[seen] + 1e-300), least)
    return chance, wide


def _bootstrap(
    model: _Model, residuals: Floats, sigma2: float, replicates: int, seed: int
) -> tuple[Floats, Floats]:
    """Return the MSE, and the coefficients' covariance. They do not depend on beta, which is 0.

    An area that looks like an outlier stays one, with an effect near its residual. To give it an
    ordinary effect would make its MSE far too small.
    """
    generator = np.random.default_rng(seed)
    chance, wide = _outliers(model, residuals, sigma2)
    kept = model.seen * wide / (wide + model.psi)
    squares = np.zeros(len(residuals))
    betas = []
    for run in batches(replicates, 8 * len(residuals)):
        noise, errors = generator.standard_normal((2, run.stop - run.start, len(residuals)))
        outlying = kept * residuals + np.sqrt((1 - kept) * wide) * noise
        truth = np.where(generator.random(noise.shape) < chance, outlying, np.sqrt(sigma2) * noise)
        y = truth + np.sqrt(model.psi) * errors
        found = model.fitted(y, np.full(len(y), sigma2), _ROUGHLY_SETTLED)
        squares += np.sum((model.predicted(y, *found) - truth) ** 2, axis=0)
        betas.append(found[1])
    return squares / replicates, np.atleast_2d(np.cov(np.vstack(betas).T))


def robust_fay_herriot(
    given: AreaLevelData, y: Floats, psi: Floats, limit: float, replicates: int, seed: int
) -> tuple[ModelResult, Floats]:
    """Return the result, and each area's variance given the data and the parameters."""
    covariates = given.covariates
    seen = given.seen
    typical = np.median(psi[seen])
    model = _Model(covariates.x, np.where(seen, psi, typical), seen, limit)
    # Working on the ordinary residuals keeps a large offset in y harmless.
    ordinary = covariates.x.T @ np.nan_to_num(y)
    rest = np.nan_to_num(y - covariates.x @ ordinary)[None]
    found = model.fitted(rest, np.array([np.median(rest[0, seen] ** 2)]), _SETTLED)
    (sigma2,), (beta,) = found
    residuals = seen * (rest[0] - covariates.x @ beta)
    mse, covariance = _bootstrap(model, residuals, sigma2, replicates, seed)
    if not sigma2:
        doubt_zero_variance(given.areas)
    shrink = 1 - seen * sigma2 / (sigma2 + model.psi)
    standardised = np.where(seen, residuals / np.sqrt(sigma2 + model.psi), np.nan)
    return ModelResult(
        method="Fay-Herriot (robust)",
        _areas=given.areas,
        n=given.sample_sizes(None),
        estimate=covariates.x @ ordinary + model.predicted(rest, *found)[0],
        sd=np.sqrt(mse),
        status=first_status(given.areas),
        params=covariates.params(ordinary + beta, sigma2_v=sigma2),
        notes=given.areas.table.notes,
        standard_errors=covariates.errors(covariance),
        log_likelihood=np.nan,
        residuals=pd.Series(standardised, given.areas.labels),
        _columns={"random_effect": model.effects(residuals, found[0])[0], "direct": given.y},
        _observations=int(seen.sum()),
        _errors=Errors.of_regression(mse, shrink[:, None] * covariates.x, covariance),
        _fitted=covariates.x @ (ordinary + beta),
    ), shrink * sigma2
