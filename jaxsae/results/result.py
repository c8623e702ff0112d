"""Estimates with a standard error for each area."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING, Self, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from ..arrays import Floats
from ..errors import InputError, require_choice, suggestion, warn
from ..inputs.labels import distinct, joined, match
from ..inputs.maps.proximity import read_proximity
from ..inputs.survey import Areas, finite_number
from ..inputs.table import Key, Table
from .benchmarking import Benchmark, group_figures
from .checks import Check, against_direct, morans_i, standardised_gaps
from .covariance import ErrorCovariance
from .display import MOST_ROWS, as_html, readable
from .quality import Quality

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Columns: TypeAlias = dict[str, NDArray | pd.Index]
Interval = tuple[Floats, Floats, Floats]  # sd, lower, upper
Limits = tuple[Floats | float, Floats | float]  # for each area, or one pair for all
Figures: TypeAlias = float | str | Mapping[object, float] | pd.Series | None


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
    status: NDArray[np.object_]
    params: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    notes: list[str] = field(default_factory=list)
    _columns: Columns = field(default_factory=dict)
    # Maps a normal deviate to each area's limit, where the interval is not symmetric.
    _limit: Callable[[float], Floats] | None = None
    _direct: tuple[Floats, Floats] | None = None  # area-level data's estimates and their sds
    _errors: Callable[[], ErrorCovariance] | None = None  # only an aggregate needs it
    # Estimates other domains afresh, from each area's group and the groups' own table.
    _regroup: Callable[[NDArray[np.intp], Areas], "Result"] | None = None
    indicators: dict[str, "Result"] = field(default_factory=dict)
    _additive: bool | str = True  # over areas: as a mean, as a "sum", or not at all

    def __getitem__(self, name: str) -> Self:
        if name not in self.indicators:
            hint = suggestion(name, self.indicators) if self.indicators else "Pass indicators=."
            raise InputError(f"This fit has no indicator {name!r}. {hint}")
        return cast(Self, self.indicators[name])

    @property
    def areas(self) -> pd.Index:
        """The areas' labels, in the order of every array."""
        return self._areas.labels

    def summary(self, level: float = 0.95, *, quality: Quality | None = None) -> pd.DataFrame:
        """Return a table with a row for each area.

        Args:
            level: The level of the intervals.
            quality: A rule by which to add the column ``quality``.
        """
        return graded(self._summary(level), quality)

    def _summary(self, level: float) -> Columns:
        """The summary's columns. A study reads these, since a DataFrame costs as much as a fit."""
        z = float(ndtri((1 + finite_number("level", level, 0, 1)) / 2))
        limit = self._limit or (lambda z: self.estimate + z * self.sd)
        return self._table((self.sd, limit(-z), limit(z)), {})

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

        A parametric model gives R-squared and the normality of its residuals and effects. With
        direct estimates come Brown's checks of fit and of bias, and with neighbours, Moran's I.

        Args:
            direct: The result of ``jaxsae.direct``. An area-level model has its own already.
            proximity: The areas' neighbours, as ``fay_herriot`` takes them.

        Returns:
            A row for each check, with its ``statistic``, its ``p_value`` and its ``meaning``.
        """
        found = self._model_checks()
        theirs = self._direct_figures(direct)
        residuals = self._area_residuals()
        if theirs is not None:
            found += against_direct(self.estimate, self.sd, *theirs)
            if residuals is None:
                residuals = standardised_gaps(self.estimate, self.sd, *theirs)
        if proximity is not None:
            if residuals is None:
                raise InputError("Moran's I needs a residual for each area. Pass direct=.")
            found += self._spatial_checks(residuals, proximity)
        return pd.DataFrame(found, columns=Check._fields)

    def _spatial_checks(self, residuals: Floats, proximity: object) -> list[Check]:
        return morans_i(residuals, read_proximity(proximity, self._areas))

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
            method="direct", _areas=self._areas, n=self.n, estimate=estimate, sd=sd, status=status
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

    def _sizes(self, size: object) -> Floats:
        if isinstance(size, str):
            return self._areas.positive(size)
        if size is None:
            if self._areas.sizes is None:
                raise InputError("This needs the areas' population sizes. Pass size=.")
            return self._areas.sizes
        sizes = np.asarray(self._by_area(size, "size"), float)
        self._areas.refuse(
            ~(np.isfinite(sizes) & (sizes > 0)), "size is not positive", "Correct it."
        )
        return sizes

    def _by_area(self, values: object, name: str) -> NDArray:
        """Line up a mapping from labels, or a sequence in the areas' order."""
        if isinstance(values, dict | pd.Series):
            given = {joined(k) if isinstance(k, tuple) else k: v for k, v in values.items()}
            lined = pd.Series(given).reindex(self.areas)
            self._areas.refuse(lined.isna().to_numpy(), f"{name} is missing", "Index it by area.")
            return lined.to_numpy()
        if np.asarray(values, object).shape != (len(self.areas),):
            raise InputError(f"{name} needs one value for each of the {len(self.areas)} areas.")
        return np.asarray(values)

    def _groups(self, by: object) -> tuple[NDArray[np.intp], list]:
        """``by`` is None or "all", columns of the areas table, or a group for each area."""
        if by is None or (isinstance(by, str) and by == "all"):
            return np.zeros(len(self.areas), np.intp), ["all"]
        is_key = isinstance(by, list | tuple) and all(
            isinstance(name, str) and self._areas.table.has(name) for name in by
        )
        if isinstance(by, str) or is_key:
            return self._areas.having(cast(Key, by)).groups(cast(Key, by))
        groups = pd.Series(self._by_area(by, "by"))
        self._areas.refuse(groups.isna().to_numpy(), "by is missing", "Give every area a group.")
        return distinct(groups, "by")

    def _group_weights(
        self, codes: NDArray[np.intp], size: object, total: bool, are_totals: bool
    ) -> "csr_array":
        from scipy.sparse import csr_array

        weights = np.ones(len(codes)) if are_totals else self._sizes(size)
        if not total and not are_totals:
            weights = weights / np.bincount(codes, weights)[codes]
        return csr_array((weights, (codes, np.arange(len(codes)))))

    def aggregate(self, by: object = None, *, size: object = None, total: bool = False) -> "Result":
        """Return estimates for groups of areas, or for all of them together.

        A model's estimates are averaged by population size, with an MSE that allows for the error
        that they share. Direct estimates are made afresh from each group's own sample.

        Args:
            by: A column of the areas table, a list of several, or a group for each area. By
                default, all areas are one group.
            size: The areas' population sizes, if the fit was not given them: a column of the
                areas table, or a size for each area.
            total: Return each group's total, in place of its mean.

        Returns:
            A result with a row for each group.
        """
        codes, labels = self._groups(by)
        groups = listed_areas(labels, "aggregates")
        if self._regroup is not None:
            if size is not None or total:
                raise InputError("Direct aggregates use the weights. For totals, ask for a Total.")
            return self._regroup(codes, groups)
        if self._errors is None:
            raise InputError(
                "This result does not say how its areas' errors go together, so an aggregate would "
                "have no sd. Estimate the groups as areas, or use another method."
            )
        weights = self._group_weights(codes, size, total, are_totals=False)
        status = all_ok(len(labels))
        status[codes[self.status != "ok"]] = "includes a doubtful area"
        return Result(
            method=f"{self.method}, aggregates",
            _areas=groups,
            n=np.bincount(codes, self.n).astype(self.n.dtype),
            estimate=weights @ self.estimate,
            sd=np.sqrt(self._errors().combined(weights)),
            status=status,
            notes=list(self.notes),
            _additive="sum" if total else True,
        )

    def benchmark(
        self,
        total: Figures = None,
        *,
        mean: Figures = None,
        size: object = None,
        method: str = "ratio",
        by: object = None,
    ) -> Self:
        """Adjust the estimates, so that they add up to figures that are known or published.

        The square of each area's adjustment is added to its MSE. With ``by``, a result that has
        draws is instead adjusted draw by draw, which takes the figures as exact. An area that was
        wholly sampled stays as it is, and none crosses a limit that is known.

        Args:
            total: The population's total. With ``by``, a column of the areas table that holds the
                total of each area's group, or a mapping from the groups to their totals.
            mean: The mean, in the same way, in place of ``total``.
            size: The areas' population sizes, if the fit was not given them: a column of the
                areas table, or a size for each area.
            method: ``"ratio"`` scales a group's estimates alike, and ``"difference"`` shifts them.
            by: The groups: a column of the areas table, a list of several, a group for each
                area, or ``"all"``.

        Returns:
            A result of the same kind, without the other indicators.
        """
        require_choice("method", method, ("ratio", "difference"))
        if (total is None) == (mean is None):
            raise InputError("Give either total= or mean= to benchmark to.")
        are_totals, (low, high) = self._benchmark_terms()
        sizes = self._sizes(size)
        self._areas.refuse(
            np.isnan(self.estimate), "There is no estimate", "Benchmarking needs all."
        )
        codes, labels = self._groups(by)
        if mean is None:
            totals = group_figures(total, "total", self._areas, codes, labels)
            targets = totals / np.bincount(codes, sizes)
        else:
            targets = group_figures(mean, "mean", self._areas, codes, labels)
        is_census = self.n >= (np.inf if self._areas.sizes is None else self._areas.sizes)
        benchmark = Benchmark(
            codes=codes,
            labels=labels,
            targets=targets,
            sizes=sizes,
            unit=sizes if are_totals else np.ones(len(sizes)),
            low=np.where(is_census, self.estimate, low),
            high=np.where(is_census, self.estimate, high),
            method=method,
        )
        moved = self._benchmarked(benchmark, by_draw=by is not None)
        return replace(moved, notes=[*self.notes, benchmark.note(self.estimate)], indicators={})

    def _benchmark_terms(self) -> tuple[bool, Limits]:
        """Whether the estimates are totals and not means, and the limits that are certain."""
        require_additive(self._additive)
        return self._additive == "sum", (-np.inf, np.inf)

    def _benchmarked(self, benchmark: Benchmark, by_draw: bool) -> Self:
        estimate = benchmark(self.estimate)
        sd = np.hypot(self.sd, estimate - self.estimate)
        columns = self._columns | {
            name: sd**2 for name in ("variance", "mse") if name in self._columns
        }
        return replace(
            self,
            estimate=estimate,
            sd=sd,
            _columns=columns,
            _limit=None,
            _errors=None,
            _regroup=None,
        )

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


