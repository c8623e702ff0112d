"""Results that hold draws, and what can be derived from them."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import ndtri

from ..arrays import Floats
from ..diagnostics import MOST_RHAT, diagnose
from ..errors import InputError, optional_module, require_choice
from ..inputs.doubts import flag
from ..inputs.survey import Areas, finite_number
from ..naming import either, option
from . import intervals, storage
from .benchmarking import Benchmark
from .deferred import Deferred, resolved
from .quality import Quality
from .quantity import Quantity
from .result import Columns, Interval, Result

if TYPE_CHECKING:
    import xarray

Limits = tuple[Floats | float, Floats | float]  # for each area, or one pair for all

INTERVALS = ("calibrated", "posterior", "hpd", "wdp", "wdp_simulated")
_ENOUGH_DRAWS = 50, 200  # a tenth of the draws must be effective, but within these limits
_RESOLUTION = 1e-13  # draws that differ by less than this share of their size are equal


@storage.storable("reweighting")
class Reweighting(NamedTuple):
    """What the weighted Dirichlet intervals need from a ``gcdp`` fit."""

    values: Floats | Deferred[Floats]  # the outcome in each distinct unit
    variance: Floats  # of the outcome under each area's mean weights
    mean_weights: Floats | Deferred[Floats] | None


@storage.storable("posterior")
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
    _range: Limits = (-np.inf, np.inf)  # that widening keeps to, though a benchmark need not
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
            raise InputError(
                "Mean weights were not kept. "
                f"{either('Pass mean_weights=True', 'Use --interval wdp')}."
            )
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
        return np.ones(len(self.n)) * (self._widening if self.interval == "calibrated" else 1)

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
        return self._graded(self._summary(level, interval), quality)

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
        lower, upper = ends if kind.startswith("wdp") else map(self._in_range, ends)
        return sd, lower, upper

    def _sd_of_sums(self, weights: csr_array) -> Floats:
        return sd_of((weights @ self._calibrated.T).T)

    def _beside(self, other: Self) -> Self:
        both = super()._beside(other)
        draws = np.concatenate([self.calibrated_draws, other.calibrated_draws], axis=2)
        return replace(
            both, draws=draws, _widened_draws=None, _widening=1.0, _range=(-np.inf, np.inf)
        )

    def _sums(self, weights: csr_array, plain: Result) -> "Posterior":
        """Draws are combined one by one, so the uncertainty that areas share is carried along."""

        def combined(draws: Floats) -> Floats:
            return (weights @ draws.reshape(self._flat.shape).T).T.reshape(*draws.shape[:2], -1)

        # Without calibrated draws, one factor for the whole keeps a benchmarked total exact.
        variance = sd_of(self._flat) ** 2
        narrow = weights.power(2) @ variance
        wide = weights.power(2) @ (variance * self._factor**2)
        widening = np.sqrt(np.divide(wide, narrow, out=np.ones(len(wide)), where=narrow > 0))
        resolution = 1e-6 * np.sqrt(np.nanmax(narrow, initial=0))
        draws = combined(self.draws)
        judged = judge(draws, plain._areas, plain.status, resolution, independent=self._independent)
        judged["estimate"] = plain.estimate
        judged["sd"] = judged["sd"] * widening
        widened = None if self._widened_draws is None else combined(self._widened_draws)
        if widened is not None and self.interval == "calibrated":
            judged["sd"] = sd_of(widened.reshape(-1, len(wide)))
        reach = Quantity("mean", *self._range).combined(weights, "mean")
        inherited: dict = {field.name: getattr(plain, field.name) for field in fields(plain)}
        inherited.update(judged)
        return Posterior(
            **inherited,
            interval=self.interval if self.interval in INTERVALS[:3] else "posterior",
            _widened_draws=widened,
            _widening=widening,
            _range=(reach.low, reach.high),
            _independent=self._independent,
        )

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

    @property
    def _certain(self) -> Limits:
        return self._quantity.low, self._quantity.high

    def _benchmarked(self, benchmark: Benchmark, by_draw: bool) -> Self:
        if by_draw:
            return self._moved_by_draw(benchmark)
        return self._moved_to(benchmark(self.estimate, benchmark.targets))

    def _moved_by_draw(self, benchmark: Benchmark) -> Self:
        # Each benchmark adds a note, so a second one has other random numbers than the first.
        generator = np.random.default_rng([self.settings.get("seed", 0), len(self.notes)])
        targets = benchmark.drawn(len(self._flat), generator)
        draws = benchmark(self.draws, targets)
        widened = benchmark(self.calibrated_draws, targets) if self._is_widened else None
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

    @property
    def _holds_records(self) -> bool:
        return self._units is not None or self._reweighting is not None or super()._holds_records

    def _for_saving(self, records: bool) -> Self:
        kept = super()._for_saving(records)
        if records or self._reweighting is None:
            return kept
        values, variance, _ = self._reweighting
        blanks = np.full(len(resolved(values)), np.nan)  # the WDP interval needs only their number
        kind = "wdp" if self.interval == "wdp_simulated" else self.interval
        reweighting = Reweighting(blanks, variance, None)
        return replace(kept, interval=kind, _reweighting=reweighting, _units=None)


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
    why = (
        "The chains mixed poorly in {}, so do not rely on the results there. "
        f"Raise {option('num_samples')}."
    )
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
