"""The Fay-Herriot model under hierarchical Bayes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
from scipy import stats
from scipy.stats.distributions import rv_frozen

from ..arrays import Floats
from ..classical.area_level.likelihood import FayHerriotModel
from ..inputs.maps.proximity import read_links
from ..inputs.models.regression import AreaLevelData, read_area_data
from ..inputs.models.variances import Precision
from ..inputs.table import Key
from ..machine import require_room_for_squares
from ..methods import BY_BAYES, Input, Method
from ..naming import argument
from ..results.vetting import vetted
from . import models
from .area_spatial import spatial_data
from .priors import Flat, Matching, VariancePrior, check_prior
from .result import HierarchicalFit, Observations, coefficient_draws, hierarchical_fit, log_density
from .runner import Options, Sampled, Sampling
from .steps import Prepared, sampled, to_sample


def _reweighted(theta: Floats, sigma2: Floats, psi: Floats, seed: int) -> Floats:
    """Resample a flat-prior run, area by area, by each one's matching prior (6.1)."""
    generator = np.random.default_rng(seed)
    theta = theta.copy()
    seen = np.flatnonzero(~np.isnan(psi))
    unit = np.median(psi[seen])
    for draws, variances in zip(theta, sigma2 / unit, strict=True):
        totals = variances[:, None] + psi[seen] / unit
        cumulative = np.cumsum(totals**2 * np.sum(totals**-2.0, axis=1, keepdims=True), axis=0)
        for area, column in zip(seen, cumulative.T, strict=True):
            points = (np.arange(len(column)) + generator.random()) / len(column) * column[-1]
            draws[:, area] = draws[np.searchsorted(column, points), area]
    return theta


def _direct_law(mean: Floats, variance: Floats, psi: Floats) -> rv_frozen:
    """Of the direct estimates, about a ``mean`` that has this further ``variance`` in each draw."""
    seen = ~np.isnan(psi)
    return stats.norm(mean[..., seen], np.sqrt(variance[..., None] + psi[seen]))


def fit_normal(
    method: str,
    given: AreaLevelData,
    psi: Floats,
    n: Floats,
    prior: VariancePrior,
    options: Options,
    proximity: object = None,
) -> Prepared[HierarchicalFit]:
    seen = given.seen
    x = given.covariates.x
    check_prior(prior, int(seen.sum()) - x.shape[1], matching=proximity is None)
    ordinary = x[seen].T @ given.y[seen]
    residuals = np.nan_to_num(given.y - x @ ordinary)
    precision = np.where(seen, 1 / psi, 0)
    rough = FayHerriotModel(x[seen], residuals[seen], psi[seen], np.ones(seen.sum())).estimate("pr")
    typical = rough + np.nanmedian(psi) / np.sqrt(seen.sum())
    areas = models.AreaData(x, residuals, precision, typical)
    model: Callable[..., None] = models.fay_herriot
    data: tuple = areas
    if proximity is not None:
        require_room_for_squares(
            len(x), 6, f"Fit each region apart, or leave out {argument('proximity')}."
        )
        links = read_links(proximity, given.areas).toarray() > 0
        model, data = models.bym2, spatial_data(areas, links)

    def finish(done: Sampled) -> HierarchicalFit:
        sigma2 = done.sites["sigma2_v"]
        beta = ordinary + done.sites["beta"]
        centre = beta @ x.T + done.sites.get("spatial", 0)
        theta = centre + done.sites["effect"]

        # With its own effect integrated out, LOO leaves out the whole area.
        own = sigma2 * (1 - done.sites.get("phi", 0))
        observed = Observations(
            given.areas.labels[seen],
            given.y[seen],
            partial(_direct_law, theta, np.zeros(own.shape), psi),
            partial(log_density, partial(_direct_law, centre, own, psi), given.y[seen]),
        )
        draws = theta
        if isinstance(prior, Matching):
            draws = _reweighted(theta, sigma2, psi, options.seed)
            given.areas.table.note(
                "Each area has its own matching prior, so the draws are not joint across areas. "
                "The "
                "parameters, and areas without data, are those of the flat prior."
            )
        parameters = {"sigma2_v": sigma2}
        if proximity is not None:
            parameters["phi"] = done.sites["phi"]
        parameters |= coefficient_draws(given.covariates, beta)
        fit = hierarchical_fit(
            method, given.areas, n, draws, parameters, [observed], done, options, prior
        )
        return vetted(replace(fit, _direct=(given.y, np.sqrt(psi))), given.y)

    return to_sample(model, data, (prior,), options, finish)


@Method(
    name="hb-fay-herriot",
    input=Input.AREAS,
    line=("It fits the Fay-Herriot model by hierarchical Bayes, with spatial effects if asked."),
    flags="--formula 'rate ~ claims' --sd se --proximity counties.geojson",
    titles=("HB Fay-Herriot",),
    words=(
        f"Each area's own data are combined with what the other areas suggest for it. {BY_BAYES}"
    ),
    has_draws=True,
    can_start_from_units=True,
)
@sampled
def fay_herriot(
    formula: str,
    data: object,
    area: Key | None = None,
    variance: str | float | None = None,
    prior: VariancePrior = Flat(),
    *,
    n: str | None = None,
    size: str | None = None,
    sd: str | float | None = None,
    cv: str | float | None = None,
    moe: str | float | None = None,
    proximity: object = None,
    **options: Unpack[Sampling],
) -> Prepared[HierarchicalFit]:
    """Fit the area-level model with known sampling variances, and a flat prior on the coefficients.

    Args:
        formula: Such as ``"y ~ x1 + x2"``. An area whose y is missing is predicted by the model.
        data: A table with a row for each area.
        area: The column of labels, or a list of several. By default rows count from 1.
        variance: The column of sampling variances of y.
        prior: For the variance of the area effects: ``Flat()``, ``HalfNormal(scale)``,
            ``InverseGamma(a, b)`` or ``Matching()``.
        n: The column of sample sizes, which is only reported.
        size: The column of population sizes, for ``aggregate`` and ``benchmark``.
        sd: Standard errors, in place of ``variance``.
        cv: Coefficients of variation, as shares, in place of ``variance``.
        moe: 90% margins of error, in place of ``variance``.
        proximity: The areas' neighbours, as ``jaxsae.fay_herriot`` takes them, for BYM2 effects.
            A share ``phi`` of their variance is then spatial. The map may have islands.
        **options: Those of the sampler, which ``jaxsae.hb`` lists.

    Returns:
        A ``HierarchicalFit`` with a row for each row of ``data``.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> direct = jaxsae.direct(sample, "income", "county", areas=areas)
        >>> data = areas.assign(income=direct.estimate, se=direct.sd)
        >>> fit = jaxsae.hb.fay_herriot("income ~ degree", data, "county", sd="se")
    """
    given = read_area_data(formula, data, area, size)
    psi = Precision(variance, sd, cv, moe).variances(given)
    title = "HB Fay-Herriot" if proximity is None else "HB Fay-Herriot (BYM2)"
    sizes = given.sample_sizes(n)
    return fit_normal(title, given, psi, sizes, prior, Options.of(options), proximity)
