"""The result of a model for areas over time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError
from ..inputs.labels import joined
from ..inputs.maps.proximity import read_proximity
from ..inputs.panel import Panel
from .benchmarking import Benchmark
from .checks import Check, morans_i
from .model import ModelResult
from .result import Columns, Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PanelResult(ModelResult):
    """A ``ModelResult`` with a row for each area and time.

    Its summary adds ``time``, and the ``change`` since the time before, with its ``change_sd``.
    """

    _panel: Panel
    # The MSE of each area's change between two places in time.
    _change_mse: Callable[[int, int], Floats] | None

    def _by_label(self, figures: Columns) -> Columns:
        panel = self._panel
        labels = panel.areas.labelled(["time", *figures])
        by_row = {name: np.asarray(column)[panel.area] for name, column in labels.items()}
        return by_row | {"time": panel.times[panel.time]} | figures

    def at(self, time: object = None) -> Result:
        """Return the estimates at one time, with a row for each area that has one then.

        Args:
            time: One of the data's times. By default, the last.
        """
        panel = self._panel
        place = len(panel.times) - 1 if time is None else panel.place_of(time)
        rows = np.flatnonzero(panel.time == place)
        return Result(
            method=f"{self.method}, {panel.times[place]}",
            _areas=panel.areas_at(rows),
            n=self.n[rows],
            estimate=self.estimate[rows],
            sd=self.sd[rows],
            status=self.status[rows],
            notes=self.notes,
            _direct=self._direct and (self._direct[0][rows], self._direct[1][rows]),
        )

    def change(self, earlier: object, later: object) -> Result:
        """Return each area's value at one time less that at another.

        The sd allows for the correlation of the two estimates, so it is usually far less than
        their own sds would suggest.

        Args:
            earlier: The time that is subtracted.
            later: The other time.
        """
        if self._change_mse is None:
            raise InputError("A change has no MSE after benchmarking. Take it from the plain fit.")
        panel = self._panel
        places = panel.place_of(earlier), panel.place_of(later)
        first, second = (panel.rows[:, place] for place in places)
        has_both = (first >= 0) & (second >= 0)
        status = np.where(self.status[first] == "ok", self.status[second], self.status[first])
        return Result(
            method=f"{self.method}, change from {earlier} to {later}",
            _areas=panel.areas,
            n=np.where(has_both, self.n[first] + self.n[second], 0),
            estimate=np.where(has_both, self.estimate[second] - self.estimate[first], np.nan),
            sd=np.where(has_both, np.sqrt(self._change_mse(*places)), np.nan),
            status=np.where(has_both, status, "no row at that time"),
            notes=self.notes,
        )

    def aggregate(self, by: object = None, *, size: object = None, total: bool = False) -> Result:
        """Return estimates for groups of areas at each time, under labels such as ``north/2024``.

        Args:
            by: A column of the data, a list of several, or a group for each row. By default, all
                areas are one group.
            size: The population sizes, if the fit was not given them.
            total: Return each group's total, in place of its mean.
        """
        codes, labels = self._groups(by)
        pairs = zip(codes, self._panel.times[self._panel.time], strict=True)
        groups = np.array([joined([labels[code], time]) for code, time in pairs], object)
        return super().aggregate(groups, size=size, total=total)

    def _benchmarked(self, benchmark: Benchmark, by_draw: bool) -> Self:
        if pd.Series(self._panel.time).groupby(benchmark.codes).nunique().max() > 1:
            raise InputError("Each time needs its own benchmark. Name the time among the groups.")
        columns = {"direct": self._columns["direct"]}
        return replace(super()._benchmarked(benchmark, by_draw), _change_mse=None, _columns=columns)

    def _spatial_checks(self, residuals: Floats, proximity: object) -> list[Check]:
        """On each area's mean residual over time."""
        by_area = pd.Series(residuals).groupby(self._panel.area).mean().to_numpy()
        return morans_i(by_area, read_proximity(proximity, self._panel.areas))
