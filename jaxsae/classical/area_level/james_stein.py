"""James and Stein's estimator, which shrinks all areas by one factor."""

import numpy as np

from ...errors import InputError
from ...inputs.doubts import first_status, flag
from ...inputs.models.regression import read_area_data
from ...inputs.models.variances import Precision
from ...inputs.table import Key
from ...methods import BY_SAMPLE, Input, Method
from ...naming import estimator
from ...results.errors import Errors
from ...results.result import Result
from ...results.vetting import vetted

_MOST_UNEQUAL = 3  # it takes the variances as equal; this many times their mean is not


@Method(
    name="james-stein",
    input=Input.AREAS,
    line="It shrinks equally precise estimates toward a regression.",
    flags="--y rate --sd se",
    titles=("James-Stein",),
    words=(
        "Each area's direct survey estimate is averaged with what a regression across the areas "
        f"predicts for it. {BY_SAMPLE}"
    ),
)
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
        f"{estimator('fay_herriot')}."
    )
    flag(status, given.areas, unequal, "unequal variance", why, quiet=True)
    slopes = np.where(seen, shrink, 1)[:, None] * x
    result = Result(
        method="James-Stein",
        _areas=given.areas,
        n=given.sample_sizes(None),
        estimate=x @ beta + (1 - shrink) * residuals,
        sd=np.sqrt(mse),
        status=status,
        params=given.covariates.params(beta, gamma=1 - shrink),
        notes=given.areas.table.notes,
        _direct=(given.y, np.sqrt(stated)),
        _errors=Errors.of_regression(mse, slopes, psi / shrink * np.eye(x.shape[1])),
    )
    return vetted(result, given.y)
