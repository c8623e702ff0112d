"""The unit-level logistic mixed model, predicting finite-population proportions."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
from scipy import stats
from scipy.special import expit
from scipy.stats.distributions import rv_frozen

from ..arrays import Floats
from ..inputs.census.poststrata import Indices, Poststrata, read_poststrata
from ..inputs.design import SurveyDesign
from ..inputs.table import Key
from ..methods import BY_BAYES, Input, Method
from ..results.quantity import Quantity
from ..results.vetting import beside_the_design
from . import models
from .approximation import approximate
from .models.logistic import GROUP_SD
from .models.normal_effects import COEFFICIENT_SD
from .priors import HalfNormal, VariancePrior, check_prior
from .result import HierarchicalFit, Observations, coefficient_draws, hierarchical_fit
from .runner import Options, Sampled, Sampling
from .steps import Prepared, sampled, to_sample

_MOST_LOGIT = 20  # beyond this a chance is 0 or 1, and a working residual would overflow


class _Chances(NamedTuple):
    """Each kind of unit's chance, in each draw."""

    x: Floats
    beta: Floats
    effects: list[tuple[Floats, Indices]]  # each grouping's draws, and each kind's level

    def __call__(self, draws: tuple, kinds: Indices | slice) -> Floats:
        parts = [effect[draws][..., codes[kinds]] for effect, codes in self.effects]
        return expit(self.beta[draws] @ self.x[kinds].T + sum(parts))

    def law(self, kinds: Indices) -> rv_frozen:
        return stats.bernoulli(self((), kinds))


def _model_data(cells: Poststrata, finest: Indices, others: list[Indices]) -> models.LogisticData:
    """The levels of the other groupings follow the covariates, as further coefficients."""
    rows = cells.trials > 0
    successes = cells.successes[rows]
    trials = cells.trials[rows]
    x = cells.covariates.x[rows]

    def working(eta: Floats) -> tuple[Floats, Floats]:
        p = expit(np.clip(eta, -_MOST_LOGIT, _MOST_LOGIT))
        return (successes / trials - p) / (p * (1 - p)), trials * p * (1 - p)

    levels = [np.arange(codes.max() + 1) for codes in others]
    dummies = [codes[rows, None] == each for codes, each in zip(others, levels, strict=True)]
    columns = np.hstack([x, *dummies])
    sd = np.where(np.arange(columns.shape[1]) < x.shape[1], COEFFICIENT_SD, GROUP_SD)
    near, typical = approximate(columns, finest[rows], finest.max() + 1, 0 * trials, working, sd)
    groups = tuple(map(models.Grouping, [codes[rows] for codes in others], levels))
    return models.LogisticData(x, finest[rows], successes, trials, near, typical, groups)


@Method(
    name="hb-logistic",
    input=Input.CENSUS,
    line="It is multilevel regression and poststratification, for a yes-or-no outcome.",
    flags="--formula 'smokes ~ sex' --group state --group age_group",
    titles=("HB logistic",),
    words=(
        "A multilevel logistic regression predicts the outcome for every kind of unit, and these "
        f"are added up by their numbers in each area's population. {BY_BAYES}"
    ),
    has_draws=True,
)
@sampled
def logistic(
    formula: str,
    sample: object,
    area: Key,
    population: object,
    *,
    count: str | None = None,
    prior: VariancePrior = HalfNormal(1),
    missing: str = "error",
    groups: Sequence[Key] = (),
    **options: Unpack[Sampling],
) -> Prepared[HierarchicalFit]:
    """Fit a binary outcome, and draw each area's proportion in its finite population.

    With ``groups`` this is multilevel regression and poststratification.

    Args:
        formula: Such as ``"smokes ~ sex + income"``. Both tables must have its covariates.
        sample: A table with a row for each sampled unit.
        area: The column of area labels, in both tables, or a list of several.
        population: A table with a row for every unit, sampled ones included, or for every kind.
        count: The column of ``population`` with the number of units of each kind.
        prior: The prior for each variance of effects, on the logit scale.
        missing: ``"drop"`` leaves out rows of the sample with missing values.
        groups: Columns of both tables that get effects of their own beside the area's, such as
            ``["state", "age_group"]``. They may hold areas, lie within them or cut across them.
            A list within the list gives an effect to each combination of its columns.
        **options: Those of the sampler, which ``jaxsae.hb`` lists.

    Returns:
        A ``HierarchicalFit``. In ``params``, each grouping has a variance of its own name.

    Example:
        >>> import jaxsae
        >>> sample, census = jaxsae.demo_census()
        >>> sample["poor"] = 1 * (sample.income < 12_000)
        >>> fit = jaxsae.hb.logistic("poor ~ urban", sample, "county", census, groups=["region"])
    """
    settings = Options.of(options)
    keys = [groups] if isinstance(groups, str) else groups
    cells = read_poststrata(formula, sample, area, population, count, keys, missing)
    groupings = [("v", cells.area), *cells.groups.items()]
    for _, codes in groupings:
        ones = np.bincount(codes, cells.successes)
        check_prior(prior, int(np.sum((ones > 0) & (ones < np.bincount(codes, cells.trials)))))

    # The grouping with the most levels takes the model's cheap place, that of the areas.
    finest, *others = sorted(groupings, key=lambda grouping: -grouping[1].max())
    data = _model_data(cells, finest[1], [codes for _, codes in others])

    def finish(done: Sampled) -> HierarchicalFit:
        beta = done.sites["beta"][..., : cells.covariates.x.shape[1]]
        effects = [(done.sites["effect"], finest[1])]
        variances = {f"sigma2_{finest[0]}": done.sites["sigma2_v"]}
        for number, (name, codes) in enumerate(others):
            effects.append((done.sites[f"group_effect_{number}"], codes))
            variances[f"sigma2_{name}"] = done.sites[f"sigma2_group_{number}"]

        chance = _Chances(cells.covariates.x, beta, effects)
        survey = cells.survey
        generator = np.random.default_rng(settings.seed)
        counts = np.empty((*beta.shape[:2], len(survey.areas)))
        whole, fraction = np.divmod(cells.unsampled, 1)
        for draw in np.ndindex(beta.shape[:2]):  # one at a time, since a population can be large
            chances = chance(draw, slice(None))
            unseen = generator.binomial(whole.astype(np.intp), chances) + fraction * chances
            counts[draw] = np.bincount(cells.area, cells.successes + unseen)
        observations = Observations(
            survey.sample.frame.index, cells.y, partial(chance.law, cells.kind)
        )
        parameters = {"sigma2_v": variances["sigma2_v"]} | variances
        parameters |= coefficient_draws(cells.covariates, beta)
        shares = counts / np.bincount(cells.area, cells.trials + cells.unsampled)
        fit = hierarchical_fit(
            "HB logistic",
            survey.areas,
            survey.n,
            shares,
            parameters,
            [observations],
            done,
            settings,
            prior,
        )
        fit = replace(fit, _quantity=Quantity("mean", 0.0, 1.0))
        return beside_the_design(fit, survey, SurveyDesign.for_a_model(survey), cells.y)

    return to_sample(models.logistic, data, (prior,), settings, finish)
