"""``direct``: estimates from an area's own sample and the survey's design."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError, require_choice
from ...indicators.contract import Indicator
from ...indicators.custom import check_indicators
from ...inputs.design import Domains, SurveyDesign
from ...inputs.replicates import read_replicates
from ...inputs.survey import finite_number, read_survey
from ...inputs.table import Key
from ...methods import Input, Method
from ...naming import argument
from ...results.disclosure import LEAST_SAMPLE, warn_of_disclosure
from ...results.result import Result
from .estimates import DirectSurvey, Estimates


@Method(
    name="direct",
    input=Input.UNITS,
    line="It uses each area's own sample alone, with the design's or replicate weights.",
    flags="--weights PWGTP --replicate-weights PWGTP --replication sdr",
    titles=("direct",),
    words=(
        "Each area is estimated from its own sampled units alone. No model is assumed, so areas "
        "with few units are imprecise, and those with none have no estimate."
    ),
    flag_for={"fpc": "stratum_size"},
)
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
    indicators: Mapping[str, Indicator | Callable] | None = None,
    replicate_weights: str | Sequence[str] | None = None,
    replication: str = "jk1",
    fay: float = 0.5,
    scale: float | Sequence[float] | None = None,
    centre: str = "full",
    least_sample: int = LEAST_SAMPLE,
) -> Result:
    """Estimate each area from its own sample alone, with the standard error of the design.

    Areas are domains, and may cut across strata and clusters. The standard error comes from
    linearisation, or from replicate weights. A quantile's comes by Woodruff's method from either.
    It is missing for an area with one sampling unit. Intervals are Student's, and for an outcome
    of 0 and 1 they are Korn and Graubard's.

    Args:
        sample: A table with a row for each sampled unit.
        y: The column of the outcome.
        area: The column of area labels, or a list of several.
        weights: The column of survey weights.
        strata: The column of the design's strata, or a list of several.
        clusters: The column of its first-stage units, or a list of several.
        fpc: The column with each stratum's number of sampling units, or its sampling fraction.
        areas: A table with a row for each area, so that unsampled areas are listed too.
        size: The column of ``areas`` with population sizes.
        form: ``"ratio"`` divides the weighted total by the sum of the weights, as R's ``svyby``
            does. ``"horvitz_thompson"`` divides it by ``size``; with no stated design, its
            variance is then that of Poisson sampling, as in R's ``sae``.
        lonely: ``"missing"`` gives no variance to an area that touches a stratum with one sampling
            unit. ``"centre"`` centres such a stratum on the grand mean.
        missing: ``"drop"`` leaves out rows with missing values.
        df: The degrees of freedom of the intervals. By default, each area's sampling units less
            its strata, which replicate weights show too. ``math.inf`` gives plain normal
            intervals, as R does.
        indicators: Other quantities by name, from ``jaxsae.indicators``; read as ``fit[name]``.
        replicate_weights: The columns of replicate weights, or what their names start with before
            a number, such as ``"PWGTP"``. They take the place of strata, clusters and fpc.
        replication: How they were made: ``"jk1"`` (jackknife), ``"jk2"`` (paired jackknife, with
            one replicate for each stratum), ``"jkn"`` (stratified jackknife),
            ``"brr"`` (balanced half samples), ``"fay"``, ``"bootstrap"``, or ``"sdr"`` (successive
            differences, as in the American Community Survey).
        fay: Fay's coefficient, for ``replication="fay"``.
        scale: The factor on each replicate's squared deviation, in place of the usual one for its
            kind: one number, or one for each replicate. It is R's ``scale`` times ``rscales``.
        centre: Deviations are from the ``"full"`` sample's estimate, or the ``"replicate_mean"``.
        least_sample: An area with fewer respondents gives a ``DisclosureWarning``.

    Returns:
        A ``Result`` for the mean, whose summary adds the variance, the design effect ``deff`` and
        the degrees of freedom ``df``.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> median = {"median": jaxsae.indicators.Quantile(0.5)}
        >>> fit = jaxsae.direct(sample, "income", "county", indicators=median)
        >>> table = fit["median"].summary()
    """
    require_choice("form", form, ("ratio", "horvitz_thompson"))
    require_choice("lonely", lonely, ("missing", "centre"))
    require_choice("centre", centre, ("full", "replicate_mean"))
    kinds = check_indicators(indicators)
    needed = [name for kind in kinds.values() for name in kind._needs]
    survey = read_survey(
        sample,
        area,
        areas,
        numbers=[y, *needed, *([fpc] if isinstance(fpc, str) else [])],
        weights=weights,
        size=size,
        labels=[key for key in (strata, clusters) if key is not None],
        missing=missing,
    )
    is_ratio = form == "ratio"
    if not is_ratio and (survey.areas.sizes is None or (weights is None and fpc is None)):
        raise InputError(
            f"{argument('form', 'horvitz_thompson')} needs {argument('weights')}, and "
            f"{argument('areas')} with {argument('size')}."
        )
    if fay != 0.5 and replication != "fay":
        raise InputError(
            f"Fay's coefficient goes with {argument('replication', 'fay')}. Pass that too."
        )

    has_design = not (strata is clusters is fpc is None)
    is_poisson = not is_ratio and not has_design and replicate_weights is None
    if replicate_weights is None and (
        replication != "jk1" or scale is not None or centre != "full"
    ):
        raise InputError(
            f"{argument('replication')}, {argument('scale')} and {argument('centre')} need "
            f"{argument('replicate_weights')}."
        )
    if replicate_weights is not None and has_design:
        raise InputError(
            f"Replicate weights already hold the design. Leave out {argument('strata')}, "
            f"{argument('clusters')} and the "
            "strata's sizes."
        )
    design = SurveyDesign.stated(survey, strata, clusters, fpc)
    if is_poisson:
        remedy = "This form needs inverse probabilities."
        survey.sample.refuse(design.weights < 1, weights, "below 1", remedy)
    if replicate_weights is not None:
        how = replication, fay, scale, centre
        design = replace(
            design, replicates=read_replicates(survey, weights, replicate_weights, *how)
        )
    given = DirectSurvey(
        design=design,
        outcome=y,
        y=survey.sample.numbers(y),
        columns={name: survey.sample.numbers(name) for name in needed},
        kinds=kinds,
        is_weighted=weights is not None,
        is_expanded=fpc is not None or bool(design.weights.min() >= 1 < design.weights.max()),
        rescaled_by=survey.rescaled_by,
        divides_by_size=not is_ratio,
        is_poisson=is_poisson,
        centre_lonely=lonely == "centre",
        df=df if df is None or df == np.inf else finite_number("df", df, above=0),
    )
    result = Estimates(given, survey.areas, Domains(survey.codes, len(survey.areas))).results()
    warn_of_disclosure(result, least_sample)
    return result