def graded(columns: Columns, quality: Quality | None) -> pd.DataFrame:
    table = pd.DataFrame(columns)
    if quality is not None:
        table["quality"] = quality._grades(table)
    return table


def listed_areas(labels: list, name: str) -> Areas:
    return Areas(Table({"area": labels}, name), pd.Index(labels, tupleize_cols=False))


Kind = TypeVar("Kind", bound=Result)


class Results(dict[str, Kind]):
    """Several results by name, such as one for each outcome."""

    def summary(self, level: float = 0.95, *, quality: Quality | None = None) -> pd.DataFrame:
        """Stack the summaries, with their names in the column ``outcome``.

        Args:
            level: The level of the intervals.
            quality: A rule by which to add the column ``quality``.
        """
        tables = {name: result.summary(level) for name, result in self.items()}
        table = pd.concat(tables, names=["outcome", None]).reset_index(0).reset_index(drop=True)
        return graded(dict(table.items()), quality)

    def _repr_html_(self) -> str:
        parts = [f"<h4>{escape(name)}</h4>{result._repr_html_()}" for name, result in self.items()]
        return "\n".join(parts)


def require_additive(additive: bool | str) -> None:
    if additive is False:
        raise InputError(
            "This indicator is not a mean or a total, so the areas' values do not add up to a "
            "figure that they could be benchmarked to."
        )


def all_ok(count: int) -> NDArray[np.object_]:
    return np.full(count, "ok", object)


def with_doubts(status: NDArray[np.object_], areas: Areas) -> NDArray[np.object_]:
    """Mark the areas that are still ``"ok"``, but whose input was found doubtful."""
    for word, doubtful in areas.doubts.items():
        status[doubtful & (status == "ok")] = word
    return status


def first_status(areas: Areas) -> NDArray[np.object_]:
    return with_doubts(all_ok(len(areas)), areas)


def flag(
    status: NDArray[np.object_],
    areas: Areas,
    doubtful: NDArray[np.bool_],
    word: str,
    why: str,
    quiet: bool = False,
) -> None:
    """Mark areas that are still ``"ok"``, with a note and a warning.

    ``why`` holds {} for their names.
    """
    doubtful = doubtful & (status == "ok")
    if doubtful.any():
        status[doubtful] = word
        message = why.replace("{}", areas.named(doubtful))
        areas.table.note(message)
        if not quiet:
            warn(message)
