"""Results that hold draws, and what can be derived from them."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from ..data.labels import distinct, match
from ..data.survey import Areas, finite_number, read_areas
from ..data.table import Floats, Table
from ..diagnostics import diagnose
from ..errors import InputError, optional_module, require_choice, suggestion
from . import intervals
from .result import Interval, Result, all_ok, flag

INTERVALS = ("calibrated", "posterior", "hpd", "wdp", "wdp_simulated")


class Reweighting(NamedTuple):
    """What the weighted Dirichlet intervals need from a ``gcdp`` fit."""

    values: Floats  # the outcome in each distinct unit
    variance: Floats  # of the outcome under each area's mean weights
    mean_weights: Floats | None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Posterior(Result):
    """A sampled result. ``draws`` is shaped (chain, draw, area), and is never widened."""

    draws: Floats
    ess: Floats
    rhat: Floats
    mcse: Floats
    interval: str = "posterior"
    indicators: dict[str, "Posterior"] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    units: pd.DataFrame | None = None
    parameter_draws: dict[str, Floats] = field(default_factory=dict)
    _widening: Floats | float = 1.0
    _range: tuple[Any, Any] = (-np.inf, np.inf)
    _reweighting: Reweighting | None = None

    def __getitem__(self, name: str) -> "Posterior":
        if name not in self.indicators:
            hint = suggestion(name, self.indicators) if self.indicators else "Pass indicators=."
            raise InputError(f"This fit has no indicator {name!r}. {hint}")
        return self.indicators[name]

    @property
    def mean_weights(self) -> Floats:
        """The posterior mean weight (area, unit) of each row of ``units``."""
        if self._reweighting is None or self._reweighting.mean_weights is None:
            raise InputError("Mean weights were not kept. Run gcdp with mean_weights=True.")
        return self._reweighting.mean_weights

    @property
    def _flat(self) -> Floats:
        return self.draws.reshape(-1, self.draws.shape[2])

    @property
    def _factor(self) -> Floats:
        return np.ones(len(self.areas)) * (self._widening if self.interval == "calibrated" else 1)

    def _widened(self, values: Floats, factor: Floats | float) -> Floats:
        return np.clip(self.estimate + factor * (values - self.estimate), *self._range)

    @cached_property
    def _calibrated(self) -> Floats:
        return self._widened(self._flat, self._factor)

    def summary(self, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """Return a row for each area. ``interval`` overrides the kind chosen when fitting."""
        return pd.DataFrame(self._summary(level, interval))

    def _summary(self, level: float, interval: str | None = None) -> dict[str, Any]:
        interval = interval or self.interval
        require_choice("interval", interval, INTERVALS)
        limits = self._interval(finite_number("level", level, 0, 1), interval)
        return self._table(limits, {"ess": self.ess, "rhat": self.rhat, "mcse": self.mcse})

    def _interval(self, level: float, kind: str) -> Interval:
        draws = self._flat
        if kind.startswith("wdp"):
            if self._reweighting is None:
                raise InputError("WDP intervals exist only for area means from gcdp.")
            values = self._reweighting.values
            sd = np.sqrt(self._reweighting.variance / (len(values) + 1))
            if kind == "wdp":
                half = ndtri((1 + level) / 2) * sd
                return sd, self.estimate - half, self.estimate + half
            seed = self.settings.get("seed", 0)
            draws = intervals.weighted_dirichlet_draws(self.mean_weights, values, len(draws), seed)
        sd = _sd(draws) if kind == "wdp_simulated" else self.sd / self._factor
        ends = (intervals.highest_density if kind == "hpd" else intervals.equal_tailed)(
            draws, level
        )
        if kind == "calibrated":
            sd, ends = sd * self._widening, self._widened(ends, self._widening)
        return sd, ends[0], ends[1]

    def _combine(self, labels: list, matrix: Any, name: str, limits: tuple) -> "Posterior":
        """Return linear combinations (rows of a sparse matrix) of the areas, draw by draw."""
        draws = (matrix @ self._flat.T).T.reshape(*self.draws.shape[:2], len(labels))
        # One factor for the whole combination keeps a benchmarked total exact.
        variance, squares = _sd(self._flat) ** 2, matrix.power(2)
        plain, wide = squares @ variance, squares @ (variance * self._factor**2)
        widening = np.sqrt(np.divide(wide, plain, out=np.ones(len(labels)), where=plain > 0))
        status, members = all_ok(len(labels)), abs(matrix.sign())
        status[members @ (self.status != "ok") > 0] = "includes a doubtful area"
        areas = read_areas(Table({"area": labels}, name), "area")
        resolution = 1e-6 * np.sqrt(np.nanmax(plain, initial=0))
        fields = judge(draws, areas, status, resolution, widening)
        kind = self.interval if self.interval in INTERVALS[:3] else "posterior"
        n = (members @ self.n).astype(self.n.dtype)
        return Posterior(
            method=f"{self.method}, {name}",
            notes=areas.table.notes,
            n=n,
            interval=kind,
            _range=limits,
            **fields,
        )

    def aggregate(
        self, by: object = None, *, size: object = None, total: bool = False
    ) -> "Posterior":
        """Return size-weighted means, or totals, over groups of areas or over all of them.

        ``by`` is a column of the areas table, or a group for each area. Draws are combined one
        by one, so the uncertainty that areas share is carried along.
        """
        from scipy.sparse import csr_array

        if self.settings.get("additive") is False:
            raise InputError(
                "This indicator is not a mean, so averaging it over areas would not give its value "
                "for the group. Fit with the groups as areas."
            )
        if isinstance(by, str) and by != "all":
            codes, labels = self._areas.groups(by)
        else:
            groups = ["all"] * len(self.areas) if by is None or isinstance(by, str) else by
            groups = pd.Series(self._by_area(groups, "by"))
            self._areas.refuse(
                groups.isna().to_numpy(), "by is missing", "Give every area a group."
            )
            codes, labels = distinct(groups, "by")
        limits: tuple = (-np.inf, np.inf)
        weights = (
            np.ones(len(codes)) if self.settings.get("additive") == "sum" else self._sizes(size)
        )
        if not total and self.settings.get("additive") != "sum":
            weights = weights / np.bincount(codes, weights)[codes]
            limits = np.min(self._range[0]), np.max(self._range[1])
        matrix = csr_array((weights, (codes, np.arange(len(codes)))))
        return self._combine(labels, matrix, "aggregates", limits)

    def difference(self, first: object, second: object) -> "Posterior":
        """Return the posterior of one area's value less another's."""
        from scipy.sparse import csr_array

        places = [
            match([label], list(self.areas), "The difference")[0] for label in (first, second)
        ]
        matrix = csr_array(([1.0, -1.0], ([0, 0], places)), shape=(1, len(self.areas)))
        return self._combine([f"{first} - {second}"], matrix, "difference", (-np.inf, np.inf))

    def exceedance(self, threshold: float) -> pd.DataFrame:
        """Return each area's probability of lying above the threshold."""
        above = np.mean(self._calibrated > finite_number("threshold", threshold), axis=0)
        probability = np.where(np.isnan(self.estimate), np.nan, above)
        return pd.DataFrame({"area": self.areas, "probability": probability, "status": self.status})

    def ranks(self, level: float = 0.95) -> pd.DataFrame:
        """Return each area's expected rank, from 1 for the smallest, with an interval."""
        from .ranking import ranks

        ranked, tail = ranks(self._calibrated), (1 - finite_number("level", level, 0, 1)) / 2
        lower, upper = np.quantile(ranked, [tail, 1 - tail], axis=0, method="inverted_cdf")
        columns = {"rank": ranked.mean(axis=0), "lower": lower, "upper": upper}
        return pd.DataFrame({"area": self.areas, **columns, "status": self.status})

    def triple_goal(self) -> pd.DataFrame:
        """Return estimates that also get the areas' ranks and histogram right."""
        from .ranking import triple_goal

        estimate = triple_goal(self._calibrated)
        return pd.DataFrame({"area": self.areas, "estimate": estimate, "status": self.status})

    def _moved_to(self, estimate: Floats) -> Self:
        shift, plain = estimate - self.estimate, _sd(self._flat)
        sd = np.hypot(plain * self._factor, shift)
        widening = np.divide(sd, plain, out=np.ones(len(sd)), where=plain > 0)
        moved = replace(self, estimate=estimate, sd=sd, draws=self.draws + shift, indicators={})
        limits = tuple(
            f(end, end + shift)
            for f, end in zip((np.minimum, np.maximum), self._range, strict=True)
        )
        return replace(
            moved, interval="calibrated", _widening=widening, _range=limits, _reweighting=None
        )

    def _variables(self) -> dict[str, Floats]:
        others = {name: fit.draws for name, fit in self.indicators.items()}
        return {"theta": self.draws} | others | self.parameter_draws

    def to_xarray(self) -> Any:
        """Return the draws as an ``xarray.Dataset`` that ArviZ reads; the areas' are ``theta``."""
        xarray = optional_module("xarray", "arviz")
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
        return xarray.Dataset(variables, coordinates)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, settings and notes to a file that ``jaxsae.load`` opens."""
        from .storage import save

        save(self, path)


def _sd(draws: Floats) -> Floats:
    return np.where(np.ptp(draws, axis=0) == 0, 0, draws.std(axis=0, ddof=len(draws) > 1))


def judge(
    draws: Floats,
    areas: Areas,
    status: NDArray[np.object_],
    resolution: float = 0.0,
    widening: Floats | float = 1.0,
    most_ess: Floats | None = None,
) -> dict[str, Any]:
    """Diagnose draws, flag the areas that mixed badly, and return the fields of a ``Posterior``.

    ``most_ess`` is a limit on the ESS that the sampler knows of but the draws may not show.
    """
    flat = draws.reshape(-1, draws.shape[2])
    ess, rhat, mcse = found = diagnose(draws, resolution)
    hidden = ess if most_ess is None else np.where(mcse == 0, ess, np.minimum(ess, most_ess))
    estimate = np.where(np.ptp(flat, axis=0) == 0, flat[0], flat.mean(axis=0))
    why = "No draw could be made for {}. Remove or loosen a constraint there."
    flag(status, areas, np.isnan(estimate), "failed", why)
    why = "The chains mixed poorly in {}, so do not rely on the results there. Raise num_samples."
    enough = np.clip(len(flat) / 10, 50, 200)
    flag(status, areas, ~((hidden >= enough) & (rhat < 1.05)), "poor mixing", why)
    fields = {"draws": draws, "estimate": estimate, "sd": _sd(flat) * widening, "status": status}
    return fields | found._asdict() | {"_areas": areas, "_widening": widening}
