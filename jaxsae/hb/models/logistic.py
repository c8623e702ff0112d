"""Binary units, with the logit ``x beta + v``, plus an effect of each further grouping."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from ...arrays import Floats
from ..priors import HalfNormal, VariancePrior, variance
from .normal_effects import COEFFICIENT_SD, Normals, standardised_effects

GROUP_SD = 0.5  # a usual sd of effects on the logit scale, which only centres the sampler


class Grouping(NamedTuple):
    level: Floats  # of each row
    levels: Floats  # all of them, counted from 0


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


def logistic(
    data: LogisticData, prior: VariancePrior = HalfNormal(1), predict: bool = False
) -> None:
    sds = [jnp.full(data.x.shape[1], COEFFICIENT_SD)]
    for number, group in enumerate(data.groups):
        sigma2 = variance(f"sigma2_group_{number}", prior, GROUP_SD**2)
        sds.append(jnp.full(len(group.levels), jnp.sqrt(sigma2)))
    changes = [0 * sds[0], *(sd**-2 - GROUP_SD**-2 for sd in sds[1:]), jnp.zeros(1)]
    near = data.near._replace(within=data.near.within + jnp.diag(jnp.concatenate(changes)))
    beta, effect = standardised_effects(near, data.typical, prior, jnp.concatenate(sds))

    start = data.x.shape[1]
    logits = data.x @ beta[:start] + effect[data.area]
    for number, group in enumerate(data.groups):
        numpyro.deterministic(f"group_effect_{number}", beta[start + group.levels])
        logits += beta[start + group.level]
        start += len(group.levels)
    law = dist.Binomial(data.trials, logits=logits, validate_args=False)
    numpyro.sample("y", law.to_event(), obs=data.successes)
