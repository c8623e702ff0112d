"""Fitting the transformed nested-error model, to the sample and to the bootstrap's copies of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ...arrays import Floats
from ...errors import InputError, require_choice
from ...inputs.census.units import NONE
from ...inputs.clustering import Clustering, read_clustering
from ...inputs.models.regression import UnitData
from ...inputs.table import Key
from ...sampling.devices import core_count, in_threads
from ..search import STARTING_ROOTS, batches, best_point, variance_at, without_traces
from ..unit_level.two_fold import Effects, Indices, TwoFold, VarianceRatios
from ..unit_level.variance_components import Sums
from .transformation import TRANSFORMS, Family, Transformation

_ROUGH = 1e-3  # a replicate's log likelihood need be only this near its top


class TransformedFit(NamedTuple):
    """A batch of fits. A point holds the roots of two variance ratios, and the transformation's."""

    point: Floats
    transformation: Transformation
    ratios: VarianceRatios
    error_variance: Floats
    effects: Effects


@dataclass(frozen=True)
class SortedSample:
    """The sample, with its rows in the order of ``clustering``."""

    data: UnitData
    clustering: Clustering
    model: TwoFold
    family: Family
    y: Floats

    @classmethod
    def of(cls, data: UnitData, clusters: Key | None, transform: str | None) -> "SortedSample":
        require_choice("transform", transform, TRANSFORMS)
        outcome = data.formula.response
        if not np.ptp(data.y):
            raise InputError(f"{outcome!r} has one value in the whole sample. Check that column.")
        x = data.covariates.x
        if not np.allclose(x @ x.sum(axis=0), 1):
            raise InputError(
                "This model needs an intercept. Take any '0 +' or '- 1' out of its formula."
            )
        clustering = read_clustering(data.survey, clusters, data.y)
        model = TwoFold.of(data, clustering)
        family = Family.of(transform, data.y, data.survey.sample, outcome)
        y = data.y[clustering.rows]
        for parameter in family.starts(y):
            model.check_identified(family.at(np.array([parameter]), y[None]).forward(y)[0])
        return cls(data, clustering, model, family, y)

    @property
    def _is_searched(self) -> np.ndarray:
        return np.array([True, self.clustering.is_nested, self.family.has_parameter])

    def _log_likelihood(self, y: Floats, point: Floats, known: dict[bytes, tuple]) -> Floats:
        """Restricted. A search asks for a few transformations many times, so they are ``known``."""
        key = point[:, 2].tobytes()
        if key not in known:
            if len(known) > 3:
                del known[next(iter(known))]
            transformation = self.family.at(point[:, 2], y)
            known[key] = self._sums(transformation, y), transformation.mean_log_slope(y)
        sums, mean_log_slope = known[key]
        ratios = VarianceRatios(*variance_at(point[:, :2]).T)
        return self.model.log_likelihood(sums, ratios, True) + sums.freedom(True) * mean_log_slope

    def _sums(self, transformation: Transformation, y: Floats) -> Sums:
        return self.model.sums(self.transformed(transformation, y))

    @staticmethod
    def transformed(transformation: Transformation, y: Floats) -> Floats:
        """A ceiling is for predictions, and not for data."""
        return transformation._replace(high=np.inf + transformation.power).forward(y)

    def fit_from(self, y: Floats, start: Floats, tolerance: float) -> TransformedFit:
        searched = self._is_searched
        known: dict[bytes, tuple] = {}

        def whole(part: Floats) -> Floats:
            point = np.zeros((len(y), 3))
            point[:, searched] = part
            return point

        free = np.full(len(y), np.inf)
        low, high = self.family.limits(y)
        point = whole(
            best_point(
                lambda part: self._log_likelihood(y, whole(part), known),
                np.tile(start[searched], (len(y), 1)),
                np.column_stack([-free, -free, low])[:, searched],
                np.column_stack([free, free, high])[:, searched],
                tolerance,
            )
        )
        point[:, :2] = without_traces(point[:, :2])
        ratios = VarianceRatios(*variance_at(point[:, :2]).T)
        transformation = self.family.at(point[:, 2], y)
        t = self.transformed(transformation, y)
        error_variance = self.model.error_variance(self.model.sums(t), ratios, True)
        return TransformedFit(
            point, transformation, ratios, error_variance, self.model.predict(t, ratios)
        )

    def fit(self) -> TransformedFit:
        """Search from the best point of a coarse grid."""
        y = self.y[None]
        cluster_root = STARTING_ROOTS[1] if self.clustering.is_nested else 0
        grid = [
            [root, cluster_root, p] for p in self.family.starts(self.y) for root in STARTING_ROOTS
        ]
        known: dict[bytes, tuple] = {}
        heights = [self._log_likelihood(y, np.array([point]), known) for point in grid]
        return self.fit_from(y, np.array(grid[np.nanargmax(heights)]), tolerance=1e-9)


class Groups(NamedTuple):
    """Sets of census units that share their effects: areas, or clusters within them."""

    area: Indices  # numbered from 0 among these groups
    sampled_area: Indices  # the number in the sample, or NONE
    sampled_cluster: Indices


