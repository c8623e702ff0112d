"""Empirical Bayes for counts: each is Poisson, and the areas' rates follow a gamma law.

A rate has the mean exp(x beta), and the squared coefficient of variation alpha = 1 / theta.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import digamma, gammaln, polygamma, xlogy

from ...arrays import Floats
from ...errors import InputError
from ...inputs.doubts import first_status
from ...inputs.models.regression import Covariates, read_events
from ...inputs.table import Key
from ...methods import Input, Method
from ...naming import estimator
from ...results.deferred import Deferred
from ...results.errors import Errors
from ...results.interval_shapes import Gamma
from ...results.model import ModelResult, cooks_distance
from ...results.quantity import Quantity
from ..search import best_variance, check_still_fits
from .likelihood import doubt_zero_variance

_MOST_STEPS = 100
_AS_POISSON = 1e-7  # below this alpha, the gamma functions' differences are lost in rounding


@dataclass(frozen=True)
class _Counts:
    """The areas that have some exposure."""

    x: Floats
    y: Floats
    exposure: Floats

    def regression(self, alpha: float) -> tuple[Floats, Floats]:
        """Return the best beta for this alpha, and the expected counts, by Newton's method."""
        beta = self.x.T @ np.log((self.y + 0.5) / self.exposure)
        for _ in range(_MOST_STEPS):
            mean = self.exposure * np.exp(self.x @ beta)
            curvature = mean * (1 + alpha * self.y) / (1 + alpha * mean) ** 2
            slope = self.x.T @ ((self.y - mean) / (1 + alpha * mean))
            step = np.linalg.lstsq(self.x.T * curvature @ self.x, slope, rcond=1e-300)[0]
            largest = np.abs(self.x @ step).max()
            if largest < 1e-11:
                return beta, mean
            beta = beta + step / max(largest, 1)
        raise InputError(
            "The Poisson model did not converge, as happens if a level of a covariate has no event "
            f"at all. Use fewer covariates, or {estimator('hb.poisson')}."
        )

    def log_likelihood(self, alpha: Floats) -> Floats:
        y, mean = self.y, self.regression(float(alpha))[1]
        if alpha < _AS_POISSON:
            return np.sum(xlogy(y, mean) - mean - gammaln(y + 1))
        theta = 1 / alpha
        ways = gammaln(y + theta) - gammaln(theta) - gammaln(y + 1)
        return np.sum(ways + xlogy(y, alpha * mean) - (y + theta) * np.log1p(alpha * mean))

    def _score(self, alpha: Floats) -> Floats:
        y, mean = self.y, self.regression(float(alpha))[1]
        if alpha < _AS_POISSON:
            return np.sum((y - mean) ** 2 - y) / 2
        theta = 1 / alpha
        terms = digamma(y + theta) - digamma(theta) - np.log1p(alpha * mean)
        return -(theta**2) * np.sum(terms + (mean - y) / (theta + mean))

    def best_alpha(self) -> float:
        least = np.array(max(0.1 / self.y.max(), 10 * _AS_POISSON))
        return float(best_variance(self.log_likelihood, self._score, least, np.array(10.0)))

    def theta_error(self, theta: float, mean: Floats) -> float:
        """From the observed information, with beta fixed."""
        bend = polygamma(1, self.y + theta) - polygamma(1, theta) + 1 / theta
        bend += (self.y + theta) / (mean + theta) ** 2 - 2 / (mean + theta)
        return float(np.sum(-bend) ** -0.5)


def _params(covariates: Covariates, alpha: float, beta: Floats) -> pd.Series:
    return covariates.params(beta, theta=1 / alpha if alpha else np.inf)


def _influence(
    counts: _Counts, covariates: Covariates, seen: np.ndarray, covariance: Floats
) -> tuple[Floats, Floats]:
    fits = []
    for left_out in np.where(seen, np.cumsum(seen) - 1, -1):
        kept = np.arange(len(counts.y)) != left_out
        check_still_fits(counts.x[kept])
        rest = _Counts(counts.x[kept], counts.y[kept], counts.exposure[kept])
        fits.append((alpha := rest.best_alpha(), rest.regression(alpha)[0]))
    beta = counts.regression(counts.best_alpha())[0]
    distance = cooks_distance(beta, np.array([beta for _, beta in fits]), covariance)
    return np.array([_params(covariates, *fit) for fit in fits]), distance


