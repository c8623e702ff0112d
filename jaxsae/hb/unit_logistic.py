"""The unit-level logistic mixed model, predicting finite-population proportions."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse import csr_array
from scipy.special import expit

from ..data.census import whole_table
from ..data.formula import Formula
from ..data.labels import factorize, match
from ..data.models import Covariates
from ..data.plausible import doubt_far_values
from ..data.survey import areas_among, read_survey
from ..data.table import Floats, Key, Table
from . import models
from .approximation import approximate
from .priors import HalfNormal, VariancePrior, check_prior
from .result import HierarchicalFit, Observations, coefficient_draws, hierarchical_fit
from .runner import Options, run


def _both_tables(sample: Table, population: Table, numbers: list[str], labels: list[str]) -> Table:
    """Stack the covariates, so that both tables get one coding."""
    columns = {}
    for name in numbers:
        values = population.numbers(name)
        population.refuse(np.isnan(values), name, "missing", "Fill them in.")
        columns[name] = np.concatenate([sample.numbers(name), values])
    for name in labels:
        population.refuse(population.is_missing(name), name, "missing", "Fill them in.")
        (codes, levels), (own, seen) = (
            factorize(population.column(name)),
            factorize(sample.column(name)),
        )
        own = match(seen, levels, f"{name!r} in sample", "population", "level")[own]
        columns[name] = np.array(levels, object)[np.concatenate([own, codes])]
    return Table(
        pd.DataFrame(columns, range(len(sample) + len(population))), "sample and population"
    )


def logistic(
    formula: str,
    sample: Any,
    area: Key,
    population: Any,
    *,
    count: str | None = None,
    prior: VariancePrior = HalfNormal(1),
    missing: str = "error",
    **options: Any,
) -> HierarchicalFit:
    """Fit a binary outcome, and draw each area's proportion in its finite population.

    ``population`` has the area and covariates of every unit, sampled ones included; or of every
    kind of unit, with their number in the column ``count``.
    """
    parsed, settings, frame = (
        Formula.parse(formula),
        Options.of(options),
        Table(whole_table(population, area), "population"),
    )
    frame.refuse(frame.is_missing(area), area, "missing", "Give every row an area.")
    homes, listed = frame.groups(area)
    many = frame.numbers_or_constant(1 if count is None else count)
    frame.refuse(
        ~((many >= 0) & (many % 1 == 0)), count, "not a whole number of units", "Correct it."
    )
    numbers, labels = parsed.variables(Table(sample, "sample"))
    areas = areas_among(frame, area).assign(**{"population size": np.bincount(homes, many)})
    survey = read_survey(
        sample,
        area,
        areas,
        numbers=[parsed.response, *numbers],
        labels=labels,
        size="population size",
        missing=missing,
    )
    y, sampled = survey.sample.numbers(parsed.response), len(survey.codes)
    survey.sample.refuse(
        ~np.isin(y, (0, 1)), parsed.response, "not 0 or 1", "This model is for binary outcomes."
    )
    for name in numbers:
        means = np.bincount(homes, many * frame.numbers(name)) / np.bincount(homes, many)
        doubt_far_values(survey.areas, name, means, survey.sample.numbers(name))
    design = parsed.matrix(_both_tables(survey.sample, frame, numbers, labels))
    basis = design.basis(slice(sampled), "units") * np.sqrt(sampled)

    kinds, kind = np.unique(
        np.column_stack([np.concatenate([survey.codes, homes]), design.values]),
        axis=0,
        return_inverse=True,
    )
    home, x = kinds[:, 0].astype(np.intp), kinds[:, 1:] @ basis
    trials, successes = (
        np.bincount(kind[:sampled], values, len(x)) for values in (np.ones(sampled), y)
    )
    unsampled = (np.bincount(kind[sampled:], many, len(x)) - trials).astype(int)
    survey.sample.refuse(
        unsampled[kind[:sampled]] < 0,
        formula,
        "given covariates that the population lacks",
        "The population must include the sampled units, with the same values.",
    )
    ones = survey.totals(y)
    check_prior(prior, int(np.sum((ones > 0) & (ones < survey.n))))
    rows = trials > 0

    def working(eta: Floats) -> tuple[Floats, Floats]:
        p = expit(np.clip(eta, -20, 20))
        return (successes[rows] / trials[rows] - p) / (p * (1 - p)), trials[rows] * p * (1 - p)

    near, typical = approximate(x[rows], home[rows], len(listed), np.zeros(rows.sum()), working)
    data = models.LogisticData(x[rows], home[rows], successes[rows], trials[rows], near, typical)
    done = run(models.logistic, data, (prior,), settings)
    beta, effect = done.sites["beta"], done.sites["effect"]

    generator, members = (
        np.random.default_rng(settings.seed),
        csr_array((np.ones(len(x)), (home, np.arange(len(x))))),
    )
    draws = np.empty(effect.shape)
    for index in np.ndindex(
        effect.shape[:2]
    ):  # one draw at a time, since a population can be large
        draws[index] = members @ generator.binomial(
            unsampled, expit(x @ beta[index] + effect[index][home])
        )
    observations = Observations(
        survey.sample.frame.index,
        y,
        lambda: stats.bernoulli(expit(beta @ x[kind[:sampled]].T + effect[..., survey.codes])),
    )
    parameters = {"sigma2_v": done.sites["sigma2_v"]} | coefficient_draws(
        Covariates(design.names, x, basis), beta
    )
    return hierarchical_fit(
        "HB logistic",
        survey.areas,
        survey.n,
        (draws + ones) / np.bincount(homes, many),
        parameters,
        [observations],
        done,
        settings,
        prior,
    )
