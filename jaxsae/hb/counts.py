"""Nandram and Sayit's (2011) models for counts, with what is known of the overall probability."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack
from uuid import uuid4

import numpy as np
import numpyro.distributions as dist

from ..arrays import Floats
from ..errors import InputError
from ..inputs.models.regression import read_counts, sample_shares
from ..inputs.survey import Areas, finite_number, read_areas
from ..inputs.table import Key, Table
from ..methods import BY_POOLING, Input, Method
from ..results.quantity import Quantity
from ..results.several import Results
from . import models
from .priors import Beta, Dirichlet
from .result import HierarchicalFit, Observations, hierarchical_fit, law, log_density
from .runner import Options, Sampled, Sampling
from .steps import Prepared, sampled, to_sample


def _fit(
    method: str,
    areas: Areas,
    counts: Floats,
    overall: Dirichlet | Floats | None,
    weights: str | None,
    options: Options,
    reported: int,
) -> Prepared[list[HierarchicalFit]]:
    """Return a fit for each of the first ``reported`` categories."""
    n = counts.sum(axis=1).astype(int)
    omega = n if weights is None else areas.positive(weights)
    omega = omega / omega.sum()
    order = np.argsort(counts.sum(axis=0))  # odds against the commonest
    kind = "free"
    values = None
    if isinstance(overall, Dirichlet):
        # A uniform prior multiplies the free model by a constant.
        kind = "prior" if set(overall.concentration) != {1} else "free"
        values = np.array(overall.concentration)
    elif overall is not None:
        kind = "fixed"
        values = overall
    if values is not None and values.shape != order.shape:
        raise InputError(f"overall needs a figure for each of the {len(order)} categories.")
    if areas.sizes is not None:
        areas.refuse(
            (areas.sizes < n) | (areas.sizes % 1 != 0),
            "size is below n, or is not whole,",
            "Correct it.",
        )

    data = models.CountData(counts[:, order], omega, None if values is None else values[order])

    def finish(done: Sampled) -> list[HierarchicalFit]:
        pi, mu = (done.sites[name][..., np.argsort(order)] for name in ("pi", "mu"))
        draws = pi
        tau = done.sites["tau"]
        seen = n > 0
        if areas.sizes is not None:
            unsampled = np.random.default_rng(options.seed).multinomial(
                areas.sizes.astype(int) - n, pi
            )
            draws = (counts + unsampled) / areas.sizes[:, None]

        joint = uuid4().hex

        def category(k: int) -> HierarchicalFit:
            a = (mu[..., k] * tau)[..., None]
            b = ((1 - mu[..., k]) * tau)[..., None]
            observations = Observations(
                areas.labels[seen],
                counts[seen, k],
                law("binom", n[seen], pi[..., seen, k]),
                partial(log_density, law("betabinom", n[seen], a, b), counts[seen, k]),
            )
            total = (
                pi[..., k] @ omega
                if values is None or kind != "fixed"
                else np.full(tau.shape, values[k])
            )
            parameters = {"mu": mu[..., k], "tau": tau, "overall": total}
            fit = hierarchical_fit(
                method, areas, n, draws[..., k], parameters, [observations], done, options, overall
            )
            return replace(
                fit,
                _direct=sample_shares(counts[:, k], n),
                _quantity=Quantity("mean", 0.0, 1.0),
                _joint=joint,
            )

        return [category(k) for k in range(reported)]

    return to_sample(models.dirichlet_multinomial, data, (kind,), options, finish)


@Method(
    name="hb-beta-binomial",
    input=Input.AREAS,
    line="It models counts, and can hold them to a known overall rate.",
    flags="--y cases --n tested --overall 0.12",
    titles=("HB beta-binomial",),
    words=BY_POOLING,
    has_draws=True,
)
@sampled
def beta_binomial(
    data: object,
    successes: str,
    n: str | float,
    area: Key | None = None,
    overall: float | Dirichlet | dist.Beta | None = None,
    *,
    weights: str | None = None,
    size: str | None = None,
    **options: Unpack[Sampling],
) -> Prepared[HierarchicalFit]:
    """Fit Nandram and Sayit's beta-binomial model to counts.

    Args:
        data: A table with a row for each area.
        successes: The column of counts.
        n: The column with the number of trials.
        area: The column of area labels, or a list of several.
        overall: What is known of the overall probability: None (their Model 1), a number that then
            holds in every draw (2), a ``Beta(a, b)`` prior (3) or ``Uniform()`` (4, which equals
            Model 1).
        weights: The column that weights the areas in the overall probability. By default, their
            sample sizes.
        size: The column of population sizes. The draws are then of the finite-population
            proportions, and ``overall`` applies to the probabilities behind them.
        **options: Those of the sampler, which ``jaxsae.hb`` lists.

    Returns:
        A ``HierarchicalFit`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> data = {"cases": [3, 9, 4, 14, 0, 7], "tested": [40, 52, 61, 48, 12, 70]}
        >>> fit = jaxsae.hb.beta_binomial(data, "cases", "tested", overall=0.13)
    """
    areas = read_areas(Table(data, "data"), area, size)
    found, trials = read_counts(areas, areas.table.numbers(successes), n)
    if isinstance(overall, dist.Beta):
        overall = Beta(float(overall.concentration1), float(overall.concentration0))
    known: Dirichlet | Floats | None = overall if isinstance(overall, Dirichlet) else None
    if overall is not None and known is None:
        share = finite_number("overall", overall, 0, 1)
        known = np.array([share, 1 - share])
    counts = np.column_stack([found, trials - found])
    fits = _fit("HB beta-binomial", areas, counts, known, weights, Options.of(options), 1)
    return fits.then(lambda found: found[0])


@Method(
    name="hb-dirichlet-multinomial",
    input=Input.AREAS,
    line="It does the same for counts of several categories.",
    flags="--y low --y middle --y high",
    titles=("HB Dirichlet",),
    words=BY_POOLING,
    has_draws=True,
    takes_several_outcomes=True,
)
@sampled
def dirichlet_multinomial(
    data: object,
    counts: Sequence[str],
    area: Key | None = None,
    overall: Sequence[float] | Dirichlet | None = None,
    *,
    weights: str | None = None,
    size: str | None = None,
    **options: Unpack[Sampling],
) -> Prepared[Results]:
    """Fit the model of ``beta_binomial`` to counts of several categories.

    Args:
        data: A table with a row for each area.
        counts: A column for each category.
        area: The column of area labels, or a list of several.
        overall: None, the categories' known overall shares, or a ``Dirichlet`` prior for them.
        weights: The column that weights the areas in the overall probability. By default, their
            sample sizes.
        size: The column of population sizes. The draws are then of the finite-population
            proportions, and ``overall`` applies to the probabilities behind them.
        **options: Those of the sampler, which ``jaxsae.hb`` lists.

    Returns:
        A ``Results`` with a fit for each category.

    Example:
        >>> import jaxsae
        >>> data = {"low": [3, 9, 4, 6], "middle": [8, 5, 7, 9], "high": [2, 1, 6, 3]}
        >>> fits = jaxsae.hb.dirichlet_multinomial(data, ["low", "middle", "high"])
    """
    if isinstance(counts, str) or len(counts) < 2:
        raise InputError("counts must list a column for each of two or more categories.")
    areas = read_areas(Table(data, "data"), area, size)
    table = np.column_stack([areas.complete(name) for name in counts])
    areas.refuse(
        ((table < 0) | (table % 1 != 0)).any(axis=1),
        "A count is negative or not whole",
        "Correct it.",
    )
    if not table.any():
        raise InputError("Every count is 0, so there is no sample.")
    known: Dirichlet | Floats | None = overall if isinstance(overall, Dirichlet) else None
    if overall is not None and not isinstance(overall, Dirichlet):
        known = np.array(
            [finite_number("Each overall share", share, 0, 1) for share in np.ravel(overall)]
        )
        if abs(known.sum() - 1) > 1e-9:
            raise InputError(f"The overall shares sum to {known.sum():.10g}. Make them sum to 1.")
    fits = _fit(
        "HB Dirichlet-multinomial", areas, table, known, weights, Options.of(options), len(counts)
    )
    return fits.then(lambda found: Results(zip(counts, found, strict=True)))
