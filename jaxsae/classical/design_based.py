"""Direct estimates, from an area's own sample and the survey's design."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.labels import distinct
from ..data.survey import Survey, read_survey
from ..data.table import Floats
from ..errors import InputError, listing, require_choice
from ..results.result import Result, all_ok, flag

Indices = NDArray[np.intp]


def _codes(survey: Survey, name: object, default: Indices) -> tuple[Indices, list]:
    if name is None:
        return default, ["the whole sample"]
    return distinct(survey.sample.column(name), f"{name!r} in sample")


def _pairs(first: Indices, second: Indices) -> tuple[Indices, Indices, Indices]:
    """Number the distinct pairs. Returns each row's number, and each pair's two members."""
    base = int(second.max()) + 1
    number, pairs = pd.factorize(first.astype(np.int64) * base + second)
    return number, pairs // base, pairs % base


def _sampling_fractions(
    survey: Survey, fpc: object, stratum: Indices, names: list, count: Indices
) -> Floats:
    if fpc is None:
        return np.zeros(len(count))
    given, values = survey.sample.numbers_or_constant(fpc), np.zeros(len(count))
    values[stratum] = given
    survey.sample.refuse(
        ~np.isclose(given, values[stratum], rtol=1e-9, atol=0),
        fpc,
        "not constant in its stratum",
        "Give each stratum one size. If sizes are by area, pass the area column as strata=.",
    )
    survey.sample.refuse(given <= 0, fpc, "zero or negative", "Give population sizes or fractions.")
    fractions = values if values.max() <= 1 else count / values
    if over := [names[h] for h in np.flatnonzero(fractions > 1)]:
        raise InputError(
            f"{fpc!r} is smaller than the number of sampling units in {listing(over)}. Correct it."
        )
    return fractions


def direct(
    sample: Any,
    y: str,
    area: str,
    weights: str | None = None,
    strata: str | None = None,
    clusters: str | None = None,
    fpc: str | float | None = None,
    *,
    areas: Any = None,
    size: str | None = None,
    form: str = "ratio",
    lonely: str = "missing",
    missing: str = "error",
) -> Result:
    """Estimate each area's mean from its own sample, with a linearised standard error.

    Areas are domains, and may cut across strata and clusters. ``fpc`` is a column of ``sample``
    with each stratum's number of sampling units, or its sampling fraction.

    ``form="ratio"`` divides the weighted total by the sum of the weights, as R's ``svyby`` does.
    ``"horvitz_thompson"`` divides it by ``size``; without strata, clusters or fpc its variance is
    then that of Poisson sampling, as in R's ``sae``.

    The variance is missing for an area with one sampling unit, and for any area that touches a
    stratum with one. ``lonely="centre"`` centres such a stratum on the grand mean instead.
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
        labels=[name for name in (strata, clusters) if name is not None],
        missing=missing,
    )
    values, n, codes = survey.sample.numbers(y), survey.n, survey.codes
    stratum, names = _codes(survey, strata, np.zeros_like(codes))
    cluster, stratum_of, _ = _pairs(stratum, _codes(survey, clusters, np.arange(len(codes)))[0])
    count = np.bincount(stratum_of)
    fractions = _sampling_fractions(survey, fpc, stratum, names, count)
    w = (
        survey.weights
        if survey.weights is not None
        else 1 / np.where(fractions, fractions, 1)[stratum]
    )
    weight_sums = np.where(n > 0, survey.totals(w), np.nan)
    mean = survey.totals(w * values) / weight_sums
    deviations = values - mean[codes]

    if form == "ratio":
        estimate, scores = mean, w * deviations / weight_sums[codes]
    elif survey.areas.sizes is None or (weights is None and fpc is None):
        raise InputError("form='horvitz_thompson' needs weights=, and areas= with size=.")
    else:
        estimate, scores = (
            mean * weight_sums / survey.areas.sizes,
            w * values / survey.areas.sizes[codes],
        )

    # Totals for each area in each cluster, then in each stratum: only the pairs that occur.
    piece, piece_area, piece_cluster = _pairs(codes, cluster)
    totals = np.bincount(piece, scores)
    part, part_area, part_stratum = _pairs(piece_area, stratum_of[piece_cluster])
    units = count[part_stratum]
    centre = np.bincount(part, totals) / units
    alone = units == 1
    centre[alone] = (survey.totals(scores) / len(stratum_of))[part_area[alone]]
    squares = (
        np.bincount(part, (totals - centre[part]) ** 2) + (units - np.bincount(part)) * centre**2
    )
    terms = squares * (1 - fractions[part_stratum]) * units / np.maximum(units - 1, 1)
    if form == "horvitz_thompson" and strata is clusters is fpc is None:
        survey.sample.refuse(w < 1, weights, "below 1", "This form needs inverse probabilities.")
        variance, alone = survey.totals(scores**2 * (1 - 1 / w)), alone & False
    else:
        variance = np.bincount(part_area, terms, len(n))

    uncertain = fractions[part_stratum] < 1
    sampled = np.bincount(part_area, uncertain, len(n)) > 0
    single = sampled & (np.bincount(piece_area, minlength=len(n)) == 1) & (form == "ratio")
    touched = (np.bincount(part_area, alone & uncertain, len(n)) > 0) & (lonely == "missing")
    variance[(n == 0) | single | touched] = np.nan
    status = all_ok(len(n))
    for where, word in (
        (touched, "stratum with one sampling unit"),
        (single, "one sampling unit"),
        (n == 0, "no sample"),
    ):
        status[where] = word
        if where.any():
            survey.sample.note(
                f"The variance cannot be estimated in {survey.areas.named(where)}: {word}."
            )
    example = np.zeros(len(n))
    example[codes] = values
    constant = survey.totals(1.0 * (values != example[codes])) == 0
    why = (
        f"{y!r} is constant in the sample of {{}}, so the standard error of 0 there is not to be "
        "trusted."
    )
    flag(
        status,
        survey.areas,
        constant & sampled & (form == "ratio"),
        "constant sample",
        why,
        quiet=True,
    )

    # The design effect compares with simple random sampling without replacement.
    with np.errstate(divide="ignore", invalid="ignore"):
        simple = survey.totals(w * deviations**2) / weight_sums / (n - 1)
        expanded = fpc is not None or (weights is not None and w.min() >= 1 and w.max() > 1)
        deff = variance / (simple * (1 - expanded * n / weight_sums))
    columns = {"variance": variance, "deff": np.where(np.isfinite(deff) & ~constant, deff, np.nan)}
    return Result(
        method="direct",
        _areas=survey.areas,
        n=n,
        estimate=estimate,
        sd=np.sqrt(variance),
        status=status,
        notes=survey.notes,
        _columns=columns,
    )
