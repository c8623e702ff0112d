"""The link: a linear mixed model that says how far an area's own units count, and what is known
of its level.

    column = intercept + x·slopes + terms·effects + group + area + cluster + error

Within areas it is fitted by generalised least squares. An area enters through its weighted mean,
with that mean's design variance: weights say whom a unit stands for, and clusters only what it is
worth. Every variance is a *ratio* to the error's.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Floats, Indices, in_batches, namespace, share_of, sums
from ...matrices import cholesky, inverse_of, solve
from .design import Design, FinestGrouping
from .quadrature import POINTS, integrate

# A ratio's prior is uniform in a power of its root intraclass correlation. A higher power doubts
# it more.
USUAL_DOUBT = 0.7
_LEAST_CORRELATION = 1e-9
_UNEXPLAINED = 0.01  # of a column's variance within areas, kept even if x explains it wholly
_JITTER = 1e-12  # of a diagonal, so that rounding cannot spoil a Cholesky factor
# A sample of a few dozen seldom shows how heavy its tails are, least of all on a skewed law's long
# side. These were chosen on the thesis's curved populations, and matter little beyond 100 units.
_UNSEEN_KURTOSIS = 2
_UNSEEN_IF_SKEWED = 8
_MOST_LEAN = 0.95
_LEAST_FREEDOM = 3  # with less, an error would have no variance


class Ratios(NamedTuple):
    """The variances at each of some points."""

    area: Floats
    cluster: Floats
    group: Floats
    coefficients: Floats  # (point, slope or term)

    def at(self, points: Indices) -> "Ratios":
        return Ratios(*(ratio[points] for ratio in self))


class AreaMeans(NamedTuple):
    """What each area's own units show."""

    column: Floats  # their weighted mean, or 0 if there are none
    regressors: Floats  # (area, coefficient): 1, their mean of x, and the area's terms
    by_units: Floats  # that mean's variance, over the error variance
    by_clusters: Floats  # and over the cluster variance

    def precision(self, area_ratio: Floats, cluster_ratio: Floats) -> Floats:
        """One over the variance of the mean about the regression, shaped (point, area)."""
        variance = area_ratio[:, None] + self.by_units + cluster_ratio[:, None] * self.by_clusters
        return (self.by_units > 0) / variance


class Link(NamedTuple):
    """The posterior, as weights on the quadrature's points."""

    weights: Floats  # (point,)
    ratios: Ratios
    coefficients: Floats  # (point, coefficient): their mean at each point
    error_roots: Floats  # (point, coefficient, coefficient): normal noise times this is their error
    error_variance: Floats  # (point,)
    freedom: Floats  # the degrees of freedom of the error variance
    means: AreaMeans
    lean: Floats  # the correlation of the intercept's error with the error variance's


class Levels(NamedTuple):
    """Where the link puts each area, for some values of its parameters. Arrays are (set, area)."""

    regression: Floats  # at the area's known means, with its group's effect
    own_share: Floats  # the weight of the area's own units
    own_residual: Floats  # their mean, less the regression at their own x
    group: Floats  # the group's effect alone

    def means(self) -> Floats:
        return self.regression + self.own_share * self.own_residual


class Fitted(NamedTuple):
    """The link at its posterior mean."""

    level: Floats  # (area,)
    own_share: Floats  # (area,)
    by_terms: Floats  # (area,): what the terms and the group add to its level
    residual: Floats  # (unit,): the column less the regression
    error: Floats  # (unit,): the same, less the area's effect


def _ratios(points: Floats, design: Design) -> Ratios:
    """A point's coordinates are for the areas, the slopes, each block, and then any clusters."""
    xp = namespace(points)
    usual = xp.full(1, USUAL_DOUBT)
    is_clustered = design.clusters is not None
    doubts = xp.concatenate([usual, usual, design.terms.doubts, *[usual] * is_clustered])
    correlations = xp.clip(points ** (2 * doubts), _LEAST_CORRELATION, 1 - _LEAST_CORRELATION)
    ratios = correlations / (1 - correlations)
    cluster = ratios[:, -1] * is_clustered
    ratios = ratios * (1 + cluster[:, None])

    varies = (design.units.x != 0).any(axis=0)
    slopes = ratios[:, 1:2] / xp.maximum(varies.sum(), 1) * xp.ones(len(varies))
    grouping = design.terms.grouping
    group = 0 * cluster if grouping is None else ratios[:, 2 + grouping.block]
    coefficients = xp.concatenate([slopes, ratios[:, 2 + design.terms.block]], axis=1)
    return Ratios(ratios[:, 0], cluster, group, coefficients)


class _Within(NamedTuple):
    """Sums of x and the column, each taken about its area's mean."""

    scatter: Floats  # (variable, variable)
    totals: Floats  # (cluster, variable)
    members: Floats  # (cluster,): the sum of their counts


