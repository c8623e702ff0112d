"""Hierarchical Bayes models, in NumPyro.

Every estimator also takes the sampler's options:

- ``num_chains`` (4), ``num_samples`` (1000) and ``num_warmup`` (500) set the number of chains, and
  the draws that each keeps and first discards.
- ``seed`` (0) fixes the random numbers.
- ``interval`` is ``"posterior"`` for equal tails, or ``"hpd"`` for the shortest interval.
- ``inference`` is ``"nuts"``, or ``"svi"`` for a quick variational approximation.
- ``progress`` shows a progress bar. By default a terminal gets one, and a log plain lines.

The NumPyro functions behind the estimators are in ``jaxsae.hb.models``.
"""

from . import models
from .area_normal import fay_herriot
from .counts import beta_binomial, dirichlet_multinomial
from .events import poisson
from .linked import proportions, unmatched
from .priors import Beta, Dirichlet, Flat, HalfNormal, InverseGamma, Matching, Uniform
from .result import HierarchicalFit
from .unit_logistic import logistic
from .unit_normal import nested_error, pseudo

__all__ = [
    "Beta",
    "Dirichlet",
    "Flat",
    "HalfNormal",
    "HierarchicalFit",
    "InverseGamma",
    "Matching",
    "Uniform",
    "beta_binomial",
    "dirichlet_multinomial",
    "fay_herriot",
    "logistic",
    "models",
    "nested_error",
    "poisson",
    "proportions",
    "pseudo",
    "unmatched",
]
