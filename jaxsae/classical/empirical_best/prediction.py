"""Predicting every indicator for one grouping of the census, and judging the figures."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from ...arrays import Floats
from ...files.disk_sort import DiskSort
from ...indicators.contract import Pooled
from ...inputs.census.reading import Census
from ...inputs.census.units import NONE, Columns, SortedCensus, sort_census
from ...inputs.design import SurveyDesign
from ...inputs.doubts import all_ok, doubt_input, first_status, flag, with_doubts
from ...inputs.labels import label_key
from ...inputs.survey import Areas
from ...inputs.table import Key, names_of
from ...naming import argument
from ...progress import progress_bar
from ...results.census import CensusResult
from ...results.deferred import Deferred
from ...results.errors import Errors
from ...results.grouping import is_whole
from ...results.overall import Overall
from ...results.quantity import Quantity
from ...results.vetting import doubt_overall, doubt_threshold, vetted
from ..unit_level.two_fold_description import Description
from .averaging import FITTED, Averaged, Averaging
from .fitting import Bootstrap, SortedSample
from .grouping import CensusGrouping
from .simulating import Simulated, Simulating
from .targets import PredictedIndicator
from .transformation import Transformation

_NOTICEABLE = 0.01  # of an area's units at the floor, or of its mean from those at the ceiling
_MOSTLY_FAR = 0.25  # of its mean


@dataclass(frozen=True)
class Predictor:
    sample: SortedSample
    description: Description
    design: SurveyDesign
    pooled: Pooled
    bootstrap: Bootstrap
    targets: list[PredictedIndicator]
    census: Census
    columns: Columns
    simulations: int
    seed: int
    mesh: Mesh | None
    progress: bool | None

    @property
    def _scale(self) -> Transformation:
        return self.bootstrap.laws.scale(FITTED)

    def _sorted(self, domain: Key | None, spool: DiskSort, by_domain: bool) -> SortedCensus:
        with progress_bar("Reading the census", None, self.progress) as advance:
            data = self.sample.data
            return sort_census(self.census, data, self.columns, domain, spool, by_domain, advance)

    def _bootstrap_for(self, census: SortedCensus) -> Bootstrap:
        if census.cluster_labels is not None:
            return self.bootstrap
        return self.bootstrap._replace(laws=self.bootstrap.laws.without_clusters())

    def _averaged(self, census: SortedCensus) -> Averaged:
        grouping = CensusGrouping(self.sample.clustering, census)
        averaging = Averaging(
            averages=[target.average for target in self.targets if target.average is not None],
            census=census,
            grouping=grouping,
            bootstrap=self._bootstrap_for(census),
            largest_fitted=np.max(self.sample.model.x @ self.bootstrap.laws.beta[0]),
            mesh=self.mesh,
        )
        with progress_bar("Predicting", census.counts.sum(), self.progress) as advance:
            found = averaging.run(self.seed, advance)
        unmet = np.sum(~grouping.is_met[:-1])
        if census.cluster_labels is not None and self.columns.unit is None and unmet:
            census.areas.table.note(
                f"{unmet:,} of the {len(grouping.is_met) - 1:,} sampled clusters are not in the "
                "same area of population, so they inform only their areas' effects. If they should "
                "be there, give them the same labels in both tables."
            )
        return found

    def _simulated(self, census: SortedCensus) -> Simulated | None:
        kinds = tuple(target.kind for target in self.targets if target.average is None)
        if not kinds:
            return None
        grouping = CensusGrouping(self.sample.clustering, census)
        bootstrap = self._bootstrap_for(census)
        simulating = Simulating(kinds, census, grouping, bootstrap, self.simulations, self.mesh)
        with progress_bar("Simulating", census.counts.sum(), self.progress) as advance:
            return simulating.run(self.seed, advance)

    def _sample_sizes(self, census: SortedCensus, domain: Key | None) -> NDArray[np.number]:
        survey = self.sample.data.survey
        shares = census.shares
        if shares.area.is_unique:
            n = np.append(survey.n, 0)[census.sampled_area[shares.area]]
            return np.bincount(shares.domain, n).astype(np.intp)
        assert domain is not None
        if not all(map(survey.sample.has, names_of(domain))):
            return np.full(len(census.domains), np.nan)
        counts = survey.sample.labels(domain).map(label_key).value_counts()
        return counts.reindex(census.domains.labels.map(label_key), fill_value=0).to_numpy()

    def _input_status(self, census: SortedCensus, domain: Key | None) -> NDArray[np.object_]:
        for doubt in self.sample.data.survey.areas.doubts.values():  # those of the model
            doubt_input(census.domains, True, doubt.status, doubt.sentence)
        by_area = first_status(census.areas)
        if domain == self.columns.area:
            return with_doubts(by_area, census.domains)
        status = all_ok(len(census.domains))
        doubtful = census.shares.domain[by_area[census.shares.area] != "ok"]
        status[doubtful] = "includes a doubtful area"
        return with_doubts(status, census.domains)

    def _note_limits(self, census: SortedCensus, found: Averaged) -> None:
        scale = self._scale
        for share, limit in ((found.at_floor, scale.low), (found.at_ceiling, scale.high)):
            count = share @ census.counts
            if count >= 0.5:
                value = scale.back(limit[:, None]).item()
                census.domains.table.note(
                    f"In a predicted census, about {count:,.0f} of {census.counts.sum():,} units "
                    f"lie beyond what the Box-Cox transformation can undo, and count as "
                    f"{value:.6g}. The column beyond_range has each area's share."
                )

    def _flag(
        self,
        status: NDArray[np.object_],
        target: PredictedIndicator,
        census: SortedCensus,
        found: Averaged,
    ) -> None:
        scale = self._scale
        level = found.estimate[0] + self.sample.y.mean() + scale.shift
        beyond = found.at_floor + found.at_ceiling > _NOTICEABLE
        if target.kind._feels_the_top and np.isfinite(scale.high):
            ceiling = scale.back(scale.high[:, None])[0] + scale.shift
            beyond |= found.at_ceiling * ceiling > _NOTICEABLE * level
        why = (
            f"Values beyond the range of the transformation matter in {{}}. Try "
            f"{argument('transform', 'log_shift')} "
            f"or {argument('transform', 'log')}."
        )
        flag(status, census.domains, beyond, "beyond the transformation", why, quiet=True)
        if target.kind._feels_the_top and self.sample.family.name is not None:
            why = (
                "Much of the mean in {} comes from units whose covariates lie far beyond the "
                "sample's, where the model cannot be checked. Take logs of skewed covariates."
            )
            far = found.far > _MOSTLY_FAR * level
            flag(status, census.domains, far, "extrapolated", why, quiet=True)

    def _multiple(self, target: PredictedIndicator, census: SortedCensus) -> Floats | float:
        """What takes a mean of y to this indicator."""
        sizes = census.domains.sizes
        assert sizes is not None
        for name in target.kind._needs:
            fault = f"The total of the denominator {name!r} is zero or negative"
            census.domains.refuse(census.totals[name] <= 0, fault, "Choose another.")
            return sizes / census.totals[name]
        return sizes if target.kind._adds == "sum" else 1.0

    def _overall(
        self, target: PredictedIndicator, estimate: Floats, census: SortedCensus
    ) -> Overall:
        """If rows count for their members, the survey's weights may or may not do so already."""
        survey = self.sample.data.survey
        by_sampled_area = np.full(len(survey.areas) + 1, np.nan)
        by_sampled_area[census.sampled_area] = estimate
        values = target.kind._columns(self.pooled)[0]
        found = Overall.of(by_sampled_area, survey.codes, values, self.design)
        members = self.columns.weights
        if members is None or not found.is_far:
            return found
        if not survey.sample.has(members):
            return found._replace(p_value=np.nan)
        weights = np.nan_to_num(self.design.weights * survey.sample.numbers(members))
        design = replace(self.design, weights=weights)
        return Overall.of(by_sampled_area, survey.codes, values, design)

    def predict(
        self, label: str | None, domain: Key | None, overall: dict[str | None, Overall]
    ) -> CensusResult:
        """Return the indicator of this label; the mean, whose label is None, holds the others.

        The areas' own prediction fills in ``overall``, for their aggregates to use.
        """
        is_area = domain == self.columns.area
        with DiskSort() as spool:
            census = self._sorted(domain, spool, by_domain=False)
            averaged = self._averaged(census)
            simulated = self._simulated(census) if is_area else None
        if not is_area and any(target.average is None for target in self.targets):
            with DiskSort() as spool:
                simulated = self._simulated(self._sorted(domain, spool, by_domain=True))
        self._note_limits(census, averaged)

        numbers = np.full(len(census.domains), NONE)
        if is_area:
            numbers = np.append(self.sample.clustering.area_number, NONE)[census.sampled_area]
        fields = self.description.fields(numbers)
        fields["log_likelihood"] += self._log_jacobian()
        if not is_area:
            fields["_deletions"] = None
        n = self._sample_sizes(census, domain)
        columns = {"units": census.counts}
        if self.sample.family.name == "box_cox":
            columns["beyond_range"] = averaged.at_floor + averaged.at_ceiling

        averages = zip(averaged.estimate, averaged.mse, averaged.errors, strict=True)
        simulations = zip(*(simulated or ()), strict=True)
        results: dict[str | None, CensusResult] = {}
        notes: list[str] = []  # a copy, which later aggregates leave alone
        for target in self.targets:
            more = {}
            multiple: Floats | float = 1.0
            if target.average is None:
                estimate, mse, more["mcse"], errors = next(simulations)
            else:
                estimate, mse, errors = next(averages)
                if target.kind._feels_the_top:
                    multiple = self._multiple(target, census)
                    estimate = (estimate - target.average.intercept) * multiple
                    mse = mse * multiple**2
            status = self._input_status(census, domain)
            why = (
                f"{target.label!r} was not finite in some simulated census of {{}}, so there is "
                "no figure for it or for its sd. A log transformation keeps all values positive."
            )
            failed = np.isnan(estimate) | (np.isnan(mse) & (self.bootstrap.replicates > 0))
            flag(status, census.domains, failed, "not finite", why)
            self._flag(status, target, census, averaged)
            if is_area and target.kind._is_average:
                overall[target.label] = self._overall(target, estimate, census)
            own = np.maximum(mse / np.square(multiple) - np.sum(errors**2, axis=1), 0)
            results[target.label] = result = CensusResult(
                method=", ".join(filter(None, [self._title, target.label])),
                _areas=census.domains,
                n=n,
                estimate=estimate,
                sd=np.sqrt(mse),
                status=status,
                notes=notes,
                _columns=columns | more,
                comparison=census.comparison,
                _quantity=target.quantity,
                _errors=Deferred(Errors.of, own, errors),
                _source=CensusSource(self, target.label, overall),
                _overall=overall.get(target.label),
                **fields,
            )
            if target.label is None and Quantity.mean_of(self.pooled.y) != Quantity():
                results[None] = result = vetted(result, self.pooled.y)
            doubt_threshold(result, target.kind, self.pooled)
            # A total, a ratio or a Gini is as doubtful as the mean that it rests on.
            if found := overall.get(None if target.kind._feels_the_top else target.label):
                doubt_overall(result, found)
        notes += census.domains.table.notes
        results[None].indicators.update(
            {name: fit for name, fit in results.items() if name is not None}
        )
        return results[label]

    @property
    def _title(self) -> str:
        form = "Census EB" if self.columns.unit is None else "Molina-Rao EB"
        scales = {
            "box_cox": "Box-Cox",
            "log": "log",
            "log_shift": "log-shift",
            None: "untransformed",
        }
        return f"{form} ({scales[self.sample.family.name]})"

    def _log_jacobian(self) -> float:
        scale = self._scale
        return len(self.sample.y) * scale.mean_log_slope(self.sample.y[None]).item()


@dataclass(frozen=True)
class CensusSource:
    predictor: Predictor
    label: str | None
    overall: dict[str | None, Overall]  # by label, as the areas showed it
    can_be_saved = False

    def regrouped(self, areas: Areas, by: object) -> CensusResult | None:
        if is_whole(by):
            return self.predictor.predict(self.label, None, self.overall)
        is_list = isinstance(by, list | tuple) and len(by) != len(areas)
        if isinstance(by, str) or is_list:
            return self.predictor.predict(self.label, cast(Key, by), self.overall)
        return None
