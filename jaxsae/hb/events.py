"""Counts of events under a Poisson model with area effects, as in disease mapping."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from ..inputs.models.regression import read_events
from ..inputs.table import Key
from ..methods import BY_BAYES, Input, Method
from .linked import fit_linked
from .priors import HalfNormal, VariancePrior
from .result import HierarchicalFit
from .runner import Options, Sampling
from .steps import Prepared, sampled


@Method(
    name="hb-poisson",
    input=Input.AREAS,
    line="It maps rates from counts of events, with spatial effects if asked.",
    flags="--formula 'cases ~ claims' --exposure tested --proximity counties.geojson",
    titles=("HB Poisson",),
    words=(
        "Each area's own rate of events is combined with what a regression, and any neighbours, "
        f"suggest for it. {BY_BAYES}"
    ),
    has_draws=True,
)
@sampled
def poisson(
    formula: str,
    data: object,
    area: Key | None = None,
    exposure: str | float | None = None,
    proximity: object = None,
    *,
    prior: VariancePrior = HalfNormal(1),
    size: str | None = None,
    **options: Unpack[Sampling],
) -> Prepared[HierarchicalFit]:
    """Fit Poisson counts, whose log rates are a regression plus normal or BYM2 area effects.

    Args:
        formula: Such as ``"count ~ x1"``. An area whose count is missing is predicted by the model.
        data: A table with a row for each area.
        area: The column of area labels, or a list of several.
        exposure: The column of what was at risk, such as person-years. With expected counts, the
            estimates are relative risks.
        proximity: The areas' neighbours, for BYM2 effects, as in ``hb.fay_herriot``.
        prior: For the variance of the area effects, on the log scale.
        size: The column by which ``aggregate`` weights the rates. By default, the exposure.
        **options: Those of the sampler, which ``jaxsae.hb`` lists.

    Returns:
        A ``HierarchicalFit`` of rates for each unit of exposure.

    Example:
        >>> import jaxsae
        >>> data = {"deaths": [3, 19, 4, 34, 0, 7], "years": [400, 520, 610, 980, 120, 700]}
        >>> fit = jaxsae.hb.poisson("deaths ~ 1", data, exposure="years")
    """
    given, count, at_risk = read_events(formula, data, area, exposure, size)
    at_risk = np.where(given.seen, at_risk, np.nan)
    return fit_linked(
        method="HB Poisson" if proximity is None else "HB Poisson (BYM2)",
        given=replace(given, y=count / at_risk),
        link="log",
        sampling="poisson",
        spread=1 / at_risk,
        scale=np.ones(len(count)),
        n=given.sample_sizes(None),
        prior=prior,
        options=Options.of(options),
        proximity=proximity,
    )
