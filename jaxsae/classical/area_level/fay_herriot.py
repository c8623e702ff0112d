"""The Fay-Herriot estimator and its mean squared errors. Equation numbers are Rao's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import InputError, require_choice
from ...inputs.doubts import all_ok, flag, with_doubts
from ...inputs.models.regression import AreaLevelData, Covariates, read_area_data
from ...inputs.models.variances import Precision
from ...inputs.survey import finite_number, whole_number
from ...inputs.table import Key
from ...methods import BY_SAMPLE, Input, Method
from ...naming import argument, option
from ...results.deferred import Deferred
from ...results.errors import Errors
from ...results.model import ModelResult, cooks_distance
from ...results.quantity import Quantity
from ...results.vetting import vetted
from ..search import batches
from .jackknife import jackknife
from .likelihood import METHODS, FayHerriotModel, Regression, doubt_zero_variance
from .noisy_covariates import noisy_fay_herriot
from .robust import USUAL_LIMIT, robust_fay_herriot
from .spatial import spatial_fay_herriot
from .subareas import grouped_fay_herriot
from .transforms import TRANSFORMS, OnScale

_MSES = ("analytic", "area_specific_1", "area_specific_2", "design", "jackknife")


@dataclass(frozen=True)
class _Fit:
    """A fitted model, divided through by the scale factors. Unseen areas have ``used`` 0."""

    model: FayHerriotModel
    method: str

    @cached_property
    def sigma2(self) -> Floats:
        return self.model.estimate(self.method)

    @cached_property
    def regression(self) -> Regression:
        return self.model.at(self.sigma2)

    def predict(self, sigma2: Floats, beta: Floats) -> tuple[Floats, Floats]:
        """The best predictor and its MSE, g1, if the parameters were these."""
        model = self.model
        sigma2 = sigma2[..., None]
        gamma = model.used * sigma2 / (sigma2 + model.psi)
        shrink = self.shrinkage(sigma2)
        return gamma * model.y + shrink * (beta @ model.x.T), shrink * sigma2

    def shrinkage(self, sigma2: Floats) -> Floats:
        """1 - gamma, in a form that survives a vast sigma2_v."""
        return np.where(self.model.used, self.model.psi / (sigma2 + self.model.psi), 1)

    @cached_property
    def deletions(self) -> tuple[Floats, Floats]:
        """sigma2_v and beta without each area that has data."""
        model = self.model
        seen = np.flatnonzero(self.model.used)
        alone = model.leverage(model.regress(model.used))[seen] > 1 - 1e-9
        if alone.any() or len(seen) < model.x.shape[1] + 2:
            raise InputError(
                "Without one of its areas the model cannot be fitted. Use fewer covariates."
            )
        sigma2 = np.empty(len(seen))
        beta = np.empty((len(seen), model.x.shape[1]))
        for run in batches(len(seen), model.x.size):
            batch = model.without(seen[run])
            sigma2[run] = batch.estimate(self.method)
            beta[run] = batch.at(sigma2[run]).beta
        return sigma2, beta

    def analytic_mse(self, kind: str, freedom: Floats | None) -> Floats:
        model = self.model
        fit = self.regression
        sigma2 = self.sigma2
        variance, bias = model.accuracy(fit, self.method)
        shrink = self.shrinkage(sigma2)
        g3 = shrink**2 * fit.weights * variance
        specific = g3 * fit.weights * fit.residuals**2  # (3.8)
        extra = {
            "analytic": 2 * g3,
            "area_specific_1": g3 + specific,
            "area_specific_2": 2 * specific,
        }
        if freedom is not None:  # Rivest and Vandal's term, for variances that are estimates
            extra[kind] += 4 * np.nan_to_num(model.psi**2 / freedom) * sigma2**2 * fit.weights**3
        rest = shrink * sigma2 + shrink**2 * model.leverage(fit) + extra[kind]
        # The bias term can outweigh the rest when sigma2_v is near 0; then it is left out.
        return np.where(rest > bias * shrink**2, rest - bias * shrink**2, rest)

    def design_mse(self) -> Floats:
        """Rivest and Belmonte's unbiased estimate given the areas' true means, by Stein's lemma."""
        model = self.model
        fit = self.regression
        pull = fit.weights * fit.residuals
        again = fit.weights * (
            pull - model.x @ (fit.covariance @ (model.x.T @ (fit.weights * pull)))
        )
        slope = again * model.sigma2_slopes(float(self.sigma2), self.method)
        slope -= fit.weights * (1 - fit.weights * model.leverage(fit))
        return np.where(model.used > 0, model.psi + model.psi**2 * (2 * slope + pull**2), np.nan)

    def jackknife_mse(self) -> Floats:
        sigma2, beta = self.deletions
        runs = batches(len(sigma2), len(self.model.y))
        refits = (self.predict(sigma2[run], beta[run]) for run in runs)
        return jackknife(*self.predict(self.sigma2, self.regression.beta), refits)


