"""The nested-error (Battese-Harter-Fuller) estimator, and the pseudo-EBLUP with survey weights."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import InputError, require_choice
from ...inputs.clustering import read_clustering
from ...inputs.models.categories import KnownShares
from ...inputs.models.regression import UnitData, read_unit_data
from ...inputs.survey import whole_number
from ...inputs.table import Key
from ...results.covariance import ErrorCovariance
from ...results.model import ModelResult, cooks_distance, exact_fit
from ...results.result import first_status
from ..area_level.likelihood import ZERO_NOTE
from ..search import batches
from .clustered import clustered_nested_error
from .eblup import METHODS, UnitModel, Variances, check_identified, estimate_variances
from .variance_components import Sums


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


def _unit_model(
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
        clusters: The column that names the clusters within areas, for a second level of effects.

    Returns:
        A ``ModelResult`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.nested_error("income ~ age + degree", sample, "county", areas)
    """
    require_choice("method", method, METHODS)
    require_choice("mse", mse, ("analytic", "bootstrap"))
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
    model = _unit_model(data, means, error_scale)
    title = f"nested error ({method.upper()})" if weights is None else "pseudo-EBLUP"
    # Working on the ordinary residuals keeps the sums of squares accurate.
    ordinary = covariates.x.T @ data.y
    y = data.y - covariates.x @ ordinary
    if np.abs(y).max() <= 1e-13 * np.abs(data.y).max():
        estimate = model.means @ ordinary if np.ptp(data.y) else np.full(len(survey.n), data.y[0])
        params = covariates.params(ordinary, sigma2_v=0, sigma2_e=0)
        return exact_fit(title, survey.areas, survey.n, estimate, params)
    bootstrap = None
    if mse == "bootstrap":
        bootstrap = whole_number("replicates", replicates, 2), whole_number("seed", seed, 0)
    if clusters is not None:
        if method == "fitting_of_constants" or error_scale is not None:
            raise InputError("With clusters=, use method 'reml' or 'ml', and no error_scale=.")
        clustering = read_clustering(survey, clusters, data.y)
        if clustering.is_nested:
            return clustered_nested_error(data, model, clustering, method, bootstrap)
    sums = model.sums(y)
    check_identified(sums, y @ (y / model.scale**2))
    found = estimate_variances(sums, method)
    if found.ratio == 0:
        survey.sample.note(ZERO_NOTE)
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

    def deletions() -> tuple[Floats, Floats]:
        variances, beta = _without_each(replace(model, weights=None), y, method, ordinary)
        distance = cooks_distance(ordinary + profile.beta, beta, profile.inverse * sigma2_e)
        return np.hstack([variances, beta @ covariates.basis.T]), distance

    covariance = model.beta_covariance(sums, found, fit.gamma)
    effect_sd = np.sqrt(fit.gamma * found.ratio * sigma2_e)
    fixed = np.var(model.x @ (ordinary + fit.beta)) / sigma2_e
    total = float(fixed + found.ratio + np.mean(model.scale**2))
    return ModelResult(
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
        _deletions=deletions,
        _errors=lambda: ErrorCovariance.of(errors, model.beta_design(fit.gamma), covariance),
        _fitted=model.x @ (ordinary + fit.beta),
        _effects={"area": fit.effect / np.where(effect_sd > 0, effect_sd, np.nan)},
        _explained={"marginal": fixed / total, "conditional": float(fixed + found.ratio) / total},
    )
