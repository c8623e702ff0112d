"""Area-level models whose linking model is on a log or logit scale."""

from dataclasses import replace
from typing import Unpack

import numpy as np
from scipy.special import expit, logit

from ..arrays import Floats
from ..errors import InputError, listing, require_choice
from ..inputs.models.regression import AreaLevelData, read_area_data
from ..inputs.models.variances import Precision
from ..inputs.table import Key
from ..methods import BY_POOLING, Input, Method
from ..naming import argument
from ..results.posterior import Posterior, judge
from ..results.quantity import Quantity
from . import models
from .approximation import approximate
from .area_normal import fit_normal
from .area_spatial import map_for
from .linked_observations import observed
from .models.linked import sampling_variance
from .priors import Flat, HalfNormal, VariancePrior, check_prior
from .result import (
    HierarchicalFit,
    coefficient_draws,
    hierarchical_fit,
    with_evidence,
)
from .runner import Options, Sampled, Sampling
from .steps import Prepared, sampled, to_sample


def _rate(missed: HierarchicalFit, counted: Floats) -> Posterior:
    """The share of each area that a census missed."""
    assert missed._direct is not None
    y, sd = missed._direct
    whole = y + counted
    return Posterior(
        method="HB undercoverage rate",
        n=missed.n,
        notes=missed.notes,
        interval=missed.interval,
        _direct=(y / whole, sd * counted / whole**2),
        _quantity=Quantity("mean", 0.0, 1.0),
        **judge(missed.draws / (missed.draws + counted), missed._areas, missed.status.copy()),
    )


def fit_linked(
    method: str,
    given: AreaLevelData,
    link: str,
    sampling: str,
    spread: Floats,
    scale: Floats,
    n: Floats,
    prior: VariancePrior,
    options: Options,
    proximity: object,
) -> Prepared[HierarchicalFit]:
    seen = given.seen
    labels = given.areas.labels
    stretch = np.sqrt(given.seen.sum())
    edge = np.isin(given.y, (0, 1)) & (sampling in ("binomial", "beta"))
    ordinary = seen & ~edge
    # With a known variance the likelihood stays positive as the mean goes to 0.
    check_prior(prior, 0 if sampling == "known" else int(ordinary.sum()))
    if edge.any():
        given.areas.table.note(
            f"The direct proportion is 0 or 1 in {given.areas.named(edge)}. There the "
            "likelihood is "
            "the binomial chance that all of n / deff units agree."
        )
    x = given.covariates.x * stretch
    y = np.nan_to_num(given.y)
    spread = np.where(seen, spread, 1)
    typical = np.mean(np.abs(y / scale)[seen]) or np.sqrt(spread[seen].mean()) / scale.mean()
    start = logit(np.clip(typical, 0.001, 0.999)) if link == "logit" else np.log(typical)
    # On the log scale the coefficients' prior is centred on the data, so their units do not matter.
    constant = x[seen].mean(axis=0)
    offset = start if link == "log" and np.allclose(x @ constant, 1) else 0.0

    def working(eta: Floats) -> tuple[Floats, Floats]:
        mean = expit(np.clip(eta, -20, 20)) if link == "logit" else scale * np.exp(eta + offset)
        slope = mean * (1 - mean) if link == "logit" else mean
        return (y - mean) / slope, seen * slope**2 / sampling_variance(sampling, mean, spread)

    near, sigma2 = approximate(
        x, np.arange(len(y)), len(y), np.full(len(y), start - offset), working
    )
    near = near._replace(x=x)
    layout = map_for(proximity, given.areas, near, sigma2)
    data = models.LinkedData(y, spread, scale, offset, seen, edge, near, sigma2, layout)

    def finish(done: Sampled) -> HierarchicalFit:
        theta = done.sites["theta"]

        observations = observed(data, link, sampling, labels, done.sites)
        beta = (done.sites["beta"] + offset * constant) * stretch
        parameters = {
            name: done.sites[name] for name in ("sigma2_v", "phi") if name in done.sites
        } | coefficient_draws(given.covariates, beta)
        fit = hierarchical_fit(
            method, given.areas, n, theta, parameters, observations, done, options, prior
        )
        direct_sd = np.sqrt(np.where(seen, sampling_variance(sampling, y, spread), np.nan))
        quantity = Quantity("mean", 0.0, 1.0 if link == "logit" else np.inf)
        fit = with_evidence(
            replace(fit, _direct=(given.y, direct_sd), _quantity=quantity), prepared.call, done
        )
        return fit if link != "undercount" else replace(fit, indicators={"rate": _rate(fit, scale)})

    prepared = to_sample(models.linked, data, (link, sampling, prior), options, finish)
    return prepared


