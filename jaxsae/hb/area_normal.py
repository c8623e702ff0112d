"""The Fay-Herriot model under hierarchical Bayes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple, Unpack

import numpy as np
from scipy import stats
from scipy.stats.distributions import rv_frozen

from ..arrays import Floats
from ..classical.area_level.likelihood import FayHerriotModel
from ..errors import require_choice
from ..inputs.models.regression import AreaLevelData, read_area_data
from ..inputs.models.variances import Precision
from ..inputs.table import Key
from ..methods import BY_POOLING, Input, Method
from ..results.vetting import vetted
from . import models
from .area_spatial import read_map
from .priors import Flat, Matching, VariancePrior, check_prior
from .result import HierarchicalFit, Observations, coefficient_draws, hierarchical_fit
from .runner import Options, Sampled, Sampling
from .steps import Prepared, sampled, to_sample

_EFFECTS = {
    "normal": None,
    "t": 4.0,
}  # degrees of freedom: few enough for outliers, with a variance
_NODES = 32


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


def _chi_square_nodes(freedom: Floats | float | None) -> Floats:
    """Equally likely values of a chi-square over its degrees of freedom, by (node, area)."""
    if freedom is None:
        return np.ones((1, 1))
    return stats.chi2.ppf((np.arange(_NODES)[:, None] + 0.5) / _NODES, freedom) / freedom


class _Errors(NamedTuple):
    """The sampling errors. If their variances are estimates, they follow Student's law."""

    psi: Floats
    freedom: Floats | None

    def law(self, theta: Floats) -> rv_frozen:
        seen = ~np.isnan(self.psi)
        if self.freedom is None:
            return stats.norm(theta[..., seen], np.sqrt(self.psi[seen]))
        return stats.t(self.freedom[seen], theta[..., seen], np.sqrt(self.psi[seen]))

    def marginal(self, y: Floats, centre: Floats, own: Floats, effect_df: float | None) -> Floats:
        """The log density of each y, with its area's own effect integrated out."""
        seen = ~np.isnan(self.psi)
        noises = (self.psi / _chi_square_nodes(self.freedom))[:, seen]
        tails = _chi_square_nodes(effect_df)
        gaps = (y - centre)[..., seen]
        total = np.full(gaps.shape, -np.inf)
        for noise, tail in product(noises, tails):
            sd = np.sqrt(own[..., None] / tail + noise)
            total = np.logaddexp(total, stats.norm.logpdf(gaps, scale=sd))
        return total - np.log(len(noises) * len(tails))


def fit_normal(
    method: str,
    given: AreaLevelData,
    psi: Floats,
    n: Floats,
    prior: VariancePrior,
    options: Options,
    proximity: object = None,
    variance_df: Floats | None = None,
    effect_df: float | None = None,
) -> Prepared[HierarchicalFit]:
    seen = given.seen
    x = given.covariates.x
    check_prior(
        prior, int(seen.sum()) - x.shape[1], matching=proximity is variance_df is effect_df is None
    )
    ordinary = x[seen].T @ given.y[seen]
    residuals = np.nan_to_num(given.y - x @ ordinary)
    precision = np.where(seen, 1 / psi, 0)
    rough = FayHerriotModel(x[seen], residuals[seen], psi[seen], np.ones(seen.sum())).estimate("pr")
    typical = rough + np.nanmedian(psi) / np.sqrt(seen.sum())
    areas = models.AreaData(x, residuals, precision, typical, variance_df, effect_df)
    model: Callable[..., None] = models.fay_herriot
    data: tuple = areas
    if proximity is not None:
        layout = read_map(
            proximity, given.areas, residuals, precision / (1 + typical / 2 * precision)
        )
        model, data = models.bym2, models.SpatialData(areas, *layout)

    def finish(done: Sampled) -> HierarchicalFit:
        sigma2 = done.sites["sigma2_v"]
        beta = ordinary + done.sites["beta"]
        centre = beta @ x.T + done.sites.get("spatial", 0)
        theta = centre + done.sites["effect"]

        # With its own effect integrated out, LOO leaves out the whole area.
        own = sigma2 * (1 - done.sites.get("phi", 0))
        errors = _Errors(psi, variance_df)
        observed = Observations(
            given.areas.labels[seen],
            given.y[seen],
            partial(errors.law, theta),
            partial(errors.marginal, given.y, centre, own, effect_df),
        )
        draws = theta
        if isinstance(prior, Matching):
            draws = _reweighted(theta, sigma2, psi, options.seed)
            given.areas.table.note(
                "Each area has its own matching prior, so the draws are not joint across areas. "
                "The parameters, and areas without data, are those of the flat prior."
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
    words=BY_POOLING,
    choices={"effects": tuple(_EFFECTS)},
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
    effects: str = "normal",
    variance_df: str | float | None = None,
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
        effects: ``"t"`` gives the effects Student's law on 4 degrees of freedom, which allows for
            outlying areas. ``sigma2_v`` is then the square of its scale, and half its variance.
        variance_df: The degrees of freedom of the sampling variances, if they are estimates. The
            true ones are then unknown too, as in You and Chapman's (2006) model.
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
    require_choice("effects", effects, _EFFECTS)
    title += "" if effects == "normal" else ", with t effects"
    freedom = None
    if variance_df is not None:  # an area with no data gets a value that does no harm
        freedom = np.nan_to_num(given.sampling(variance_df, "degrees of freedom"), nan=_NODES)
    settings = Options.of(options)
    return fit_normal(
        title, given, psi, sizes, prior, settings, proximity, freedom, _EFFECTS[effects]
    )
