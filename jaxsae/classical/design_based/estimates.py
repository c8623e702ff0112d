"""One direct estimate for each area, with its standard error, its interval and its status."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Flags, Floats, Indices
from ...errors import InputError
from ...indicators.contract import Indicator, Pooled
from ...inputs.design import Domains, SurveyDesign
from ...inputs.doubts import Status, all_ok, flag
from ...inputs.models.variances import ROUNDING
from ...inputs.survey import Areas
from ...naming import argument
from ...results import grouping
from ...results.interval_shapes import Normal, Student
from ...results.quantity import Quantity
from ...results.result import Result
from ...results.storage import KINDS, storable
from ...results.vetting import doubt_threshold
from .intervals import WOODRUFF_DEVIATE, KornGraubard, Woodruff
from .linearisation import Linearisation
from .replication import Replication
from .statistics import Distribution, Functional, Quotient, Statistic

_LEAST_EXPANSION = 1.5  # weights that average less were scaled to the sample, and give no total
_OTHER_UNIT = 10  # weights within this factor of the sizes may count households and not persons
_SCALED_TO_A_MILLION = 0.99e6, 1.01e6  # the mean weight in a Demographic and Health Survey


@storable("direct survey")
@dataclass(frozen=True)
class DirectSurvey:
    """All that direct estimates are made from, whatever their domains."""

    design: SurveyDesign
    outcome: str
    y: Floats
    columns: dict[str, Floats]  # that the indicators need
    kinds: dict[str, Indicator]
    is_weighted: bool
    is_expanded: bool  # the weights add up to the population
    rescaled_by: float
    divides_by_size: bool  # as in Horvitz and Thompson's form
    is_poisson: bool
    centre_lonely: bool
    df: float | None


@storable("direct source")
@dataclass(frozen=True)
class DirectSource:
    survey: DirectSurvey
    codes: Indices  # each row's area
    label: str | None  # of the indicator, or None for the mean

    def regrouped(self, areas: Areas, by: object) -> Result:
        group, groups = grouping.merged(areas, by, areas.sizes)
        if not (self.survey.is_weighted or self.survey.is_expanded):
            groups.table.note("With no weights, every sampled unit of a group counts alike.")
        found = Estimates(self.survey, groups, Domains(group[self.codes], len(groups))).results()
        return found if self.label is None else found[self.label]

    @property
    def can_be_saved(self) -> bool:
        """A user's own function cannot."""
        return all(type(kind) in KINDS.values() for kind in self.survey.kinds.values())


