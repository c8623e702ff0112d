"""Rao and Yu's (1994) model, which borrows from other areas and from other times."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Floats
from ...errors import InputError, require_choice
from ...inputs.doubts import doubt_input, first_status, flag
from ...inputs.models.regression import read_area_data
from ...inputs.models.variances import Precision, Source
from ...inputs.panel import Indices, check_keys, read_panel
from ...inputs.survey import Timing, finite_number
from ...inputs.table import Key, Table, names_of
from ...methods import BY_SAMPLE, Input, Method
from ...naming import argument, estimator
from ...results.panel import PanelResult
from ...results.vetting import vetted
from .block_fitting import MOST_CORRELATION, BlockFitting, check_blocks

_METHODS = "reml", "ml"


def _lags(steps: Indices) -> Indices:
    return np.abs(np.subtract.outer(steps, steps))


def _fading(correlation: float, steps: Indices, width: int) -> Floats:
    return correlation ** _lags(steps)


def _autoregressive(steps: Indices, theta: Floats, width: int) -> Floats:
    area, innovation, rho = theta
    powers = np.cumprod([1, *[rho] * steps[-1]])
    return area + innovation * powers[_lags(steps)] / (1 - rho**2)


def _random_walk(steps: Indices, theta: Floats, width: int) -> Floats:
    area, innovation = theta
    return area + innovation * (1 + np.minimum.outer(steps, steps))


# Each needs as many times as it has parameters.
_DYNAMICS = {
    "ar1": (_autoregressive, ("sigma2_area", "sigma2_time", "rho")),
    "random_walk": (_random_walk, ("sigma2_area", "sigma2_time")),
}


@Method(
    name="rao-yu",
    input=Input.AREAS,
    line="It also borrows from other years, and estimates change.",
    flags="--time year --formula 'rate ~ claims' --sd se",
    titles=("Rao-Yu",),
    words=(
        "Each direct survey estimate is averaged with what a regression, and the same area's "
        f"estimates at other times, predict for it. {BY_SAMPLE}"
    ),
    choices={"method": _METHODS},
    can_select=True,
)
def rao_yu(
    formula: str,
    data: object,
    area: Key,
    time: str,
    variance: Source = None,
    sampling_correlation: float = 0.0,
    method: str = "reml",
    *,
    dynamics: str = "ar1",
    n: str | None = None,
    size: str | None = None,
    sd: Source = None,
    cv: Source = None,
    moe: Source = None,
) -> PanelResult:
    """Fit an area-level model to a survey that repeats, and estimate every area at every time.

    Each area has a lasting effect, and another that moves over time. The MSE is Prasad and Rao's.

    Args:
        formula: Such as ``"y ~ x1 + x2"``. Add ``C(year)`` if all areas move together. A row whose
            y is missing is predicted from the others.
        data: A table with a row for each area and time. Some may be absent.
        area: The column of area labels, or a list of several.
        time: The column of times: numbers, periods such as ``2019/20`` or ``2019 Q1``, or dates
            that start with the year. A time that was skipped counts as a step.
        variance: The column of sampling variances of y.
        sampling_correlation: The correlation of an area's sampling errors at successive times, as
            where the samples overlap. At a lag of k it is this to the power k.
        method: ``"reml"`` or ``"ml"``.
        dynamics: ``"ar1"`` for effects that fade at a fitted rate ``rho``, or ``"random_walk"``
            for effects that last.
        n: The column of sample sizes, which is only reported.
        size: The column of population sizes, for ``benchmark``.
        sd: Standard errors, in place of ``variance``.
        cv: Coefficients of variation, as shares, in place of ``variance``.
        moe: 90% margins of error, in place of ``variance``.

    Returns:
        A ``PanelResult`` with a row for each row of ``data``. In ``params``, ``sigma2_time`` is
        the variance of one step's innovation.

    Example:
        >>> import numpy
        >>> import pandas
        >>> import jaxsae
        >>> noise = numpy.random.default_rng(0).normal(size=(3, 20, 6))
        >>> rates = 10 + noise[0, :, :1] + noise[1].cumsum(axis=1) / 2 + noise[2] / 2
        >>> data = pandas.DataFrame(rates, columns=range(2019, 2025)).reset_index(names="county")
        >>> data = data.melt("county", var_name="year", value_name="rate")
        >>> fit = jaxsae.rao_yu("rate ~ 1", data, "county", "year", sd=0.5, dynamics="random_walk")
        >>> table = fit.change(2019, 2024).summary()
    """
    require_choice("method", method, _METHODS)
    require_choice("dynamics", dynamics, _DYNAMICS)
    correlation = finite_number("sampling_correlation", sampling_correlation, -1, 1)
    check_keys(Table(data, "data"), area, time)
    given = read_area_data(formula, data, [*names_of(area), time], size)
    panel = read_panel(given.areas, area, time)
    covariance, names = _DYNAMICS[dynamics]
    if len(np.unique(panel.time[given.seen])) < len(names):
        raise InputError(
            f"An AR(1) needs estimates at three times, and {argument('dynamics', 'random_walk')} "
            "at two. For one "
            f"time, use {estimator('fay_herriot')}."
        )
    check_blocks(given, panel.area, "area")
    psi = Precision(variance, sd, cv, moe).variances(given)
    fitting = BlockFitting(
        given=given,
        y=given.y,
        psi=psi,
        layouts=[panel.rows],
        covariance=partial(covariance, panel.steps),
        names=names,
        sampling_correlation=partial(_fading, correlation, panel.steps),
        restricted=method == "reml",
        shared_by="lasting area",
    )
    theta = fitting.fit.theta
    timing = Timing(panel.area, panel.time, panel.times)
    areas = replace(given.areas, timing=timing)
    why = (
        "The variance over time is estimated as 0, so the areas change only with their covariates. "
        "They do change otherwise, so the sd of a change is too small."
    )
    doubt_input(areas, not theta[1], "no variance over time", why)
    status = first_status(areas)
    is_at_limit = np.full(len(status), np.any(np.abs(theta[2:]) == MOST_CORRELATION))
    why = (
        "rho reached the edge of its range, so the MSE is doubtful. Try "
        f"{argument('dynamics', 'random_walk')}."
    )
    flag(status, given.areas, is_at_limit, "rho at its limit", why)
    result = PanelResult(
        method=f"Rao-Yu ({'AR(1)' if dynamics == 'ar1' else 'random walk'}, {method.upper()})",
        _areas=areas,
        n=given.sample_sizes(n),
        estimate=fitting.estimate,
        sd=np.sqrt(fitting.fit.mse) * fitting.unit,
        status=status,
        notes=areas.table.notes,
        _columns={"direct": given.y},
        _direct=(given.y, np.sqrt(psi)),
        _errors=fitting.errors(),
        _panel=panel,
        **fitting.fields(panel.area),
    )
    return vetted(result, given.y)._with_changes()
