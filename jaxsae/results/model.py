"""The result of fitting a parametric model."""

from dataclasses import dataclass, field, replace
from typing import Self, TypedDict

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError
from ..inputs.doubts import first_status
from ..inputs.survey import Areas
from .checks import Check, explained, normality, outlying_area
from .deferred import Deferred
from .result import Result
from .storage import storable


@storable("model")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ModelResult(Result):
    """A ``Result`` with the model's diagnostics.

    ``log_likelihood`` is the ordinary one at the fitted parameters, even after REML, so that AIC
    and BIC compare models with different covariates. ``residuals`` are standardised: one for
    each area in an area-level model, and one for each row of the sample in a unit-level one.
    """

    standard_errors: pd.Series
    log_likelihood: float
    residuals: pd.Series
    _observations: int
    # Refits without each area: the parameters, and Cook's distance for the coefficients.
    _deletions: Deferred[tuple[Floats, Floats]] | None = None
    # Standardised predictions, by the name of their level. The areas' are NaN without a sample.
    _effects: dict[str, Floats] = field(default_factory=dict)
    _explained: dict[str, float] = field(default_factory=dict)  # kinds of R-squared
    _fitted: Floats | None = None  # what the covariates predict, for each residual
    _other_parameters: int = 0  # of the same fit, which other outcomes' results hold

    @property
    def _parameter_count(self) -> int:
        return len(self.params) + self._other_parameters

    @property
    def aic(self) -> float:
        return 2 * self._parameter_count - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return float(np.log(self._observations) * self._parameter_count - 2 * self.log_likelihood)

    def influence(self) -> pd.DataFrame:
        """Return Cook's distance for each area, and the parameters fitted without it."""
        if self._deletions is None:
            raise InputError(
                "Influence needs the fit's own data, which neither an aggregate nor a saved result "
                "has. Take it from the fit itself."
            )
        params, distance = self._deletions.value
        head = pd.DataFrame({"area": self.areas, "cooks_distance": distance})
        without = pd.DataFrame(params, columns=[f"{name} without" for name in self.params.index])
        return pd.concat([head, without], axis=1)

    def _model_checks(self) -> list[Check]:
        found = [explained(kind, share) for kind, share in self._explained.items()]
        found += normality("residuals", self.residuals.to_numpy())
        for level, effects in self._effects.items():
            found += normality(f"{level} effects", effects)
        if self._direct is not None and "area" in self._effects:
            found += outlying_area(self._effects["area"], self.areas)
        return found

    def _area_residuals(self) -> Floats | None:
        if "area" in self._effects:
            return self._effects["area"]
        return self.residuals.to_numpy() if self.residuals.index.equals(self.areas) else None

    @property
    def _is_of_units(self) -> bool:
        return self._fitted is not None and not self.residuals.index.equals(self.areas)

    @property
    def _holds_records(self) -> bool:
        """A unit's fitted value and its residual give its own value away."""
        return self._is_of_units or super()._holds_records

    def _for_saving(self, records: bool) -> Self:
        kept = replace(super()._for_saving(records), _deletions=None)
        if records or not self._is_of_units:
            return kept
        return replace(kept, residuals=pd.Series(dtype=float), _fitted=None)

    def _details(self) -> list[str]:
        table = pd.DataFrame(
            {"estimate": self.params, "se": self.standard_errors.reindex(self.params.index)}
        )
        fit = f"log likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        shown = table.to_string(float_format="{:.6g}".format, na_rep="")
        return [shown] if np.isnan(self.log_likelihood) else [shown, fit]


class Described(TypedDict):
    """The fields that a ``ModelResult`` adds."""

    params: pd.Series
    standard_errors: pd.Series
    log_likelihood: float
    residuals: pd.Series
    _observations: int
    _deletions: Deferred[tuple[Floats, Floats]] | None
    _effects: dict[str, Floats]
    _explained: dict[str, float]
    _fitted: Floats


def cooks_distance(beta: Floats, without: Floats, covariance: Floats) -> Floats:
    change = without - beta
    return np.sum(change * np.linalg.solve(covariance, change.T).T, axis=1) / len(beta)


def exact_fit(
    method: str, areas: Areas, n: Floats, estimate: Floats, params: pd.Series
) -> ModelResult:
    """The result when nothing is left for the model to explain, as with a constant outcome."""
    areas.table.note("The outcome is constant, or the covariates fit it exactly, so the sd is 0.")
    return ModelResult(
        method=method,
        _areas=areas,
        n=n,
        estimate=estimate,
        sd=np.zeros(len(areas)),
        status=first_status(areas),
        params=params,
        notes=areas.table.notes,
        standard_errors=0 * params,
        log_likelihood=np.nan,
        residuals=pd.Series(dtype=float),
        _observations=int(n.sum()),
        _deletions=Deferred(tuple, [np.tile(params, (len(areas), 1)), np.zeros(len(areas))]),
    )
