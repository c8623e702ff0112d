"""Each area's distribution of y, from which every indicator is read.

Donors are moved from their own area's level to this area's, on the scale of normal scores. An
indicator is its value at that level, plus the area's mean of what the level leaves unexplained of
its influence values, which has a link of its own.
"""

from functools import cached_property
from itertools import count

import numpy as np

from ...arrays import TINY, Flags, Floats, in_batches, share_of, softmax
from ...indicators.contract import AreaDistributions, Indicator, Measure, Pooled, possible_range
from ..scaling import Scaled
from .conditioning import within_range
from .means import OUTCOME_STREAM, Means, means_of
from .model import AreaModel
from .scores import scores_of
from .sites import ValueSites, value_sites

_NODES = np.linspace(-3, 3, 7)  # in sds of an area's level; the middle one is its estimate
_MIDDLE = len(_NODES) // 2
_LEFTOVER_STREAM = 2
_OTHER_STREAM = 3
_MOSTLY = 0.5
_WORTH_OF_DONORS = 30  # in an area's own units, for the shape of its law


class ScoreLevels:
    """Draws of each area's mean normal score, and its law at a few plausible values of that."""

    def __init__(self, model: AreaModel, y: Floats) -> None:
        sample = model.sample
        rows = sample.pool_in_order(y)
        self.model = model
        scores, spread = np.zeros((2, len(y)))
        scale, scores[rows], spread[rows] = scores_of(y[rows], sample.area[rows])
        self.sites: ValueSites = value_sites(y, rows, scale, possible_range(y))
        solved = model.solve(scores, OUTCOME_STREAM)  # so that the level moves with the mean
        draws = solved.unsampled_means()
        level = draws.mean(axis=0)
        sd = draws.std(axis=0)
        self.standard_draws = (draws - level) * share_of(np.ones(len(sd)), sd)

        donors = solved.problem.task.donors.unit
        donor_rows = solved.problem.rows[donors]
        of_the_whole = sample.observed_part(scores) + sample.drawn_share * level
        self._donor_scores = spread[donor_rows] - of_the_whole[sample.area[donor_rows]]
        self._donor_x = model.design.units.x[donors]
        self._log_pool = np.log(solved.fit.donor_pool[: len(donors)].astype(float))
        given = solved.fit.base_tilt, level[:, None] + sd[:, None] * _NODES
        numbers = len(_NODES) * len(donors) // 4
        self.drawn = in_batches(self._landed, given, numbers).swapaxes(0, 1)  # (node, area, site)

        self.observed = self.on_sites(sample.members / sample.sizes[sample.area])
        self.site_scores = self._site_scores(rows, scores)

    def on_sites(self, by_row: Floats) -> Floats:
        """Gather the rows' weights into an (area, site) table."""
        shape = self.drawn.shape[1:]
        cell = np.ravel_multi_index((self.model.sample.area, self.sites.of_row), shape)
        return np.bincount(cell, by_row, np.prod(shape)).reshape(shape)

    def _landed(self, batch: tuple[Floats, Floats]) -> Floats:
        """Where the donors land, at each node of some areas: weights shaped (area, node, site)."""
        tilt, nodes = batch
        base = softmax(self._log_pool + tilt @ self._donor_x.T)
        shifts = nodes - (base @ self._donor_scores)[:, None]
        site = self.sites.at(self._donor_scores + shifts[:, :, None])
        sites = len(self.sites.values)
        site += sites * np.arange(nodes.size).reshape(*nodes.shape, 1)
        weights = np.broadcast_to(base[:, None], site.shape)
        return np.bincount(site.ravel(), weights.ravel(), nodes.size * sites).reshape(
            *nodes.shape, -1
        )

    def _site_scores(self, rows: Floats, scores: Floats) -> Floats:
        sites = self.sites
        of_row = sites.of_row[rows]
        units = np.bincount(of_row, minlength=len(sites.values))
        of_units = share_of(np.bincount(of_row, scores[rows], len(units)), units)
        return np.where(units > 0, of_units, sites.middle_scores())

    def whole(self, node: int) -> Floats:
        """The (area, site) weights of the sampled and the unsampled units together."""
        return self.observed + self.model.sample.drawn_share[:, None] * self.drawn[node]

    def at_the_draws(self, values: Floats) -> Floats:
        """Interpolate between (node, area) values."""
        position = np.clip(self.standard_draws, _NODES[0], _NODES[-1] - 1e-9) - _NODES[0]
        below = position.astype(np.intp)
        lower = np.take_along_axis(values, below, axis=0)
        return lower + (position - below) * np.take_along_axis(np.diff(values, axis=0), below, 0)

    @property
    def is_extrapolated(self) -> Flags:
        """Areas most of whose units are put beyond every sampled value."""
        within = self.drawn[_MIDDLE][:, self.sites.sampled].sum(axis=1)
        return self.model.sample.drawn_share * (1 - within) > _MOSTLY


