"""``nested_error`` with clusters: each area's mean under the two-fold model, and its MSE.

An area is taken to hold many clusters, so the effects of its unsampled units' clusters average
zero. Variances are in units of the error's.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...inputs.clustering import Clustering
from ...inputs.doubts import first_status
from ...inputs.models.regression import UnitData
from ...results.deferred import Deferred
from ...results.errors import Errors
from ...results.model import ModelResult
from ..area_level.likelihood import doubt_zero_variance
from ..search import batches
from .eblup import UnitModel
from .two_fold import Effects, TwoFold, VarianceRatios
from .two_fold_description import Description

_NUDGE = 1e-6


@dataclass(frozen=True)
class _Means:
    model: TwoFold
    clustering: Clustering
    units: UnitModel  # the same sample by area, in its own order
    sizes: Floats | None

    def by_area(self, values: Floats) -> Floats:
        """From the sampled areas, on the last axis, to all of them. The others get 0."""
        numbers = self.clustering.area_number
        return np.where(numbers >= 0, values[..., numbers], 0.0)

    def _observed(self, y: Floats) -> Floats:
        in_order = y[..., np.argsort(self.clustering.rows)]
        return self.units.fraction * (self.units.plain @ in_order.T).T

    def estimate(self, y: Floats, found: Effects) -> Floats:
        effects = (1 - self.units.fraction) * self.by_area(found.area)
        return self._observed(y) + found.beta @ self.units.unsampled_x.T + effects

    def _ratio_covariance(self, ratios: VarianceRatios) -> Floats:
        """The inverse of their expected information, with the error variance unknown too."""
        size = np.bincount(self.model.cluster)
        precision = size / (1 + ratios.cluster * size)
        sums, squares, cubes = (np.bincount(self.model.home, precision**k) for k in (1, 2, 3))
        kept = 1 / (1 + ratios.area * sums)
        shared = ratios.area * kept
        cross = np.sum(kept**2 * squares)
        within = np.sum(squares - 2 * shared * cubes + (shared * squares) ** 2)
        traces = np.array([[np.sum((kept * sums) ** 2), cross], [cross, within]])
        with_error = np.array([np.sum(kept * sums), np.sum(sums - shared * squares)])
        return 2 * np.linalg.inv(traces - np.outer(with_error, with_error) / size.sum())

    def _g3(self, ratios: VarianceRatios) -> Floats:
        """What estimating the ratios adds, through the weight on each cluster's mean residual."""
        model = self.model
        totals = np.bincount(model.cluster, model.weights)
        size = totals**2 / np.bincount(model.cluster, model.weights**2)  # Kish's

        def shares(area: Floats, cluster: Floats) -> Floats:
            pull = totals / (1 + cluster * size)
            pull /= np.bincount(model.home, pull)[model.home]
            noise = np.bincount(model.home, pull**2 * (cluster + 1 / size))
            return (area / (area + noise))[model.home] * pull

        point = np.array(ratios)
        slopes = [(shares(*point + step) - shares(*point)) / _NUDGE for step in _NUDGE * np.eye(2)]
        moves = np.linalg.cholesky(self._ratio_covariance(ratios)).T @ slopes
        own = np.bincount(model.home, np.sum(moves**2, axis=0) * (ratios.cluster + 1 / size))
        return own + ratios.area * np.sum(np.add.reduceat(moves, model.starts, axis=1) ** 2, axis=0)

    def _unit_noise(self, ratios: VarianceRatios) -> Floats:
        return self.units.unsampled_variance(self.sizes) * (1 + ratios.cluster)

    def beta_design(self, found: Effects) -> Floats:
        """How each area's prediction moves with beta."""
        shrunk = (1 - self.units.fraction) * self.by_area(found.area_gamma * found.area_x.T)
        return self.units.unsampled_x - shrunk.T

    def analytic_mse(self, found: Effects, ratios: VarianceRatios) -> Floats:
        """Prasad and Rao's g1 + g2 + 2 g3."""
        left = 1 - self.units.fraction
        g1 = ratios.area * (1 - self.by_area(found.area_gamma))
        gap = self.beta_design(found)
        g2 = np.sum(gap @ self.model.beta_covariance(found, ratios) * gap, axis=1)
        return left**2 * (g1 + 2 * self.by_area(self._g3(ratios))) + g2 + self._unit_noise(ratios)

    def bootstrap_mse(
        self, ratios: VarianceRatios, restricted: bool, count: int, seed: int
    ) -> Floats:
        """The errors do not depend on beta, so it is taken as 0."""
        model = self.model
        generator = np.random.default_rng(seed)
        sampled = np.argsort(self.clustering.area_number)[-len(model.starts) :]
        total = np.zeros(len(self.units.means))
        for run in batches(count, model.x.size):
            rows = run.stop - run.start
            areas = np.sqrt(ratios.area) * generator.standard_normal((rows, len(total)))
            clusters = np.sqrt(ratios.cluster) * generator.standard_normal((rows, len(model.home)))
            y = (areas[:, sampled[model.home]] + clusters)[:, model.cluster]
            y += generator.standard_normal(y.shape)
            found = model.predict(y, model.best_ratios(y, True, restricted))
            truth = self._observed(y) + (1 - self.units.fraction) * areas
            total += np.sum((self.estimate(y, found) - truth) ** 2, axis=0)
        return total / count + self._unit_noise(ratios)


def clustered_nested_error(
    data: UnitData,
    units: UnitModel,
    clustering: Clustering,
    method: str,
    bootstrap: tuple[int, int] | None,
) -> ModelResult:
    """``bootstrap`` holds its size and its seed. Without it, the MSE is the analytic one."""
    survey = data.survey
    rows = clustering.rows
    weights = np.ones(len(rows)) if units.weights is None else units.weights[rows]
    model = TwoFold(units.x[rows], clustering.cluster, clustering.home, weights)
    # Working on the ordinary residuals keeps the sums of squares accurate.
    ordinary = units.x.T @ data.y
    y = (data.y - units.x @ ordinary)[rows]
    model.check_identified(y)
    restricted = method == "reml"
    ratios = model.best_ratios(y, True, restricted)
    description = Description(data, clustering, model, y, ratios, restricted, ordinary, 1.0, {})
    found = description.effects
    means = _Means(model, clustering, units, survey.areas.sizes)
    if bootstrap is None:
        mse = means.analytic_mse(found, ratios)
    else:
        mse = means.bootstrap_mse(ratios, restricted, *bootstrap)
    mse *= description.error_variance * (units.fraction < 1)
    if ratios.area == 0:
        doubt_zero_variance(survey.areas)
    survey.sample.note(
        "Each area is taken to hold many clusters. Where it has only a few, the sd is too small."
    )
    title = f"nested error ({method.upper()})" if units.weights is None else "pseudo-EBLUP"
    return ModelResult(
        method=f"two-level {title}",
        _areas=survey.areas,
        n=survey.n,
        estimate=units.known_x @ ordinary + means.estimate(y, found),
        sd=np.sqrt(mse),
        status=first_status(survey.areas),
        notes=survey.notes,
        _columns={
            "gamma": means.by_area(found.area_gamma),
            "random_effect": means.by_area(found.area),
        },
        _errors=Deferred(
            Errors.of_regression, mse, means.beta_design(found), description.covariance
        ),
        **description.fields(clustering.area_number),
    )
