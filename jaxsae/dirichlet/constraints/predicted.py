"""The variables behind ``Predicted``: what a model expects each unit to add to a quantity.

Their means in each area are known from the census, so they can be constraints, whether or not the
model is right (Wu and Sitter's model calibration, 2001).
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Flags, Floats, Indices, sums
from ...classical.empirical_best.fitting import SortedSample
from ...errors import InputError, listing
from ...indicators.contract import Pooled
from ...inputs.census.predictors import Predictors
from ...inputs.census.reading import Numbering
from ...inputs.models.regression import UnitData
from ...inputs.table import Key, Table
from ...naming import either
from ..wanted import Wanted

_GRID = 256  # values of the linear predictor, between which an expectation is interpolated
_ERRORS = 256  # equally likely values of a unit's error
_SAME = 1e-9  # in sds


def _is_an_average(wanted: Wanted) -> bool:
    return wanted.kind._adds is not None


def variable_names(wanted: Wanted) -> list[str]:
    """What a quantity is constrained by. A total is the mean's multiple, so it has the mean's.

    No unit has a Gini or a quantile of its own, so those take the model's linear predictor.
    """
    fitted = f"fitted {wanted.outcome}"
    if not _is_an_average(wanted):
        return [fitted, f"squared {fitted}"]
    if wanted.label is None or wanted.kind._adds == "sum":
        return [f"predicted {wanted.outcome}"]
    return [f"predicted {wanted.outcome}: {wanted.label}", fitted]


def _is_constant_within(columns: Floats, areas: Indices) -> Flags:
    means = sums(areas, columns, areas.max() + 1) / np.maximum(np.bincount(areas), 1)[:, None]
    return np.abs(columns - means[areas]).max(axis=0) <= _SAME * columns.std(axis=0)


class Prediction:
    """One outcome's fitted model.

    A term that is constant within areas is fitted to those areas' effects too, and would hide
    them. So it is left out of the predictions, and becomes a covariate with a ridge.
    """

    def __init__(
        self,
        data: UnitData,
        transform: str | None,
        wanted: Sequence[Wanted],
        head: Table | None,
        area: Key,
    ) -> None:
        """``head`` is the start of the census, or None if there is no link to take covariates."""
        if data.covariates.x.shape[1] < 2:
            raise InputError(
                f"The formula of {either('Predicted', '--predicted')} needs a covariate, such as "
                "'y ~ x'."
            )
        self.data = data
        self.outcome = wanted[0].outcome
        self.predictors = Predictors(data)
        self._of_areas = self._describes_areas(head, area)
        # No transformation does anything for an outcome with two values.
        sample = SortedSample.of(data, None, transform if len(np.unique(data.y)) > 2 else None)
        fit = sample.fit()
        coefficients = data.covariates.basis @ fit.effects.beta[0]
        self._coefficients = np.where(self._of_areas, 0, coefficients)

        fitted = data.columns @ self._coefficients
        self._grid = np.linspace(fitted.min(), fitted.max(), _GRID)
        residuals = sample.transformed(fit.transformation, data.y)[0] - fitted
        errors = np.quantile(residuals, (np.arange(_ERRORS) + 0.5) / _ERRORS)
        outcomes = fit.transformation.back(self._grid[:, None] + errors)
        y, place = np.unique(data.y, return_inverse=True)
        pooled = Pooled(
            y, {}, np.bincount(place, data.survey.weights) * 1.0, data.survey.sample.note
        )
        self._curves = {
            f"fitted {self.outcome}": self._grid,
            f"squared fitted {self.outcome}": (self._grid - fitted.mean()) ** 2,
        }
        for item in filter(_is_an_average, wanted):
            values = np.interp(outcomes, y, item.kind._columns(pooled)[0])
            self._curves[variable_names(item)[0]] = values.mean(axis=1)

    def _describes_areas(self, head: Table | None, area: Key) -> Flags:
        columns = self.data.columns
        if head is None:
            return np.zeros(columns.shape[1], bool)
        found = _is_constant_within(columns, self.data.survey.codes) & (np.ptp(columns, axis=0) > 0)
        if found.any():  # perhaps only because the areas' samples are so small
            rows = head.subset(self.predictors.is_complete(head) & ~head.is_missing(area))
            codes = Numbering(area).codes(rows)
            found &= _is_constant_within(Predictors(self.data).columns(rows, codes), codes)
        if found.any():
            self.data.survey.sample.note(
                f"In the formula of Predicted, "
                f"{listing(np.array(self.data.covariates.names)[found])} describe whole areas, so "
                f"they were used as covariates."
            )
        return found

    @property
    def area_terms(self) -> list[str]:
        names = np.array(self.data.covariates.names)[self._of_areas]
        return [f"{name} in the model of {self.outcome}" for name in names]

    def _at(self, columns: Floats) -> dict[str, Floats]:
        """Beyond the sample's range the curves are flat, so that no census mean is out of reach."""
        fitted = columns @ self._coefficients
        return {name: np.interp(fitted, self._grid, curve) for name, curve in self._curves.items()}

    def in_sample(self) -> dict[str, Floats]:
        """For every row of the table that was given, with NaN in those that were left out."""
        kept = self.data.survey.kept
        columns = {name: np.full(len(kept), np.nan) for name in self._curves}
        for name, values in self._at(self.data.columns).items():
            columns[name][kept] = values
        return columns

    def in_census(self, piece: Table, areas: Indices) -> dict[str, Floats]:
        columns = self.predictors.columns(piece, areas)
        return self._at(columns) | dict(
            zip(self.area_terms, columns.T[self._of_areas], strict=True)
        )
