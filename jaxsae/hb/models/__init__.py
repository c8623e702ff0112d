"""The models as plain NumPyro functions, each with the named tuple of data that it takes.

They run under ``numpyro.infer.MCMC`` as they are. What is conjugate is integrated out; call one
with ``predict=True``, as through ``numpyro.infer.Predictive``, to draw it.
"""

from .bym2 import SpatialData, bym2
from .dirichlet_multinomial import CountData, dirichlet_multinomial
from .fay_herriot import AreaData, fay_herriot
from .linked import LinkedData, linked
from .logistic import Grouping, LogisticData, logistic
from .nested_error import UnitSums, nested_error

__all__ = [
    "AreaData",
    "CountData",
    "Grouping",
    "LinkedData",
    "LogisticData",
    "SpatialData",
    "UnitSums",
    "bym2",
    "dirichlet_multinomial",
    "fay_herriot",
    "linked",
    "logistic",
    "nested_error",
]
