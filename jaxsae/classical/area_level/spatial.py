"""The Fay-Herriot model with SAR(1) area effects: v = rho W v + u."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import eye_array

from ...arrays import Floats
from ...errors import InputError
from ...inputs.doubts import first_status, flag
from ...inputs.maps.proximity import read_proximity
from ...inputs.models.regression import AreaLevelData, Covariates
from ...machine import require_room_for_squares
from ...naming import argument
from ...results.deferred import Deferred
from ...results.errors import Errors
from ...results.model import ModelResult, cooks_distance
from .likelihood import FayHerriotModel, doubt_zero_variance

_EDGE = 0.999  # of rho; at 1 the effects' covariance is infinite
_MATRICES = 25  # of areas by areas, that a fit holds at once
_MOST_STEPS = 500
_MOST_HALVINGS = 40
_MOST_FALL = 20  # a step divides the variance by at most this, so that it stays positive
_NO_VARIANCE = 1e-9  # of a typical sampling variance
_ROUNDING = 1e-12  # in the log likelihood
_LEAST_GAIN = 1e-10  # a step that promises less is the last


@dataclass(frozen=True)
class _Spatial:
    """The model at one (sigma2_v, rho).

    Matrices span all areas, and are 0 where there are no data.
    """

    x: Floats
    y: Floats
    psi: Floats
    seen: np.ndarray
    proximity: Floats
    restricted: bool
    theta: Floats

    @cached_property
    def correlation(self) -> Floats:
        root = np.linalg.inv(np.eye(len(self.y)) - self.theta[1] * self.proximity)
        return root @ root.T

    @cached_property
    def _bend(self) -> Floats:
        """The derivative in rho of the correlation's inverse, times the correlation."""
        w = self.proximity
        return (2 * self.theta[1] * w.T @ w - w - w.T) @ self.correlation

    @cached_property
    def slopes(self) -> list[Floats]:
        """The derivatives of the effects' covariance in sigma2_v and rho."""
        return [self.correlation, -self.theta[0] * self.correlation @ self._bend]

    @cached_property
    def precision(self) -> Floats:
        block = np.ix_(self.seen, self.seen)
        precision = np.zeros(self.proximity.shape)
        precision[block] = np.linalg.inv(
            (self.theta[0] * self.correlation + np.diag(self.psi))[block]
        )
        return precision

    @cached_property
    def covariance(self) -> Floats:
        return np.linalg.inv(self.x.T @ self.precision @ self.x)

    @cached_property
    def beta(self) -> Floats:
        return self.covariance @ self.x.T @ self.precision @ self.y

    @cached_property
    def pull(self) -> Floats:
        return self.precision @ (self.y - self.x @ self.beta)

    def log_likelihood(self, restricted: bool) -> float:
        log_det = np.linalg.slogdet(self.precision[np.ix_(self.seen, self.seen)] / (2 * np.pi))[1]
        log_det += restricted * np.linalg.slogdet(self.covariance)[1]
        return float(log_det - self.pull @ (self.y - self.x @ self.beta)) / 2

    def score_and_information(self, restricted: bool) -> tuple[Floats, Floats]:
        weighted = self.precision @ self.x
        projector = self.precision - restricted * weighted @ self.covariance @ weighted.T
        products = [projector @ slope for slope in self.slopes]
        score = [
            self.pull @ s @ self.pull - np.trace(p)
            for s, p in zip(self.slopes, products, strict=True)
        ]
        return np.array(score) / 2, np.array(
            [[np.sum(a * b.T) for b in products] for a in products]
        ) / 2

    def _stepped(self, step: Floats) -> "_Spatial":
        sigma2, rho = self.theta + step
        sigma2 = max(sigma2, self.theta[0] / _MOST_FALL)
        return replace(self, theta=np.array([sigma2, np.clip(rho, -_EDGE, _EDGE)]))

    def _climbed(self, step: Floats) -> "_Spatial":
        """Halve a step while it falls, or while half is better, as scoring can overshoot."""
        start = self.log_likelihood(self.restricted)
        trial = self._stepped(step)
        for halvings in range(1, _MOST_HALVINGS):
            shorter = self._stepped(step / 2**halvings)
            rival = max(start, shorter.log_likelihood(self.restricted))
            if trial.log_likelihood(self.restricted) >= rival - _ROUNDING:
                break
            trial = shorter
        return trial

    def fitted(self) -> "_Spatial":
        """By Fisher scoring."""
        model = self
        least = _NO_VARIANCE * np.median(self.psi[self.seen])
        for _ in range(_MOST_STEPS):
            score, information = model.score_and_information(self.restricted)
            step = np.linalg.lstsq(information, score, rcond=1e-30)[0]
            if abs(model.theta[1]) == _EDGE and step[1] * model.theta[1] > 0:
                step = np.array([score[0] / information[0, 0], 0])
            if model.theta[0] < least and score[0] < 0:
                return replace(model, theta=np.zeros(2))
            if step @ score < _LEAST_GAIN:
                return model._stepped(step)
            model = model._climbed(step)
        raise InputError(
            f"The spatial model did not converge. Fit it without {argument('proximity')}."
        )

    def errors(self) -> Errors:
        """Those of g1 + g2."""
        effects = self.theta[0] * self.correlation
        shrink = np.eye(len(self.y)) - effects @ self.precision
        nothing = np.zeros(len(self.y))
        local = Errors.of(nothing, eye_array(len(self.y)), shrink @ effects)
        return local + Errors.of(nothing, shrink @ self.x, self.covariance)

    def mse(self) -> tuple[Floats, Floats]:
        """Singh, Shukla and Kundu's (2005) g1 + g2 + 2 g3 - g4, and g1 alone."""
        effects = self.theta[0] * self.correlation
        shrink = np.eye(len(self.y)) - effects @ self.precision
        g1 = np.sum(shrink * effects, axis=1)
        design = shrink @ self.x
        g2 = np.sum(design @ self.covariance * design, axis=1)
        inverse = np.linalg.pinv(self.score_and_information(True)[1], rcond=1e-30)
        moves = [shrink @ slope for slope in self.slopes]
        g3 = sum(
            inverse[a, b] * np.sum(moves[a] @ self.precision * moves[b], axis=1)
            for a in (0, 1)
            for b in (0, 1)
        )
        mixed = -self.correlation @ self._bend
        square = self.correlation @ self.proximity.T @ self.proximity @ self.correlation
        curvature = 2 * inverse[0, 1] * mixed - 2 * inverse[1, 1] * self.theta[0] * (
            mixed @ self._bend + square
        )
        correction = np.sum(shrink @ curvature * shrink, axis=1) / 2
        if not self.restricted:  # the bias of maximum likelihood, times the slope of g1
            weighted = self.precision @ self.x
            bias = (
                -inverse
                @ [np.trace(self.covariance @ weighted.T @ s @ weighted) for s in self.slopes]
                / 2
            )
            correction += sum(
                b * np.sum(move * shrink, axis=1) for b, move in zip(bias, moves, strict=True)
            )
        rest = g1 + g2 + 2 * g3
        return np.where(rest > correction, rest - correction, rest), g1


