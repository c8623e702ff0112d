"""Replicate weights, which public files carry in place of strata and clusters."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError, listing, require_choice
from ..naming import argument, option
from .survey import Survey, finite_number
from .table import Table

REPLICATIONS = "jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr"
_ROUNDED = 2e-3  # published weights are rounded, so their ratios are only this exact
_FAR_OFF = 2  # replicates that sum to this many times the weights, or to this part, are not weights
_USUAL_REACH = 0.65, 1.5  # of Σ scale · (factor - 1)², which is 1 for a unit under any right scale
_EVIDENCE = 20_000  # so many rows show how the replicates were made


class ReplicateWeights(NamedTuple):
    weights: Floats  # (replicate, row), for the rows that are used
    scales: Floats  # the variance is Σ scale · (replicate - centre)²
    centre: str  # "full", or "replicate_mean"
    doubt: str  # why they may be misread, if they may
    is_stated: bool  # the scales are the user's own


def _numbered_columns(table: Table, prefix: str) -> list[str]:
    pattern = re.compile(rf"{re.escape(prefix.strip())}[ _.-]?(\d+)", re.IGNORECASE)
    found = [pattern.fullmatch(str(name).strip()) for name in table.frame.columns]
    numbered = sorted((int(match[1]), match[0]) for match in found if match)
    if not numbered:
        raise InputError(
            f"{table.name} has no columns such as {prefix + '1'!r} and {prefix + '2'!r}. Give what "
            "the replicate weights' names start with, or list them all."
        )
    numbers = [number for number, _ in numbered]
    if absent := sorted(set(range(1, min(numbers[-1], 2 * len(numbers)))) - set(numbers)):
        raise InputError(
            f"The replicate weights {prefix!r} lack number {listing(absent)}. Add those columns, "
            "or list the ones that you mean."
        )
    return [name for _, name in numbered]


def _names(survey: Survey, given: str | Sequence[str], weights: str) -> list[str]:
    table = survey.whole
    listed = _numbered_columns(table, given) if isinstance(given, str) else list(given)
    names = [str(table.column(name).name) for name in listed]
    if table.column(weights).name in names:
        if not isinstance(given, str):
            raise InputError(
                f"{weights!r} is the full weight. Leave it out of {option('replicate_weights')}."
            )
        names.remove(str(table.column(weights).name))  # as with wt0, wt1, wt2
    if len(names) < 2 or len(set(names)) < len(names):
        raise InputError(
            f"{option('replicate_weights')} must name two or more columns, each of them once."
        )
    return names


def _stratum_scales(factors: Floats) -> Floats:
    """A stratified jackknife drops one of n units, and weights the others by n / (n - 1)."""
    raised = factors.max(axis=1, keepdims=True)
    gaps = np.minimum(np.abs(factors - 1), np.abs(factors - raised))
    is_pure = np.all((factors == 0) | (gaps < _ROUNDED * (raised - 1)))
    if not (is_pure and np.all(raised > 1)):
        raise InputError(
            "The size of each replicate's stratum cannot be read from these weights, as happens "
            f"once they are calibrated. Pass {argument('scale')}, with the survey's factor for "
            "each replicate."
        )
    units = np.round(raised / (raised - 1))[:, 0]
    return (units - 1) / units


def _looks_like(replication: str, factors: Floats) -> bool:
    """The wrong kind misstates every standard error many times over, so look at the zeros."""
    dropped = np.sum(factors == 0, axis=0)
    is_jackknife = dropped.any() and dropped.max() == 1
    untouched = np.mean(np.abs(factors - 1) < _ROUNDED)
    fits = {
        "jk1": is_jackknife and (untouched < 0.4 or len(factors) * _ROUNDED > 0.5),
        "jk2": is_jackknife,
        "jkn": is_jackknife,
        "brr": np.mean(factors == 0) > 0.3,
        "fay": not dropped.all() and untouched < 0.4,
        "bootstrap": not is_jackknife,
        "sdr": not is_jackknife and np.mean(factors == 0) < 0.1,
    }
    return bool(fits[replication])


def _doubt(factors: Floats, scales: Floats, replication: str | None) -> str:
    """``replication`` is None if the scales were stated."""
    reach = scales @ (factors - 1) ** 2
    sampled = reach[reach > _ROUNDED * reach.max()]  # a unit taken with certainty has none
    typical = np.median(sampled) if len(sampled) else 0.0
    is_in_scale = _USUAL_REACH[0] < typical < _USUAL_REACH[1]
    if is_in_scale and (replication is None or _looks_like(replication, factors)):
        return ""
    named = (
        f"this {argument('scale')}" if replication is None else argument("replication", replication)
    )
    off = "" if is_in_scale else f" They suggest standard errors {typical**0.5:.2g} times the true."
    return (
        f"These replicate weights do not look like those of {named}.{off} Check the survey's guide "
        f"for their kind, and for any {argument('fay')} or {argument('scale')}."
    )


def _stated_scales(scale: float | Sequence[float], count: int) -> Floats:
    listed = list(scale) if isinstance(scale, Sequence | np.ndarray) else [scale]
    if len(listed) not in (1, count):
        raise InputError(
            f"{option('scale')} must be one number, or one for each of the {count} replicates."
        )
    return np.ones(count) * [finite_number("scale", value, above=0) for value in listed]


def _factors(table: Table, weights: str, names: list[str], kind: str) -> Floats:
    """Each (replicate, row) weight over the full one, for enough rows to show the design."""
    full = table.numbers(weights)
    rows = np.flatnonzero(full > 0)
    if kind != "jkn":  # which must see every stratum
        rows = rows[:: len(rows) // _EVIDENCE + 1]
    factors = np.array([table.numbers(name)[rows] for name in names]) / full[rows]
    return factors[:, np.isfinite(factors).all(axis=0)]


def _usual_scales(factors: Floats, kind: str, fay: float) -> Floats:
    if kind == "jkn":
        return _stratum_scales(factors)
    count = len(factors)
    scales = {
        "jk1": (count - 1) / count,
        "jk2": 1.0,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - fay) ** 2),
        "bootstrap": 1 / (count - 1),
        "sdr": 4 / count,
    }
    return np.full(count, scales[kind])


def read_replicates(
    survey: Survey,
    weights: str | None,
    given: str | Sequence[str],
    replication: str,
    fay: float,
    scale: float | Sequence[float] | None,
    centre: str,
) -> ReplicateWeights:
    """A replicate weight may be zero or negative, as in the American Community Survey."""
    require_choice("replication", replication, REPLICATIONS)
    fay = finite_number("fay", fay, 0, 1)
    if weights is None or survey.weights is None:
        raise InputError(
            f"Replicate weights go with the full sample's. Pass {argument('weights')} too."
        )
    names = _names(survey, given, weights)
    table = survey.whole
    is_weightless = table.numbers(weights) == 0
    columns = np.empty((len(names), len(survey.codes)))
    for column, name in zip(columns, names, strict=True):
        values = table.numbers(name)
        table.refuse(np.isnan(values) & survey.kept, name, "missing", "Fill them in.")
        fault = f"not zero, though {weights!r} is,"
        table.refuse(is_weightless & (np.abs(values) > 0), name, fault, "Correct one of them.")
        column[:] = survey.rescaled_by * values[survey.kept]
    ratio = columns.mean() / survey.weights.mean()
    if not 1 / _FAR_OFF < ratio < _FAR_OFF:
        raise InputError(
            f"The replicate weights average {ratio:.3g} times {weights!r}. If they are factors, "
            "multiply each by the full weight first."
        )
    factors = _factors(table, weights, names, replication)
    if scale is None:
        scales = _usual_scales(factors, replication, fay)
    else:
        scales = _stated_scales(scale, len(names))
    table.note(
        f"Standard errors come from {len(names)} replicate weights, {names[0]!r} to {names[-1]!r}, "
        f"with a scale of {listing(dict.fromkeys(scales.round(6).tolist()), 4)}."
    )
    doubt = _doubt(factors, scales, replication if scale is None else None)
    return ReplicateWeights(columns, scales, centre, doubt, scale is not None)
