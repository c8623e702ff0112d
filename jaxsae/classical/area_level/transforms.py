"""Scales on which the Fay-Herriot model can be fitted, and the way back from each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ...arrays import Floats
from ...results.storage import storable

_NODES = 80


class Transform(NamedTuple):
    domain: str
    allows: Callable[[Floats], np.ndarray]
    forward: Callable[[Floats], Floats]
    variance: Callable[[Floats, Floats], Floats]  # by the delta method
    back: Callable[[Floats], Floats]
    moments: Callable[[Floats, Floats], tuple[Floats, Floats]]  # of back(a normal variable)


def _sine_squared(angle: Floats) -> Floats:
    return np.sin(np.clip(angle, 0, np.pi / 2)) ** 2


def _moments(
    back: Callable[[Floats], Floats], mean: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    weights /= weights.sum()
    values = back(mean[:, None] + np.sqrt(variance)[:, None] * nodes)
    first = values @ weights
    return first, (values - first[:, None]) ** 2 @ weights


def _log_moments(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    first = np.exp(mean + variance / 2)
    return first, first**2 * np.expm1(variance)


TRANSFORMS = {
    "log": Transform(
        "positive", lambda y: y > 0, np.log, lambda y, v: v / y**2, np.exp, _log_moments
    ),
    "arcsine": Transform(
        "from 0 to 1",
        lambda y: (y >= 0) & (y <= 1),
        lambda y: np.arcsin(np.sqrt(y)),
        lambda y, v: v / (4 * y * (1 - y)),
        _sine_squared,
        partial(_moments, _sine_squared),
    ),
    "logit": Transform(
        "strictly between 0 and 1",
        lambda y: (y > 0) & (y < 1),
        logit,
        lambda y, v: v / (y * (1 - y)) ** 2,
        expit,
        partial(_moments, expit),
    ),
}


@storable("transformed interval")
@dataclass(frozen=True)
class OnScale:
    """A normal interval on the model's scale, taken back to that of y."""

    transform: str
    centre: Floats
    spread: Floats

    def limit(self, estimate: Floats, sd: Floats, z: float) -> Floats:
        return TRANSFORMS[self.transform].back(self.centre + z * self.spread)
