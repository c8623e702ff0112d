"""The nested-error (Battese-Harter-Fuller) estimator, and the pseudo-EBLUP with survey weights."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import InputError, require_choice
from ...inputs.clustering import read_clustering
from ...inputs.doubts import first_status
from ...inputs.models.categories import KnownShares
from ...inputs.models.regression import Covariates, UnitData, read_unit_data
from ...inputs.survey import whole_number
from ...inputs.table import Key
from ...methods import BY_SAMPLE, Input, Method
from ...naming import argument
from ...results.deferred import Deferred
from ...results.errors import Errors
from ...results.model import ModelResult, cooks_distance, exact_fit
from ...results.vetting import vetted, vetted_on_units
from ..area_level.likelihood import doubt_zero_variance
from ..search import batches
from .clustered import clustered_nested_error
from .crossing import with_crossing
from .eblup import METHODS, UnitModel, Variances, check_identified, estimate_variances
from .variance_components import Sums

_MSES = "analytic", "bootstrap"


def _bootstrap_mse(
    model: UnitModel, found: Variances, method: str, sizes: Floats | None, count: int, seed: int
) -> Floats:
    """González-Manteiga and others (2008).

    The errors do not depend on beta, so it is taken as 0.
    """
    generator = np.random.default_rng(seed)
    areas = len(model.means)
    total = 0
    for run in batches(count, max(len(model.x), areas * model.x.shape[1])):
        rows = run.stop - run.start
        effects = np.sqrt(found.ratio) * generator.standard_normal((rows, areas))
        errors = model.scale * generator.standard_normal((rows, len(model.x)))
        truth = effects + model.fraction * (model.plain @ errors.T).T
        truth += np.sqrt(model.unsampled_variance(sizes)) * generator.standard_normal((rows, areas))
        y = effects[:, model.codes] + errors
        sums = model.sums(y)
        total += np.sum(
            (model.predict(y, sums, estimate_variances(sums, method)).estimate - truth) ** 2, axis=0
        )
    return total / count * found.sigma2_e * (model.fraction < 1)


def unit_model(
    data: UnitData, means: dict[str, object] | None, error_scale: str | None
) -> UnitModel:
    survey = data.survey
    sizes = data.survey.areas.sizes
    scale = np.ones(len(data.y))
    weights = survey.weights
    if error_scale is not None:
        scale = survey.sample.numbers(error_scale)
        survey.sample.refuse(scale <= 0, error_scale, "zero or negative", "It must be positive.")
    fraction = np.zeros(len(survey.n)) if sizes is None else survey.n / sizes
    if weights is not None:
        fraction = 1.0 * (fraction == 1)
        if sizes is not None:
            factor = sizes[survey.codes] / survey.totals(weights)[survey.codes]
            if np.abs(factor - 1).max() > 1e-6:
                survey.sample.note(
                    "The weights were scaled to sum to each area's size, so that totals add up."
                )
            weights = weights * factor
    return UnitModel(
        data.covariates.x, survey.codes, data.population_means(means), fraction, scale, weights
    )


def _without_each(
    model: UnitModel, y: Floats, method: str, ordinary: Floats
) -> tuple[Floats, Floats]:
    """Refit without each area, by taking its share out of the sums. Returns variances and beta."""
    sums = model.sums(y)
    areas = len(model.means)
    centred = (np.column_stack([model.x, y]) - sums.means[model.codes]) / model.scale[:, None]
    members = model.plain.sign()
    own = np.stack([members @ (centred * column[:, None]) for column in centred.T], axis=1)
    variances = np.empty((areas, 2))
    beta = np.empty((areas, len(ordinary)))
    for run in batches(areas, sums.means.size):
        index = np.arange(areas)[run]
        size = sums.size * (np.arange(areas) != index[:, None])
        batch = Sums(
            sums.units - members.sum(axis=1)[run], size, sums.means, sums.within - own[run]
        )
        products = batch.within + (sums.means * size[..., None]).mT @ sums.means
        if np.linalg.eigvalsh(products[:, :-1, :-1]).min() < 1e-12 * products[:, :-1, :-1].max():
            raise InputError(
                "Without one of its areas the model cannot be fitted. Use fewer covariates."
            )
        found = estimate_variances(batch, method)
        variances[run] = np.column_stack([found.ratio * found.sigma2_e, found.sigma2_e])
        beta[run] = ordinary + batch.profile(found.ratio).beta
    return variances, beta


def _influence(
    model: UnitModel, y: Floats, method: str, ordinary: Floats, covariates: Covariates
) -> tuple[Floats, Floats]:
    sums = model.sums(y)
    found = estimate_variances(sums, method)
    profile = sums.profile(found.ratio)
    variances, beta = _without_each(replace(model, weights=None), y, method, ordinary)
    distance = cooks_distance(ordinary + profile.beta, beta, profile.inverse * found.sigma2_e)
    return np.hstack([variances, beta @ covariates.basis.T]), distance


@Method(
    name="nested-error",
    input=Input.UNITS,
    line="It fits a linear model with area effects (the unit-level EBLUP).",
    flags="--mean age --clusters psu",
    titles=("nested error", "pseudo-EBLUP", "two-level nested", "two-level pseudo"),
    words=(
        "A regression fitted to all sampled units predicts each area from its known averages, and "
        f"is corrected by what the area's own units show. {BY_SAMPLE}"
    ),
    choices={"method": METHODS, "mse": _MSES},
    can_select=True,
)
def nested_error(
    formula: str,
    sample: object,
    area: Key,
    areas: object = None,
    size: str | None = None,
    weights: str | None = None,
    *,
    method: str = "reml",
    mse: str = "analytic",
    means: dict[str, object] | None = None,
    error_scale: str | None = None,
    replicates: int = 500,
    seed: int = 0,
    missing: str = "error",
    shares: KnownShares | None = None,
    clusters: Key | None = None,
) -> ModelResult:
    """Fit Battese, Harter and Fuller's unit-level model, and predict every area's mean.

    This is the empirical best linear unbiased predictor (EBLUP) of a regression with area effects.

    Args:
        formula: Such as ``"y ~ x1 + x2"``.
        sample: A row for each sampled unit.
        area: The column of area labels, in both tables, or a list of several.
        areas: A row for each area, with its population mean of each model column.
        size: The column of population sizes. With it, the target is the finite-population mean.
        weights: Survey weights, for You and Rao's pseudo-EBLUP. The variances stay unweighted.
        method: ``"reml"``, ``"ml"`` or ``"fitting_of_constants"``.
        mse: ``"analytic"`` (Prasad and Rao's) or ``"bootstrap"``.
        means: Maps a model column to the column of ``areas`` with its mean, if the names differ.
        error_scale: A column of ``sample`` with known factors on the errors' sd.
        replicates: The size of the bootstrap.
        seed: The bootstrap's seed.
        missing: ``"drop"`` leaves out rows with missing values.
        shares: For each categorical covariate, ``{level: column of areas}`` with its proportions,
            percents or counts. A tuple of levels joins them into one.
        clusters: The column that names the clusters, for a second level of effects. They may cut
            across areas, as villages do across age groups.

    Returns:
        A ``ModelResult`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.nested_error("income ~ age + degree", sample, "county", areas)
    """
    require_choice("method", method, METHODS)
    require_choice("mse", mse, _MSES)
    data = read_unit_data(
        formula,
        sample,
        area,
        areas,
        also=(error_scale,),
        keys=[] if clusters is None else [clusters],
        size=size,
        weights=weights,
        missing=missing,
        shares=shares,
    )
    survey = data.survey
    covariates = data.covariates
    model = unit_model(data, means, error_scale)
    title = f"nested error ({method.upper()})" if weights is None else "pseudo-EBLUP"
    # Working on the ordinary residuals keeps the sums of squares accurate.
    ordinary = covariates.x.T @ data.y
    y = data.y - covariates.x @ ordinary
    if np.abs(y).max() <= 1e-13 * np.abs(data.y).max():
        estimate = model.means @ ordinary if np.ptp(data.y) else np.full(len(survey.n), data.y[0])
        params = covariates.params(ordinary, sigma2_v=0, sigma2_e=0)
        return vetted(exact_fit(title, survey.areas, survey.n, estimate, params), data.y)
    bootstrap = None
    if mse == "bootstrap":
        bootstrap = whole_number("replicates", replicates, 2), whole_number("seed", seed, 0)
    if clusters is not None:
        if method == "fitting_of_constants" or error_scale is not None:
            raise InputError(
                f"With {argument('clusters')}, use {argument('method', 'reml')} or "
                f"{argument('method', 'ml')}, and no {argument('error_scale')}."
            )
        clustering = read_clustering(survey, clusters, data.y)
        if clustering.is_nested:
            result = clustered_nested_error(data, model, clustering, method, bootstrap)
            return vetted_on_units(with_crossing(result, data, clusters), survey, data.y, clusters)
    sums = model.sums(y)
    check_identified(sums, y @ (y / model.scale**2))
    found = estimate_variances(sums, method)
    if found.ratio == 0:
        doubt_zero_variance(survey.areas)
    fit = model.predict(y, sums, found)
    if bootstrap is None:
        errors = model.analytic_mse(sums, found, fit.gamma, method, survey.areas.sizes)
    else:
        errors = _bootstrap_mse(model, found, method, survey.areas.sizes, *bootstrap)

    profile = sums.profile(found.ratio)
    sigma2_e = float(found.sigma2_e)
    deviance = len(y) * np.log(2 * np.pi * sigma2_e) + profile.squares / sigma2_e
    deviance += np.log1p(found.ratio * sums.size).sum() + 2 * np.log(model.scale).sum()
    # Fuller and Battese's transformation leaves residuals independent, with variance 1.
    part = (1 - (1 + found.ratio * sums.size) ** -0.5) * profile.residuals
    residuals = (y - model.x @ profile.beta - part[model.codes]) / (model.scale * np.sqrt(sigma2_e))

    covariance = model.beta_covariance(sums, found, fit.gamma)
    effect_sd = np.sqrt(fit.gamma * found.ratio * sigma2_e)
    fixed = np.var(model.x @ (ordinary + fit.beta)) / sigma2_e
    total = float(fixed + found.ratio + np.mean(model.scale**2))
    result = ModelResult(
        method=title,
        _areas=survey.areas,
        n=survey.n,
        estimate=model.known_x @ ordinary + fit.estimate,
        sd=np.sqrt(errors),
        status=first_status(survey.areas),
        notes=survey.notes,
        params=covariates.params(
            ordinary + fit.beta, sigma2_v=found.ratio * sigma2_e, sigma2_e=sigma2_e
        ),
        standard_errors=covariates.errors(covariance),
        log_likelihood=float(-deviance / 2),
        residuals=pd.Series(residuals, survey.sample.frame.index),
        _columns={"gamma": fit.gamma, "random_effect": fit.effect},
        _observations=len(y),
        _deletions=Deferred(_influence, model, y, method, ordinary, covariates),
        _errors=Deferred(Errors.of_regression, errors, model.beta_design(fit.gamma), covariance),
        _fitted=model.x @ (ordinary + fit.beta),
        _effects={"area": fit.effect / np.where(effect_sd > 0, effect_sd, np.nan)},
        _explained={"marginal": fixed / total, "conditional": float(fixed + found.ratio) / total},
    )
    if clusters is not None:  # each part of a cluster is one unit, but clusters may cross areas
        result = with_crossing(result, data, clusters)
    return vetted_on_units(result, survey, data.y, clusters)