def _working_scale(
    data: AreaLevelData,
    precision: Precision,
    transform: str | None,
    n: str | None,
    deff: str | float,
) -> tuple[Floats, Floats, Floats]:
    """Return the direct estimates and their variances on the model's scale, and their own sds."""
    if transform is None:
        variances = precision.variances(data)
        return data.y, variances, np.sqrt(variances)
    scale = TRANSFORMS[transform]
    fault = f"The {transform} scale needs estimates that are {scale.domain}, which they are not"
    remedy = (
        f"Use {argument('transform', 'arcsine')}."
        if transform == "logit"
        else "Fit without the transform."
    )
    data.areas.refuse(data.seen & ~scale.allows(data.y), fault, remedy)
    if transform != "log" and not precision.given and n is not None:
        size = data.sampling(n, "sample size") / data.sampling(deff, "design effect")
        variances = data.y * (1 - data.y) / size
        if transform == "arcsine":  # which holds at 0 and 1 too
            return scale.forward(data.y), 1 / (4 * size), np.sqrt(variances)
    else:
        variances = precision.variances(data)
        edge = (data.y == 0) | ((data.y == 1) & (transform == "arcsine"))
        remedy = f"Pass {argument('n')} and {argument('deff')} in place of {argument('variance')}."
        data.areas.refuse(edge, "The proportion is 0 or 1", remedy)
    return scale.forward(data.y), scale.variance(data.y, variances), np.sqrt(variances)


def _check_extensions(asked: dict[str, bool]) -> None:
    if len(asked) > 1:
        raise InputError(f"{' and '.join(map(argument, asked))} do not go together. Choose one.")
    for name in (name for name, fits in asked.items() if not fits):
        usual = "the usual fit and MSE"
        if name in ("proximity", "group"):
            usual = f"{argument('method', 'reml')} or {argument('method', 'ml')}, the analytic MSE"
        raise InputError(f"With {argument(name)}, use {usual}, and no other options.")


