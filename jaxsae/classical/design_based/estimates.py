"""One direct estimate for each area, with its standard error, its interval and its status."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, stdtrit

from ...arrays import Floats
from ...errors import InputError
from ...indicators import Indicator, Quantile, Ratio, Total
from ...indicators.contract import Pooled
from ...inputs.models.variances import ROUNDING
from ...inputs.survey import Areas, Survey
from ...inputs.table import Table
from ...results.result import Result, all_ok, flag
from .intervals import korn_graubard_limit, student_limit
from .linearisation import Linearisation
from .replication import Replication
from .spread import Flags
from .statistics import Distribution, Functional, Quotient, Statistic

_WOODRUFF_DEVIATE = ndtri(0.975)  # a quantile's standard error is read off its 95% interval
_LEAST_EXPANSION = 1.5  # weights that average less were scaled to the sample, and give no total


@dataclass(frozen=True)
class Estimates:
    survey: Survey
    design: Linearisation | Replication
    divisor: Floats | None  # the areas' sizes, in Horvitz and Thompson's form
    is_expanded: bool  # the weights add up to the population
    centre_lonely: bool
    df: float | None

    def _status(self, name: str, unknown: dict[str, Flags], constant: Flags) -> np.ndarray:
        status = all_ok(len(constant))
        for word, where in unknown.items():
            status[where] = word
            if where.any():
                named = self.survey.areas.named(where)
                self.survey.sample.note(f"The variance cannot be estimated in {named}: {word}.")
        why = (
            f"{name!r} does not vary between the sampling units of {{}}, so the standard error of "
            "0 there is not to be trusted."
        )
        flag(status, self.survey.areas, constant, "constant sample", why, quiet=True)
        return status

    def _of(self, name: str, statistic: Statistic) -> tuple[Result, Flags]:
        """Return a result with Student's interval, and the areas that were not taken whole."""
        survey = self.survey
        weights = self.design.weights
        estimate = statistic.estimate(weights)
        found = self.design.spread(statistic, estimate)
        unknown = {
            "stratum with one sampling unit": found.lonely & (not self.centre_lonely),
            "one sampling unit": found.sampled & found.alone & (not statistic.is_total),
            "not defined": np.isnan(estimate + found.variance) & (survey.n > 0),
            "no sample": survey.n == 0,
        }
        is_zero = np.sqrt(found.variance) <= ROUNDING * statistic.magnitude(weights)
        variance = np.where(is_zero, 0.0, found.variance)
        variance[np.any(list(unknown.values()), axis=0)] = np.nan
        sd = np.sqrt(variance)
        status = self._status(name, unknown, is_zero & found.sampled)
        why = "Some replicates hold no weight in {}, and were left out. The sd there is too small."
        flag(status, survey.areas, found.partial, "empty in some replicates", why, quiet=True)
        freedom = np.where(survey.n > 0, found.freedom if self.df is None else self.df, np.nan)
        result = Result(
            method="direct",
            _areas=survey.areas,
            n=survey.n,
            estimate=estimate,
            sd=sd,
            status=status,
            notes=survey.notes,
            _columns={"variance": variance, "deff": np.full(len(sd), np.nan), "df": freedom},
            _limit=lambda z: student_limit(estimate, sd, freedom, z),
        )
        return result, found.sampled

    def _design_effect(self, values: Floats, variance: Floats) -> Floats:
        """Against simple random sampling without replacement."""
        survey = self.survey
        weights = self.design.weights
        plain = Quotient(survey, values, np.ones(len(values)))
        deviations = values - plain.estimate(weights)[survey.codes]
        weight_sums = survey.totals(weights)
        with np.errstate(divide="ignore", invalid="ignore"):
            simple = survey.totals(weights * deviations**2) / weight_sums / (survey.n - 1)
            deff = variance / (simple * (1 - self.is_expanded * survey.n / weight_sums))
        deff[~np.isfinite(deff) | (np.sqrt(simple) <= ROUNDING * plain.magnitude(weights))] = np.nan
        return deff

    def mean(self, name: str, values: Floats) -> Result:
        statistic = Quotient(self.survey, values, np.ones(len(values)))
        if self.divisor is not None:
            statistic = Quotient(self.survey, values, None, self.divisor)
        result, sampled = self._of(name, statistic)
        result._columns["deff"] = self._design_effect(values, result._columns["variance"])
        if self.df == np.inf or not np.all((values == 0) | (values == 1)):
            return result

        estimate = result.estimate
        sd = result.sd
        freedom = result._columns["df"]
        weights = self.design.weights
        squares = np.where(self.survey.n > 0, self.survey.totals(weights**2), np.nan)
        kish_size = self.survey.totals(weights) ** 2 / squares

        def limit(z: float) -> Floats:
            student = student_limit(estimate, sd, freedom, z)
            if statistic.is_total:  # this estimate can itself pass 1
                return np.clip(student, 0, np.maximum(estimate, 1))
            bounded = korn_graubard_limit(estimate, sd, freedom, kish_size, z)
            return np.where(sampled & ~np.isnan(sd), bounded, student)

        return replace(result, _limit=limit)

    def _total(self, name: str, values: Floats) -> Result:
        if self.is_expanded or self.design.weights.mean() > _LEAST_EXPANSION:
            return self._of(name, Quotient(self.survey, values, None))[0]
        sizes = self.survey.areas.sizes
        if sizes is None:
            raise InputError(
                "A total needs weights= that add up to the population, or areas= with size=."
            )
        self.survey.sample.note("Each total is the area's size times its mean.")
        return self._of(name, Quotient(self.survey, values, 1 / sizes[self.survey.codes]))[0]

    def _quantile(self, name: str, distribution: Distribution, q: float) -> Result:
        """Woodruff's method: invert the interval for the share at or below the estimate."""
        survey = self.survey
        weights = self.design.weights
        estimate = distribution.quantile(weights, np.full(len(survey.n), q))
        is_below = 1.0 * (distribution.y <= estimate[survey.codes])
        share, _ = self._of(name, Quotient(survey, is_below, np.ones(len(is_below))))

        def at(deviate: Floats | float) -> Floats:
            return distribution.quantile(weights, share.estimate + deviate * share.sd)

        sd = (at(_WOODRUFF_DEVIATE) - at(-_WOODRUFF_DEVIATE)) / (2 * _WOODRUFF_DEVIATE)
        why = f"The sample is too small to give {name!r} a standard error in {{}}."
        flag(share.status, survey.areas, np.isnan(sd), "too few units", why, quiet=True)
        why = f"Tied values give {name!r} a standard error of 0 in {{}}, which is too small."
        flag(share.status, survey.areas, (sd == 0) & (share.sd > 0), "ties", why, quiet=True)

        def limit(z: float) -> Floats:
            deviate = stdtrit(share._columns["df"], ndtr(z))
            inverted = at(deviate)
            # With few degrees of freedom, the share's interval can pass 0 or 1.
            outer = np.minimum if z < 0 else np.maximum
            edge = outer(estimate + deviate * sd, at(np.sign(z) * _WOODRUFF_DEVIATE))
            return np.where(np.isnan(inverted + sd), edge, inverted)

        columns = share._columns | {"variance": sd**2}
        return replace(share, estimate=estimate, sd=sd, _columns=columns, _limit=limit)

    def indicator(
        self, name: str, kind: Indicator, pooled: Pooled, distribution: Distribution
    ) -> Result:
        columns = kind._columns(pooled)
        additive: bool | str = False
        if isinstance(kind, Total):
            result = self._total(name, pooled.y)
            additive = "sum"
        elif isinstance(kind, Quantile):
            result = self._quantile(name, distribution, kind.q)
        elif isinstance(kind, Ratio):
            result, _ = self._of(name, Quotient(self.survey, columns[0], columns[1]))
        elif kind._reducer() is None:
            result = self.mean(name, columns[0])
            additive = True
        else:
            result, _ = self._of(name, Functional(kind, distribution))
        return replace(result, method=f"direct, {name}", _additive=additive)

    def _regrouped(self, group: NDArray[np.intp], groups: Areas) -> "Estimates":
        survey = self.survey
        sample = Table(survey.sample.frame, survey.sample.name, groups.table.notes)
        if survey.weights is None and not self.is_expanded:
            sample.note("With no weights, every sampled unit of a group counts alike.")
        sizes = None if survey.areas.sizes is None else np.bincount(group, survey.areas.sizes)
        areas = replace(groups, sizes=sizes)
        survey = replace(survey, sample=sample, areas=areas, codes=group[survey.codes])
        divisor = None if self.divisor is None else sizes
        design = replace(self.design, survey=survey)
        return replace(self, survey=survey, design=design, divisor=divisor)

    def results(self, y: str, kinds: dict[str, Indicator], pooled: Pooled) -> Result:
        """The mean, which holds the indicators. Each can estimate groups of areas afresh."""

        def regroup(name: str | None, group: NDArray[np.intp], groups: Areas) -> Result:
            found = self._regrouped(group, groups).results(y, kinds, pooled)
            return found if name is None else found[name]

        mean = self.mean(y, pooled.y)
        distribution = Distribution(self.survey, pooled.y)  # sorted once, if any needs it
        others = {
            name: replace(
                self.indicator(name, kind, pooled, distribution), _regroup=partial(regroup, name)
            )
            for name, kind in kinds.items()
        }
        return replace(mean, indicators=others, _regroup=partial(regroup, None))
