"""Estimators that borrow strength through a regression, with no model for the area effects."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import InputError, require_choice
from ...inputs.models.categories import KnownShares
from ...inputs.models.formula import Formula
from ...inputs.models.regression import UnitData, read_area_data, read_unit_data
from ...inputs.models.variances import Precision
from ...inputs.survey import finite_number
from ...inputs.table import Key, Table
from ...results.result import Result, all_ok, first_status, flag, with_doubts

_MOST_UNEQUAL = 3  # James and Stein take variances as equal; this many times their mean is not
_ROUNDING = 1e-20  # of the largest variance


class _Pooled(NamedTuple):
    """One weighted regression over all areas, seen from each."""

    data: UnitData
    weights: Floats  # summing to 1 in each area
    beta: Floats
    means: Floats
    synthetic: Floats
    residuals: Floats
    left: Floats  # one less the sampling fraction

    def result(self, method: str, estimate: Floats, mse: Floats, **columns: Floats) -> Result:
        survey = self.data.survey
        status = all_ok(len(estimate))
        for where, word in (
            (np.isnan(mse), "too few units for a variance"),
            (np.isnan(estimate), "too few units"),
        ):
            status[where] = word
        if (status != "ok").any():
            survey.sample.note(
                "There are too few units for a full result in "
                f"{survey.areas.named(status != 'ok')}."
            )
        return Result(
            method=method,
            _areas=survey.areas,
            n=survey.n,
            estimate=estimate,
            sd=np.sqrt(mse),
            status=with_doubts(status, survey.areas),
            params=self.data.covariates.params(self.beta),
            notes=survey.notes,
            _columns=columns,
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
    return fit.result(
        "survey regression", fit.synthetic + shift, np.where(fit.left == 0, 0, variance)
    )


def _errors(fit: _Pooled) -> tuple[Floats, Floats, float]:
    """Return the direct means, their smoothed variances, and the synthetic estimates' mean MSE."""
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
    x = fit.data.covariates.x
    scaled = x * (1 if survey.weights is None else survey.weights[:, None])
    influence = np.linalg.solve(scaled.T @ x, (scaled * fit.residuals[:, None]).T)
    least = np.mean(np.sum(fit.means @ (influence @ influence.T) * fit.means, axis=1))
    if spread < least:
        survey.sample.note(
            "The areas differ from the regression by no more than sampling error, so the MSE "
            "counts only the regression's error."
        )
    return (
        np.where(seen, direct, np.nan),
        np.where(seen, variance, np.inf),
        float(max(spread, least)),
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
    return fit.result("synthetic", fit.synthetic, np.full(len(fit.means), _errors(fit)[2]))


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
    direct, variance, error = _errors(fit)
    seen = ~np.isnan(direct)
    if gamma is None:
        share = np.divide(error, error + variance, out=seen * 1.0, where=error + variance > 0)
    else:
        share = seen * finite_number("gamma", gamma, -1e-300, 1 + 1e-15)
    estimate = fit.synthetic + share * np.nan_to_num(direct - fit.synthetic)
    mse = share**2 * np.where(seen, variance, 0) + (1 - share) ** 2 * error
    return fit.result("composite", estimate, mse, gamma=share)


def james_stein(
    formula: str,
    data: object,
    area: Key | None = None,
    *,
    variance: str | float | None = None,
    size: str | None = None,
    sd: str | float | None = None,
    cv: str | float | None = None,
    moe: str | float | None = None,
) -> Result:
    """Shrink direct estimates toward a regression, all by one factor.

    It assumes that the sampling variances are about equal; if they are not, use ``fay_herriot``.
    The MSE is Morris's (1983).

    Args:
        formula: Such as ``"y ~ x1 + x2"``.
        data: A table with a row for each area.
        area: The column of area labels, or a list of several.
        variance: The column of sampling variances of y.
        size: The column of the areas' population sizes.
        sd: Standard errors, in place of ``variance``.
        cv: Coefficients of variation, as shares, in place of ``variance``.
        moe: 90% margins of error, in place of ``variance``.

    Returns:
        A ``Result`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> direct = jaxsae.direct(sample, "income", "county", areas=areas)
        >>> data = areas.assign(income=direct.estimate, se=direct.sd)
        >>> fit = jaxsae.james_stein("income ~ degree", data, "county", sd=4000)
    """
    given = read_area_data(formula, data, area, size)
    seen = given.seen
    x = given.covariates.x
    stated = Precision(variance, sd, cv, moe).variances(given)
    variances = stated[seen]
    psi = variances.mean()
    freedom = int(seen.sum()) - x.shape[1]
    if freedom < 3:
        raise InputError("The James-Stein estimator needs three more areas than coefficients.")
    beta = x[seen].T @ given.y[seen]
    residuals = np.nan_to_num(given.y - x @ beta)
    leverage = np.sum(x**2, axis=1)
    shrink = psi * (freedom - 2) / max(residuals @ residuals, psi * freedom)
    mse = psi * (1 - shrink * (1 - leverage)) + 2 * (shrink * residuals) ** 2 / (freedom - 2)
    mse = np.where(seen, mse, psi * ((1 + leverage) / shrink - 1))
    status = first_status(given.areas)
    unequal = np.zeros(len(x), bool)
    unequal[seen] = np.abs(np.log(variances / psi)) > np.log(_MOST_UNEQUAL)
    why = (
        "The sampling variance in {} is far from the mean that this estimator assumes. Use "
        "fay_herriot."
    )
    flag(status, given.areas, unequal, "unequal variance", why, quiet=True)
    return Result(
        method="James-Stein",
        _areas=given.areas,
        n=given.sample_sizes(None),
        estimate=x @ beta + (1 - shrink) * residuals,
        sd=np.sqrt(mse),
        status=status,
        params=given.covariates.params(beta, gamma=1 - shrink),
        notes=given.areas.table.notes,
        _direct=(given.y, np.sqrt(stated)),
    )


def smooth_variances(formula: str, data: object) -> pd.Series:
    """Smooth noisy sampling variances by a regression of their logs.

    This is a generalised variance function. Variances that are missing or zero are left out of the
    fit, and get a value from it like the rest. The smoothed variances have the same mean as those
    that were fitted.

    Args:
        formula: Such as ``"variance ~ log(n)"``.
        data: A table with a row for each area.

    Returns:
        The smoothed variances, with the index of ``data``.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> table = jaxsae.direct(sample, "income", "county").summary()
        >>> table["smooth"] = jaxsae.smooth_variances("variance ~ log(n)", table)
    """

    parsed = Formula.parse(formula)
    table = Table(data, "data")
    variances = table.numbers(parsed.response)
    design = parsed.matrix(table)
    table.refuse(variances < 0, parsed.response, "negative", "Give variances.")
    # What is only rounding error, as from a constant sample, counts as zero.
    used = variances > _ROUNDING * np.nanmax(variances, initial=0)
    x = design.values @ design.basis(used, "areas")
    fitted = np.exp(x @ (x[used].T @ np.log(variances[used])))
    smoothed = fitted * variances[used].mean() / fitted[used].mean()
    return pd.Series(smoothed, table.frame.index, name=parsed.response)