@Method(
    name="poisson-eb",
    input=Input.AREAS,
    line="It estimates rates from counts of events and their exposure.",
    flags="--formula 'cases ~ claims' --exposure tested",
    titles=("Poisson-gamma",),
    words=(
        "Each area's own rate of events is pulled toward what a regression across the areas "
        "predicts for it. An area with more exposure relies more on its own count."
    ),
)
def poisson_eb(
    formula: str,
    data: object,
    area: Key | None = None,
    exposure: str | float | None = None,
    *,
    size: str | None = None,
) -> ModelResult:
    """Estimate rates from counts of events, by empirical Bayes under a Poisson-gamma model.

    The fit is by maximum likelihood. The MSE is the posterior variance, plus the error of the
    coefficients and of theta, to second order. Intervals are those of a gamma law with that MSE.

    Args:
        formula: Such as ``"count ~ x1"``. An area whose count is missing is predicted by the model.
        data: A table with a row for each area.
        area: The column of area labels, or a list of several.
        exposure: The column of what was at risk, such as person-years. With expected counts, the
            estimates are relative risks.
        size: The column by which ``aggregate`` weights the rates. By default, the exposure.

    Returns:
        A ``ModelResult`` of rates for each unit of exposure. In ``params``, ``theta`` is the gamma
        law's shape, so areas differ from the regression by a share of 1 / sqrt(theta).

    Example:
        >>> import jaxsae
        >>> data = {"deaths": [3, 19, 4, 34, 0, 7], "years": [400, 520, 610, 980, 120, 700]}
        >>> fit = jaxsae.poisson_eb("deaths ~ 1", data, exposure="years")
    """
    given, y, at_risk = read_events(formula, data, area, exposure, size)
    covariates, seen = given.covariates, given.seen
    x = covariates.x
    counts = _Counts(x[seen], y[seen], at_risk[seen])
    alpha = counts.best_alpha()
    beta = counts.regression(alpha)[0]
    prior_rate = np.exp(x @ beta)
    mean = at_risk * prior_rate
    shrink = 1 / (1 + alpha * mean)
    estimate = prior_rate * (1 + alpha * y) * shrink
    g1 = alpha * prior_rate * estimate * shrink

    # On the log scale this is nearly the Fay-Herriot model, with a sampling variance of 1 / mean.
    weights = mean * shrink
    covariance = np.linalg.inv(x.T * weights @ x)
    leverage = np.sum(x @ covariance * x, axis=1)
    g2 = (estimate * shrink) ** 2 * leverage
    surprise = (y - mean) ** 2 + mean / shrink  # as it was seen, and as it is expected
    twice_g3 = (prior_rate * shrink**2) ** 2 * surprise * 2 / (weights @ weights)
    bias = (prior_rate * shrink) ** 2 * (weights**2 @ leverage) / (weights @ weights)
    mse = g1 + g2 + twice_g3 + bias

    errors = covariates.errors(covariance)
    if alpha:
        errors["theta"] = counts.theta_error(1 / alpha, mean[seen])
    else:
        doubt_zero_variance(given.areas)
    observed = np.where(seen, at_risk, np.nan)
    return ModelResult(
        method="Poisson-gamma empirical Bayes",
        _areas=given.areas,
        n=given.sample_sizes(None),
        estimate=estimate,
        sd=np.sqrt(mse),
        status=first_status(given.areas),
        params=_params(covariates, alpha, beta),
        notes=given.areas.table.notes,
        standard_errors=errors,
        log_likelihood=float(counts.log_likelihood(np.array(alpha))),
        residuals=pd.Series(
            (y - mean) * np.sqrt(shrink / (observed * prior_rate)), given.areas.labels
        ),
        _columns={"gamma": 1 - shrink, "direct": y / observed, "posterior_variance": g1},
        _direct=(y / observed, np.sqrt(y) / observed),
        _observations=int(seen.sum()),
        _deletions=Deferred(_influence, counts, covariates, seen, covariance),
        _errors=Deferred(Errors.of_regression, mse, (estimate * shrink)[:, None] * x, covariance),
        _shape=Gamma(),
        _quantity=Quantity(low=0.0),
        _fitted=prior_rate,
    )
