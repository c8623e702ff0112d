"""Direct estimates, from an area's own sample and the survey's design."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.labels import distinct
from ..data.survey import Survey, cluster_labels, finite_number, read_survey
from ..data.table import Floats, Key
from ..data.variances import ROUNDING
from ..errors import InputError, listing, require_choice
from ..results.result import Result, all_ok, flag
from .design_intervals import korn_graubard_limit, student_limit

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]


def _pairs(first: Indices, second: Indices) -> tuple[Indices, Indices, Indices]:
    """Number the distinct pairs. Returns each row's number, and each pair's two members."""
    base = int(second.max()) + 1
    number, pairs = pd.factorize(first.astype(np.int64) * base + second)
    return number, pairs // base, pairs % base


class _Design(NamedTuple):
    """The strata and the sampling units: clusters, or else rows."""

    stratum: Indices  # of each row that is used
    unit: Indices
    stratum_of: Indices  # each sampling unit
    unit_count: Indices  # of sampling units, by stratum
    fraction: Floats


def _sampling_fractions(
    survey: Survey, fpc: object, stratum: Indices, names: list, count: Indices
) -> Floats:
    if fpc is None:
        return np.zeros(len(count))
    given = survey.sample.numbers_or_constant(fpc)
    values = np.zeros(len(count))
    values[stratum] = given
    survey.sample.refuse(
        ~np.isclose(given, values[stratum], rtol=1e-9, atol=0),
        fpc,
        "not constant in its stratum",
        "Give each stratum one size. If sizes are by area, pass the area column as strata=.",
    )
    survey.sample.refuse(given <= 0, fpc, "zero or negative", "Give population sizes or fractions.")
    fractions = values if values.max() <= 1 else count / np.where(values, values, np.inf)
    if over := [names[h] for h in np.flatnonzero(fractions > 1)]:
        raise InputError(
            f"{fpc!r} is smaller than the number of sampling units in {listing(over)}. Correct it."
        )
    return fractions


def _read_design(survey: Survey, strata: Key | None, clusters: Key | None, fpc: object) -> _Design:
    """Rows that were left out still belong to a stated design, as in a domain analysis."""
    drawn = survey.kept.copy() if strata is clusters is fpc is None else survey.kept | True
    for key in (strata, clusters):
        if key is not None:
            drawn &= ~survey.whole.is_missing(key)
    table = survey.whole.subset(drawn)
    stratum, names = np.zeros(len(table), np.intp), ["the whole sample"]
    if strata is not None:
        stratum, names = table.groups(strata)
    cluster = np.arange(len(table))
    if clusters is not None:
        cluster, _ = distinct(cluster_labels(table, clusters), f"{clusters!r} in sample")
    unit, stratum_of, _ = _pairs(stratum, cluster)
    used = survey.kept[drawn]
    count = np.bincount(stratum_of)
    fraction = _sampling_fractions(survey, fpc, stratum[used], names, count)
    return _Design(stratum[used], unit[used], stratum_of, count, fraction)


class _Linearised(NamedTuple):
    """Each field is by area."""

    variance: Floats
    units: Indices  # sampling units that hold some of the area
    strata: Indices
    sampled: Flags  # not every stratum that it touches was taken whole
    lonely: Flags  # it touches a sampled stratum of one unit


def _linearised(survey: Survey, design: _Design, scores: Floats) -> _Linearised:
    """Total each area's scores by sampling unit, then by stratum: only the pairs that occur."""
    areas = len(survey.areas)
    piece, piece_area, piece_unit = _pairs(survey.codes, design.unit)
    totals = np.bincount(piece, scores)
    part, part_area, part_stratum = _pairs(piece_area, design.stratum_of[piece_unit])
    count = design.unit_count[part_stratum]
    centre = np.bincount(part, totals) / count
    alone = count == 1
    centre[alone] = (survey.totals(scores) / len(design.stratum_of))[part_area[alone]]
    squares = np.bincount(part, (totals - centre[part]) ** 2)
    squares += (count - np.bincount(part)) * centre**2  # the units that hold none of the area
    left = 1 - design.fraction[part_stratum]
    terms = squares * left * count / np.maximum(count - 1, 1)
    return _Linearised(
        variance=np.bincount(part_area, terms, areas),
        units=np.bincount(piece_area, minlength=areas),
        strata=np.bincount(part_area, minlength=areas),
        sampled=np.bincount(part_area, left > 0, areas) > 0,
        lonely=np.bincount(part_area, alone & (left > 0), areas) > 0,
    )


def _status(survey: Survey, unknown: dict[str, Flags], constant: Flags, y: str) -> np.ndarray:
    status = all_ok(len(constant))
    for word, where in unknown.items():
        status[where] = word
        if where.any():
            named = survey.areas.named(where)
            survey.sample.note(f"The variance cannot be estimated in {named}: {word}.")
    why = (
        f"{y!r} does not vary between the sampling units of {{}}, so the standard error of 0 there "
        "is not to be trusted."
    )
    flag(status, survey.areas, constant, "constant sample", why, quiet=True)
    return status