def _weighting_effect(centred: Floats, scatter: Floats, counts: Floats) -> Floats:
    """If large weights go with large residuals, a mean varies more than Kish's count says."""
    xp = namespace(centred)
    ridged = scatter[:-1, :-1] + xp.eye(len(scatter) - 1)
    residuals = centred[:, -1] - centred[:, :-1] @ solve(ridged, scatter[:-1, -1])
    squares = residuals**2 + 1e-9
    return (counts**2 @ squares / (counts @ counts)) / (counts @ squares / counts.sum())


def _summarise(column: Floats, design: Design) -> tuple[_Within, AreaMeans]:
    xp = namespace(column)
    units = design.units
    counts = design.counts()
    table = xp.concatenate([units.x, column[:, None]], axis=1)
    means = design.by_area(table * units.share[:, None])
    centred = table - means[units.area]
    counted = centred * counts[:, None]
    scatter = counted.T @ centred

    within = _Within(scatter, counted[:0], counts[:0])
    by_units = _weighting_effect(centred, scatter, counts) * design.by_area(units.share**2)
    by_clusters = 0 * by_units
    if design.clusters is not None:
        assert units.cluster is not None
        count = len(design.clusters.area)
        within = _Within(scatter, *(sums(units.cluster, v, count) for v in (counted, counts)))
        cluster_shares = sums(units.cluster, units.share, count)
        by_clusters = sums(design.clusters.area, cluster_shares**2, len(means))
    ones = xp.ones((len(means), 1))
    regressors = xp.concatenate([ones, means[:, :-1], design.terms.values], axis=1)
    return within, AreaMeans(means[:, -1], regressors, by_units, by_clusters)


def _cross_products(weighted: Floats, rows: Floats) -> Floats:
    """Sum (row, point, column) times (row, column) values, into (point, column, column)."""
    _, points, columns = weighted.shape
    return (weighted.reshape(len(rows), -1).T @ rows).reshape(points, columns, columns)


def _absorbed(totals: Floats, precision: Floats) -> Floats:
    """What effects take from a scatter, given their (effect, point, ...) totals and precision."""
    scaled = share_of(totals, precision[:, :, None])
    return scaled.transpose(1, 2, 0) @ totals.transpose(1, 0, 2)


def _within_areas(within: _Within, ratios: Ratios, design: Design) -> tuple[Floats, Floats]:
    """Return the scatter that the clusters' effects leave, and their log determinant."""
    xp = namespace(within)
    if design.clusters is None:
        return within.scatter[None], 0 * ratios.area
    worth = 1 / (1 + within.members[:, None] * ratios.cluster)  # (cluster, point)
    weighted = worth[:, :, None] * within.totals[:, None]
    of_clusters = ratios.cluster[:, None, None] * _cross_products(weighted, within.totals)
    area_worth = sums(design.clusters.area, worth * within.members[:, None], len(design.targets))
    area_totals = sums(design.clusters.area, weighted, len(design.targets))
    log_det = xp.log(xp.where(area_worth > 0, area_worth, 1)).sum(axis=0) - xp.log(worth).sum(0)
    return within.scatter - of_clusters - _absorbed(area_totals, area_worth), log_det


def _between_areas(means: AreaMeans, ratios: Ratios, design: Design) -> tuple[Floats, Floats]:
    """Return the scatter of the areas' means, and their log determinant."""
    xp = namespace(means)
    table = xp.concatenate([means.regressors, means.column[:, None]], axis=1)
    precision = means.precision(ratios.area, ratios.cluster).T
    weighted = precision[:, :, None] * table[:, None]
    scatter = _cross_products(weighted, table)
    scatter = scatter * (1 + _JITTER * xp.eye(table.shape[1]))
    log_det = -xp.log(xp.where(precision > 0, precision, 1)).sum(axis=0)
    if (grouping := design.terms.grouping) is None:
        return scatter, log_det
    levels = len(grouping.scale)
    prior = grouping.scale[:, None] * ratios.group
    level_precision = sums(grouping.level, precision, levels) + 1 / prior
    scatter = scatter - _absorbed(sums(grouping.level, weighted, levels), level_precision)
    return scatter, log_det + xp.log(prior * level_precision).sum(axis=0)


def _tails(error: Floats, counts: Floats, freedom: Floats) -> tuple[Floats, Floats]:
    """Return the error variance's degrees of freedom, and its correlation with the mean error.

    Heavy tails leave it less sure than normal theory says, and skewness ties it to the mean.
    """
    xp = namespace(error)
    shares = counts / counts.sum()
    standard = error / xp.sqrt(shares @ error**2 + TINY)
    squares = standard**2
    spread_of_squares = xp.maximum(shares @ squares**2 - 1, 2)
    lean = shares @ (squares * standard) / xp.sqrt(spread_of_squares)
    lean = xp.clip(lean, -_MOST_LEAN, _MOST_LEAN)
    unseen = _UNSEEN_KURTOSIS + _UNSEEN_IF_SKEWED * xp.abs(lean)
    return xp.maximum(2 * freedom / (spread_of_squares + unseen), _LEAST_FREEDOM), lean


