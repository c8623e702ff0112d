"""Hierarchical Bayes models, in NumPyro.

Every estimator also takes the runner's options: ``num_chains``, ``num_samples``, ``num_warmup``,
``seed``, ``interval``, ``progress``, and ``inference="svi"`` for a quick approximation.
The NumPyro functions behind them are in ``jaxsae.hb.models``.
"""

from . import models
from .area_normal import fay_herriot
from .counts import beta_binomial, dirichlet_multinomial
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
    "proportions",
    "pseudo",
    "unmatched",
]
