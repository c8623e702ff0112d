"""Binary units, with the logit ``x beta + v``."""

from typing import Any, NamedTuple

import numpyro
import numpyro.distributions as dist

from ..priors import HalfNormal, VariancePrior
from .normal_effects import Normals, standardised_effects


class LogisticData(NamedTuple):
    """A row for each set of sampled units with one area and the same covariates."""

    x: Any
    area: Any
    successes: Any
    trials: Any
    near: Normals  # a normal approximation, with a row for each area
    typical: Any = 1.0


def logistic(
    data: LogisticData, prior: VariancePrior = HalfNormal(1), predict: bool = False
) -> None:
    beta, effect = standardised_effects(data.near, data.typical, prior)
    law = dist.Binomial(data.trials, logits=data.x @ beta + effect[data.area], validate_args=False)
    numpyro.sample("y", law.to_event(), obs=data.successes)
