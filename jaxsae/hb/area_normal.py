"""The Fay-Herriot model under hierarchical Bayes."""

from typing import Any

import numpy as np
from scipy import stats

from ..classical.area_level import AreaModel
from ..data.models import AreaData, read_area_data
from ..data.table import Floats, Key
from ..data.variances import Precision
from . import models
from .priors import Flat, Matching, VariancePrior, check_prior
from .result import HierarchicalFit, Observations, coefficient_draws, hierarchical_fit
from .runner import Options, run


def _reweighted(theta: Floats, sigma2: Floats, psi: Floats, seed: int) -> Floats:
    """Resample a flat-prior run, area by area, by each one's matching prior (6.1)."""
    generator, theta, seen = (
        np.random.default_rng(seed),
        theta.copy(),
        np.flatnonzero(~np.isnan(psi)),
    )
    unit = np.median(psi[seen])
    for draws, variances in zip(theta, sigma2 / unit, strict=True):
        totals = variances[:, None] + psi[seen] / unit
        cumulative = np.cumsum(totals**2 * np.sum(totals**-2.0, axis=1, keepdims=True), axis=0)
        for area, column in zip(seen, cumulative.T, strict=True):
            points = (np.arange(len(column)) + generator.random()) / len(column) * column[-1]
            draws[:, area] = draws[np.searchsorted(column, points), area]
    return theta


def fit_normal(
    method: str, given: AreaData, psi: Floats, n: Floats, prior: VariancePrior, options: Options
) -> HierarchicalFit:
    seen, x = given.seen, given.covariates.x
    check_prior(prior, int(seen.sum()) - x.shape[1], matching=True)
    ordinary = x[seen].T @ given.y[seen]
    residuals, precision = np.nan_to_num(given.y - x @ ordinary), np.where(seen, 1 / psi, 0)
    rough = AreaModel(x[seen], residuals[seen], psi[seen], np.ones(seen.sum())).estimate("pr")
    typical = rough + np.nanmedian(psi) / np.sqrt(seen.sum())
    done = run(
        models.fay_herriot, models.AreaData(x, residuals, precision, typical), (prior,), options
    )
    sigma2, beta = done.sites["sigma2_v"], ordinary + done.sites["beta"]
    theta = beta @ x.T + done.sites["effect"]

    def marginal() -> Floats:  # with theta integrated out, LOO leaves out the whole area
        return stats.norm.logpdf(
            given.y[seen], beta @ x[seen].T, np.sqrt(sigma2[..., None] + psi[seen])
        )

    data = Observations(
        given.areas.labels[seen],
        given.y[seen],
        lambda: stats.norm(theta[..., seen], np.sqrt(psi[seen])),
        marginal,
    )
    draws = theta
    if isinstance(prior, Matching):
        draws = _reweighted(theta, sigma2, psi, options.seed)
        given.areas.table.note(
            "Each area has its own matching prior, so the draws are not joint across areas. The "
            "parameters, and areas without data, are those of the flat prior."
        )
    parameters = {"sigma2_v": sigma2} | coefficient_draws(given.covariates, beta)
    return hierarchical_fit(method, given.areas, n, draws, parameters, [data], done, options, prior)


def fay_herriot(
    formula: str,
    data: Any,
    area: Key | None = None,
    variance: str | float | None = None,
    prior: VariancePrior = Flat(),
    *,
    n: str | None = None,
    size: str | None = None,
    sd: str | float | None = None,
    cv: str | float | None = None,
    moe: str | float | None = None,
    **options: Any,
) -> HierarchicalFit:
    """Fit the area-level model with known sampling variances, and a flat prior on the coefficients.

    ``prior`` is for sigma2_v: ``Flat()``, ``HalfNormal(scale)``, ``InverseGamma(a, b)`` or
    ``Matching()``. ``sd``, ``cv`` or a 90% ``moe`` can take the place of ``variance``.
    """
    given = read_area_data(formula, data, area, size)
    psi = Precision(variance, sd, cv, moe).variances(given)
    return fit_normal(
        "HB Fay-Herriot", given, psi, given.sample_sizes(n), prior, Options.of(options)
    )
