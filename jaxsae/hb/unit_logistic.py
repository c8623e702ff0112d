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
from ..classical.area_level.logistic_eb import log_choose
from ..inputs.census.poststrata import Indices, Poststrata, read_poststrata
from ..inputs.design import SurveyDesign
from ..inputs.table import Key
from ..methods import BY_BAYES, Input, Method
from ..results.quantity import Quantity
from ..results.vetting import beside_the_design
from . import models
from .area_spatial import map_for
from .binary_sample import Rows, model_data, rows_of
from .priors import HalfNormal, VariancePrior, check_prior
from .result import (
    HierarchicalFit,
    Observations,
    coefficient_draws,
    hierarchical_fit,
    with_evidence,
)
from .runner import Options, Sampled, Sampling
from .steps import Prepared, sampled, to_sample

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


class _Chances(NamedTuple):
    """Each kind of unit's chance, in each draw."""

    x: Floats
    beta: Floats
    effects: list[tuple[Floats, Indices]]  # each grouping's draws, and each kind's level
    sites: dict[str, Floats]

    def _logits(self, draws: tuple, kinds: Indices | slice) -> Floats:
        parts = [effect[draws][..., codes[kinds]] for effect, codes in self.effects]
        return self.beta[draws] @ self.x[kinds].T + sum(parts)

    def in_population(self, draw: tuple) -> Floats:
        """An area is taken to hold many clusters, so their effects are averaged over."""
        logits = self._logits(draw, slice(None))
        if "sigma2_c" not in self.sites:
            return expit(logits)
        spread = np.sqrt(self.sites["sigma2_c"][draw])
        return expit(logits[:, None] + spread * _NODES) @ _WEIGHTS / _WEIGHTS.sum()

    def law(self, rows: Rows) -> rv_frozen:
        logits = self._logits((), rows.kind)
        if rows.cluster is not None:
            logits += self.sites["cluster_effect"][..., rows.cluster]
        return stats.bernoulli(expit(logits)[..., rows.of_unit])


def _shares(cells: Poststrata, chances: _Chances, seed: int) -> Floats:
    """Draw each area's proportion, one draw at a time, since a population can be large."""
    generator = np.random.default_rng(seed)
    counts = np.empty((*chances.beta.shape[:2], len(cells.survey.areas)))
    whole, fraction = np.divmod(cells.unsampled, 1)
    for draw in np.ndindex(counts.shape[:2]):
        chance = chances.in_population(draw)
        unseen = generator.binomial(whole.astype(np.intp), chance) + fraction * chance
        counts[draw] = np.bincount(cells.area, cells.successes + unseen)
    return counts / np.bincount(cells.area, cells.trials + cells.unsampled)


@Method(
    name="hb-logistic",
    input=Input.CENSUS,
    line="It maps a yes-or-no outcome by multilevel regression and poststratification.",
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
    weights: str | None = None,
    clusters: Key | None = None,
    proximity: object = None,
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
        weights: The column of survey weights, for a pseudo-likelihood that undoes informative
            sampling.
        clusters: The column that names the clusters, which then get effects of their own.
        proximity: The areas' neighbours, for BYM2 effects, as in ``hb.fay_herriot``.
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
    cells = read_poststrata(
        formula, sample, area, population, count, keys, missing, weights, clusters
    )
    groupings = [("v", cells.area), *cells.groups.items()]
    for _, codes in groupings:
        ones = np.bincount(codes, cells.successes)
        check_prior(prior, int(np.sum((ones > 0) & (ones < np.bincount(codes, cells.trials)))))

    # The model has one cheap place. It goes to the grouping with the most levels, or to the map.
    if proximity is None:
        groupings.sort(key=lambda grouping: -grouping[1].max())
    finest, *others = groupings
    survey = cells.survey
    design = SurveyDesign.for_a_model(survey, clusters)
    rows = rows_of(cells, design, clusters is not None)
    data = model_data(cells, rows, finest[1], [codes for _, codes in others])
    data = data._replace(layout=map_for(proximity, survey.areas, data.near, data.typical))

    def finish(done: Sampled) -> HierarchicalFit:
        sites = done.sites
        beta = sites["beta"][..., : cells.covariates.x.shape[1]]
        effects = [(sites["effect"], finest[1])]
        variances = {f"sigma2_{finest[0]}": sites["sigma2_v"]}
        for number, (name, codes) in enumerate(others):
            effects.append((sites[f"group_effect_{number}"], codes))
            variances[f"sigma2_{name}"] = sites[f"sigma2_group_{number}"]
        parameters = {"sigma2_v": variances["sigma2_v"]} | variances
        parameters |= {name: sites[name] for name in ("sigma2_c", "phi") if name in sites}
        parameters |= coefficient_draws(cells.covariates, beta)
        chances = _Chances(cells.covariates.x, beta, effects, sites)
        units = Observations(survey.sample.frame.index, cells.y, partial(chances.law, rows))
        title = "HB logistic" if proximity is None else "HB logistic (BYM2)"
        shares = _shares(cells, chances, settings.seed)
        fit = hierarchical_fit(
            title, survey.areas, survey.n, shares, parameters, [units], done, settings, prior
        )
        fit = replace(fit, _quantity=Quantity("mean", 0.0, 1.0))
        if weights is None:  # a pseudo-likelihood gives no evidence
            orders = np.sum(log_choose(rows.successes, rows.trials))  # of the units within a row
            fit = with_evidence(fit, prepared.call, done, -orders)
        return beside_the_design(fit, survey, design, cells.y)

    prepared = to_sample(models.logistic, data, (prior,), settings, finish)
    return prepared