def _params(fit: _Spatial, covariates: Covariates, unit: float) -> pd.Series:
    return covariates.params(fit.beta * unit, sigma2_v=fit.theta[0] * unit**2, rho=fit.theta[1])


def _influence(
    model: _Spatial, covariates: Covariates, unit: float, start: float
) -> tuple[Floats, Floats]:
    theta = np.array([model.theta[0] or start, model.theta[1]])
    areas = np.arange(len(model.y))
    rows = []
    for area in areas:
        fit = replace(model, seen=model.seen & (areas != area), theta=theta).fitted()
        rows.append((_params(fit, covariates, unit), fit.beta))
    table, betas = map(np.array, zip(*rows, strict=True))
    return table, cooks_distance(model.beta, betas, model.covariance)


def spatial_fay_herriot(
    given: AreaLevelData, y: Floats, psi: Floats, proximity: object, method: str
) -> tuple[ModelResult, Floats]:
    """Return the result, and each area's variance given the data and the parameters."""
    seen = given.seen
    covariates = given.covariates
    unit = np.sqrt(np.nanmedian(psi))
    y = np.where(seen, y / unit, 0)
    psi = np.where(seen, psi / unit**2, 1)
    start = max(float(FayHerriotModel(covariates.x, y, psi, seen * 1.0).estimate("pr")), 0.1)
    require_room_for_squares(
        len(y), _MATRICES, f"Fit each region apart, or leave out {argument('proximity')}."
    )
    matrix = read_proximity(proximity, given.areas).toarray()
    model = _Spatial(
        covariates.x, y, psi, seen, matrix, method == "reml", np.array([start, 0.3])
    ).fitted()
    mse, g1 = model.mse()
    if model.theta[0] == 0:
        doubt_zero_variance(given.areas)
    status = first_status(given.areas)
    why = "The spatial correlation reached the edge of its range, so the MSE is doubtful in {}."
    flag(
        status, given.areas, np.full(len(y), abs(model.theta[1]) == _EDGE), "rho at its limit", why
    )
    # Each area's residual given all the others.
    standardised = model.pull / np.sqrt(np.where(seen, np.diagonal(model.precision), np.nan))
    estimate = covariates.x @ model.beta + model.theta[0] * model.correlation @ model.pull
    return ModelResult(
        method=f"spatial Fay-Herriot ({method.upper()})",
        _areas=given.areas,
        n=given.sample_sizes(None),
        estimate=estimate * unit,
        sd=np.sqrt(mse) * unit,
        status=status,
        params=_params(model, covariates, unit),
        notes=given.areas.table.notes,
        _columns={"direct": given.y},
        _observations=int(seen.sum()),
        standard_errors=covariates.errors(model.covariance) * unit,
        _deletions=Deferred(_influence, model, covariates, unit, start),
        _errors=Deferred(model.errors),
        _fitted=covariates.x @ model.beta * unit,
        log_likelihood=model.log_likelihood(False) - seen.sum() * np.log(unit),
        residuals=pd.Series(standardised, given.areas.labels),
    ), g1 * unit**2
