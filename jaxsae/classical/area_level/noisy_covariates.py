"""The Fay-Herriot model with covariates that are themselves estimates (Ybarra and Lohr, 2008)."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import InputError, suggestion
from ...inputs.doubts import first_status
from ...inputs.models.regression import AreaLevelData
from ...naming import argument
from ...results.deferred import Deferred
from ...results.errors import Errors
from ...results.interval_shapes import Student
from ...results.model import ModelResult, cooks_distance
from ..search import batches
from .jackknife import jackknife
from .likelihood import doubt_zero_variance

_MOST_STEPS = 500
_SETTLED = 1e-11  # a change in the weights, as a share of them


@dataclass(frozen=True)
class _Model:
    """A leading axis of ``used``, and of the parameters, is a batch of fits."""

    x: Floats
    y: Floats
    psi: Floats
    variances: Floats  # (area, noisy covariate)
    directions: Floats  # (noisy covariate, coefficient): where each lies in the basis of x

    def noise(self, beta: Floats) -> Floats:
        """What the covariates' errors add to the variance of each area's regression."""
        return (beta @ self.directions.T) ** 2 @ self.variances.T

    def _step(self, weights: Floats, used: Floats) -> tuple[Floats, Floats, Floats]:
        width = self.x.shape[1]
        squares = (self.x[:, :, None] * self.x[:, None, :]).reshape(len(self.x), -1)
        products = (weights @ squares).reshape(-1, width, width)
        products -= (self.directions.T * (weights @ self.variances)[:, None, :]) @ self.directions
        if np.linalg.eigvalsh(products).min() <= 0:
            raise InputError(
                "A covariate varies no more than its own error, at least once an area is left out. "
                f"Check that {argument('covariate_variance')} names variances, or drop the "
                "covariate."
            )
        beta = np.linalg.solve(products, (weights @ (self.x * self.y[:, None]))[..., None])[..., 0]
        known = self.psi + self.noise(beta)
        excess = np.sum(used * ((self.y - beta @ self.x.T) ** 2 - known), axis=1)
        sigma2 = np.maximum(excess / (used.sum(axis=1) - width), 0)
        return sigma2, beta, used / (sigma2[:, None] + known)

    def fitted(self, start: Floats, used: Floats) -> tuple[Floats, Floats, Floats]:
        """Return sigma2_v, beta and the weights, by the method of moments."""
        weights = start * used
        for _ in range(_MOST_STEPS):
            sigma2, beta, after = self._step(weights, used)
            if np.all(np.abs(after - weights) <= _SETTLED * after):
                return sigma2, beta, after
            weights = after
        raise InputError("The model did not converge. Use fewer covariates that have errors.")

    def predicted(self, sigma2: Floats, beta: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """The best predictor and its MSE, if the parameters were these."""
        spread = sigma2[:, None] + self.noise(beta)
        gamma = seen * spread / (spread + self.psi)
        return gamma * self.y + (1 - gamma) * (beta @ self.x.T), (1 - gamma) * spread


def _covariate_errors(given: AreaLevelData, stated: Mapping[str, object]) -> tuple[Floats, Floats]:
    names = given.covariates.names
    spelt = argument("covariate_variance")
    if not isinstance(stated, Mapping) or not stated:
        raise InputError(f"{spelt} must map each covariate to the column of its variances.")
    variances = []
    for name, source in stated.items():
        if name not in names:
            raise InputError(
                f"{spelt} names {name!r}, which is no covariate. {suggestion(name, names)}"
            )
        if sum(bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", n)) for n in names) > 1:
            raise InputError(
                f"{name!r} has an error, so it can stand in only one term of the formula."
            )
        variances.append(given.areas.complete(source))
        given.areas.refuse(variances[-1] < 0, f"{source!r} is negative", "Give variances.")
    return np.column_stack(variances), given.covariates.basis[list(map(names.index, stated))]


def noisy_fay_herriot(
    given: AreaLevelData, y: Floats, psi: Floats, covariate_variance: Mapping[str, object]
) -> tuple[ModelResult, Floats]:
    """Return the result, and each area's variance given the data and the parameters."""
    covariates = given.covariates
    seen = 1.0 * given.seen
    sampled = np.flatnonzero(seen)
    if len(sampled) < covariates.x.shape[1] + 2:
        raise InputError(
            "Without one of its areas the model cannot be fitted. Use fewer covariates."
        )
    noisy = _covariate_errors(given, covariate_variance)
    model = _Model(covariates.x, np.nan_to_num(y), np.nan_to_num(psi, nan=1), *noisy)
    sigma2, beta, weights = model.fitted(seen, seen[None])
    (estimate,), (g1,) = model.predicted(sigma2, beta, seen)

    refits = []
    for run in batches(len(sampled), 8 * len(y)):
        used = seen * (np.arange(len(y)) != sampled[run, None])
        refits.append(model.fitted(weights, used)[:2])
    wobble = np.zeros(len(y))  # the jackknife's variance of g1, which is large for a fit by moments

    def predictions() -> Iterator[tuple[Floats, Floats]]:
        for refit in refits:
            found = model.predicted(*refit, seen)
            wobble[:] += np.sum((found[1] - g1) ** 2, axis=0)
            yield found

    mse = jackknife(estimate, g1, predictions())
    freedom = np.maximum(2 * mse**2 / np.maximum(wobble, 1e-9 * mse**2), 1)  # Satterthwaite's

    if not sigma2[0]:
        doubt_zero_variance(given.areas)
    covariance = np.linalg.inv(model.x.T * weights[0] @ model.x)
    gamma = (sigma2 + model.noise(beta[0])) * weights[0]
    params = covariates.params(beta[0], sigma2_v=sigma2[0])
    variances, betas = map(np.concatenate, zip(*refits, strict=True))
    without = np.tile(params.to_numpy(), (len(y), 1))
    without[sampled] = np.column_stack([variances, betas @ covariates.basis.T])
    distance = np.zeros(len(y))
    distance[sampled] = cooks_distance(beta[0], betas, covariance)
    fitted = model.x @ beta[0]
    return ModelResult(
        method="Fay-Herriot (covariates with errors)",
        _areas=given.areas,
        n=given.sample_sizes(None),
        estimate=estimate,
        sd=np.sqrt(mse),
        status=first_status(given.areas),
        params=params,
        notes=given.areas.table.notes,
        standard_errors=covariates.errors(covariance),
        log_likelihood=np.nan,
        residuals=pd.Series((y - fitted) * np.sqrt(weights[0]), given.areas.labels),
        _columns={"gamma": gamma, "direct": given.y},
        _observations=len(sampled),
        _deletions=Deferred(tuple, [without, distance]),
        _errors=Errors.of_regression(mse, (1 - gamma)[:, None] * model.x, covariance),
        _shape=Student(freedom),
        _freedom=freedom,
        _fitted=fitted,
    ), g1
