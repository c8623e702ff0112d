"""Estimators that borrow strength through a regression, with no model for the area effects."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import diags_array, hstack

from ...arrays import Floats
from ...errors import InputError, require_choice
from ...inputs.doubts import all_ok, doubt_input, flag, with_doubts
from ...inputs.models.categories import KnownShares
from ...inputs.models.regression import UnitData, read_unit_data
from ...inputs.survey import finite_number
from ...inputs.table import Key
from ...methods import BY_SAMPLE, Input, Method
from ...results.deferred import Deferred
from ...results.errors import Errors
from ...results.interval_shapes import Student
from ...results.result import Result
from ...results.vetting import vetted_on_units

_SURE = 2  # standard errors


class _Pooled(NamedTuple):
    """One weighted regression over all areas, seen from each."""

    data: UnitData
    weights: Floats  # summing to 1 in each area
    beta: Floats
    means: Floats
    synthetic: Floats
    residuals: Floats
    left: Floats  # one less the sampling fraction

    def result(self, method: str, estimate: Floats, mse: Floats) -> Result:
        survey = self.data.survey
        status = all_ok(len(estimate))
        why = "There are too few units for a full result in {}."
        flag(status, survey.areas, np.isnan(estimate), "too few units", why, quiet=True)
        flag(status, survey.areas, np.isnan(mse), "too few units for a variance", why, quiet=True)
        result = Result(
            method=method,
            _areas=survey.areas,
            n=survey.n,
            estimate=estimate,
            sd=np.sqrt(mse),
            status=with_doubts(status, survey.areas),
            params=self.data.covariates.params(self.beta),
            notes=survey.notes,
        )
        return vetted_on_units(result, survey, self.data.y)

    def influence(self, x: Floats) -> Floats:
        """How the coefficients move with each (coefficient, unit) error, through these columns."""
        survey = self.data.survey
        weights = np.ones(len(x)) if survey.weights is None else survey.weights
        whole = self.data.covariates.x
        return np.linalg.solve((whole.T * weights) @ whole, x.T * weights)

    def errors(self, share: Floats, noise: Floats, spread: float) -> Errors:
        """Those of estimates that give the direct ones this ``share``.

        Each area departs from the regression by ``spread``, and its sample from it by ``noise``.
        Both pass into the coefficients, which is why the areas' departures cancel in a sum.
        """
        survey = self.data.survey
        x = self.data.covariates.x
        by_area = survey.totals(self.influence(x).T).T
        centred = x - survey.totals(self.weights[:, None] * x)[survey.codes]
        within = self.influence(centred) * self.residuals
        return Errors.of_linear_form(
            local=hstack([diags_array(share - 1), diags_array(share)]),
            variances=np.append(np.full(len(share), spread), np.where(survey.n > 0, noise, 0)),
            slopes=(1 - share)[:, None] * self.means,
            influence=np.hstack([by_area, by_area]),
            rest=within @ within.T,
        )


def _pooled(
    formula: str,
    sample: object,
    area: Key,
    areas: object,
    means: dict[str, object] | None,
    *,
    size: str | None,
    weights: str | None,
    missing: str,
    shares: KnownShares | None,
) -> _Pooled:
    data = read_unit_data(
        formula, sample, area, areas, size=size, weights=weights, missing=missing, shares=shares
    )
    survey = data.survey
    x = data.covariates.x
    w = np.ones(len(x)) if survey.weights is None else survey.weights
    beta = x.T @ data.y  # starting from the ordinary fit keeps a large offset in y harmless
    beta += np.linalg.solve((x.T * w) @ x, (x.T * w) @ (data.y - x @ beta))
    known = data.population_means(means)
    left = np.ones(len(known)) if survey.areas.sizes is None else 1 - survey.n / survey.areas.sizes
    return _Pooled(
        data, w / survey.totals(w)[survey.codes], beta, known, known @ beta, data.y - x @ beta, left
    )


@Method(
    name="regression",
    input=Input.UNITS,
    line="It corrects each area's sample mean by a regression.",
    flags="--mean age",
    titles=("survey regression",),
    words=(
        "Each area's sample mean is corrected for the known ways in which its sample differs from "
        "its population. It relies on the area's own units, so an unsampled area has no estimate."
    ),
)
def survey_regression(
    formula: str,
    sample: object,
    area: Key,
    areas: object,
    *,
    size: str | None = None,
    weights: str | None = None,
    means: dict[str, object] | None = None,
    slopes: str = "pooled",
    missing: str = "error",
    shares: KnownShares | None = None,
) -> Result:
    """Adjust each area's sample mean for the gap between its sample and population covariates.

    For a polynomial, write ``y ~ x + I(x**2)`` and give the mean of both columns.

    Args:
        formula: Such as ``"y ~ x1 + x2"``.
        sample: A table with a row for each sampled unit.
        area: The column of area labels, or a list of several.
        areas: A table with a row for each area, with its population mean of each covariate.
        size: The column of the areas' population sizes.
        weights: The column of survey weights.
        means: Maps a covariate to the column of ``areas`` with its mean, if the names differ.
        slopes: ``"pooled"`` fits one regression. ``"area"`` fits each area's own, as the thesis
            does.
        missing: ``"drop"`` leaves out rows with missing values.
        shares: The known shares of each categorical covariate, as in ``jaxsae.nested_error``.

    Returns:
        A ``Result`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.survey_regression("income ~ age + degree", sample, "county", areas)
    """
    require_choice("slopes", slopes, ("pooled", "area"))
    fit = _pooled(
        formula,
        sample,
        area,
        areas,
        means,
        size=size,
        weights=weights,
        missing=missing,
        shares=shares,
    )
    survey = fit.data.survey
    x = fit.data.covariates.x
    w = fit.weights
    if slopes == "pooled":
        used = 1
        shift = np.where(survey.n > 0, survey.totals(w * fit.residuals), np.nan)
        residuals = fit.residuals - shift[survey.codes]
    else:
        used = x.shape[1]
        products = np.stack([survey.totals(x * (w * column)[:, None]) for column in x.T], axis=1)
        singular = np.linalg.matrix_rank(products, hermitian=True, rtol=1e-13) < used
        products[singular] = np.eye(used)
        change = np.linalg.solve(
            products, survey.totals(x * (w * fit.residuals)[:, None])[..., None]
        )[..., 0]
        shift = np.where(singular, np.nan, np.sum(fit.means * change, axis=1))
        residuals = fit.residuals - np.sum(x * change[survey.codes], axis=1)
    freedom = np.where((survey.n > used) & ~np.isnan(shift), survey.n - used, np.nan)
    variance = fit.left * survey.totals((w * residuals) ** 2) * survey.n / freedom
    variance = np.where(fit.left == 0, 0, variance)
    result = fit.result("survey regression", fit.synthetic + shift, variance)
    return replace(result, _shape=Student(freedom), _freedom=freedom)


class _Gaps(NamedTuple):
    direct: Floats
    variance: Floats  # of the direct means, smoothed
    residual: Floats  # each area's mean
    noise: Floats  # the variance of that
    mse: float  # of the synthetic estimates, on average


def _gaps(fit: _Pooled) -> _Gaps:
    survey = fit.data.survey
    w = fit.weights
    y = fit.data.y
    seen = survey.n > 0
    squares = survey.totals(w**2)
    if seen.sum() < 2 or survey.n.max() < 2:
        raise InputError("This needs two sampled areas, and one with two units or more.")

    def variances(values: Floats) -> tuple[Floats, Floats]:
        means = survey.totals(w * values)
        spread = (
            survey.totals(w * (values - means[survey.codes]) ** 2)
            @ survey.n
            / ((1 - squares) @ survey.n)
        )
        return means, fit.left * spread * squares

    direct, variance = variances(y - y[0])
    direct += y[0]
    # An area's mean residual estimates the synthetic error, with less noise than its direct mean.
    gaps, noise = variances(fit.residuals)
    spread = np.mean(gaps[seen] ** 2 - noise[seen])
    # A moment estimate can fall to 0. The error of the regression itself is always there.
    influence = fit.influence(fit.data.covariates.x) * fit.residuals
    least = np.mean(np.sum(fit.means @ (influence @ influence.T) * fit.means, axis=1))
    why = (
        "The areas differ from the regression by no more than sampling error, so the MSE counts "
        "only the regression's error. Areas do differ, so it is too small."
    )
    doubt_input(survey.areas, spread < least, "no area variance", why)
    direct, variance = np.where(seen, direct, np.nan), np.where(seen, variance, np.inf)
    return _Gaps(direct, variance, gaps, noise, float(max(spread, least)))


@Method(
    name="synthetic",
    input=Input.UNITS,
    line="It predicts each area from a regression alone.",
    flags="--mean age",
    titles=("synthetic",),
    words=(
        "A regression fitted to all sampled units predicts each area from its known averages. "
        "Whatever else sets an area apart is ignored."
    ),
)
def synthetic(
    formula: str,
    sample: object,
    area: Key,
    areas: object,
    *,
    size: str | None = None,
    weights: str | None = None,
    means: dict[str, object] | None = None,
    missing: str = "error",
    shares: KnownShares | None = None,
) -> Result:
    """Predict each area from the pooled regression alone.

    The MSE is an average over the areas, so it is the same for all.

    Args:
        formula: Such as ``"y ~ x1 + x2"``.
        sample: A table with a row for each sampled unit.
        area: The column of area labels, or a list of several.
        areas: A table with a row for each area, with its population mean of each covariate.
        size: The column of the areas' population sizes.
        weights: The column of survey weights.
        means: Maps a covariate to the column of ``areas`` with its mean, if the names differ.
        missing: ``"drop"`` leaves out rows with missing values.
        shares: The known shares of each categorical covariate, as in ``jaxsae.nested_error``.

    Returns:
        A ``Result`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.synthetic("income ~ age + degree", sample, "county", areas)
    """
    fit = _pooled(
        formula,
        sample,
        area,
        areas,
        means,
        size=size,
        weights=weights,
        missing=missing,
        shares=shares,
    )
    gaps = _gaps(fit)
    why = "The own sample of {} lies outside the interval, which holds only on average over areas."
    is_belied = np.abs(gaps.residual) > _SURE * (np.sqrt(gaps.mse) + np.sqrt(gaps.noise))
    doubt_input(fit.data.survey.areas, is_belied, "unlike its own sample", why)
    result = fit.result("synthetic", fit.synthetic, np.full(len(fit.means), gaps.mse))
    return replace(result, _errors=Deferred(fit.errors, 0 * gaps.noise, gaps.noise, gaps.mse))


@Method(
    name="composite",
    input=Input.UNITS,
    line="It averages the direct and synthetic estimates.",
    flags="--mean age",
    titles=("composite",),
    words=(
        f"Each area's sample mean is averaged with what a regression predicts for it. {BY_SAMPLE}"
    ),
)
def composite(
    formula: str,
    sample: object,
    area: Key,
    areas: object,
    *,
    size: str | None = None,
    weights: str | None = None,
    means: dict[str, object] | None = None,
    gamma: float | None = None,
    missing: str = "error",
    shares: KnownShares | None = None,
) -> Result:
    """Average each area's direct and synthetic estimates.

    Args:
        formula: Such as ``"y ~ x1 + x2"``.
        sample: A table with a row for each sampled unit.
        area: The column of area labels, or a list of several.
        areas: A table with a row for each area, with its population mean of each covariate.
        size: The column of the areas' population sizes.
        weights: The column of survey weights.
        means: Maps a covariate to the column of ``areas`` with its mean, if the names differ.
        gamma: The weight on the direct estimate. By default, each area gets the weight that makes
            its estimated MSE least.
        missing: ``"drop"`` leaves out rows with missing values.
        shares: The known shares of each categorical covariate, as in ``jaxsae.nested_error``.

    Returns:
        A ``Result`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.composite("income ~ age + degree", sample, "county", areas)
    """
    fit = _pooled(
        formula,
        sample,
        area,
        areas,
        means,
        size=size,
        weights=weights,
        missing=missing,
        shares=shares,
    )
    direct, variance, _, noise, error = _gaps(fit)
    seen = ~np.isnan(direct)
    if gamma is None:
        share = np.divide(error, error + variance, out=seen * 1.0, where=error + variance > 0)
    else:
        share = seen * finite_number("gamma", gamma, -1e-300, 1 + 1e-15)
    estimate = fit.synthetic + share * np.nan_to_num(direct - fit.synthetic)
    mse = share**2 * np.where(seen, variance, 0) + (1 - share) ** 2 * error
    errors = Deferred(fit.errors, share, noise, error)
    return replace(
        fit.result("composite", estimate, mse), _columns={"gamma": share}, _errors=errors
    )
