"""The nested-error model under hierarchical Bayes, and You and Rao's weighted version."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
from scipy import stats
from scipy.stats.distributions import rv_frozen

from ..arrays import Floats, Indices
from ..classical.unit_level.eblup import UnitModel, estimate_variances
from ..classical.unit_level.nested_error import check_identified, unit_model
from ..classical.unit_level.variance_components import Sums
from ..errors import InputError
from ..inputs.models.categories import KnownShares
from ..inputs.models.regression import UnitData, read_unit_data
from ..inputs.table import Key
from ..methods import BY_POOLING, Input, Method
from ..results.vetting import vetted_on_units
from . import models
from .priors import Flat, VariancePrior, check_prior
from .result import HierarchicalFit, Observations, coefficient_draws, hierarchical_fit
from .runner import Options, Sampled, Sampling
from .steps import Prepared, sampled, to_sample
from .weighted_means import weighted_draws


class _Drawn(NamedTuple):
    run: Sampled
    beta: Floats
    parameters: dict[str, Floats]
    observations: Observations


def _unit_law(x: Floats, area: Indices, beta: Floats, sites: dict[str, Floats]) -> rv_frozen:
    mean = beta @ x.T + sites["effect"][..., area]
    return stats.norm(mean, np.sqrt(sites["sigma2_e"])[..., None])


def _sampled_variances(data: UnitData, prior: VariancePrior, options: Options) -> Prepared[_Drawn]:
    survey = data.survey
    x = data.covariates.x
    if not np.ptp(data.y):
        raise InputError(
            f"{data.formula.response!r} is {data.y[0]:g} in every row, so that is every area's "
            "estimate. There is no model to fit."
        )
    ordinary = x.T @ data.y
    y = data.y - x @ ordinary
    sums = Sums.of(x, y, survey.codes, len(survey.areas))
    check_identified(sums, y @ y)
    check_prior(prior, sums.freedom(True) - sums.within_fit()[1])
    ratio, sigma2_e = estimate_variances(sums, "fitting_of_constants")
    typical = sigma2_e * (ratio + np.sqrt(np.count_nonzero(sums.size)) / len(y))
    given = models.UnitSums(sums.size, sums.means, sums.within, float(typical), float(sigma2_e))

    def finish(done: Sampled) -> _Drawn:
        beta = ordinary + done.sites["beta"]
        parameters = {name: done.sites[name] for name in ("sigma2_v", "sigma2_e")}
        parameters |= coefficient_draws(data.covariates, beta)
        law = partial(_unit_law, x, survey.codes, beta, done.sites)
        return _Drawn(done, beta, parameters, Observations(survey.sample.frame.index, data.y, law))

    return to_sample(models.nested_error, given, (prior,), options, finish)


def _weighted_fit(
    data: UnitData, model: UnitModel, prior: VariancePrior, options: Options, drawn: _Drawn
) -> HierarchicalFit:
    survey = data.survey
    between, within = drawn.parameters["sigma2_v"], drawn.parameters["sigma2_e"]
    found = weighted_draws(model, data.y, between.ravel(), within.ravel(), options.seed)
    draws, beta = (part.reshape(*between.shape, -1) for part in found)
    parameters = drawn.parameters | coefficient_draws(data.covariates, beta)
    fit = hierarchical_fit(
        "HB nested error, with weights",
        survey.areas,
        survey.n,
        draws,
        parameters,
        [drawn.observations],
        drawn.run,
        options,
        prior,
    )
    return vetted_on_units(fit, survey, data.y)


@Method(
    name="hb-nested-error",
    input=Input.UNITS,
    line="It fits the nested-error model by hierarchical Bayes.",
    flags="--mean age",
    titles=("HB nested error",),
    words=BY_POOLING,
    has_draws=True,
)
@sampled
def nested_error(
    formula: str,
    sample: object,
    area: Key,
    areas: object = None,
    size: str | None = None,
    prior: VariancePrior = Flat(),
    *,
    means: dict[str, object] | None = None,
    missing: str = "error",
    shares: KnownShares | None = None,
    weights: str | None = None,
    **options: Unpack[Sampling],
) -> Prepared[HierarchicalFit]:
    """Fit the unit-level model of ``jaxsae.nested_error`` by hierarchical Bayes.

    Args:
        formula: Such as ``"y ~ x1 + x2"``.
        sample: A table with a row for each sampled unit.
        area: The column of area labels, or a list of several.
        areas: A table with a row for each area, with its population mean of each covariate.
        size: The column of population sizes. The draws are then of the finite-population means.
        prior: For the variance of the area effects. An ``InverseGamma`` applies to the units'
            variance as well.
        means: Maps a covariate to the column of ``areas`` with its mean, if the names differ.
        missing: ``"drop"`` leaves out rows with missing values.
        shares: The known shares of each categorical covariate, as in ``jaxsae.nested_error``.
        weights: Survey weights, for You and Rao's pseudo-HB estimator, which is design-consistent.
        **options: Those of the sampler, which ``jaxsae.hb`` lists.

    Returns:
        A ``HierarchicalFit`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.hb.nested_error("income ~ age + degree", sample, "county", areas)
    """
    data = read_unit_data(
        formula, sample, area, areas, size=size, weights=weights, missing=missing, shares=shares
    )
    settings = Options.of(options)
    survey = data.survey
    if weights is not None:
        model = unit_model(data, means, None)
        return _sampled_variances(data, prior, settings).then(
            partial(_weighted_fit, data, model, prior, settings)
        )
    known = data.population_means(means)

    def finish(drawn: _Drawn) -> HierarchicalFit:
        done, beta, parameters, observations = drawn
        draws = beta @ known.T + done.sites["effect"]
        sizes = survey.areas.sizes
        if sizes is not None:
            unsampled = sizes - survey.n
            totals = survey.totals(data.y)
            errors = (
                totals - beta @ survey.totals(data.covariates.x).T - survey.n * done.sites["effect"]
            )
            noise = np.random.default_rng(settings.seed).standard_normal(draws.shape)
            errors += noise * np.sqrt(unsampled * done.sites["sigma2_e"][..., None])
            draws = np.where(unsampled > 0, draws + errors / sizes, totals / sizes)
        fit = hierarchical_fit(
            "HB nested error",
            survey.areas,
            survey.n,
            draws,
            parameters,
            [observations],
            done,
            settings,
            prior,
        )
        return vetted_on_units(fit, survey, data.y)

    return _sampled_variances(data, prior, settings).then(finish)


@Method(
    name="hb-pseudo",
    input=Input.UNITS,
    line="It is You and Rao's Bayesian estimator for weighted samples.",
    flags="--weights weight",
    titles=("pseudo-HB",),
    words=BY_POOLING,
    has_draws=True,
)
@sampled
def pseudo(
    sample: object,
    y: str,
    area: Key,
    weights: str | None = None,
    prior: VariancePrior = Flat(),
    *,
    areas: object = None,
    size: str | None = None,
    missing: str = "error",
    **options: Unpack[Sampling],
) -> Prepared[HierarchicalFit]:
    """You and Rao's (1999) pseudo-HB estimator, which is design-consistent.

    The variances come from the unit-level model, and the areas' means from their weighted direct
    estimates. ``estimate`` and ``sd`` are the paper's (15) and the root of (16).

    Args:
        sample: A table with a row for each sampled unit.
        y: The column of the outcome.
        area: The column of area labels, or a list of several.
        weights: The column of survey weights.
        prior: For the variance of the area effects. An ``InverseGamma`` applies to the units'
            variance as well.
        areas: A table with a row for each area, sampled or not.
        size: The column of the areas' population sizes.
        missing: ``"drop"`` leaves out rows with missing values.
        **options: Those of the sampler, which ``jaxsae.hb`` lists.

    Returns:
        A ``HierarchicalFit`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.hb.pseudo(sample, "income", "county")
    """
    data = read_unit_data(
        f"`{y}` ~ 1", sample, area, areas, weights=weights, size=size, missing=missing
    )
    survey = data.survey
    settings = Options.of(options)

    def finish(drawn: _Drawn) -> HierarchicalFit:
        done, _, parameters, observations = drawn
        w = np.ones(len(data.y)) if survey.weights is None else survey.weights
        w = w / survey.totals(w)[survey.codes]
        seen = survey.n > 0
        direct = survey.totals(w * data.y)
        squares = survey.totals(w**2)
        sigma2_v, sigma2_e = (done.sites[name][..., None] for name in ("sigma2_v", "sigma2_e"))
        precision = seen / (sigma2_v + sigma2_e * squares)
        shrink = 1 - sigma2_v * precision
        mu_variance = 1 / precision.sum(axis=2, keepdims=True)
        mu = mu_variance * (precision @ direct)[..., None]
        mean = direct + shrink * (mu - direct)
        g1 = shrink * sigma2_v

        generator = np.random.default_rng(settings.seed)
        mu_error = np.sqrt(mu_variance) * generator.standard_normal(mu.shape)
        draws = mean + shrink * mu_error + np.sqrt(g1) * generator.standard_normal(mean.shape)
        parameters["intercept"] = (mu + mu_error)[..., 0]
        fit = hierarchical_fit(
            "pseudo-HB",
            survey.areas,
            survey.n,
            draws,
            parameters,
            [observations],
            done,
            settings,
            prior,
        )
        variance = np.mean(g1 + shrink**2 * mu_variance, axis=(0, 1)) + mean.var(axis=(0, 1))
        columns = {"direct": np.where(seen, direct, np.nan)}
        fit = replace(fit, estimate=mean.mean(axis=(0, 1)), sd=np.sqrt(variance), _columns=columns)
        return vetted_on_units(fit, survey, data.y)

    return _sampled_variances(data, prior, settings).then(finish)
