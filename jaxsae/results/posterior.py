"""Results that hold draws, and what can be derived from them."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self, TypedDict, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from ..arrays import Floats
from ..diagnostics import MOST_RHAT, diagnose
from ..errors import DisclosureWarning, InputError, optional_module, require_choice, warn
from ..inputs.labels import match
from ..inputs.survey import Areas, finite_number
from . import intervals, storage
from .benchmarking import Benchmark
from .deferred import Deferred, resolved
from .disclosure import LEAST_SAMPLE, concealed
from .quality import Quality
from .result import (
    Columns,
    Interval,
    Limits,
    Result,
    all_ok,
    flag,
    graded,
    listed_areas,
    require_additive,
)

if TYPE_CHECKING:
    import xarray
    from scipy.sparse import csr_array

INTERVALS = ("calibrated", "posterior", "hpd", "wdp", "wdp_simulated")
_ENOUGH_DRAWS = 50, 200  # a tenth of the draws must be effective, but within these limits
_RESOLUTION = 1e-13  # draws that differ by less than this share of their size are equal


class Reweighting(NamedTuple):
    """What the weighted Dirichlet intervals need from a ``gcdp`` fit."""

    values: Floats | Deferred[Floats]  # the outcome in each distinct unit
    variance: Floats  # of the outcome under each area's mean weights
    mean_weights: Floats | Deferred[Floats] | None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Posterior(Result):
    """A sampled result, with draws shaped (chain, draw, area)."""

    draws: Floats
    ess: Floats
    rhat: Floats
    mcse: Floats
    interval: str = "posterior"
    indicators: dict[str, "Posterior"] = field(default_factory=dict)  # type: ignore[assignment]
    settings: dict = field(default_factory=dict)
    parameter_draws: dict[str, Floats] = field(default_factory=dict)
    _widened_draws: Floats | None = None  # if absent, ``draws`` times ``_widening`` within range
    _widening: Floats | float = 1.0
    _range: Limits = (-np.inf, np.inf)
    _certain: Limits = (-np.inf, np.inf)  # limits that not even a benchmark may cross
    _reweighting: Reweighting | None = None
    _units: pd.DataFrame | Deferred[pd.DataFrame] | None = None
    _independent: bool = False  # the draws come from no chain, so each counts in full

    @property
    def units(self) -> pd.DataFrame | None:
        """The distinct sampled units that ``mean_weights`` are for."""
        return resolved(self._units)

    @property
    def mean_weights(self) -> Floats:
        """The posterior mean weight (area, unit) of each row of ``units``."""
        if self._reweighting is None or self._reweighting.mean_weights is None:
            raise InputError("Mean weights were not kept. Run gcdp with mean_weights=True.")
        return resolved(self._reweighting.mean_weights)

    @property
    def _flat(self) -> Floats:
        return self.draws.reshape(-1, self.draws.shape[2])

    @property
    def calibrated_draws(self) -> Floats:
        """Draws shaped as ``draws``, whose quantiles are the calibrated interval.

        They are ``draws`` themselves, unless a benchmark or a numeric ``epsilon`` widened them.
        """
        return self._calibrated.reshape(self.draws.shape) if self._is_widened else self.draws

    @property
    def _is_widened(self) -> bool:
        differs = self._widened_draws is not None or bool(np.any(self._widening != 1))
        return self.interval == "calibrated" and differs

    @property
    def _factor(self) -> Floats:
        return np.ones(len(self.areas)) * (self._widening if self.interval == "calibrated" else 1)

    def _widened(self, values: Floats, factor: Floats | float) -> Floats:
        return np.clip(self.estimate + factor * (values - self.estimate), *self._range)

    @cached_property
    def _calibrated(self) -> Floats:
        if not self._is_widened:
            return self._flat
        if self._widened_draws is None:
            return self._widened(self._flat, self._widening)
        return self._widened_draws.reshape(self._flat.shape)

    def summary(
        self, level: float = 0.95, interval: str | None = None, *, quality: Quality | None = None
    ) -> pd.DataFrame:
        """Return a table with a row for each area.

        Args:
            level: The level of the intervals.
            interval: Another kind of interval than was chosen when fitting.
            quality: A rule by which to add the column ``quality``.
        """
        return graded(self._summary(level, interval), quality)

    def _summary(self, level: float, interval: str | None = None) -> Columns:
        interval = interval or self.interval
        require_choice("interval", interval, INTERVALS)
        limits = self._interval(finite_number("level", level, 0, 1), interval)
        return self._table(limits, {"ess": self.ess, "rhat": self.rhat, "mcse": self.mcse})

    def _interval(self, level: float, kind: str) -> Interval:
        draws = self._flat
        if kind.startswith("wdp"):
            if self._reweighting is None:
                raise InputError("WDP intervals exist only for area means from gcdp.")
            values = resolved(self._reweighting.values)
            sd = np.sqrt(self._reweighting.variance / (len(values) + 1))
            if kind == "wdp":
                half = ndtri((1 + level) / 2) * sd
                return sd, self.estimate - half, self.estimate + half
            seed = self.settings.get("seed", 0)
            draws = intervals.weighted_dirichlet_draws(self.mean_weights, values, len(draws), seed)
        if kind == "calibrated" and self._widened_draws is not None:
            draws = self._widened_draws.reshape(draws.shape)
        sd = sd_of(draws)
        find_ends = intervals.highest_density if kind == "hpd" else intervals.equal_tailed
        ends = find_ends(draws, level)
        if kind == "calibrated" and self._widened_draws is None and np.any(self._widening != 1):
            sd = sd * self._widening
            ends = self._widened(ends, self._widening)
        return sd, ends[0], ends[1]

    def _combine(self, labels: list, matrix: "csr_array", name: str, limits: Limits) -> "Posterior":
        """Return linear combinations (rows of a sparse matrix) of the areas, draw by draw."""

        def combined(draws: Floats) -> Floats:
            return (matrix @ draws.reshape(self._flat.shape).T).T.reshape(*draws.shape[:2], -1)

        # Without calibrated draws, one factor for the whole keeps a benchmarked total exact.
        variance = sd_of(self._flat) ** 2
        plain = matrix.power(2) @ variance
        wide = matrix.power(2) @ (variance * self._factor**2)
        widening = np.sqrt(np.divide(wide, plain, out=np.ones(len(labels)), where=plain > 0))
        members = abs(matrix.sign())
        status = all_ok(len(labels))
        status[members @ (self.status != "ok") > 0] = "includes a doubtful area"
        areas = listed_areas(labels, name)
        resolution = 1e-6 * np.sqrt(np.nanmax(plain, initial=0))
        fields = judge(
            combined(self.draws), areas, status, resolution, independent=self._independent
        )
        fields["sd"] = fields["sd"] * widening
        widened = None if self._widened_draws is None else combined(self._widened_draws)
        if widened is not None and self.interval == "calibrated":
            fields["sd"] = sd_of(widened.reshape(-1, len(labels)))
        return Posterior(
            method=f"{self.method}, {name}",
            notes=areas.table.notes,
            n=(members @ self.n).astype(self.n.dtype),
            interval=self.interval if self.interval in INTERVALS[:3] else "posterior",
            _widened_draws=widened,
            _widening=widening,
            _range=limits,
            _independent=self._independent,
            **fields,
        )

    def aggregate(
        self, by: object = None, *, size: object = None, total: bool = False
    ) -> "Posterior":
        """Return size-weighted means, or totals, over groups of areas or over all of them.

        Draws are combined one by one, so the uncertainty that areas share is carried along.

        Args:
            by: A column of the areas table, a list of several, or a group for each area. By
                default, all areas are one group.
            size: The areas' population sizes, if the fit was not given them.
            total: Return each group's total, in place of its mean.

        Returns:
            A ``Posterior`` with a row for each group.
        """
        if self.settings.get("additive") is False:
            raise InputError(
                "This indicator is not a mean, so averaging it over areas would not give its value "
                "for the group. Fit with the groups as areas."
            )
        codes, labels = self._groups(by)
        limits: Limits = (-np.inf, np.inf)
        are_totals = self.settings.get("additive") == "sum"
        if not total and not are_totals:
            limits = np.min(self._range[0]), np.max(self._range[1])
        matrix = self._group_weights(codes, size, total, are_totals)
        return self._combine(labels, matrix, "aggregates", limits)

    def difference(self, first: object, second: object) -> "Posterior":
        """Return the posterior of one area's value less another's.

        Args:
            first: An area's label.
            second: The label of the area that is subtracted.
        """
        from scipy.sparse import csr_array

        places = [
            match([label], list(self.areas), "The difference")[0] for label in (first, second)
        ]
        matrix = csr_array(([1.0, -1.0], ([0, 0], places)), shape=(1, len(self.areas)))
        return self._combine([f"{first} - {second}"], matrix, "difference", (-np.inf, np.inf))

    def exceedance(self, threshold: float) -> pd.DataFrame:
        """Return each area's probability of lying above the threshold.

        Args:
            threshold: A value in the estimates' units.
        """
        above = np.mean(self._calibrated > finite_number("threshold", threshold), axis=0)
        probability = np.where(np.isnan(self.estimate), np.nan, above)
        return pd.DataFrame(self._by_label({"probability": probability, "status": self.status}))

    def ranks(self, level: float = 0.95) -> pd.DataFrame:
        """Return each area's expected rank, from 1 for the smallest, with an interval.

        Args:
            level: The level of the intervals.
        """
        from .ranking import ranks

        ranked = ranks(self._calibrated)
        tail = (1 - finite_number("level", level, 0, 1)) / 2
        lower, upper = np.quantile(ranked, [tail, 1 - tail], axis=0, method="inverted_cdf")
        columns = {"rank": ranked.mean(axis=0), "lower": lower, "upper": upper}
        return pd.DataFrame(self._by_label(columns | {"status": self.status}))

    def triple_goal(self) -> pd.DataFrame:
        """Return estimates that also get the areas' ranks and histogram right."""
        from .ranking import triple_goal

        estimate = triple_goal(self._calibrated)
        return pd.DataFrame(self._by_label({"estimate": estimate, "status": self.status}))

    def _benchmark_terms(self) -> tuple[bool, Limits]:
        require_additive(self.settings.get("additive", True))
        return self.settings.get("additive") == "sum", self._certain

    def _benchmarked(self, benchmark: Benchmark, by_draw: bool) -> Self:
        return (
            self._moved_by_draw(benchmark) if by_draw else self._moved_to(benchmark(self.estimate))
        )

    def _moved_by_draw(self, benchmark: Benchmark) -> Self:
        draws = benchmark(self.draws)
        widened = benchmark(self.calibrated_draws) if self._is_widened else None
        flat = draws.reshape(self._flat.shape)
        sd = sd_of(flat if widened is None else widened.reshape(flat.shape))
        return replace(
            self,
            draws=draws,
            estimate=np.where(sd > 0, flat.mean(axis=0), flat[0]),
            sd=sd,
            interval=self.interval if self.interval in INTERVALS[:3] else "posterior",
            _widened_draws=widened,
            _widening=1.0,
            _range=self._certain,
            _reweighting=None,
            **diagnose(draws, _RESOLUTION * np.abs(draws).max())._asdict(),
        )

    def _moved_to(self, estimate: Floats) -> Self:
        shift = estimate - self.estimate
        low, high = self._range
        low = np.maximum(np.minimum(low, low + shift), self._certain[0])
        high = np.minimum(np.maximum(high, high + shift), self._certain[1])
        draws = np.clip(self.draws + shift, *self._certain)
        moved = replace(self, estimate=estimate, draws=draws, _range=(low, high))
        if self.interval.startswith("wdp") and self._reweighting is not None:
            values, variance, _ = self._reweighting
            reweighting = Reweighting(
                values, variance + shift**2 * (len(resolved(values)) + 1), None
            )
            sd = np.hypot(self.sd, shift)
            return replace(
                moved, sd=sd, interval="wdp", _reweighting=reweighting, _widened_draws=None
            )

        before = sd_of(self._calibrated)
        sd = np.hypot(before, shift)
        factor = np.divide(sd, before, out=np.ones(len(sd)), where=before > 0)
        errors = self.calibrated_draws - self.estimate
        widened = np.clip(estimate + factor * errors, low, high)
        return replace(
            moved, sd=sd, interval="calibrated", _widened_draws=widened, _reweighting=None
        )

    def _variables(self) -> dict[str, Floats]:
        others = {name: fit.draws for name, fit in self.indicators.items()}
        return {"theta": self.draws} | others | self.parameter_draws

    def to_xarray(self) -> "xarray.Dataset":
        """Return the draws as an ``xarray.Dataset`` that ArviZ reads; the areas' are ``theta``."""
        library = optional_module("xarray", "arviz")
        variables = {
            name: (("chain", "draw", "area")[: draws.ndim], draws)
            for name, draws in self._variables().items()
        }
        chains, count, _ = self.draws.shape
        coordinates = {
            "chain": np.arange(chains),
            "draw": np.arange(count),
            "area": list(self.areas),
        }
        return library.Dataset(variables, coordinates)

    def _without_records(self) -> "Posterior":
        reweighting = self._reweighting
        if reweighting is not None:  # the WDP interval needs only their number
            blanks = np.full(len(resolved(reweighting.values)), np.nan)
            reweighting = Reweighting(blanks, reweighting.variance, None)
        others = {name: part._without_records() for name, part in self.indicators.items()}
        kind = "wdp" if self.interval == "wdp_simulated" else self.interval
        bare = replace(
            self, indicators=others, interval=kind, _reweighting=reweighting, _units=None
        )
        return concealed(bare, LEAST_SAMPLE)

    def save(self, path: str | os.PathLike[str], *, records: bool = True) -> None:
        """Write the draws, settings and notes to a file that ``jaxsae.load`` opens.

        Args:
            path: The file, whose name should end with ``.npz``.
            records: Keep the survey's own records, which ``units`` and ``mean_weights`` need. The
                file is then as confidential as the survey, and a ``DisclosureWarning`` says so.
        """
        storage.write(self if records else self._without_records(), path, _KINDS)
        if records and (self._units is not None or self._reweighting is not None):
            warn(
                f"{path} holds the survey's own records, so keep it confidential. For a file to "
                "pass on, save with records=False.",
                DisclosureWarning,
            )