def direct(
    sample: object,
    y: str,
    area: Key,
    weights: str | None = None,
    strata: Key | None = None,
    clusters: Key | None = None,
    fpc: str | float | None = None,
    *,
    areas: object = None,
    size: str | None = None,
    form: str = "ratio",
    lonely: str = "missing",
    missing: str = "error",
    df: float | None = None,
) -> Result:
    """Estimate each area's mean from its own sample, with a linearised standard error.

    Areas are domains, and may cut across strata and clusters. Each of the three may be named by a
    list of columns. ``fpc`` is a column of ``sample`` with each stratum's number of sampling
    units, or its sampling fraction.

    ``form="ratio"`` divides the weighted total by the sum of the weights, as R's ``svyby`` does.
    ``"horvitz_thompson"`` divides it by ``size``; without strata, clusters or fpc its variance is
    then that of Poisson sampling, as in R's ``sae``.

    The variance is missing for an area with one sampling unit, and for any area that touches a
    stratum with one. ``lonely="centre"`` centres such a stratum on the grand mean instead.

    Intervals are Student's, on each area's sampling units less its strata, or on ``df``. For a
    y of 0 and 1 they are Korn and Graubard's. ``df=math.inf`` gives plain normal ones, as R does.
    """
    require_choice("form", form, ("ratio", "horvitz_thompson"))
    require_choice("lonely", lonely, ("missing", "centre"))
    survey = read_survey(
        sample,
        area,
        areas,
        numbers=[y, *[fpc] * isinstance(fpc, str)],
        weights=weights,
        size=size,
        labels=[key for key in (strata, clusters) if key is not None],
        missing=missing,
    )
    values = survey.sample.numbers(y)
    n = survey.n
    codes = survey.codes
    design = _read_design(survey, strata, clusters, fpc)
    w = survey.weights
    if w is None:
        w = 1 / np.where(design.fraction, design.fraction, 1)[design.stratum]
    weight_sums = np.where(n > 0, survey.totals(w), np.nan)
    mean = survey.totals(w * values) / weight_sums
    mean += survey.totals(w * (values - mean[codes])) / weight_sums  # undoes the sum's rounding
    deviations = values - mean[codes]

    is_ratio = form == "ratio"
    if is_ratio:
        estimate = mean
        scores = w * deviations / weight_sums[codes]
    elif survey.areas.sizes is None or (weights is None and fpc is None):
        raise InputError("form='horvitz_thompson' needs weights=, and areas= with size=.")
    else:
        estimate = mean * weight_sums / survey.areas.sizes
        scores = w * values / survey.areas.sizes[codes]
    found = _linearised(survey, design, scores)
    if not is_ratio and strata is clusters is fpc is None:
        survey.sample.refuse(w < 1, weights, "below 1", "This form needs inverse probabilities.")
        variance = survey.totals(scores**2 * (1 - 1 / w))
        found = found._replace(variance=variance, sampled=survey.totals(w - 1) > 0)
        found = found._replace(lonely=np.zeros(len(n), bool))

    unknown = {
        "stratum with one sampling unit": found.lonely & (lonely == "missing"),
        "one sampling unit": found.sampled & (found.units == 1) & is_ratio,
        "no sample": n == 0,
    }
    magnitude = survey.totals(w * np.abs(values)) / weight_sums
    is_zero = np.sqrt(found.variance) <= ROUNDING * magnitude
    variance = np.where(is_zero, 0.0, found.variance)
    variance[np.any(list(unknown.values()), axis=0)] = np.nan
    sd = np.sqrt(variance)

    freedom = np.where(n > 0, np.maximum(found.units - found.strata, 1), np.nan)
    if df is not None:
        freedom[:] = df if df == np.inf else finite_number("df", df, above=0)
    is_share = df != np.inf and np.all((values == 0) | (values == 1))
    kish_size = weight_sums**2 / survey.totals(w**2)

    def limit(z: float) -> Floats:
        student = student_limit(estimate, sd, freedom, z)
        if not is_share:
            return student
        if not is_ratio:  # this estimate can itself pass 1
            return np.clip(student, 0, np.maximum(estimate, 1))
        bounded = korn_graubard_limit(estimate, sd, freedom, kish_size, z)
        return np.where(found.sampled & ~np.isnan(sd), bounded, student)

    # The design effect compares with simple random sampling without replacement.
    with np.errstate(divide="ignore", invalid="ignore"):
        simple = survey.totals(w * deviations**2) / weight_sums / (n - 1)
        expanded = fpc is not None or (weights is not None and w.min() >= 1 and w.max() > 1)
        deff = variance / (simple * (1 - expanded * n / weight_sums))
    deff[~np.isfinite(deff) | (np.sqrt(simple) <= ROUNDING * magnitude)] = np.nan
    return Result(
        method="direct",
        _areas=survey.areas,
        n=n,
        estimate=estimate,
        sd=sd,
        status=_status(survey, unknown, is_zero & found.sampled, y),
        notes=survey.notes,
        _columns={"variance": variance, "deff": deff, "df": freedom},
        _limit=limit,
    )
