"""The result of a model for areas over time."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ..errors import InputError
from ..inputs.panel import Panel
from ..inputs.survey import Areas
from .grouping import subtracting
from .model import ModelResult
from .result import Columns, Result
from .storage import storable

storable("panel layout")(Panel)


@storable("panel")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PanelResult(ModelResult):
    """A ``ModelResult`` with a row for each area and time.

    Its summary adds ``time``, and the ``change`` since the time before, with its ``change_sd``.
    """

    _panel: Panel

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
        chosen = csr_array((np.ones(len(rows)), (range(len(rows)), rows)), (len(rows), len(self.n)))
        found = self._combined(chosen, panel.areas_at(rows), str(panel.times[place]))
        direct = self._direct and (self._direct[0][rows], self._direct[1][rows])
        return replace(found, status=self.status[rows], _direct=direct)

    def change(self, earlier: object, later: object) -> Result:
        """Return each area's value at one time less that at another.

        The sd allows for the correlation of the two estimates, so it is usually far less than
        their own sds would suggest.

        Args:
            earlier: The time that is subtracted.
            later: The other time.
        """
        panel = self._panel
        first, second = (panel.rows[:, panel.place_of(time)] for time in (earlier, later))
        if np.array_equal(first, second):
            raise InputError(f"A change needs two times, and both are {earlier!r}.")
        has_both = (first >= 0) & (second >= 0)
        any_row = np.where(second >= 0, second, panel.rows.max(axis=1))
        weights = subtracting(any_row, np.where(has_both, first, any_row), len(self.n))
        found = self._combined(
            weights, panel.areas_at(any_row), f"change from {earlier} to {later}"
        )
        status = np.where(self.status[first] == "ok", self.status[second], self.status[first])
        return replace(
            found,
            n=np.where(has_both, found.n, 0),
            estimate=np.where(has_both, found.estimate, np.nan),
            sd=np.where(has_both, found.sd, np.nan),
            status=np.where(has_both, status, "no row at that time"),
        )

    @property
    def _places(self) -> Areas:
        return self._panel.areas