@Method(
    name="fay-herriot",
    input=Input.AREAS,
    line="It improves direct estimates with covariates, groups or neighbours.",
    flags="--formula 'rate ~ claims' --sd se",
    titles=("Fay-Herriot", "spatial Fay-Herriot", "two-level Fay-Herriot"),
    words=(
        "Each area's direct survey estimate is averaged with what a regression across the areas "
        f"predicts for it. {BY_SAMPLE}"
    ),
    choices={"method": METHODS, "mse": _MSES, "transform": (None, *TRANSFORMS)},
    can_select=True,
    can_start_from_units=True,
)
def fay_herriot(
    formula: str,
    data: object,
    area: Key | None = None,
    variance: str | float | None = None,
    method: str = "reml",
    *,
    mse: str = "analytic",
    n: str | None = None,
    deff: str | float = 1.0,
    variance_df: str | float | None = None,
    effect_scale: str | None = None,
    transform: str | None = None,
    proximity: object = None,
    size: str | None = None,
    sd: str | float | None = None,
    cv: str | float | None = None,
    moe: str | float | None = None,
    group: Key | None = None,
    covariate_variance: Mapping[str, str | float] | None = None,
    robust: float | None = None,
    replicates: int = 500,
    seed: int = 0,
) -> ModelResult:
    """Improve direct estimates with covariates of the areas, by Fay and Herriot's model.

    Args:
        formula: Such as ``"y ~ x1 + x2"``. An area whose y is missing is predicted by the model.
        data: A table with a row for each area.
        area: The column of labels, or a list of several. By default rows count from 1.
        variance: The column of sampling variances of y, on y's own scale.
        method: How the variance of the area effects is estimated: ``"reml"``, ``"ml"``, ``"fh"``
            (Fay and Herriot's moments), ``"pr"`` (Prasad and Rao's), or ``"adjusted"`` (Li and
            Lahiri's adjusted REML, which never gives zero).
        mse: ``"analytic"`` (Rao's equation 3.7), ``"area_specific_1"`` (3.9),
            ``"area_specific_2"`` (3.10), ``"jackknife"`` (4.4), or ``"design"`` (Rivest and
            Belmonte's, which can be negative).
        n: The column of sample sizes. For a proportion on the arcsine or logit scale, it can take
            the place of ``variance``.
        deff: The design effects that go with ``n``.
        variance_df: The degrees of freedom of estimated variances, for Rivest and Vandal's term.
        effect_scale: A column of known factors on the area effects.
        transform: ``"log"``, ``"arcsine"`` or ``"logit"``. Results come back on y's scale,
            corrected for bias.
        proximity: The areas' neighbours, for effects that follow a spatial autoregression: a
            table with columns ``from``, ``to`` and perhaps ``weight``; a square matrix in the
            order of the rows; or a map, as a path or as ``Neighbours``.
        size: The column of population sizes, for ``benchmark``.
        sd: Standard errors, in place of ``variance``.
        cv: Coefficients of variation, as shares, in place of ``variance``.
        moe: 90% margins of error, in place of ``variance``.
        group: The column with each area's group, such as its state, for a second level of effects.
        covariate_variance: For each covariate that is itself an estimate, the column of its
            variances, as in ``{"x1": "x1_var"}``. The fit is then Ybarra and Lohr's, by moments,
            and the MSE is the jackknife's.
        robust: The limit at which Huber's function clips residuals, which is usually 1.345. The fit
            then resists outlying areas, and the MSE is a bootstrap's.
        replicates: The size of that bootstrap.
        seed: Its seed.

    Returns:
        A ``ModelResult`` with a row for each row of ``data``.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> direct = jaxsae.direct(sample, "income", "county", areas=areas)
        >>> data = areas.assign(income=direct.estimate, se=direct.sd)
        >>> fit = jaxsae.fay_herriot("income ~ degree", data, "county", sd="se", method="adjusted")
    """
    require_choice("method", method, METHODS)
    require_choice("mse", mse, _MSES)
    require_choice("transform", transform, (None, *TRANSFORMS))
    if variance_df is not None and mse in ("design", "jackknife"):
        raise InputError(
            f"{option('variance_df')} adds a term to the analytic MSEs, and not to "
            f"{argument('mse', mse)}."
        )
    given = read_area_data(formula, data, area, size)
    y, psi, direct_sd = _working_scale(given, Precision(variance, sd, cv, moe), transform, n, deff)
    is_usual = variance_df is effect_scale is None and mse == "analytic"
    # Whether each extension can take the other options as they were given.
    extensions = {
        "proximity": (proximity, is_usual and method in ("reml", "ml")),
        "group": (group, is_usual and method in ("reml", "ml")),
        "robust": (robust or None, is_usual and method == "reml"),
        "covariate_variance": (
            covariate_variance,
            variance_df is effect_scale is None
            and method == "reml"
            and mse in ("analytic", "jackknife"),
        ),
    }
    _check_extensions(
        {name: fits for name, (value, fits) in extensions.items() if value is not None}
    )
    if not robust and (replicates, seed) != (500, 0):
        given.areas.table.note(
            "Only the robust fit has a bootstrap, so its size and seed are unused."
        )
    if proximity is not None:
        result, posterior_variance = spatial_fay_herriot(given, y, psi, proximity, method)
    elif group is not None:
        result, posterior_variance = grouped_fay_herriot(given, y, psi, group, method)
    elif covariate_variance is not None:
        result, posterior_variance = noisy_fay_herriot(given, y, psi, covariate_variance)
    elif robust:
        limit = USUAL_LIMIT if robust is True else finite_number("robust", robust, above=0)
        bootstrap = whole_number("replicates", replicates, 2), whole_number("seed", seed, 0)
        result, posterior_variance = robust_fay_herriot(given, y, psi, limit, *bootstrap)
    else:
        scale = np.ones(len(y)) if effect_scale is None else given.areas.positive(effect_scale)
        freedom = None if variance_df is None else given.sampling(variance_df, "degrees of freedom")
        result, posterior_variance = _independent(given, y, psi, scale, method, mse, freedom)
    result = replace(result, n=given.sample_sizes(n), _direct=(given.y, direct_sd))
    if transform is None:
        return vetted(result, given.y)
    back = TRANSFORMS[transform]
    centre = result.estimate
    spread = result.sd
    # The mean given the data undoes the bias; the wider MSE gives the error.
    estimate = back.moments(centre, posterior_variance)[0]
    error = np.sqrt(back.moments(centre, spread**2)[1])
    shape = OnScale(transform, centre, spread)
    result = replace(result, estimate=estimate, sd=error, _shape=shape)
    is_rate = Quantity.mean_of(given.y) != Quantity()
    return vetted(result if is_rate else replace(result, _quantity=Quantity(low=0.0)), given.y)