class OutcomePosterior:
    """What the default offers the indicators of one outcome. See ``AreaPosterior``."""

    def __init__(self, model: AreaModel, name: str, pooled: Pooled, outcome: Means) -> None:
        self.model = model
        self.name = name
        self.pooled = pooled
        self.outcome = outcome
        self.start_an_indicator()

    def start_an_indicator(self) -> None:
        """Each gets the same random numbers, whichever others are asked for."""
        self._streams = count()
        self.is_extrapolated = np.zeros(len(self.model.sample.areas), bool)
        self.found: Means | None = None

    @cached_property
    def _levels(self) -> ScoreLevels:
        return ScoreLevels(self.model, self.pooled.y)

    @property
    def law(self) -> AreaDistributions:
        """An area's own units show the shape of its law too, the more as they are many."""
        levels = self._levels
        sample = self.model.sample
        counts = np.zeros(len(sample.area))
        counts[sample.pool] = self.model.design.counts()
        drawn = levels.on_sites(counts) + _WORTH_OF_DONORS * levels.drawn[_MIDDLE]
        drawn *= (sample.drawn_share / drawn.sum(axis=1))[:, None]
        return AreaDistributions(levels.sites.values, levels.observed + drawn)

    def outcome_means(self) -> Floats:
        self.found = self.outcome
        return self.outcome.draws

    def means(self, column: Floats) -> Floats:
        stream = _OTHER_STREAM, next(self._streams)
        possible = possible_range(column)
        return means_of(
            column, "", self.model, lambda: self.model.solve(column, stream).means(possible)
        ).draws

    def _leftover(self, measure: Measure, column: Floats, node: int) -> tuple[Floats, Floats]:
        """Return the (area, site) influence that the level does not explain, and its variance."""
        levels = self._levels
        weights = levels.drawn[node]

        def mean(by_site: Floats) -> Floats:
            return np.einsum("as,as->a", weights, by_site)[:, None]

        influence = measure._influence(levels.whole(node), column)
        scores = levels.site_scores - (weights @ levels.site_scores)[:, None]
        slope = mean(influence * scores) / (mean(scores**2) + TINY)
        leftover = influence - mean(influence) - slope * scores
        return leftover, mean(leftover**2)[:, 0]

    def _linearised(self, measure: Measure, column: Floats) -> Floats:
        levels = self._levels
        sample = self.model.sample
        self.is_extrapolated = levels.is_extrapolated
        # An area's own units lie nearer its estimated level than its true one, and would make it
        # look too even. So they are judged at one sd to either side of the estimate.
        with np.errstate(divide="ignore", invalid="ignore"):  # its status then says that it failed
            values = np.array([measure._value(levels.whole(n), column) for n in range(len(_NODES))])
            sides = [self._leftover(measure, column, _MIDDLE + side) for side in (-1, 1)]
        own = np.mean([leftover[sample.area, levels.sites.of_row] for leftover, _ in sides], axis=0)
        variance = np.mean([variance for _, variance in sides], axis=0)
        is_defined = np.isfinite(values).all(axis=0) & np.isfinite(variance + sample.by_area(own))
        variance = np.where(is_defined, variance, 0)

        # An area with little to explain must not count for too much in the link.
        scale = np.sqrt(variance + variance.mean())
        own = share_of(np.where(is_defined[sample.area], own, 0), scale[sample.area])
        solved = self.model.solve(own, (_LEFTOVER_STREAM,), is_relative=True)
        draws = levels.at_the_draws(np.where(is_defined, values, np.nan))
        return draws + sample.drawn_share * scale * solved.unsampled_means()

    def measured(self, measure: Measure) -> Floats:
        return self._linearised(measure, self._levels.sites.values)

    def averaged(self, indicator: Indicator) -> Floats:
        sample = self.model.sample
        (column,) = indicator._columns(self.pooled)
        own, y = Scaled.of(column), Scaled.of(self.pooled.y)
        correlation = own.standard @ y.standard / len(column)
        if abs(correlation) > 1 - 1e-12:  # it is y itself in other units
            return (
                own.shift
                + own.unit * np.sign(correlation) * (self.outcome.draws - y.shift) / y.unit
            )

        def unconditioned() -> Floats:
            sites = self._levels.sites
            (at_sites,) = indicator._columns(Pooled(sites.values, {}, np.ones(0), self.pooled.note))
            units = np.bincount(sites.of_row, minlength=len(at_sites))
            of_units = share_of(np.bincount(sites.of_row, column, len(units)), units)
            draws = self._linearised(indicator, np.where(units > 0, of_units, at_sites))
            sizes = (
                sample.areas.sizes if sample.areas.sizes is not None else np.ones(draws.shape[1])
            )
            return within_range(
                draws, *sample.whole_range(column, indicator._range(self.pooled)), sizes
            )

        self.found = means_of(column, self.name, self.model, unconditioned)
        return self.found.draws

    def quantile_limits(self, q: float) -> tuple[Floats, Floats]:
        areas = len(self.model.sample.areas)
        low, high = np.full(areas, -np.inf), np.full(areas, np.inf)
        for condition in self.model.sample.conditions:
            is_own = condition.over is None and np.array_equal(condition.values, self.pooled.y)
            if condition.cuts is not None and is_own:
                known = np.nextafter(condition.cuts, -np.inf)
                is_stated = np.isfinite(condition.low)
                low = np.where(is_stated & (condition.low <= q), np.fmax(low, known), low)
                high = np.where(is_stated & (condition.low >= q), np.fmin(high, known), high)
        return low, high
