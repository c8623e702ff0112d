"""Direct estimates that the command makes by itself, to show beside a model's, or to feed one."""

from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

import jaxsae

from ..dirichlet.constraints.members import COUNTED_ALREADY
from ..dirichlet.wanted import read_outcomes
from ..errors import InputError
from ..inputs.survey import Areas
from ..inputs.table import Key, Table, names_of
from ..results.result import Result
from . import flags
from .flags import Given

DESIGN = "weights", "strata", "clusters"


def _design_beside(given: Given, fit: Result) -> Given:
    """The design under which a direct estimate means what the model's does."""
    sample = Table(given["sample"], "sample")
    design = {name: given[name] for name in DESIGN if name in given}
    columns = {}
    members = given.get("population_weights")
    if members and sample.has(members):
        weights = sample.numbers_or_constant(given.get("weights", 1))
        is_counted = any(COUNTED_ALREADY in note for note in fit.notes)
        columns["weight of all members"] = weights * (1 if is_counted else sample.numbers(members))
        design["weights"] = "weight of all members"
    elif members and "formula" in given:  # without a model of units, the census may be of cells
        fit.notes.append(
            f"The sample has no {members!r}, so the direct estimates beside ours count each row "
            "once. They may differ for that reason alone."
        )
    if "clusters" in given:  # a model takes them to lie within areas, however they are numbered
        key = [*names_of(given["area"]), *names_of(given["clusters"])]
        columns["cluster in its area"] = sample.subset(~sample.is_missing(key)).labels(key)
        design["clusters"] = "cluster in its area"
    return design | {"sample": sample.frame.assign(**columns)}


def direct_beside(given: Given, outcome: str, fit: Result) -> Result:
    """Direct estimates for the areas of a fit, and for each of its indicators that allows them."""
    areas: Areas = fit._areas
    table = areas.table.frame.assign(**{"population size": areas.sizes})
    size = None if areas.sizes is None else "population size"
    if "y" in given:  # it may be a level of a text outcome
        names = list(given["y"])
        sample, columns = read_outcomes(given["sample"], names, len(names) == 1, "drop")
        given, outcome = given | {"sample": sample}, columns[outcome]
    estimate = partial(
        jaxsae.direct,
        y=outcome,
        area=given["area"],
        areas=table,
        size=size,
        missing="drop",
        least_sample=0,  # what is shown of them is settled later
        **_design_beside(given, fit),
    )
    found = estimate()
    for name in fit.indicators:
        with suppress(InputError):  # as for a ratio whose denominator only the census has
            found.indicators.update(estimate(indicators={name: flags.indicator(name)}).indicators)
    return found


def _areas_in(sample: Table, area: Key) -> pd.DataFrame:
    """A row for each sampled area, with the columns that do not vary within any."""
    sample = sample.subset(~sample.is_missing(area))
    codes, _ = sample.groups(area)
    is_constant = sample.frame.groupby(codes).nunique(dropna=False).max() == 1
    return sample.frame.loc[:, is_constant].iloc[np.unique(codes, return_index=True)[1]]


def as_area_level(given: Given, outcome: str) -> None:
    """Put the direct estimates of a sample of units, with their variances, in the areas table."""
    design = {name: given.pop(name) for name in (*DESIGN, "missing") if name in given}
    areas = given.pop("areas", None)
    if areas is None:
        areas = _areas_in(Table(given["sample"], "sample"), given["area"])
    direct = jaxsae.direct(
        given["sample"], outcome, given["area"], areas=areas, least_sample=0, **design
    )
    notes = [
        "The model was fitted to the sample's direct estimates. Their standard errors were taken "
        "as known, which is rough in small samples."
    ]
    variance = direct.sd**2
    # To leave such areas out would lose the very ones in which a rare outcome did not occur.
    if (lacking := (direct.n > 0) & ~(variance > 0)).any() and np.any(variance > 0):
        known = ~np.isnan(variance)
        for_a_unit = np.average((direct.n * variance)[known], weights=direct.n[known])
        variance = np.where(lacking, for_a_unit / np.maximum(direct.n, 1), variance)
        notes.append(
            f"The sample gives no variance above zero in {direct._areas.named(lacking)}, so the "
            "average variance of a unit was used there."
        )
    table = areas.assign(
        **{outcome: direct.estimate, "direct variance": variance, "sample size": direct.n}
    )
    doubts = {doubt.sentence for doubt in direct._doubts}  # which that has just answered
    table.attrs["notes"] = [*(note for note in direct.notes if note not in doubts), *notes]
    given |= {"sample": table, "variance": "direct variance", "n": "sample size"}
