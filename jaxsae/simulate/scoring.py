"""What a study found, with Monte Carlo standard errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

_KEYS = ["scenario", "method", "area"]
_SCORES = ["bias", "mae", "mse", "coverage", "length", "sd", "posterior_rmse"]


def _beside(scores: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    order = [column for name in scores for column in (name, f"{name}_mcse")]
    return scores.join(errors.add_suffix("_mcse"))[order]


def _ratios(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Average over areas the scores that are made from each area's bias and MSE."""
    shared = ["scenario", *by, "area"]
    direct = table[table.method == "direct"].set_index(shared).mse.rename("baseline")
    scores = {
        "rmse": table.mse**0.5,
        "relative_bias": (table.bias / table.truth).abs(),
        "efficiency": table[shared].join(direct, shared).baseline / table.mse,
    }
    return table.assign(**scores).groupby([*_KEYS[:2], *by], sort=False)[list(scores)].mean()


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """``estimates`` has a row for each replicate, method and area; ``failures``, each error."""

    estimates: pd.DataFrame
    failures: pd.DataFrame
    redrawn: int  # samples that the design threw away
    notes: tuple[str, ...] = ()

    @cached_property
    def _scores(self) -> pd.DataFrame:
        rows = self.estimates
        error = rows.estimate - rows.truth
        length = rows.upper - rows.lower
        covered = (
            ((rows.lower <= rows.truth) & (rows.truth <= rows.upper))
            .astype(float)
            .where(length.notna())
        )
        return rows.assign(
            bias=error,
            mae=error.abs(),
            mse=error**2,
            coverage=covered,
            length=length,
            posterior_rmse=np.hypot(error, rows.sd),
            cv=(rows.sd / rows.estimate.abs()).replace(np.inf, np.nan),
            relative_error=(error / rows.truth).abs().replace(np.inf, np.nan),
            failed=rows.estimate.isna(),
            no_interval=rows.estimate.notna() & length.isna(),
        )

    @staticmethod
    def _with_errors(groups: pd.api.typing.DataFrameGroupBy, names: list[str]) -> pd.DataFrame:
        return _beside(groups[names].mean(), groups[names].sem())

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method and area. The last columns count replicates."""
        groups = self._scores.groupby(_KEYS, sort=False)
        scores = self._with_errors(groups, _SCORES)
        counts = (
            groups[["failed", "no_interval", "doubtful"]].sum().assign(replicates=groups.size())
        )
        return groups[["truth", "estimate", "ess"]].mean().join([scores, counts]).reset_index()

    def summary(self) -> pd.DataFrame:
        """A row for each method, averaged over areas: the papers' AEMSE, CV and so on.

        ``efficiency`` is the MSE of the method named ``direct``, if any, over this one's.
        It, ``rmse`` and ``relative_bias`` are found for each area and then averaged.
        """
        names = ["aemse", *(name for name in _SCORES if name != "mse"), "cv", "relative_error"]
        by_replicate = (
            self._scores.rename(columns={"mse": "aemse"})
            .groupby([*_KEYS[:2], "replicate"], sort=False)[names]
            .mean()
        )
        scores = self._with_errors(by_replicate.groupby(_KEYS[:2], sort=False), names)
        counts = self.table.groupby(_KEYS[:2], sort=False)[["failed", "doubtful"]].sum()
        return scores.join([self._ratios_with_errors(), counts]).reset_index()

    def _ratios_with_errors(self) -> pd.DataFrame:
        """These are not means over replicates, so their errors come from the jackknife."""
        rows = self._scores
        names = ["bias", "truth", "mse"]
        groups = rows.groupby(_KEYS, sort=False)[names]
        others = (groups.transform("sum") - rows[names].fillna(0)) / (
            groups.transform("count") - rows[names].notna()
        )
        without_each = _ratios(rows.assign(**others), ["replicate"]).groupby(_KEYS[:2])
        errors = (without_each.var(ddof=0) * (without_each.count() - 1).replace(0, np.nan)) ** 0.5
        return _beside(_ratios(self.table, []), errors)

    def overview(self) -> str:
        """The main columns of the summary, as text."""
        shown = [
            "scenario",
            "method",
            "aemse",
            "aemse_mcse",
            "coverage",
            "length",
            "cv",
            "relative_bias",
            "efficiency",
            "failed",
            "doubtful",
        ]
        if self.estimates.scenario.nunique() == 1:
            shown.remove("scenario")
        table = self.summary()[shown]
        return table.dropna(axis=1, how="all").to_string(index=False, float_format="{:.4g}".format)

    def __repr__(self) -> str:
        return "\n".join([self.overview(), *(f"Note: {note}" for note in self.notes)])
