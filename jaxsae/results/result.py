"""Estimates with a standard error for each area."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from ..data.labels import joined, match
from ..data.proximity import read_proximity
from ..data.survey import Areas, finite_number
from ..data.table import Floats
from ..errors import InputError, require_choice, suggestion, warn
from .benchmarking import benchmarked
from .checks import Check, against_direct, morans_i, standardised_gaps
from .display import readable

Interval = tuple[Floats, Floats, Floats]  # sd, lower, upper
Limits = tuple[Floats | float, Floats | float]  # for each area, or one pair for all


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The estimates of one quantity in every area.

    ``params`` holds the fitted parameters, and ``notes`` whatever was interpreted, left out or
    assumed on the way.
    """

    method: str
    _areas: Areas
    n: NDArray[Any]
    estimate: Floats
    sd: Floats
    status: NDArray[np.object_]
    params: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    notes: list[str] = field(default_factory=list)
    _columns: dict[str, Any] = field(default_factory=dict)
    # Maps a normal deviate to each area's limit, where the interval is not symmetric.
    _limit: Callable[[float], Floats] | None = None
    _direct_sd: Floats | None = None  # goes with the column "direct", for area-level data

    @property
    def areas(self) -> pd.Index:
        return self._areas.labels

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each area, with an interval at this level."""
        return pd.DataFrame(self._summary(level))

    def _summary(self, level: float) -> dict[str, Any]:
        """The summary's columns. A study reads these, since a DataFrame costs as much as a fit."""
        z = float(ndtri((1 + finite_number("level", level, 0, 1)) / 2))
        limit = self._limit or (lambda z: self.estimate + z * self.sd)
        return self._table((self.sd, limit(-z), limit(z)), {})

    def _table(self, interval: Interval, diagnostics: dict[str, Floats]) -> dict[str, Any]:
        sd, lower, upper = interval
        with np.errstate(divide="ignore", invalid="ignore"):
            cv = np.where(self.estimate != 0, sd / np.abs(self.estimate), np.nan)
        figures = {"n": self.n, "estimate": self.estimate, "sd": sd, "lower": lower, "upper": upper}
        figures |= {"cv": cv, **diagnostics, "status": self.status, **self._columns}
        return self._by_label(figures)

    def _by_label(self, figures: dict[str, Any]) -> dict[str, Any]:
        """Put the labels before the figures, and the columns of a key if it has several."""
        labels: dict[str, Any] = {"area": self.areas}
        for name in self._areas.key:
            heading = f"area_{name}" if name in (*figures, "area", "outcome") else name
            labels[heading] = self._areas.table.column(name).to_numpy()
        return labels | figures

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
            found += morans_i(residuals, read_proximity(proximity, self._areas))
        return pd.DataFrame(found, columns=Check._fields)

    def _model_checks(self) -> list[Check]:
        return []

    def _area_residuals(self) -> Floats | None:
        return None

    def _direct_figures(self, direct: "Result | None") -> tuple[Floats, Floats] | None:
        """Each area's direct estimate and its standard error, or NaN where it has none."""
        if direct is None:
            return None if self._direct_sd is None else (self._columns["direct"], self._direct_sd)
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

    def _by_area(self, values: Any, name: str) -> Any:
        """Line up a mapping from labels, or a sequence in the areas' order."""
        if isinstance(values, dict | pd.Series):
            given = {joined(k) if isinstance(k, tuple) else k: v for k, v in values.items()}
            lined = pd.Series(given).reindex(self.areas)
            self._areas.refuse(lined.isna().to_numpy(), f"{name} is missing", "Index it by area.")
            return lined.to_numpy()
        if np.shape(values) != (len(self.areas),):
            raise InputError(f"{name} needs one value for each of the {len(self.areas)} areas.")
        return np.asarray(values)

    def benchmark(
        self,
        total: float | None = None,
        *,
        mean: float | None = None,
        size: object = None,
        method: str = "ratio",
    ) -> Self:
        """Scale (``"ratio"``) or shift (``"difference"``) the estimates to a reliable figure.

        Give the population's ``total`` or its ``mean``. The square of each area's adjustment is
        added to its MSE. An area that was wholly sampled stays as it is, and none crosses a limit
        that is known.
        """
        require_choice("method", method, ("ratio", "difference"))
        if (total is None) == (mean is None):
            raise InputError("Give either total= or mean= to benchmark to.")
        are_totals, (low, high) = self._benchmark_terms()
        sizes = self._sizes(size)
        self._areas.refuse(
            np.isnan(self.estimate), "There is no estimate", "Benchmarking needs all."
        )
        if mean is None:
            target = finite_number("total", total) / sizes.sum()
        else:
            target = finite_number("mean", mean)
        if self._areas.sizes is not None:
            is_census = self.n >= self._areas.sizes
            low = np.where(is_census, self.estimate, low)
            high = np.where(is_census, self.estimate, high)
        unit = sizes if are_totals else 1
        means = self.estimate / unit
        shares = sizes / sizes.sum()
        moved = benchmarked(means, shares, target, low / unit, high / unit, method) * unit
        moved = np.where(low == high, self.estimate, moved)
        note = (
            f"Benchmarked by {method} from an overall mean of {shares @ means:.6g} to {target:.6g}."
        )
        return replace(self._moved_to(moved), notes=[*self.notes, note])

    def _benchmark_terms(self) -> tuple[bool, Limits]:
        """Whether the estimates are totals and not means, and the limits that are certain."""
        return False, (-np.inf, np.inf)

    def _moved_to(self, estimate: Floats) -> Self:
        sd = np.hypot(self.sd, estimate - self.estimate)
        return replace(self, estimate=estimate, sd=sd, _limit=None)

    def _details(self) -> list[str]:
        return [self.params.to_string(float_format="{:.6g}".format)] if len(self.params) else []

    def __repr__(self) -> str:
        table = readable(self.summary()).to_string(index=False, max_rows=40)
        notes = [f"Note: {note}" for note in self.notes]
        return "\n\n".join(
            [f"{self.method}: {len(self.areas)} areas", *self._details(), table, *notes]
        )


Kind = TypeVar("Kind", bound=Result)


class Results(dict[str, Kind]):
    """Several results by name, such as one for each outcome."""

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Stack the summaries, with their names in the column ``outcome``."""
        tables = {name: result.summary(level) for name, result in self.items()}
        return pd.concat(tables, names=["outcome", None]).reset_index(0).reset_index(drop=True)


def indicator_of(indicators: dict[str, Kind], name: str) -> Kind:
    if name not in indicators:
        hint = suggestion(name, indicators) if indicators else "Pass indicators=."
        raise InputError(f"This fit has no indicator {name!r}. {hint}")
    return indicators[name]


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
