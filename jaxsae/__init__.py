"""Small area estimation with the constrained Dirichlet posterior."""

from . import indicators, sampling
from .dirichlet.constraints import Mean, Quantile, Shares, Variance
from .dirichlet.estimator import gcdp
from .errors import InfeasibleError, InputError, SamplingWarning
