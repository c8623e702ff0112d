"""Estimates for each area, and all that can be derived from them, whatever method made them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from html import escape
from typing import Protocol, Self, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csr_array
from scipy.special import ndtri

from ..arrays import Floats
from ..errors import DisclosureWarning, InputError, require_choice, suggestion, warn
from ..inputs.doubts import Doubt, Status, all_ok, flag
from ..inputs.labels import match
from ..inputs.maps.proximity import read_proximity
from ..inputs.survey import Areas, finite_number
from ..inputs.table import Table
from ..naming import argument, either
from . import grouping, storage
from .benchmarking import Benchmark, read_benchmark
from .checks import Check, against_direct, morans_i, standardised_gaps
from .deferred import Deferred, resolved
from .disclosure import LEAST_SAMPLE, concealed
from .display import MOST_ROWS, as_html, readable
from .errors import Errors
from .interval_shapes import Normal, OfSums, Shape, Tabulated
from .overall import Overall
from .quality import Quality
from .quantity import Quantity

Columns: TypeAlias = dict[str, NDArray | pd.Index]
Interval = tuple[Floats, Floats, Floats]  # sd, lower, upper
Figures: TypeAlias = float | str | Mapping[object, float] | pd.Series | None


class Source(Protocol):
    """The units behind a result, from which it can estimate other domains afresh."""

    def regrouped(self, areas: Areas, by: object) -> "Result | None":
        """Return None if these groups cannot be estimated so."""

    @property
    def can_be_saved(self) -> bool: ...


@storage.storable("result")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The estimates of one quantity in every area. ``fit[name]`` gives another indicator's.

    Attributes:
        method: The name of the method.
        n: Each area's sample size, or NaN if area-level data did not give it.
        estimate: Each area's estimate.
        sd: Its standard error, which is the root of its mean squared error (MSE).
        status: ``"ok"``, or why the area is doubtful.
        params: The fitted parameters.
        notes: Whatever was interpreted, left out or assumed on the way.
        indicators: The results for other quantities, by name.
    """

    method: str
    _areas: Areas
    n: NDArray
    estimate: Floats
    sd: Floats
    status: Status
    params: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    notes: list[str] = field(default_factory=list)
    _columns: Columns = field(default_factory=dict)
    indicators: dict[str, "Result"] = field(default_factory=dict)
    _quantity: Quantity = field(default_factory=Quantity)
    _errors: Errors | Deferred[Errors] | None = (
        None  # for their correlations; None if there are none
    )
    _shape: Shape = field(default_factory=Normal)
    _freedom: Floats | float = np.inf  # the degrees of freedom behind each sd
    _source: Source | None = None
    _is_direct: bool = False  # each estimate rests on its own area's sample alone
    _direct: tuple[Floats, Floats] | None = None  # area-level data's estimates and their sds
    _overall: Overall | None = None
    _joint: str = ""  # results with the same mark have the same sources of error, or paired draws

    def __getitem__(self, name: str) -> Self:
        if name not in self.indicators:
            hint = (
                suggestion(name, self.indicators)
                if self.indicators
                else f"Pass {argument('indicators')}."
            )
            raise InputError(f"This fit has no indicator {name!r}. {hint}")
        return cast(Self, self.indicators[name])

    @property
    def areas(self) -> pd.Index:
        """The areas' labels, in the order of every array."""
        return self._areas.labels

    @property
    def _doubts(self) -> list[Doubt]:
        """Those that stand behind some status."""
        words = set(self.status)
        raised = {d.sentence: d for d in [*self._areas.doubts.values(), *self._areas.flagged]}
        return [d for d in raised.values() if d.status in words and d.sentence in self.notes]

    def summary(self, level: float = 0.95, *, quality: Quality | None = None) -> pd.DataFrame:
        """Return a table with a row for each area.

        Args:
            level: The level of the intervals.
            quality: A rule by which to add the column ``quality``.
        """
        return self._graded(self._summary(level), quality)

    def _graded(self, columns: Columns, quality: Quality | None) -> pd.DataFrame:
        table = pd.DataFrame(columns)
        if quality is not None:
            table["quality"] = quality._grades(table, self._freedom)
        return table

    def _summary(self, level: float) -> Columns:
        """The summary's columns. A study reads these, since a DataFrame costs as much as a fit."""
        z = float(ndtri((1 + finite_number("level", level, 0, 1)) / 2))
        lower, upper = (self._shape.limit(self.estimate, self.sd, end) for end in (-z, z))
        if getattr(self._shape, "keeps_in_range", True):
            lower, upper = self._in_range(lower), self._in_range(upper)
        return self._table((self.sd, lower, upper), {})

    def _in_range(self, limit: Floats) -> Floats:
        low = np.fmin(self._quantity.low, self.estimate)
        return np.clip(limit, low, np.fmax(self._quantity.high, self.estimate))

    def _table(self, interval: Interval, diagnostics: dict[str, Floats]) -> Columns:
        sd, lower, upper = interval
        with np.errstate(divide="ignore", invalid="ignore"):
            cv = np.where(self.estimate != 0, sd / np.abs(self.estimate), np.nan)
        figures = {"n": self.n, "estimate": self.estimate, "sd": sd, "lower": lower, "upper": upper}
        figures |= {"cv": cv, **diagnostics, "status": self.status, **self._columns}
        return self._by_label(figures)

    def _by_label(self, figures: Columns) -> Columns:
        return self._areas.labelled(figures) | figures

    def checks(self, direct: "Result | None" = None, proximity: object = None) -> pd.DataFrame:
        """Return what can be checked of the model, as a table.

        A model of units sets its overall figure beside the design's. A parametric model gives
        R-squared and the normality of its residuals and effects. With
        direct estimates come Brown's checks of fit and of bias, and with neighbours, Moran's I.

        Args:
            direct: The result of ``jaxsae.direct``. An area-level model has its own already.
            proximity: The areas' neighbours, as ``fay_herriot`` takes them.

        Returns:
            A row for each check, with its ``statistic``, its ``p_value`` and its ``meaning``.
        """
        found = self._model_checks() + ([self._overall.check()] if self._overall else [])
        theirs = self._direct_figures(direct)
        residuals = self._residuals_by_area(theirs)
        if theirs is not None:
            found += against_direct(self.estimate, self.sd, *theirs)
        if proximity is not None:
            if residuals is None:
                raise InputError("Moran's I needs a residual for each area. Pass direct=.")
            found += self._morans_i(residuals, read_proximity(proximity, self._places))
        return pd.DataFrame(found, columns=Check._fields)

    def _residuals_by_area(self, direct: tuple[Floats, Floats] | None) -> Floats | None:
        residuals = self._area_residuals()
        if residuals is None and direct is not None:
            return standardised_gaps(self.estimate, self.sd, *direct)
        return residuals

    @property
    def _places(self) -> Areas:
        """The areas as a map has them."""
        return self._areas

    def _morans_i(self, residuals: Floats, proximity: csr_array) -> list[Check]:
        """In a panel, on each area's mean residual over time."""
        if self._areas.timing is not None:
            residuals = pd.Series(residuals).groupby(self._areas.timing.place).mean().to_numpy()
        return morans_i(residuals, proximity)

    def _model_checks(self) -> list[Check]:
        return []

    def _area_residuals(self) -> Floats | None:
        return None

    def _own_direct(self) -> "Result | None":
        if self._direct is None:
            return None
        estimate, sd = self._direct
        status = np.where(np.isnan(estimate), "no sample", all_ok(len(sd)))
        return Result(
            method="direct",
            _areas=self._areas,
            n=self.n,
            estimate=estimate,
            sd=sd,
            status=status,
            _is_direct=True,
        )

    def _direct_figures(self, direct: "Result | None") -> tuple[Floats, Floats] | None:
        """Each area's direct estimate and its standard error, or NaN where it has none."""
        if direct is None:
            return self._direct
        if not isinstance(direct, Result):
            raise InputError("direct must be the result of jaxsae.direct.")
        sampled = ~np.isnan(direct.estimate)
        places = match(list(direct.areas[sampled]), list(self.areas), "direct", "this result")
        figures = np.full((2, len(self.areas)), np.nan)
        figures[:, places] = direct.estimate[sampled], direct.sd[sampled]
        return figures[0], figures[1]

    @property
    def _covariance(self) -> Errors:
        if self._errors is None:
            return Errors.independent(self.sd**2)
        return resolved(self._errors).with_sd(self.sd)

    def _sd_of_sums(self, weights: csr_array) -> Floats:
        return np.sqrt(self._covariance.combined(weights).variance())

    def _beside(self, other: Self) -> Self:
        """Put a result of the same fit after this one, as if it were of further areas."""
        ours, theirs = self._covariance, other._covariance
        shared = sparse.vstack([ours.shared, theirs.shared])
        errors = Errors.of(np.append(ours.own, theirs.own), shared, ours.between)
        columns: dict = {
            name: np.append(getattr(self, name), getattr(other, name))
            for name in ("n", "estimate", "sd", "status")
        }
        return replace(self, _errors=errors, _quantity=Quantity(self._quantity.adds), **columns)

    def _sums(self, weights: csr_array, plain: "Result") -> "Result":
        """Give the ``plain`` result of some weighted sums its errors."""
        errors = self._covariance.combined(weights)
        terms = csr_array(weights.multiply(self.sd)).power(2)
        unsureness = terms.power(2) @ np.broadcast_to(1 / self._freedom, len(self.sd))
        with np.errstate(divide="ignore", invalid="ignore"):
            freedom = np.where(unsureness > 0, terms.sum(axis=1) ** 2 / unsureness, np.inf)
        shape = self._shape
        if not isinstance(shape, Normal):
            shape = OfSums(shape, self.estimate, self.sd, weights)
        sd = np.sqrt(errors.variance())
        return replace(plain, sd=sd, _errors=errors, _shape=shape, _freedom=freedom)

    def _combined(
        self, weights: csr_array, areas: Areas, name: str, total: bool = False
    ) -> "Result":
        """Return weighted sums of the areas, as a result for these new ones."""
        members = abs(weights.sign())
        status = all_ok(len(areas))
        status[members @ (self.status != "ok") > 0] = "includes a doubtful area"
        areas.table.notes[:] = self.notes
        plain = Result(
            method=f"{self.method}, {name}",
            _areas=areas,
            n=(members @ self.n).astype(self.n.dtype),
            estimate=weights @ self.estimate,
            sd=np.zeros(len(areas)),
            status=status,
            notes=areas.table.notes,
            _quantity=self._quantity.combined(weights, "sum" if total else self._quantity.adds),
            _is_direct=self._is_direct,
            _overall=self._overall,
            _joint=self._joint,
        )
        return self._sums(weights, plain)._with_changes()

    def _with_changes(self) -> Self:
        """If rows are places at times, add each one's change since the time before."""
        if (timing := self._areas.timing) is None:
            return self
        rows = np.full((timing.place.max() + 1, len(timing.times) + 1), -1)
        rows[timing.place, timing.time + 1] = np.arange(len(timing.place))
        before = rows[timing.place, timing.time]
        later = np.flatnonzero(before >= 0)
        change, sd = np.full((2, len(before)), np.nan)
        if len(later):
            weights = grouping.subtracting(later, before[later], len(before))
            change[later], sd[later] = weights @ self.estimate, self._sd_of_sums(weights)
        return replace(self, _columns=self._columns | {"change": change, "change_sd": sd})

    def aggregate(self, by: object = None, *, size: object = None, total: bool = False) -> "Result":
        """Return estimates for groups of areas, or for all of them together.

        A model's estimates are averaged by population size, with an MSE that allows for the error
        that they share. Totals are added up. Direct estimates are made afresh from each group's own
        sample, and those of ``ebp`` from its census units, so those can be of any indicator. In a
        panel each time is kept apart, under a label such as ``north/2024``.

        Args:
            by: A column of the areas table, a list of several, or a group for each area. By
                default, all areas are one group.
            size: The areas' population sizes, if the fit was not given them: a column of the
                areas table, or a size for each area.
            total: Return each group's total, in place of its mean.

        Returns:
            A result with a row for each group, and with those indicators that can be added up.
        """
        if self._source is not None and size is None and not total:
            afresh = self._source.regrouped(self._areas, by)
            if afresh is not None:
                return afresh
        self._quantity.require_additive("a group's. Fit with the groups as areas.")
        sizes = grouping.sizes_of(self._areas, size)
        codes, groups = grouping.merged(self._areas, by, sizes)
        weights = np.ones(len(codes))
        if self._quantity.adds == "mean":
            weights = grouping.required(sizes)
            weights = weights if total else weights / np.bincount(codes, weights)[codes]
        found = self._combined(grouping.summing(codes, weights), groups, "aggregates", total)
        why = (
            "Some areas of {} have no row at that time, so it is not comparable with other times. "
            "Add those rows, with their estimates missing."
        )
        lacks = grouping.lacks_areas(self._areas, codes, groups)
        flag(found.status, groups, lacks, "areas missing at that time", why, quiet=True)
        for name, part in self.indicators.items():
            if part._quantity.adds is not None and not total:
                found.indicators[name] = part.aggregate(by, size=size)
        return found

    def difference(self, first: object, second: object) -> "Result":
        """Return one area's value less another's, with an sd that allows for the error they share.

        Args:
            first: An area's label.
            second: The label of the area that is subtracted.
        """
        one, other = (match([name], list(self.areas), "The difference") for name in (first, second))
        weights = grouping.subtracting(one, other, len(self.areas))
        if not weights.count_nonzero():
            raise InputError(f"A difference needs two areas, and both are {first!r}.")
        areas = grouping.listed([f"{first} - {second}"], self._areas)
        return self._combined(weights, areas, "difference")

    def benchmark(
        self,
        total: Figures = None,
        *,
        mean: Figures = None,
        size: object = None,
        method: str = "ratio",
        by: object = None,
        sd: Figures = None,
    ) -> Self:
        """Adjust the estimates, so that they add up to figures that are known or published.

        The square of each area's adjustment is added to its MSE. With ``by``, a result that has
        draws is instead adjusted draw by draw, which takes the figures as exact. An area that was
        wholly sampled stays as it is, and none crosses a limit that is known. A group that is far
        from its figure gets a doubtful status.

        Args:
            total: The population's total. With ``by``, a column of the areas table that holds the
                total of each area's group, or a mapping from the groups to their totals.
            mean: The mean, in the same way, in place of ``total``.
            size: The areas' population sizes, if the fit was not given them: a column of the
                areas table, or a size for each area.
            method: ``"ratio"`` scales a group's estimates alike, and ``"difference"`` shifts them.
            by: The groups: a column of the areas table, a list of several, a group for each
                area, or ``"all"``.
            sd: The figures' own standard errors, if they are estimates, given as the figures are.
                Each group then has that sd, and its areas share it.

        Returns:
            A result of the same kind, without the other indicators.
        """
        require_choice("method", method, ("ratio", "difference"))
        benchmark = read_benchmark(self, total, mean, size, method, by, sd)
        table = self._areas.table
        areas = replace(
            self._areas,
            table=Table(table.frame, table.name, [*self.notes, benchmark.note(self.estimate)]),
            flagged=list(self._areas.flagged),
        )
        status = self.status.copy()
        why = (
            "The benchmark for {} is too far from the fit for chance, so one of them is wrong. "
            "Check the figure, and if it is an estimate, give its "
            f"{either('sd=', '--benchmark-sd')}."
        )
        is_far = benchmark.is_far(self.estimate, self._sd_of_sums(benchmark.weights))
        flag(status, areas, is_far, "far from benchmark", why, quiet=True)
        moved = self._benchmarked(benchmark, by_draw=by is not None or sd is not None)
        return replace(
            moved,
            _areas=areas,
            status=status,
            notes=areas.table.notes,
            indicators={},
            _source=None,
            _joint="",
        )._with_changes()

    def _benchmarked(self, benchmark: Benchmark, by_draw: bool) -> Self:
        estimate = benchmark(self.estimate, benchmark.targets)
        if benchmark.sd is None:
            shift = Errors.of(np.zeros(len(estimate)), (estimate - self.estimate)[:, None])
            errors = self._covariance + shift
        else:
            moves = benchmark.moves(estimate)
            errors = self._covariance.pinned(benchmark.weights, moves, benchmark.sd)
        sd = np.sqrt(errors.variance())
        squares = {name: sd**2 for name in ("variance", "mse") if name in self._columns}
        shape = self._shape
        if not isinstance(shape, Normal):
            shape = OfSums(shape, self.estimate, self.sd, sparse.eye_array(len(sd), format="csr"))
        columns = self._columns | squares
        return replace(
            self, estimate=estimate, sd=sd, _columns=columns, _errors=errors, _shape=shape
        )

    @property
    def _holds_records(self) -> bool:
        has_source = self._source is not None and self._source.can_be_saved
        return (
            has_source or self._is_direct or any(p._holds_records for p in self.indicators.values())
        )

    def _for_saving(self, records: bool) -> Self:
        """Leave out what cannot be stored, and the survey's own records unless they are wanted."""
        others = {name: part._for_saving(records) for name, part in self.indicators.items()}
        keeps_source = records and self._source is not None and self._source.can_be_saved
        kept = replace(self, indicators=others, _source=self._source if keeps_source else None)
        if records:
            return kept
        kept = concealed(kept, LEAST_SAMPLE)
        if self._is_direct and not isinstance(kept._shape, Normal):
            return replace(kept, _shape=Tabulated.of(kept._shape, kept.estimate, kept.sd))
        return kept

    def save(self, path: str | os.PathLike[str], records: bool = True) -> None:
        """Write the result, with its errors and its notes, to a file that ``jaxsae.load`` opens.

        Args:
            path: The file, whose name should end with ``.npz``.
            records: Keep the survey's own records, which ``mean_weights``, ``residuals`` and fresh
                direct aggregates need. The file is then as confidential as the survey, and a
                ``DisclosureWarning`` says so.
        """
        save(self._for_saving(records), path, records and self._holds_records)

    def _details(self) -> list[str]:
        return [self.params.to_string(float_format="{:.6g}".format)] if len(self.params) else []

    def __repr__(self) -> str:
        table = readable(self.summary()).to_string(index=False, max_rows=MOST_ROWS)
        notes = [f"Note: {note}" for note in self.notes]
        return "\n\n".join(
            [f"{self.method}: {len(self.areas)} areas", *self._details(), table, *notes]
        )

    def _repr_html_(self) -> str:
        title = f"<p><strong>{escape(self.method)}</strong>: {len(self.areas):,} areas</p>"
        details = [f"<pre>{escape(text)}</pre>" for text in self._details()]
        notes = [f"<p>Note: {escape(note)}</p>" for note in self.notes]
        return "\n".join([title, as_html(self.summary(quality=Quality())), *details, *notes])


def save(content: object, path: str | os.PathLike[str], holds_records: bool) -> None:
    storage.write(content, path)
    if holds_records:
        warn(
            f"{path} holds the survey's own records, so keep it confidential. For a file to pass "
            f"on, save with {argument('records', False)}.",
            DisclosureWarning,
        )