def fit_link(column: Floats, design: Design) -> tuple[Link, Fitted]:
    xp = namespace(column)
    within, means = _summarise(column, design)
    counts = design.counts()
    freedom = xp.maximum(counts.sum() - 1, 1)
    size = means.regressors.shape[1] + 1  # the column comes last
    inner = np.eye(size)[[*range(1, len(within.scatter)), -1]]  # where x and the column stand
    last = np.eye(size)[-1]

    def evaluate(ratios: Ratios) -> tuple[Floats, Floats]:
        """The Cholesky factor of all the cross products holds the fit and the likelihood."""
        inside, inside_log_det = _within_areas(within, ratios, design)
        between, between_log_det = _between_areas(means, ratios, design)
        cross = between + inner.T @ inside @ inner
        kept = _UNEXPLAINED * inside[:, -1, -1] + _JITTER * (1 + cross[:, -1, -1])
        ridge = xp.pad(1 / ratios.coefficients, ((0, 0), (1, 1))) + kept[:, None] * last
        root = cholesky(cross + ridge[:, None] * xp.eye(size))
        log_roots = xp.log(xp.diagonal(root, axis1=1, axis2=2))
        log_det = inside_log_det + between_log_det + xp.log(ratios.coefficients).sum(axis=1)
        return -log_det / 2 - log_roots[:, :-1].sum(axis=1) - freedom * log_roots[:, -1], root

    # A batch of a few points would make poor use of the matrix products.
    numbers = (len(means.column) * size + within.totals.size) // 16
    points, weights, roots = integrate(
        lambda points: in_batches(evaluate, _ratios(points, design), numbers),
        dimensions=2 + len(design.terms.doubts) + (design.clusters is not None),
        blank=xp.zeros((POINTS, size, size)),
    )
    error_roots = inverse_of(roots[:, :-1, :-1])
    coefficients = (roots[:, -1:, :-1] @ error_roots)[:, 0]
    error_variance = roots[:, -1, -1] ** 2 / freedom
    ratios = _ratios(points, design)
    link = Link(
        weights, ratios, coefficients, error_roots, error_variance, freedom, means, 0 * freedom
    )
    fitted = _at_the_mean(link, column, design)
    sure, lean = _tails(fitted.error, counts, freedom)
    return link._replace(freedom=sure, lean=lean), fitted


def group_posterior(
    residual: Floats, ratios: Ratios, means: AreaMeans, grouping: FinestGrouping
) -> tuple[Floats, Floats]:
    """Return each level's effect, and its variance over the error's, from the areas' residuals."""

    def by_level(values: Floats) -> Floats:
        return sums(grouping.level, values.T, len(grouping.scale)).T

    precision = means.precision(ratios.area, ratios.cluster)
    variance = 1 / (by_level(precision) + 1 / (ratios.group[:, None] * grouping.scale))
    return variance * by_level(precision * residual), variance


def levels_at(
    coefficients: Floats, ratios: Ratios, group_noise: Floats, means: AreaMeans, design: Design
) -> Levels:
    """Place every area. ``group_noise`` is (set, level), in the units of the error's sd."""
    xp = namespace(coefficients)
    known = xp.concatenate([means.regressors[:, :1], design.targets, design.terms.values], axis=1)
    own_share = ratios.area[:, None] * means.precision(ratios.area, ratios.cluster)
    regression = coefficients @ known.T
    own_residual = means.column - coefficients @ means.regressors.T
    if (grouping := design.terms.grouping) is None:
        return Levels(regression, own_share, own_residual, 0 * regression[:, :1])
    effects, variance = group_posterior(own_residual, ratios, means, grouping)
    group = (effects + xp.sqrt(variance) * group_noise)[:, grouping.level]
    return Levels(regression + group, own_share, own_residual - group, group)


def _at_the_mean(link: Link, column: Floats, design: Design) -> Fitted:
    xp = namespace(column)
    units = design.units
    levels = levels_at(link.coefficients, link.ratios, xp.zeros(1), link.means, design)
    coefficients = link.weights @ link.coefficients
    slopes, effects = xp.split(coefficients[1:], [units.x.shape[1]])
    by_terms = design.terms.values @ effects + link.weights @ levels.group
    own_share = link.weights @ levels.own_share

    residual = column - coefficients[0] - units.x @ slopes - by_terms[units.area]
    area_effect = own_share * design.by_area(units.share * residual)
    error = residual - area_effect[units.area]
    return Fitted(link.weights @ levels.means(), own_share, by_terms, residual, error)
