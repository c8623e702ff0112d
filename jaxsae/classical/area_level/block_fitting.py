"""Fitting a block model to area-level data, and describing the fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import InputError
from ...inputs.models.regression import AreaLevelData
from ...results.deferred import Deferred
from ...results.errors import Errors
from ...results.model import Described, cooks_distance
from ..search import STARTING_ROOTS, check_still_fits, variance_at, without_traces
from ..unit_level.variance_components import area_totals
from .blocks import BlockFit, BlockModel, Covariance, Indices, Stack
from .likelihood import FayHerriotModel

MOST_CORRELATION = 0.98  # beyond this, an AR(1) cannot be told from the areas' own effects
_STARTING_CORRELATIONS = -0.4, 0.3, 0.8
_VARIANCES = 2  # the parameters are two variances, and then perhaps a correlation


def _theta_at(point: Floats) -> Floats:
    return np.concatenate([variance_at(point[:_VARIANCES]), point[_VARIANCES:]])


@dataclass(frozen=True)
class BlockFitting:
    given: AreaLevelData
    y: Floats  # on the scale of the model
    psi: Floats
    layouts: Sequence[Indices]  # the rows of each stack
    covariance: Covariance
    names: Sequence[str]  # of the parameters
    sampling_correlation: Callable[[int], Floats]  # within a block of this width
    restricted: bool
    shared_by: str  # what a block is

    @cached_property
    def _ordinary(self) -> Floats:
        """Working on the ordinary residuals keeps the sums of squares accurate."""
        return self.given.covariates.x.T @ np.nan_to_num(self.y)

    @cached_property
    def _residuals(self) -> Floats:
        return self.y - self.given.covariates.x @ self._ordinary

    @cached_property
    def unit(self) -> float:
        """In this unit the effects' variances are of order one, or less."""
        seen = self.given.seen
        x = self.given.covariates.x[seen]
        plain = FayHerriotModel(x, self._residuals[seen], self.psi[seen], np.ones(len(x)))
        return float(np.sqrt(max(float(plain.estimate("pr")), np.median(self.psi[seen]) / 10)))

    @cached_property
    def _model(self) -> BlockModel:
        x = self.given.covariates.x
        y = self._residuals / self.unit
        psi = self.psi / self.unit**2
        stacks = [
            Stack.of(rows, x, y, psi, self.sampling_correlation(rows.shape[1]))
            for rows in self.layouts
        ]
        return BlockModel(stacks, self.covariance, self.restricted)

    def _fitted(self, model: BlockModel, starts: Floats) -> tuple[BlockFit, Floats]:
        limit = np.array([np.inf, np.inf, MOST_CORRELATION])[: len(self.names)]
        point = model.best(_theta_at, starts, limit)
        roots = without_traces(point[:_VARIANCES])
        correlation = point[_VARIANCES:] * (roots[-1] > 0)
        return BlockFit(model, _theta_at(np.concatenate([roots, correlation]))), point

    @cached_property
    def _best(self) -> tuple[BlockFit, Floats]:
        grids = STARTING_ROOTS, STARTING_ROOTS, _STARTING_CORRELATIONS
        return self._fitted(self._model, np.array(list(product(*grids[: len(self.names)]))))

    @property
    def fit(self) -> BlockFit:
        return self._best[0]

    @property
    def estimate(self) -> Floats:
        return self.given.covariates.x @ self._ordinary + self.unit * self.fit.estimate

    def errors(self) -> Errors:
        return self.fit.errors

    def _params(self, fit: BlockFit) -> pd.Series:
        values = [*fit.theta[:_VARIANCES] * self.unit**2, *fit.theta[_VARIANCES:]]
        beta = self._ordinary + self.unit * fit.regression.beta
        return self.given.covariates.params(beta, **dict(zip(self.names, values, strict=True)))

    def _without_each(self, area: Indices) -> tuple[Floats, Floats]:
        fits = []
        start = self._best[1].copy()
        start[:_VARIANCES] = np.maximum(np.abs(start[:_VARIANCES]), STARTING_ROOTS[0])
        for left_out in range(area.max() + 1):
            check_still_fits(self.given.covariates.x[self.given.seen & (area != left_out)])
            rest = self._model.without(np.flatnonzero(area == left_out))
            fits.append(self._fitted(rest, start[None])[0])
        regression = self.fit.regression
        betas = np.array([fit.regression.beta for fit in fits])
        distance = cooks_distance(regression.beta, betas, regression.covariance)
        return np.array([self._params(fit) for fit in fits])[area], distance[area]

    def fields(self, area: Indices) -> Described:
        """``area`` numbers the sets of rows that ``influence`` leaves out."""
        regression = self.fit.regression
        given = self.given
        count = int(given.seen.sum())
        fixed = given.covariates.x @ (self._ordinary / self.unit + regression.beta)
        width = self.layouts[0].shape[1]
        random = np.diagonal(self.covariance(self.fit.theta, width)).mean()
        total = fixed.var() + random
        return Described(
            params=self._params(self.fit),
            standard_errors=given.covariates.errors(regression.covariance) * self.unit,
            log_likelihood=regression.log_likelihood(False) - count * np.log(self.unit),
            residuals=pd.Series(self.fit.residuals, given.areas.labels),
            _fitted=fixed * self.unit,
            _observations=count,
            _deletions=Deferred(self._without_each, area),
            _effects={self.shared_by: self.fit.block_effects} if self.fit.theta[0] else {},
            _explained={"marginal": float(fixed.var() / total)} if total else {},
        )


def check_blocks(given: AreaLevelData, block: Indices, name: str) -> None:
    """A variance between blocks needs more of them than coefficients that only they could fit."""
    x = given.covariates.x[given.seen]
    codes = np.unique(block[given.seen], return_inverse=True)[1]
    means = area_totals(codes, x, codes.max() + 1) / np.bincount(codes)[:, None]
    within = np.linalg.matrix_rank(x - means[codes], tol=1e-8)
    if len(means) <= x.shape[1] - within:
        raise InputError(
            f"No variation is left between {name}s. The model needs more {name}s with data than "
            "coefficients that are constant within them."
        )
    if len(x) <= len(means) + within:
        raise InputError(
            f"No variation is left within {name}s, so the two variances cannot be told apart. "
            f"Some {name}s need several direct estimates."
        )