@Method(
    name="hb-unmatched",
    input=Input.AREAS,
    line="It models direct estimates whose log or logit follows a regression.",
    flags="--formula 'rate ~ claims' --sd se --link logit",
    titles=("HB unmatched", "HB undercoverage"),
    words=BY_POOLING,
    has_draws=True,
)
@sampled
def unmatched(
    formula: str,
    data: object,
    area: Key | None = None,
    variance: str | float | None = None,
    *,
    cv: str | float | None = None,
    link: str = "log",
    census: str | None = None,
    prior: VariancePrior = HalfNormal(1),
    n: str | None = None,
    size: str | None = None,
    sd: str | float | None = None,
    moe: str | float | None = None,
    proximity: object = None,
    **options: Unpack[Sampling],
) -> Prepared[HierarchicalFit]:
    """Fit normal direct estimates whose means follow a regression on the log or logit scale.

    Args:
        formula: Such as ``"y ~ x1 + x2"``.
        data: A table with a row for each area.
        area: The column of area labels, or a list of several.
        variance: The column of sampling variances of y.
        cv: Coefficients of variation, as shares, in place of ``variance``. The variance then grows
            with the mean.
        link: ``"log"`` or ``"logit"``.
        census: A column of census counts C. Then y estimates the number Y missed, the regression is
            for log(Y / (Y + C)), and ``fit["rate"]`` holds that undercoverage rate.
        prior: For the variance of the area effects.
        n: The column of sample sizes.
        size: The column of the areas' population sizes.
        sd: Standard errors, in place of ``variance``.
        moe: 90% margins of error, in place of ``variance``.
        proximity: The areas' neighbours, for BYM2 effects, as in ``hb.fay_herriot``.
        **options: Those of the sampler, which ``jaxsae.hb`` lists.

    Returns:
        A ``HierarchicalFit`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> direct = jaxsae.direct(sample, "income", "county", areas=areas)
        >>> data = areas.assign(income=direct.estimate, se=direct.sd)
        >>> fit = jaxsae.hb.unmatched("income ~ degree", data, "county", sd="se")
    """
    require_choice("link", link, ("log", "logit"))
    given = read_area_data(formula, data, area, size)
    sampling = "known" if cv is None else "cv"
    precision = Precision(variance, sd, cv, moe)
    spread = precision.variances(given) if cv is None else precision.read(given)[1] ** 2
    if cv is not None:
        given.areas.refuse(
            given.y == 0,
            "The estimate is 0, which no CV describes,",
            f"Pass {argument('variance')}.",
        )
    if link == "logit" and census is None and not 0 < np.nanmedian(given.y) + 1e-12 < 1 + 1e-9:
        raise InputError("The logit link needs proportions from 0 to 1, not percents or counts.")
    scale = np.ones(len(spread)) if census is None else given.areas.positive(census)
    if census is not None and link != "log":
        raise InputError(f"{argument('census')} takes the log link.")
    link = link if census is None else "undercount"
    return fit_linked(
        "HB unmatched",
        given,
        link,
        sampling,
        spread,
        scale,
        given.sample_sizes(n),
        prior,
        Options.of(options),
        proximity,
    )


def _synthetic_proportions(given: AreaLevelData, effective: Floats) -> Floats:
    """Fit a logistic regression to the direct estimates, weighted by their effective sizes."""
    x = given.covariates.x
    y = np.nan_to_num(given.y)
    weights = np.nan_to_num(effective)
    beta = np.zeros(x.shape[1])
    for _ in range(25):
        p = expit(x @ beta)
        step = np.linalg.lstsq((x.T * weights * p * (1 - p)) @ x, x.T @ (weights * (y - p)))[0]
        beta += step
        if np.abs(x @ step).max() < 1e-9:
            return p
    raise InputError(
        "The synthetic variance is 0, since the proportions are 0 or 1 throughout a group. Use "
        f"{argument('model', 3)} or 4."
    )


