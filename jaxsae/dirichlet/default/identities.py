"""What holds for every unit holds in every draw.

An outcome that is a known variable has that variable's means, and shares that add up to 1 in each
row do so in each area.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, share_of
from ..scaling import Scaled
from .conditioning import KnownLimits
from .model import AreaModel
from .variables import ENOUGH_UNUSUAL, unusual_rows

_EXACT = 1e-7  # residuals below this, in sds, are rounding
_NEARLY_EXACT = 1e-9  # a residual variance that is worth a closer look
_SPARE_ROWS = 10  # with fewer rows than this beyond its coefficients, a fit may be exact by chance


class Combination(NamedTuple):
    """A column that is ``shift`` plus ``coefficients`` times the known variables, in every row."""

    shift: float
    coefficients: Floats
    is_certain: bool  # the sample is not so small that this could be chance

    def draws(self, model: AreaModel) -> Floats:
        used = self._used(model)
        means = self.shift + sum(weight * known.mean for weight, known in used)
        draws = np.full((model.draws, len(model.sample.areas)), means)
        for weight, known in used:
            draws[:, known.uncertain] += weight * known.departures
        return draws

    def _used(self, model: AreaModel) -> list:
        pairs = zip(self.coefficients, model.known, strict=True)
        return [(weight, known) for weight, known in pairs if weight]

    def limits(self, model: AreaModel) -> tuple[Floats, Floats]:
        ends = [(weight * known.low, weight * known.high) for weight, known in self._used(model)]
        start = np.full(len(model.sample.areas), self.shift)
        return start + sum(np.minimum(*end) for end in ends), start + sum(
            np.maximum(*end) for end in ends
        )

    def is_far(self, model: AreaModel) -> Flags:
        nowhere = np.zeros(len(model.sample.areas), bool)
        return np.any([nowhere, *(known.is_far for _, known in self._used(model))], axis=0)


def _is_exact(residuals: Floats) -> bool:
    return bool(np.abs(residuals).max() < _EXACT)


def combination_of(values: Floats, name: str, model: AreaModel) -> Combination | None:
    """Find how the known variables determine the column of this name, if they do."""
    standard, shift, unit = Scaled.of(values)
    coefficients = np.zeros(len(model.known))
    if not unit:
        return Combination(shift, coefficients, True)
    if not model.known:
        return None
    x = model.known_rows
    correlations = x @ standard / len(standard)
    closest = int(np.abs(correlations).argmax())
    if 1 - correlations[closest] ** 2 < _NEARLY_EXACT:
        coefficients[closest] = correlations[closest]
        is_named = name.partition("=")[0] in model.known[closest].variable.columns
        spare = len(values) - 2
    else:
        inverse, rank = model.known_inverse
        coefficients = inverse @ correlations
        coefficients[np.abs(coefficients) < _EXACT / 100] = 0
        is_named = False
        spare = len(values) - 1 - rank
    if 1 - coefficients @ correlations > _NEARLY_EXACT or spare < 1:
        return None
    if not _is_exact(standard - coefficients @ x):
        return None
    is_certain = is_named or (spare >= _SPARE_ROWS and unusual_rows(values) >= ENOUGH_UNUSUAL)
    return Combination(shift, unit * coefficients, is_certain)


def limits_from_quantiles(values: Floats, model: AreaModel) -> list[KnownLimits]:
    """A column that says whether x is below a line is bounded by each known quantile of x."""
    cuts = [c for c in model.sample.conditions if c.cuts is not None and c.over is None]
    least, most = (values.min(), values.max()) if cuts else (0, 0)
    is_most = values == most
    if not cuts or not np.all(is_most | (values == least)):
        return []
    if min(is_most.sum(), (~is_most).sum()) < ENOUGH_UNUSUAL:
        return []
    found = []
    for condition in cuts:
        assert condition.cuts is not None
        for below, value, other in ((is_most, most, least), (~is_most, least, most)):
            last_below = condition.values[below].max()
            first_above = condition.values[~below].min()
            if last_below < first_above:
                # These are limits on the share below the line.
                low = np.where(condition.cuts <= first_above, condition.low, -np.inf)
                high = np.where(condition.cuts > last_below, condition.high, np.inf)
                ends = other + (value - other) * np.array([low, high])
                found.append(
                    KnownLimits.of_areas(condition.name, ends.min(axis=0), ends.max(axis=0))
                )
    return found


class Identity(NamedTuple):
    """``weights`` times some outcomes is a combination of the known variables."""

    weights: Floats
    total: Combination


def identities_among(columns: Sequence[Floats], model: AreaModel) -> list[Identity]:
    """Find the sums of these columns that the known variables determine, or that are constant."""
    scaled = [Scaled.of(column) for column in columns]
    table = np.array([column.standard for column in scaled])
    rows = table.shape[1]
    inverse, rank = model.known_inverse
    with_known = table @ model.known_rows.T / rows
    variances, axes = np.linalg.eigh(table @ table.T / rows - with_known @ inverse @ with_known.T)
    if rows - 1 - rank - np.sum(variances > _NEARLY_EXACT) < _SPARE_ROWS // 2:
        return []
    found = []
    for axis in axes.T[variances < _NEARLY_EXACT]:
        axis = np.where(np.abs(axis) < _EXACT / 100, 0, axis)
        coefficients = inverse @ (axis @ with_known)
        coefficients[np.abs(coefficients) < _EXACT / 100] = 0
        if _is_exact(axis @ table - coefficients @ model.known_rows):
            weights = axis / [column.unit for column in scaled]
            shift = float(weights @ [column.shift for column in scaled])
            found.append(Identity(weights, Combination(shift, coefficients, True)))
    return found


def meeting(
    draws: Floats, identities: Sequence[Identity], low: Floats, high: Floats, model: AreaModel
) -> Floats:
    """Move (outcome, draw, area) means onto the identities, within (outcome, area) limits.

    The less sure an outcome is, the more of a gap it takes. One that meets a limit stays there.
    """
    weights = np.array([identity.weights for identity in identities])
    totals = np.array([identity.total.draws(model)[: draws.shape[1]] for identity in identities])
    outcomes, count, areas = draws.shape
    means = draws.reshape(outcomes, -1).T.copy()
    totals = totals.reshape(len(weights), -1).T
    variances = np.tile(draws.var(axis=1).T, (count, 1))
    low, high = (np.tile(end.T, (count, 1)) for end in (low, high))
    pending = np.arange(count * areas)
    for _ in range(outcomes):
        gaps = totals[pending] - means[pending] @ weights.T
        system = np.einsum("ik,pk,jk->pij", weights, variances[pending], weights)
        if len(weights) == 1:
            pulls = share_of(gaps, system[:, 0])
        else:
            pulls = np.einsum("pij,pj->pi", np.linalg.pinv(system, hermitian=True), gaps)
        moved = means[pending] + variances[pending] * (pulls @ weights)
        means[pending] = np.clip(moved, low[pending], high[pending])
        is_stopped = means[pending] != moved
        variances[pending] *= ~is_stopped
        pending = pending[is_stopped.any(axis=1)]
    return means.T.reshape(draws.shape)
