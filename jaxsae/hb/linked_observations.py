"""The data of a model on the log or logit scale, as its checks and its scores need them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from scipy.stats.distributions import rv_frozen

from ..arrays import Flags, Floats
from .models.linked import LinkedData, sampling_variance
from .result import Observations, log_density

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_WIDER = 1.3  # the nodes reach further than the normal approximation would
_MOST_LOGIT = 30


@dataclass(frozen=True)
class _Part:
    """Some areas' direct estimates. Proportions of 0 or 1 are counts, with a binomial law."""

    data: LinkedData
    link: str
    sampling: str
    used: Flags

    @property
    def _spread(self) -> Floats:
        return np.asarray(self.data.spread)[self.used]

    @property
    def values(self) -> Floats:
        y = np.asarray(self.data.y)[self.used]
        if self.sampling == "edge":
            return y * self._trials
        return np.round(y / self._spread) if self.sampling == "poisson" else y

    @property
    def _trials(self) -> Floats:
        return np.maximum(np.round(1 / self._spread), 1)

    def law(self, mean: Floats) -> rv_frozen:
        if self.sampling == "edge":
            return stats.binom(self._trials.astype(int), mean)
        if self.sampling == "poisson":
            return stats.poisson(mean / self._spread)
        if self.sampling == "beta":
            size = 1 / self._spread - 1
            return stats.beta(mean * size, (1 - mean) * size)
        return stats.norm(mean, np.sqrt(sampling_variance(self.sampling, mean, self._spread)))

    def _log_density(self, eta: Floats) -> Floats:
        mean = np.exp(eta)
        if self.link == "logit":
            mean = expit(np.clip(eta, -_MOST_LOGIT, _MOST_LOGIT))
        elif self.link == "undercount":
            mean = 1 / np.expm1(np.maximum(-eta, 1e-3))
        if self.sampling == "edge":  # all of n / deff units agree
            return np.log(np.where(self.values > 0, mean, 1 - mean)) / self._spread
        return log_density(
            partial(self.law, np.asarray(self.data.scale)[self.used] * mean), self.values
        )

    def marginal(self, sites: dict[str, Floats]) -> Floats:
        """With its own effect integrated out, LOO leaves out the whole area."""
        near = self.data.near
        prior = (sites["beta"] @ np.asarray(near.x).T + sites.get("spatial", 0))[..., self.used]
        own = (sites["sigma2_v"] * (1 - sites.get("phi", 0)))[..., None]
        kept = 1 / (1 + own * np.asarray(near.precision)[self.used])
        centre = (1 - kept) * (np.asarray(near.y)[self.used] - prior)
        width = _WIDER * np.sqrt(own * kept)
        total = np.full(prior.shape, -np.inf)
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            effect = centre + width * node
            ratio = (node**2 - effect**2 / own) / 2 + np.log(weight * width / np.sqrt(own))
            total = np.logaddexp(
                total, ratio + self._log_density(self.data.offset + prior + effect)
            )
        return total


def observed(
    data: LinkedData, link: str, sampling: str, labels: pd.Index, sites: dict[str, Floats]
) -> list[Observations]:
    seen, edge = np.asarray(data.seen), np.asarray(data.edge)
    parts = _Part(data, link, sampling, seen & ~edge), _Part(data, link, "edge", edge)
    return [
        Observations(
            labels[part.used],
            part.values,
            partial(part.law, sites["theta"][..., part.used]),
            partial(part.marginal, sites),
        )
        for part in parts
        if part.used.any()
    ]