@Method(
    name="hb-proportions",
    input=Input.AREAS,
    line="It models survey-weighted proportions, even those of 0 or 1.",
    flags="--y rate --n n --deff deff",
    titles=("HB proportions",),
    words=BY_POOLING,
    has_draws=True,
)
@sampled
def proportions(
    formula: str,
    data: object,
    area: Key | None = None,
    n: str | float | None = None,
    deff: str | float = 1.0,
    variance: str | float | None = None,
    model: int = 4,
    prior: VariancePrior | None = None,
    *,
    size: str | None = None,
    sd: str | float | None = None,
    cv: str | float | None = None,
    moe: str | float | None = None,
    proximity: object = None,
    **options: Unpack[Sampling],
) -> Prepared[HierarchicalFit]:
    """Fit one of Liu, Lahiri and Kalton's (2014) models for survey-weighted proportions.

    In Models 3 and 4, an estimate of 0 or 1 has the binomial chance that all of n / deff units
    agree.

    Args:
        formula: Such as ``"y ~ x1 + x2"``.
        data: A table with a row for each area.
        area: The column of area labels, or a list of several.
        n: The column of sample sizes.
        deff: The design effects: a column, or one number.
        variance: The column of sampling variances, for Models 1 and 2. Without it, they smooth
            their own from ``n`` and ``deff``.
        model: 1 is normal with a linear link, and 2 normal with a logit link. 3 is normal with
            variance P (1 - P) deff / n, and 4 is beta with that variance.
        prior: For the variance of the area effects. The default is flat in Model 1, and otherwise
            ``HalfNormal(1)``.
        size: The column of the areas' population sizes.
        sd: Standard errors, in place of ``variance``.
        cv: Coefficients of variation, as shares, in place of ``variance``.
        moe: 90% margins of error, in place of ``variance``.
        proximity: The areas' neighbours, for BYM2 effects, as in ``hb.fay_herriot``.
        **options: Those of the sampler, which ``jaxsae.hb`` lists.

    Returns:
        A ``HierarchicalFit`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> data = {"rate": [0.08, 0.17, 0.07, 0.29, 0, 0.1], "n": [40, 52, 61, 48, 12, 70]}
        >>> fit = jaxsae.hb.proportions("rate ~ 1", data, n="n", deff=1.5)
    """
    require_choice("model", model, (1, 2, 3, 4))
    given = read_area_data(formula, data, area, size)
    settings = Options.of(options)
    title = f"HB proportions, model {model}"
    given.areas.refuse(
        (given.y < 0) | (given.y > 1), "The proportion is outside 0 to 1", "Divide percents by 100."
    )
    precision = Precision(variance, sd, cv, moe)
    if model > 2 and precision.given:
        unused = listing(precision.given.values())
        given.areas.table.note(
            f"Model {model} takes its variance from n and deff, so {unused} was not used."
        )
    if model <= 2 and precision.given:
        spread = precision.variances(given)
    elif n is None:
        raise InputError(f"Pass {argument('n')}, the column of sample sizes.")
    else:
        spread = given.sampling(deff, "design effect") / given.sampling(n, "sample size")
        if model <= 2:
            synthetic = _synthetic_proportions(given, 1 / spread)
            spread = spread * synthetic * (1 - synthetic)
    if model == 1:
        return fit_normal(
            title, given, spread, given.sample_sizes(n), prior or Flat(), settings, proximity
        )
    if model == 4:
        fault = "The beta model needs n / deff above 1, which it is not"
        given.areas.refuse(
            (spread >= 1) & (given.y > 0) & (given.y < 1), fault, f"Use {argument('model', 3)}."
        )
    sampling = {2: "known", 3: "binomial", 4: "beta"}[model]
    return fit_linked(
        title,
        given,
        "logit",
        sampling,
        spread,
        np.ones(len(spread)),
        given.sample_sizes(n),
        prior or HalfNormal(1),
        settings,
        proximity,
    )
