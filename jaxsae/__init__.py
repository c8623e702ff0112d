"""Small area estimation with the constrained Dirichlet posterior, and the methods it is compared
with.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import indicators, sampling
from .classical.area_level.fay_herriot import fay_herriot
from .classical.area_level.james_stein import james_stein
from .classical.area_level.logistic_eb import logistic_eb
from .classical.area_level.multivariate import multivariate_fay_herriot
from .classical.area_level.poisson_eb import poisson_eb
from .classical.area_level.rao_yu import rao_yu
from .classical.area_level.smoothing import smooth_variances
from .classical.design_based.estimator import direct
from .classical.empirical_best.estimator import ebp
from .classical.selection import Selection, stepwise
from .classical.unit_level.nested_error import nested_error
from .classical.unit_level.regression import (
    composite,
    survey_regression,
    synthetic,
)
from .demo import demo_census, demo_data, demo_map
from .dirichlet.area_weights.estimator import area_weights
from .dirichlet.area_weights.result import AreaWeights
from .dirichlet.constraints.kinds import Mean, Predicted, Quantile, Shares, Total, Variance
from .dirichlet.estimator import gcdp
from .dirichlet.unconstrained import closed_form, polya
from .errors import DisclosureWarning, InfeasibleError, InputError, SamplingWarning
from .files.reading import read_table
from .inputs.maps.neighbours import Neighbours
from .results.census import CensusResult
from .results.comparison import Comparison, compare
from .results.model import ModelResult
from .results.panel import PanelResult
from .results.posterior import Posterior
from .results.quality import Quality
from .results.result import Result
from .results.several import Results, load
from .version import __version__ as __version__

if TYPE_CHECKING:
    from . import hb, report, simulate

__all__ = [
    "AreaWeights",
    "CensusResult",
    "Comparison",
    "DisclosureWarning",
    "InfeasibleError",
    "InputError",
    "Mean",
    "ModelResult",
    "Neighbours",
    "PanelResult",
    "Posterior",
    "Predicted",
    "Quality",
    "Quantile",
    "Result",
    "Results",
    "SamplingWarning",
    "Selection",
    "Shares",
    "Total",
    "Variance",
    "area_weights",
    "closed_form",
    "compare",
    "composite",
    "demo_census",
    "demo_data",
    "demo_map",
    "direct",
    "ebp",
    "fay_herriot",
    "gcdp",
    "hb",
    "indicators",
    "james_stein",
    "load",
    "logistic_eb",
    "multivariate_fay_herriot",
    "nested_error",
    "poisson_eb",
    "polya",
    "rao_yu",
    "read_table",
    "report",
    "sampling",
    "simulate",
    "smooth_variances",
    "stepwise",
    "survey_regression",
    "synthetic",
]


def __getattr__(name: str) -> ModuleType:
    """These load on first use, since they are slow to import."""
    if name in ("hb", "report", "simulate"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