_KINDS = storage.Kinds(Posterior, Reweighting)


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open what ``Posterior.save`` wrote. Nothing in the file is executed.

    Args:
        path: The file.

    Returns:
        The ``Posterior``, with its indicators.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.gcdp(sample, "income", "county", areas, size="N")
        >>> fit.save("income.npz")
        >>> again = jaxsae.load("income.npz")
    """
    return cast(Posterior, storage.read(path, _KINDS))


def mean_and_sd(draws: Floats) -> tuple[Floats, Floats]:
    """Of (draw, area) values. Draws that are all the same give that very value, and 0."""
    gaps = np.subtract(draws, draws[0], order="C")  # so that the sums' rounding is always the same
    offset = gaps.mean(axis=0)
    squares = np.einsum("da,da->a", gaps, gaps) - len(draws) * offset**2
    return draws[0] + offset, np.sqrt(np.maximum(squares, 0) / max(len(draws) - 1, 1))


def sd_of(draws: Floats) -> Floats:
    return mean_and_sd(draws)[1]


class Judged(TypedDict):
    """The fields of a ``Posterior`` that follow from its draws."""

    _areas: Areas
    draws: Floats
    estimate: Floats
    sd: Floats
    status: NDArray[np.object_]
    ess: Floats
    rhat: Floats
    mcse: Floats


def judge(
    draws: Floats,
    areas: Areas,
    status: NDArray[np.object_],
    resolution: float = 0.0,
    most_ess: Floats | None = None,
    independent: bool = False,
) -> Judged:
    """Diagnose draws, flag the areas that mixed badly, and return the fields of a ``Posterior``.

    ``most_ess`` is a limit on the ESS that the sampler knows of but the draws may not show.
    Draws that are ``independent`` need no diagnosis, and can only be too few.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    estimate, sd = mean_and_sd(flat)
    if independent:
        ones = np.where(np.isnan(estimate), np.nan, 1)
        ess, rhat, mcse = len(flat) * ones, ones, sd / np.sqrt(len(flat))
    else:
        ess, rhat, mcse = diagnose(draws, resolution)
    hidden = ess if most_ess is None else np.where(mcse == 0, ess, np.minimum(ess, most_ess))
    why = "No draw could be made for {}. Remove or loosen a constraint there."
    flag(status, areas, np.isnan(estimate), "failed", why)
    why = "The chains mixed poorly in {}, so do not rely on the results there. Raise num_samples."
    enough = np.clip(len(flat) / 10, *_ENOUGH_DRAWS)
    flag(status, areas, ~((hidden >= enough) & (rhat < MOST_RHAT)), "poor mixing", why)
    return Judged(
        _areas=areas,
        draws=draws,
        estimate=estimate,
        sd=sd,
        status=status,
        ess=ess,
        rhat=rhat,
        mcse=mcse,
    )
