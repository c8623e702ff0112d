"""Binary units, with the logit ``x beta + v``, plus an effect of each further grouping."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.ops import segment_sum

from ...arrays import Floats, Indices
from ..priors import HalfNormal, VariancePrior, free, variance
from .normal_effects import COEFFICIENT_SD, Normals, standardised_effects
from .spatial_effects import Map

GROUP_SD = 0.5  # a usual sd of effects on the logit scale, which only centres the sampler


class Grouping(NamedTuple):
    level: Floats  # of each row
    levels: Floats  # all of them, counted from 0


class ClusterEffects(NamedTuple):
    """Clusters within the areas. Each one's likelihood counts by its weight."""

    level: Indices  # of each row
    weight: Floats  # by cluster, as are the rest
    precision: Floats  # of its logit, unweighted, in a normal approximation
    centre: Floats  # and that logit
    share: Floats  # by row: its part in that precision


def _cluster_effects(clusters: ClusterEffects, logits: Array, prior: VariancePrior) -> Array:
    """To weight a cluster's integrated likelihood is nearly to divide its variance by the weight.

    The last term of the density makes that exact under the normal approximation.
    """
    sigma2 = variance("sigma2_c", prior, GROUP_SD**2)
    sd = jnp.sqrt(sigma2 / clusters.weight)
    kept = 1 / (1 + sigma2 * clusters.precision)
    rest = segment_sum(clusters.share * logits, clusters.level, len(kept))
    effect = (1 - kept) * (clusters.centre - rest)
    effect += sd * jnp.sqrt(kept) * free("cluster_raw", kept.shape)
    density = dist.Normal().log_prob(effect / sd) + clusters.weight * jnp.log(kept) / 2
    numpyro.factor("cluster_prior", density.sum())
    return jnp.asarray(numpyro.deterministic("cluster_effect", effect))[clusters.level]


class LogisticData(NamedTuple):
    """A row for each set of sampled units with one area and the same covariates."""

    x: Floats
    area: Floats
    successes: Floats
    trials: Floats
    # A normal approximation, with a row for each area. The groups' levels follow x as columns,
    # under a prior of GROUP_SD.
    near: Normals
    typical: float = 1.0
    groups: tuple[Grouping, ...] = ()
    layout: Map | None = None  # for BYM2 effects of the areas
    clusters: ClusterEffects | None = None


def logistic(
    data: LogisticData, prior: VariancePrior = HalfNormal(1), predict: bool = False
) -> None:
    sds = [jnp.full(data.x.shape[1], COEFFICIENT_SD)]
    for number, group in enumerate(data.groups):
        sigma2 = variance(f"sigma2_group_{number}", prior, GROUP_SD**2)
        sds.append(jnp.full(len(group.levels), jnp.sqrt(sigma2)))
    changes = [0 * sds[0], *(sd**-2 - GROUP_SD**-2 for sd in sds[1:]), jnp.zeros(1)]
    near = data.near._replace(within=data.near.within + jnp.diag(jnp.concatenate(changes)))
    beta, effect = standardised_effects(
        near, data.typical, prior, jnp.concatenate(sds), data.layout
    )

    start = data.x.shape[1]
    logits = data.x @ beta[:start] + effect[data.area]
    for number, group in enumerate(data.groups):
        numpyro.deterministic(f"group_effect_{number}", beta[start + group.levels])
        logits += beta[start + group.level]
        start += len(group.levels)
    if data.clusters is not None:
        logits += _cluster_effects(data.clusters, logits, prior)
    law = dist.Binomial(data.trials, logits=logits, validate_args=False)
    numpyro.sample("y", law.to_event(), obs=data.successes)