def _influence(
    fit: _Fit, covariates: Covariates, params: pd.Series, unit: float
) -> tuple[Floats, Floats]:
    sigma2, beta = fit.deletions
    seen = fit.model.used > 0
    table = np.tile(params.to_numpy(), (len(seen), 1))
    distance = np.zeros(len(seen))
    table[seen] = np.column_stack([sigma2 * unit**2, beta @ covariates.basis.T * unit])
    distance[seen] = cooks_distance(fit.regression.beta, beta, fit.regression.covariance)
    return table, distance


def _independent(
    given: AreaLevelData,
    y: Floats,
    psi: Floats,
    scale: Floats,
    method: str,
    mse: str,
    freedom: Floats | None,
) -> tuple[ModelResult, Floats]:
    seen = given.seen
    covariates = given.covariates
    # Dividing by the scale factors gives the plain model; the unit keeps tiny variances in range.
    unit = np.sqrt(np.median((psi / scale**2)[seen]))
    scaled = scale * unit
    filler = np.where(seen, 0, 1)
    model = FayHerriotModel(
        covariates.x / scale[:, None],
        np.nan_to_num(y / scaled),
        np.nan_to_num(psi / scaled**2) + filler,
        seen * 1.0,
    )
    fit = _Fit(model, method)
    regression = fit.regression
    estimate, g1 = fit.predict(fit.sigma2, regression.beta)
    special = {"design": fit.design_mse, "jackknife": fit.jackknife_mse}
    errors = special[mse]() if mse in special else fit.analytic_mse(mse, freedom)

    if fit.sigma2 == 0:
        doubt_zero_variance(given.areas, f"{argument('method', 'adjusted')} never gives zero.")
    status = all_ok(len(y))
    why = "The design-based MSE is negative or undefined in {}, so there is no sd there."
    flag(status, given.areas, ~(errors >= 0), "no MSE", why, quiet=True)
    params = covariates.params(regression.beta * unit, sigma2_v=fit.sigma2 * unit**2)

    standardised = np.where(seen, regression.residuals * np.sqrt(regression.weights), np.nan)
    columns = {"gamma": fit.sigma2 * regression.weights, "direct": given.y}

    slopes = (fit.shrinkage(fit.sigma2) * scaled)[:, None] * model.x
    fixed = np.var(covariates.x @ regression.beta)
    total = fixed + fit.sigma2 * np.mean(scale**2)
    return ModelResult(
        method=f"Fay-Herriot ({method.upper()})",
        _areas=given.areas,
        n=given.sample_sizes(None),
        estimate=estimate * scaled,
        sd=np.sqrt(np.where(errors >= 0, errors, np.nan)) * scaled,
        status=with_doubts(status, given.areas),
        params=params,
        notes=given.areas.table.notes,
        _observations=int(seen.sum()),
        _columns=columns | ({"mse": errors * scaled**2} if mse == "design" else {}),
        standard_errors=covariates.errors(regression.covariance) * unit,
        log_likelihood=float(model.log_likelihood(fit.sigma2) - np.log(scaled[seen]).sum()),
        residuals=pd.Series(standardised, given.areas.labels),
        _deletions=Deferred(_influence, fit, covariates, params, unit),
        _errors=Deferred(
            Errors.of_regression, np.abs(errors) * scaled**2, slopes, regression.covariance
        ),
        _fitted=covariates.x @ regression.beta * unit,
        # An area's standardised effect is its standardised residual.
        _effects={"area": standardised} if fit.sigma2 else {},
        _explained={"marginal": float(fixed / total)} if total else {},
    ), g1 * scaled**2