class Laws(NamedTuple):
    """A batch of laws for a census's t, each a model with what is known of its effects.

    Effects have a column for each sampled area or cluster, and a last for any unsampled one.
    """

    transformation: Transformation
    beta: Floats
    error_variance: Floats
    area_mean: Floats
    area_variance: Floats
    cluster_mean: Floats
    cluster_variance: Floats
    cluster_slope: Floats  # the share of an area effect's error that a cluster's does not undo

    def scale(self, which: Indices) -> Transformation:
        return Transformation(*(field[which] for field in self.transformation))

    def _effects(self, which: Indices, groups: Groups) -> tuple[Floats, Floats, Floats]:
        """The mean of each (law, group), and the sds of the area's part and the cluster's."""
        area = which[:, None], groups.sampled_area
        cluster = which[:, None], groups.sampled_cluster
        area_sd = self.cluster_slope[cluster] * np.sqrt(self.area_variance[area])
        mean = self.area_mean[area] + self.cluster_mean[cluster]
        return mean, area_sd, np.sqrt(self.cluster_variance[cluster])

    def effect_moments(self, which: Indices, groups: Groups) -> tuple[Floats, Floats]:
        mean, area_sd, cluster_sd = self._effects(which, groups)
        return mean, area_sd**2 + cluster_sd**2

    def drawn_effects(
        self, which: Indices, groups: Groups, generator: np.random.Generator
    ) -> Floats:
        mean, area_sd, cluster_sd = self._effects(which, groups)
        by_area = generator.standard_normal((len(which), groups.area.max() + 1))
        by_cluster = generator.standard_normal(mean.shape)
        return mean + area_sd * by_area[:, groups.area] + cluster_sd * by_cluster

    def without_clusters(self) -> "Laws":
        """For a census that names none, a cluster's effect is part of each unit's error."""
        zero = np.zeros((len(self.beta), 1))
        return self._replace(
            error_variance=self.error_variance + self.cluster_variance[:, NONE],
            cluster_mean=zero,
            cluster_variance=zero,
            cluster_slope=zero + 1,
        )


def _laws(fit: TransformedFit, found: Effects) -> Laws:
    def with_unsampled(values: Floats) -> Floats:
        return np.pad(values, ((0, 0), (0, 1)))

    area_variance, cluster_variance = (ratio * fit.error_variance for ratio in fit.ratios)
    unexplained = 1 - with_unsampled(found.cluster_gamma)
    return Laws(
        transformation=fit.transformation,
        beta=found.beta,
        error_variance=fit.error_variance,
        area_mean=with_unsampled(found.area),
        area_variance=area_variance[:, None] * (1 - with_unsampled(found.area_gamma)),
        cluster_mean=with_unsampled(found.cluster),
        cluster_variance=cluster_variance[:, None] * unexplained,
        cluster_slope=unexplained,
    )


class Bootstrap(NamedTuple):
    """The fitted law comes first, then each replicate's true law, then each one's refitted law."""

    laws: Laws
    y: Floats  # (1 + replicate, row of the survey), the real first; no rows unless units are linked

    @property
    def replicates(self) -> int:
        return len(self.y) - 1

    @property
    def truths(self) -> Indices:
        return 1 + np.arange(self.replicates)

    @property
    def refits(self) -> Indices:
        return self.replicates + self.truths

    def sample_of(self, which: Indices) -> Indices:
        return np.where(which > self.replicates, which - self.replicates, which)


def _replicates(
    sample: SortedSample, fit: TransformedFit, count: int, generator: np.random.Generator
) -> tuple[Laws, Laws, Floats]:
    """Draw samples from the fitted model, and fit each afresh, transformation and all."""
    model = sample.model
    fit = jax.tree.map(lambda leaf: np.repeat(leaf, count, axis=0), fit)
    sd = np.sqrt(fit.error_variance)[:, None]
    area_sd, cluster_sd = (sd * np.sqrt(ratio)[:, None] for ratio in fit.ratios)
    area = area_sd * generator.standard_normal(fit.effects.area.shape)
    cluster = cluster_sd * generator.standard_normal(fit.effects.cluster.shape)
    t = fit.effects.beta @ model.x.T + (area[:, model.home] + cluster)[:, model.cluster]
    t += sd * generator.standard_normal(t.shape)
    # A value at the floor would have no log, so it is given the real sample's least.
    y = np.where(t > fit.transformation.low[:, None], fit.transformation.back(t), sample.y.min())

    start = fit.point[0].copy()
    start[:2] = np.maximum(start[:2], STARTING_ROOTS[0])
    refit = sample.fit_from(y, start, _ROUGH)
    known = fit.effects._replace(
        area=area, cluster=cluster, area_gamma=1 + 0 * area, cluster_gamma=1 + 0 * cluster
    )
    return _laws(fit, known), _laws(refit, refit.effects), y


def bootstrap(
    sample: SortedSample,
    fit: TransformedFit,
    count: int,
    seed: int,
    keeps_y: bool,
    report: Callable[[float], None],
) -> Bootstrap:
    rows = np.argsort(sample.clustering.rows) if keeps_y else np.zeros(0, np.intp)

    def run(batch: slice) -> tuple[Laws, Laws, Floats]:
        generator = np.random.default_rng([seed, 0, batch.start])
        truths, refits, y = _replicates(sample, fit, batch.stop - batch.start, generator)
        report(len(y))
        return truths, refits, y[:, rows]

    width = max(len(sample.y), len(sample.model.home) * sample.model.x.shape[1])
    runs = in_threads(run, list(batches(count, width)), core_count())
    parts = [_laws(fit, fit.effects), *(r[0] for r in runs), *(r[1] for r in runs)]
    laws = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return Bootstrap(laws, np.concatenate([sample.y[None, rows], *(r[2] for r in runs)]))
