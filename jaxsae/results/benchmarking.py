"""Moving the areas' values until each group of them agrees with a reliable figure."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import InputError, listing
from ..inputs.labels import match
from ..inputs.survey import Areas, finite_number

_ROUNDING = 1e-12


def group_figures(
    given: object, name: str, areas: Areas, codes: np.ndarray, labels: list
) -> Floats:
    """Read each group's figure from a column of the areas, a mapping, or one number."""
    figures = np.full(len(labels), np.nan)
    if isinstance(given, str):
        column = areas.having(given).table.numbers(given)
        is_stated = ~np.isnan(column)
        figures[codes[is_stated]] = column[is_stated]
        areas.refuse(
            is_stated & ~np.isclose(column, figures[codes], rtol=1e-9, atol=0),
            f"{given!r} differs from that of the other areas of its group",
            "Give each group one figure.",
        )
    elif isinstance(given, dict | pd.Series):
        places = match(list(given.keys()), labels, name, "the groups", "group")
        figures[places] = [
            np.nan if pd.isna(value) else finite_number(name, value) for _, value in given.items()
        ]
    elif len(labels) == 1:
        figures[0] = finite_number(name, given)
    else:
        raise InputError(f"{name}= needs a figure for each group. Name a column that holds them.")
    if absent := [labels[group] for group in np.flatnonzero(np.isnan(figures))]:
        raise InputError(f"There is no benchmark for {listing(absent)}. Give every group one.")
    return figures


@dataclass(frozen=True)
class Benchmark:
    """Arrays are by area, but for the groups' ``targets``, which are means."""

    codes: NDArray[np.intp]
    labels: list
    targets: Floats
    sizes: Floats
    unit: Floats  # a value over this is a mean
    low: Floats
    high: Floats
    method: str

    def note(self, values: Floats) -> str:
        totals = np.bincount(self.codes, self.sizes * values / self.unit)
        means = totals / np.bincount(self.codes, self.sizes)
        most = np.abs(means - self.targets).argmax()
        step = f"mean of {means[most]:.6g} to {self.targets[most]:.6g}"
        if len(means) == 1:
            return f"Benchmarked by {self.method} from an overall {step}."
        return (
            f"Benchmarked by {self.method} in {len(means)} groups. {listing([self.labels[most]])} "
            f"moved most, from a {step}."
        )

    def __call__(self, values: Floats) -> Floats:
        """Adjust values shaped (..., area), each set on its own."""
        means = (values / self.unit).reshape(-1, len(self.codes))
        moved = np.empty_like(means)
        for group in range(len(self.targets)):
            members = self.codes == group
            moved[:, members] = self._adjusted(means[:, members], members, group)
        return np.where(self.low == self.high, self.low, moved.reshape(values.shape) * self.unit)

    def _adjusted(self, means: Floats, members: np.ndarray, group: int) -> Floats:
        """Scale or shift the means alike. One that reaches a limit stays; the rest go further."""
        target = self.targets[group]
        shares = self.sizes[members] / self.sizes[members].sum()
        low = (self.low / self.unit)[members]
        high = (self.high / self.unit)[members]
        where = f" in {listing([self.labels[group]])}" if len(self.labels) > 1 else ""
        is_ratio = self.method == "ratio"
        if is_ratio and not np.all(target * (means @ shares) > 0):
            raise InputError(
                f"The estimates or their draws differ in sign from the target{where}. Use "
                "method='difference'."
            )
        direction = (means if is_ratio else np.ones_like(means)) * (low < high)
        moved = np.where(low < high, means, low)
        while True:
            reach = direction @ shares
            step = np.divide(target - moved @ shares, reach, out=0 * reach, where=reach != 0)
            trial = moved + direction * step[:, None]
            moved = np.clip(trial, low, high)
            stopped = moved != trial
            if not stopped.any():
                break
            direction = np.where(stopped, 0, direction)
        is_met = (
            np.abs(moved @ shares - target) <= _ROUNDING * (np.abs(moved) + np.abs(means)) @ shares
        )
        if not is_met.all() or (is_ratio and np.any(moved * means < 0)):
            raise InputError(
                f"A mean of {target:.6g} is out of reach{where}, since wholly sampled areas cannot "
                "move and the others must keep to their known limits. Check the figure."
            )
        return moved
