"""Moving the areas' values until each group of them agrees with a reliable figure."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..arrays import Flags, Floats, share_of
from ..errors import InputError, listing
from ..inputs.labels import match
from ..inputs.survey import Areas, finite_number
from ..naming import either
from .grouping import groups_of, required, sizes_of, summing

if TYPE_CHECKING:
    from .result import Result

_ROUNDING = 1e-12
_FAR = 3.5  # standard errors, which chance passes once in two thousand groups
_INSIDE = 1e-6  # of the way from a limit to the figure: its draws stay this far within reach


def group_figures(
    given: object, name: str, areas: Areas, codes: np.ndarray, labels: list
) -> Floats:
    """Read each group's figure from a column of the areas, a mapping, or one number."""
    figures = np.full(len(labels), np.nan)
    spelt = either(f"{name}=", f"--benchmark-{name}")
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
    elif len(labels) == 1 or name == "sd":
        figures[:] = finite_number(name, given)
    else:
        raise InputError(f"{spelt} needs a figure for each group. Name a column that holds them.")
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
    sd: Floats | None  # of the targets, if they are estimates

    @property
    def weights(self) -> csr_array:
        """They take the areas' values to their groups' means."""
        shares = self.sizes / np.bincount(self.codes, self.sizes)[self.codes]
        return summing(self.codes, shares / self.unit)

    def is_far(self, values: Floats, sd: Floats) -> Flags:
        """The areas whose group's mean, with this sd, lies too far from its target for chance."""
        gaps = np.abs(self.weights @ values - self.targets)
        allowed = _FAR * np.hypot(sd, 0 if self.sd is None else self.sd)
        return (gaps > allowed + _INSIDE * np.abs(self.targets))[self.codes] & (
            self.low < self.high
        )

    def moves(self, values: Floats) -> csr_array:
        """How far each (area, group) value would move with that group's target."""
        is_free = (self.low < values) & (values < self.high)
        direction = is_free * (values if self.method == "ratio" else self.unit)
        reach = (self.weights @ direction)[self.codes]
        return csr_array(summing(self.codes, share_of(direction * np.sign(reach), np.abs(reach))).T)

    def drawn(self, count: int, generator: np.random.Generator) -> Floats:
        """Return (draw, group) targets that average the stated ones, and stay within reach."""
        if self.sd is None:
            return np.tile(self.targets, (count, 1))
        noise = generator.standard_normal((count, len(self.targets)))
        noise = share_of(noise - noise.mean(axis=0), noise.std(axis=0) + 0 * noise)
        least, most = self.weights @ self.low, self.weights @ self.high
        if self.method == "ratio":  # which cannot change a sign
            least = np.where(self.targets > 0, np.maximum(least, 0), least)
            most = np.where(self.targets < 0, np.minimum(most, 0), most)
        room = (1 - _INSIDE) * (least - self.targets), (1 - _INSIDE) * (most - self.targets)
        gaps = np.clip(self.sd * noise, *room)
        # The side that was cut less is drawn in, until the two balance again.
        up, down = np.maximum(gaps, 0), np.maximum(-gaps, 0)
        kept = np.minimum(up.sum(axis=0), down.sum(axis=0))
        balanced = up * share_of(kept, up.sum(axis=0)) - down * share_of(kept, down.sum(axis=0))
        return self.targets + balanced

    def note(self, values: Floats) -> str:
        means = self.weights @ values
        most = np.abs(means - self.targets).argmax()
        step = f"mean of {means[most]:.6g} to {self.targets[most]:.6g}"
        if len(means) == 1:
            return f"Benchmarked by {self.method} from an overall {step}."
        return (
            f"Benchmarked by {self.method} in {len(means)} groups. {listing([self.labels[most]])} "
            f"moved most, from a {step}."
        )

    def __call__(self, values: Floats, targets: Floats) -> Floats:
        """Adjust values shaped (..., area), each set on its own, to (set, group) targets."""
        means = (values / self.unit).reshape(-1, len(self.codes))
        moved = np.empty_like(means)
        for group in range(len(self.targets)):
            members = self.codes == group
            moved[:, members] = self._adjusted(
                means[:, members], members, group, targets[..., group]
            )
        return np.where(self.low == self.high, self.low, moved.reshape(values.shape) * self.unit)

    def _adjusted(self, means: Floats, members: np.ndarray, group: int, target: Floats) -> Floats:
        """Scale or shift the means alike. One that reaches a limit stays; the rest go further."""
        shares = self.sizes[members] / self.sizes[members].sum()
        low = (self.low / self.unit)[members]
        high = (self.high / self.unit)[members]
        where = f" in {listing([self.labels[group]])}" if len(self.labels) > 1 else ""
        is_ratio = self.method == "ratio"
        if is_ratio and not np.all(target * (means @ shares) > 0):
            raise InputError(
                f"The estimates or their draws differ in sign from the target{where}. Use "
                + either("method='difference'.", "--benchmark-method difference.")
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
                f"A mean of {self.targets[group]:.6g} is out of reach{where}, since wholly sampled "
                "areas cannot "
                "move and the others must keep to their known limits. Check the figure."
            )
        return moved


def read_benchmark(
    result: "Result", total: object, mean: object, size: object, method: str, by: object, sd: object
) -> Benchmark:
    """Check the arguments of ``Result.benchmark``."""
    if (total is None) == (mean is None):
        given = either("total= or mean=", "--benchmark-total or --benchmark-mean")
        raise InputError(f"Give either {given} to benchmark to.")
    areas, quantity = result._areas, result._quantity
    quantity.require_additive("a figure that they could be benchmarked to.")
    are_totals = quantity.adds == "sum"
    sizes = sizes_of(areas, size)
    if sizes is None and are_totals and mean is None and method == "ratio":
        sizes = np.ones(len(areas))  # totals are scaled to a total, whatever their sizes
    sizes = required(sizes)
    areas.refuse(np.isnan(result.estimate), "There is no estimate", "Benchmarking needs all.")
    codes, labels = groups_of(areas, by)
    if areas.timing is not None and pd.Series(areas.timing.time).groupby(codes).nunique().max() > 1:
        where = either("among the groups", "in --benchmark-by")
        raise InputError(f"Each time needs its own benchmark. Name the time {where}.")

    divisor = np.bincount(codes, sizes) if mean is None else 1
    name, figures = ("total", total) if mean is None else ("mean", mean)
    errors = None if sd is None else group_figures(sd, "sd", areas, codes, labels) / divisor
    if errors is not None and errors.min() < 0:
        raise InputError("A benchmark's sd cannot be negative.")
    is_census = result.n >= (np.inf if areas.sizes is None else areas.sizes)
    return Benchmark(
        codes=codes,
        labels=labels,
        targets=group_figures(figures, name, areas, codes, labels) / divisor,
        sizes=sizes,
        unit=sizes if are_totals else np.ones(len(sizes)),
        low=np.where(is_census, result.estimate, quantity.low),
        high=np.where(is_census, result.estimate, quantity.high),
        method=method,
        sd=errors,
    )
