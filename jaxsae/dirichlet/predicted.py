"""The variable behind ``Predicted``: what a model expects each unit to add to a quantity.

Its mean in each area is known from the census, so it can be a constraint, whether or not the model
is right (Wu and Sitter's model calibration, 2001).

A rate's own values say only on which side of a line each unit lies, but the model's residuals say
how far. So for a rate, each area's mean residual, its *level*, is estimated and constrained too.
"""

from collections.abc import Sequence

import numpy as np

from ..classical.empirical_best.fitting import Sample
from ..data.census import Indices
from ..data.models import UnitData
from ..data.predictors import Predictors
from ..data.table import Floats, Table
from ..errors import InputError
from ..indicators import Pooled, Total
from .quantities import Wanted

_GRID = 256  # values of x beta, between which the expectation is interpolated
_ERRORS = 256  # equally likely values of a unit's error


def variable_name(wanted: Wanted) -> str:
    """What a quantity is constrained by. A total is the mean's multiple, so it has the mean's.

    No unit has a Gini or a quantile of its own, so those take the model's linear predictor.
    """
    if wanted.kind._reducer() is not None:
        return fitted_name(wanted.outcome)
    is_mean = wanted.label is None or isinstance(wanted.kind, Total)
    return f"predicted {wanted.outcome}" + ("" if is_mean else f": {wanted.label}")


def residual_name(outcome: str) -> str:
    return f"residual of {outcome}"


def fitted_name(outcome: str) -> str:
    return f"fitted {outcome}"


class Prediction:
    """One outcome's fitted model."""

    def __init__(self, data: UnitData, transform: str | None, wanted: Sequence[Wanted]) -> None:
        if data.covariates.x.shape[1] < 2:
            raise InputError("The formula of Predicted needs a covariate, such as 'y ~ x'.")
        self.data = data
        self.outcome = wanted[0].outcome
        self.predictors = Predictors(data)
        # No transformation does anything for an outcome with two values.
        sample = Sample.of(data, None, transform if len(np.unique(data.y)) > 2 else None)
        fit = sample.fit()
        self._beta = fit.effects.beta[0]
        fitted = sample.model.x @ self._beta
        self._grid = np.linspace(fitted.min(), fitted.max(), _GRID)

        t = sample.transformed(fit.transformation, data.y)[0]
        self._residuals = t - data.covariates.x @ self._beta
        errors = np.quantile(self._residuals, (np.arange(_ERRORS) + 0.5) / _ERRORS)
        outcomes = fit.transformation.back(self._grid[:, None] + errors)
        y, place = np.unique(data.y, return_inverse=True)
        weights = np.bincount(place, data.survey.weights) * 1.0
        pooled = Pooled(y, {}, weights, data.survey.sample.note)
        self._curves = {fitted_name(self.outcome): self._grid}
        for item in wanted:
            if item.kind._reducer() is None:
                values = np.interp(outcomes, y, item.kind._columns(pooled)[0])
                self._curves[variable_name(item)] = values.mean(axis=1)

    def _at(self, x: Floats) -> dict[str, Floats]:
        """Beyond the sample's range the curves are flat, so that no census mean is out of reach."""
        fitted = x @ self._beta
        return {name: np.interp(fitted, self._grid, curve) for name, curve in self._curves.items()}

    def in_sample(self) -> dict[str, Floats]:
        """For every row of the table that was given, with NaN in those that were left out."""
        kept = self.data.survey.kept
        found = self._at(self.data.covariates.x) | {residual_name(self.outcome): self._residuals}
        columns = {name: np.full(len(kept), np.nan) for name in found}
        for name, values in found.items():
            columns[name][kept] = values
        return columns

    def in_census(self, piece: Table, areas: Indices) -> dict[str, Floats]:
        return self._at(self.predictors.of(piece, areas))
