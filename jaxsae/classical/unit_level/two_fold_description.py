"""What a result says of a fitted two-fold model: its parameters, residuals and influence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...inputs.clustering import Clustering
from ...inputs.models.regression import UnitData
from ...results.deferred import Deferred
from ...results.model import Described, cooks_distance
from .two_fold import Effects, Indices, TwoFold, VarianceRatios


@dataclass(frozen=True)
class Description:
    """The model is fitted to t, and reported for x · offset + slope · t."""

    data: UnitData
    clustering: Clustering
    model: TwoFold
    t: Floats
    ratios: VarianceRatios
    restricted: bool
    offset: Floats
    slope: float
    others: dict[str, float]  # parameters that come first, such as a transformation's

    @cached_property
    def error_variance(self) -> float:
        sums = self.model.sums(self.t)
        return float(self.model.error_variance(sums, self.ratios, self.restricted))

    @cached_property
    def effects(self) -> Effects:
        return self.model.predict(self.t, self.ratios)

    @cached_property
    def covariance(self) -> Floats:
        return self.model.beta_covariance(self.effects, self.ratios) * self.error_variance

    def _params(self, ratios: VarianceRatios, error_variance: float, beta: Floats) -> pd.Series:
        error_variance *= self.slope**2
        variances = {"sigma2_v": ratios.area * error_variance}
        if self.clustering.is_nested:
            variances["sigma2_c"] = ratios.cluster * error_variance
        covariates = self.data.covariates
        beta = self.slope * beta + self.offset
        return covariates.params(beta, **self.others, **variances, sigma2_e=error_variance)

    def _log_likelihood(self) -> float:
        """The ordinary one for t, at an error variance that need not be its own best."""
        sums = self.model.sums(self.t)
        best = self.model.error_variance(sums, self.ratios, False) / self.error_variance
        at_best = self.model.log_likelihood(sums, self.ratios, False)
        return float(at_best + len(self.t) * (1 + np.log(best) - best) / 2)

    def _without_each(self, numbers: Indices) -> tuple[Floats, Floats]:
        fits = []
        for area in range(len(self.model.starts)):
            rest, kept = self.model.without(area)
            t = self.t[kept]
            ratios = rest.best_ratios(t, self.clustering.is_nested, self.restricted)
            error_variance = float(rest.error_variance(rest.sums(t), ratios, self.restricted))
            fits.append((ratios, error_variance, rest.predict(t, ratios).beta))
        fits.append((self.ratios, self.error_variance, self.effects.beta))  # for unsampled areas
        betas = np.array([beta for _, _, beta in fits])
        distance = cooks_distance(self.effects.beta, betas, self.covariance)
        return np.array([self._params(*fit) for fit in fits])[numbers], distance[numbers]

    def _standardised_effects(self, numbers: Indices) -> dict[str, Floats]:
        """Each prediction over its own sd. Where a variance is 0 they are NaN."""
        found = self.effects
        area_variance = self.ratios.area * found.area_gamma
        # Var û = Var u - Var(u | data), and the area's error passes gamma of itself to a cluster.
        area_error = (self.ratios.area - area_variance)[self.model.home]
        cluster_variance = found.cluster_gamma * (
            self.ratios.cluster - found.cluster_gamma * area_error
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            area = found.area / np.sqrt(area_variance * self.error_variance)
            cluster = found.cluster / np.sqrt(cluster_variance * self.error_variance)
        effects = {"area": np.append(area, np.nan)[numbers]}
        return effects | ({"cluster": cluster} if self.clustering.is_nested else {})

    def fields(self, numbers: Indices) -> Described:
        """``numbers`` gives each reported area's number in the sample, or -1."""
        fitted = self.model.x @ self.effects.beta
        residuals = self.model.independent_residuals(self.t - fitted, self.ratios)
        residuals = residuals[np.argsort(self.clustering.rows)] / np.sqrt(self.error_variance)
        explained = np.var(fitted + self.model.x @ self.offset / self.slope) / self.error_variance
        total = explained + sum(self.ratios) + 1
        return Described(
            params=self._params(self.ratios, self.error_variance, self.effects.beta),
            standard_errors=self.slope * self.data.covariates.errors(self.covariance),
            log_likelihood=self._log_likelihood(),
            residuals=pd.Series(residuals, self.data.survey.sample.frame.index),
            _fitted=(self.model.x @ self.offset + self.slope * fitted)[
                np.argsort(self.clustering.rows)
            ],
            _observations=len(self.t),
            _deletions=Deferred(self._without_each, numbers),
            _effects=self._standardised_effects(numbers),
            _explained={"marginal": float(explained / total), "conditional": float(1 - 1 / total)},
        )