@dataclass(frozen=True)
class Estimates:
    survey: DirectSurvey
    areas: Areas
    domains: Domains

    @property
    def _weights(self) -> Floats:
        return self.survey.design.weights

    @cached_property
    def _variances(self) -> Linearisation | Replication:
        design = self.survey.design
        if design.replicates is None:
            return Linearisation(design, self.domains, self.survey.is_poisson)
        return Replication(design.weights, design.replicates, self.domains)

    @cached_property
    def _kish_size(self) -> Floats:
        squares = np.where(self.domains.n > 0, self.domains.totals(self._weights**2), np.nan)
        return self.domains.totals(self._weights) ** 2 / squares

    def _status(self, name: str, unknown: dict[str, Flags], constant: Flags) -> Status:
        status = all_ok(len(constant))
        for word, where in reversed(unknown.items()):
            why = f"The variance cannot be estimated in {{}}: {word}."
            flag(status, self.areas, where, word, why, quiet=True)
        why = (
            f"{name!r} does not vary between the sampling units of {{}}, so the standard error of "
            "0 there is not to be trusted."
        )
        flag(status, self.areas, constant, "constant sample", why, quiet=True)
        replicates = self.survey.design.replicates
        if replicates is not None and replicates.doubt:
            word = "doubtful replicates"
            flag(status, self.areas, True, word, replicates.doubt, quiet=replicates.is_stated)
        return status

    def _of(self, name: str, statistic: Statistic) -> tuple[Result, Flags]:
        """Return a result with Student's interval, and the areas that were not taken whole."""
        n = self.domains.n
        estimate = statistic.estimate(self._weights)
        found = self._variances.spread(statistic, estimate)
        unknown = {
            "stratum with one sampling unit": found.lonely & (not self.survey.centre_lonely),
            "one sampling unit": found.sampled & found.alone & (not statistic.is_total),
            "not defined": np.isnan(estimate + found.variance) & (n > 0),
            "no sample": n == 0,
        }
        is_zero = np.sqrt(found.variance) <= ROUNDING * statistic.magnitude(self._weights)
        variance = np.where(is_zero, 0.0, found.variance)
        variance[np.any(list(unknown.values()), axis=0)] = np.nan
        status = self._status(name, unknown, is_zero & found.sampled)
        why = "Some replicates hold no weight in {}, and were left out. The sd there is too small."
        flag(status, self.areas, found.partial, "empty in some replicates", why, quiet=True)
        stated = self.survey.df
        freedom = np.where(n > 0, found.freedom if stated is None else stated, np.nan)
        result = Result(
            method="direct",
            _areas=self.areas,
            n=n,
            estimate=estimate,
            sd=np.sqrt(variance),
            status=status,
            notes=self.areas.table.notes,
            _columns={"variance": variance, "deff": np.full(len(n), np.nan), "df": freedom},
            _errors=found.errors,
            _shape=Normal(keeps_in_range=False) if stated == np.inf else Student(freedom),
            _freedom=found.freedom if stated in (None, np.inf) else freedom,
            _is_direct=True,
        )
        return result, found.sampled

    def _design_effect(self, values: Floats, variance: Floats) -> Floats:
        """Against simple random sampling without replacement."""
        domains = self.domains
        weights = self._weights
        plain = Quotient(domains, values, np.ones(len(values)))
        deviations = values - plain.estimate(weights)[domains.codes]
        weight_sums = domains.totals(weights)
        with np.errstate(divide="ignore", invalid="ignore"):
            simple = domains.totals(weights * deviations**2) / weight_sums / (domains.n - 1)
            deff = variance / (simple * (1 - self.survey.is_expanded * domains.n / weight_sums))
        deff[~np.isfinite(deff) | (np.sqrt(simple) <= ROUNDING * plain.magnitude(weights))] = np.nan
        return deff

    def _mean(self, name: str, values: Floats) -> Result:
        statistic = Quotient(self.domains, values, np.ones(len(values)))
        if self.survey.divides_by_size:
            statistic = Quotient(self.domains, values, None, grouping.required(self.areas.sizes))
        result, sampled = self._of(name, statistic)
        result._columns["deff"] = self._design_effect(values, result._columns["variance"])
        result = replace(result, _quantity=Quantity.mean_of(values))
        is_binary = np.all((values == 0) | (values == 1))
        if self.survey.df == np.inf or not is_binary or statistic.is_total:
            return result
        freedom = np.asarray(result._columns["df"])
        return replace(result, _shape=KornGraubard(freedom, self._kish_size, sampled))

    def _total(self, name: str, values: Floats) -> Result:
        survey = self.survey
        sizes = self.areas.sizes
        mean_weight = self._weights.mean()
        counts_units = survey.is_expanded or mean_weight > _LEAST_EXPANSION
        if counts_units and survey.rescaled_by == 1:
            result, _ = self._of(name, Quotient(self.domains, values, None))
            why = (
                "The weights average a million, so they may have been scaled, and would then give "
                f"no total. Pass {argument('areas')} with {argument('size')}."
            )
            is_scaled = (
                sizes is None and _SCALED_TO_A_MILLION[0] < mean_weight < _SCALED_TO_A_MILLION[1]
            )
            flag(result.status, self.areas, bool(is_scaled), "scaled weights", why, quiet=True)
            return result
        if sizes is None:
            raise InputError(
                f"A total needs {argument('weights')} that add up to the population, or "
                f"{argument('areas')} with {argument('size')}."
            )
        self.areas.table.note("Each total is the area's size times its mean.")
        result, _ = self._of(name, Quotient(self.domains, values, 1 / sizes[self.domains.codes]))
        why = (
            "The weights and the sizes may count different units, such as households and persons. "
            f"The totals follow the sizes. To follow the weights, leave out {argument('size')}."
        )
        could_count = mean_weight / survey.rescaled_by > _LEAST_EXPANSION
        is_near = survey.rescaled_by != 1 and 1 / _OTHER_UNIT < survey.rescaled_by < _OTHER_UNIT
        flag(
            result.status, self.areas, bool(is_near and could_count), "weights or sizes", why, True
        )
        return result

    def _quantile(self, name: str, distribution: Distribution, q: float) -> Result:
        """Woodruff's method: invert the interval for the share at or below the estimate."""
        estimate = distribution.quantile(self._weights, np.full(len(self.areas), q))
        is_below = 1.0 * (distribution.y <= estimate[self.domains.codes])
        share, _ = self._of(name, Quotient(self.domains, is_below, np.ones(len(is_below))))
        freedom = np.asarray(share._columns["df"])
        shape = Woodruff(distribution, self._weights, share.estimate, share.sd, freedom)
        sd = (shape.at(WOODRUFF_DEVIATE) - shape.at(-WOODRUFF_DEVIATE)) / (2 * WOODRUFF_DEVIATE)
        why = f"The sample is too small to give {name!r} a standard error in {{}}."
        flag(share.status, self.areas, np.isnan(sd), "too few units", why, quiet=True)
        why = f"Tied values give {name!r} a standard error of 0 in {{}}, which is too small."
        flag(share.status, self.areas, (sd == 0) & (share.sd > 0), "ties", why, quiet=True)
        columns = share._columns | {"variance": sd**2}
        return replace(share, estimate=estimate, sd=sd, _columns=columns, _shape=shape)

    def _indicator(
        self, name: str, kind: Indicator, pooled: Pooled, distribution: Distribution
    ) -> Result:
        columns = kind._columns(pooled)
        if kind._adds == "sum":
            result = self._total(name, columns[0])
        elif kind._is_average:
            result = self._mean(name, columns[0])
        elif kind._order is not None:
            result = self._quantile(name, distribution, kind._order)
        elif kind._needs:
            result, _ = self._of(name, Quotient(self.domains, columns[0], columns[1]))
        else:
            result, _ = self._of(name, Functional(kind, distribution))
        why = f"So few units give {name!r} a bias, and too short an interval, in {{}}."
        is_small = (self._kish_size < kind._least_units) & (result.sd > 0)
        flag(result.status, self.areas, is_small, "small sample", why, quiet=True)
        doubt_threshold(result, kind, pooled)
        limits = kind._range(pooled)
        is_rate = limits == (0, 1) and kind._adds != "sum"
        quantity = Quantity(kind._adds, *limits) if is_rate else Quantity(kind._adds)
        return replace(result, method=f"direct, {name}", _quantity=quantity)

    def results(self) -> Result:
        """The mean, which holds the indicators. Each can estimate groups of areas afresh."""
        survey = self.survey
        pooled = Pooled(survey.y, survey.columns, self._weights, self.areas.table.note)
        mean = self._mean(survey.outcome, survey.y)
        distribution = Distribution(self.domains, survey.y)  # sorted once, if any needs it
        others = {
            name: replace(
                self._indicator(name, kind, pooled, distribution),
                _source=DirectSource(survey, self.domains.codes, name),
            )
            for name, kind in survey.kinds.items()
        }
        source = DirectSource(survey, self.domains.codes, None)
        return replace(mean, indicators=others, _source=source)
