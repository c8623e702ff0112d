"""The variables that something is known of, and whether the sample can reach what is known."""

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Flags, Floats
from ...sampling.geometry.rows import ROUNDING
from ..constraints.conditions import (
    Condition,
    groups_of,
    infeasible,
    note_overruled,
    note_slight_moves,
    sizes_for,
)
from ..scaling import Scaled
from .conditioning import KnownLimits
from .sample import Sample

# Two columns that agree only in having the same few unusual rows may do so by chance.
ENOUGH_UNUSUAL = 5
_NEARLY_ONE = 0.999  # a correlation that is worth a closer look


def unusual_rows(values: Floats) -> int:
    """How many rows lack the commonest value, or half of them if none is that common."""
    return len(values) - max(int(np.sum(values == np.median(values))), len(values) // 2)


@dataclass
class Variable:
    """One column of the sample, in standard units, and all that is known of it."""

    name: str
    columns: set[str]  # of the sample, that it comes from
    values: Floats
    unit: float  # the user's units in one of its own
    limits: list[KnownLimits] = field(default_factory=list)
    quantiles: list[Floats] = field(default_factory=list)  # by area, with NaN where unknown
    requests: list[Condition] = field(default_factory=list)

    def bounds(self, areas: int) -> tuple[Floats, Floats]:
        """The limits that are certain in each area."""
        ends = [limits.certain() for limits in self.limits if not limits.spans_areas]
        low = np.max([np.full(areas, -np.inf), *(low for low, _ in ends)], axis=0)
        return low, np.min([np.full(areas, np.inf), *(high for _, high in ends)], axis=0)


class Reach:
    """Collects the known values that had to be moved, and refuses those moved too far."""

    def __init__(self, sample: Sample, tolerance: float, nearest: bool) -> None:
        self.sample = sample
        self.allowed = max(tolerance, ROUNDING)
        self.nearest = nearest
        self.moved = np.zeros(len(sample.areas))
        self._reasons: dict[str, list[str]] = {}

    def too_far(self, moved: Floats) -> list[int]:
        """Record how far each area's value was moved, and list those that need a reason."""
        moved = moved * (self.sample.unsampled > 0)
        self.moved = np.maximum(self.moved, moved)
        return [] if self.nearest else np.flatnonzero(moved > self.allowed).tolist()

    def blame(self, place: str, reason: str) -> None:
        reasons = self._reasons.setdefault(place, [])
        if reason not in reasons:
            reasons.append(reason)

    @property
    def is_approximate(self) -> Flags:
        return self.moved > self.allowed

    def settle(self) -> None:
        areas = self.sample.areas
        if self._reasons:
            lines = [f"{place}: {'; '.join(found)}" for place, found in self._reasons.items()]
            raise infeasible(areas, self.is_approximate, lines)
        note_slight_moves(areas, self.moved, (self.moved > ROUNDING) & ~self.is_approximate)


def _place(sample: Sample, condition: Condition, area: int) -> str:
    codes, labels = groups_of(sample.areas, condition.over)
    return str(labels[codes[area]])


def _within_reach(condition: Condition, values: Floats, reach: Reach) -> Condition:
    """A mean outside the whole sample's range is usually a mistake of units."""
    ends = np.array([values.min(), values.max()])
    slack = 0 if condition.sd is None else 3 * condition.sd  # an estimate may well overshoot
    low = np.minimum(condition.low, ends[1] + slack)
    high = np.maximum(condition.high, ends[0] - slack)
    moved = np.maximum(np.fmax(condition.low - ends[1], ends[0] - condition.high) - slack, 0)
    for area in reach.too_far(moved):
        reach.blame(_place(reach.sample, condition, area), condition.out_of_reach(area, ends))
    is_value = condition.low == condition.high
    value = np.where(condition.low > low, low, high)
    return condition._replace(
        low=np.where(is_value, value, low), high=np.where(is_value, value, high)
    )


def _quantiles_within_reach(condition: Condition, reach: Reach) -> Floats:
    assert condition.cuts is not None
    ends = condition.values.min(), condition.values.max()
    known = np.nextafter(condition.cuts, -np.inf)
    nearest = np.clip(known, *ends)
    moved = np.nan_to_num(np.abs(known - nearest)) / (condition.values.std() or 1)
    for area in reach.too_far(moved):
        reason = f"{condition.name.removesuffix(', as a share,')} is {known[area]:.6g}"
        reason += f", but the sampled units reach only {ends[0]:.6g} to {ends[1]:.6g}"
        reach.blame(_place(reach.sample, condition, area), reason)
    return nearest


def _limits(condition: Condition, sample: Sample) -> KnownLimits:
    sd = np.zeros(len(sample.areas)) if condition.sd is None else condition.sd
    if condition.over is None:
        return KnownLimits.of_areas(condition.name, condition.low, condition.high, sd)
    sizes = sizes_for(condition, sample.areas)
    group, labels = groups_of(sample.areas, condition.over)
    if len(labels) == len(group):
        return KnownLimits.of_areas(condition.name, condition.low, condition.high, sd)
    first = np.unique(group, return_index=True)[1]
    share = sizes / np.bincount(group, sizes)[group]
    return KnownLimits(
        condition.name, group, share, condition.low[first], condition.high[first], sd[first]
    )


def _as_a_variable(condition: Condition, sample: Sample, reach: Reach) -> Variable | None:
    """Return None for a condition that says nothing which a link could use."""
    if condition.cuts is None:
        limits = _limits(_within_reach(condition, condition.values, reach), sample)
        found = Variable(condition.name, {condition.variable}, condition.values, condition.unit)
        found.limits.append(limits)
        found.requests.append(condition)
        return found if limits.is_stated.any() and np.ptp(condition.values) else None

    is_first_of_its_pair = np.isfinite(condition.low).any()
    known = _quantiles_within_reach(condition, reach) if is_first_of_its_pair else None
    if condition.over is not None:  # a group's quantile is the total of those below it
        below = 1.0 * (condition.values < condition.cuts[sample.area])
        standard, shift, unit = Scaled.of(below)
        if not unit:
            return None
        low, high = ((end - shift) / unit for end in (condition.low, condition.high))
        limits = _limits(condition._replace(low=low, high=high), sample)
        return Variable(condition.name, set(), standard, unit, [limits])
    standard, shift, unit = Scaled.of(condition.values)
    if known is None or not unit:
        return None
    return Variable(
        condition.name, {condition.variable}, standard, unit, [], [(known - shift) / unit]
    )


def _merge(kept: Variable, other: Variable, sign: float) -> None:
    kept.columns |= other.columns
    kept.requests += other.requests
    kept.quantiles += [sign * known for known in other.quantiles]
    for limits in other.limits:
        ends = sign * limits.low, sign * limits.high
        kept.limits.append(limits._replace(low=np.minimum(*ends), high=np.maximum(*ends)))


def _merged(variables: list[Variable], tolerance: float) -> list[Variable]:
    """Join those that are one variable in other units, as the shares of two levels are."""
    if len(variables) < 2:
        return variables
    table = np.array([variable.values for variable in variables])
    correlations = table @ table.T / table.shape[1]
    kept: dict[int, Variable] = {}
    for place, variable in enumerate(variables):
        for earlier in np.flatnonzero(np.abs(correlations[place, :place]) > _NEARLY_ONE).tolist():
            sign = np.sign(correlations[place, earlier])
            is_same = np.abs(table[earlier] - sign * variable.values).max() <= tolerance
            is_named = variable.columns & variables[earlier].columns
            if (
                earlier in kept
                and is_same
                and (is_named or unusual_rows(table[place]) >= ENOUGH_UNUSUAL)
            ):
                _merge(kept[earlier], variable, sign)
                break
        else:
            kept[place] = variable
    return list(kept.values())


def _reconcile(variable: Variable, sample: Sample, reach: Reach) -> None:
    """Make one set of limits of all that is certain in each area, with a census left as it is."""
    areas = sample.areas
    low, high = variable.bounds(len(areas))
    conflict = low > high
    own = [condition for condition in variable.requests if condition.over is None]
    for area in reach.too_far(np.where(conflict, low - high, 0) / 2):
        asked = " and ".join(condition.request(area) for condition in own)
        reach.blame(str(areas.labels[area]), f"{asked}, which cannot hold together")
    low[conflict] = high[conflict] = (low[conflict] + high[conflict]) / 2

    is_census = sample.unsampled == 0
    if is_census.any():
        seen = sample.observed_part(variable.values)
        differs = is_census & ((seen < low - reach.allowed) | (seen > high + reach.allowed))
        for condition in own[:1]:
            note_overruled(condition, areas, differs)
        low[is_census] = high[is_census] = seen[is_census]
    others = [part for part in variable.limits if part.spans_areas or part.sd.any()]
    variable.limits = [KnownLimits.of_areas(variable.name, low, high), *others]


def read_variables(sample: Sample, reach: Reach) -> list[Variable]:
    """Each variable's first limits are all that is certain of each area alone."""
    found = [_as_a_variable(condition, sample, reach) for condition in sample.conditions]
    variables = _merged([variable for variable in found if variable is not None], reach.allowed)
    for variable in variables:
        _reconcile(variable, sample, reach)
    reach.settle()
    return variables
