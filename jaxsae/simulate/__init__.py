"""Repeated-sampling studies: a population, a design and some estimators in, a tidy table out."""

from .catalogue import STUDIES, named_study
from .designs import Feasible, ProportionalToSize, SimpleRandom, Stratified, TwoStage
from .estimators import GCDP, Batched
from .runner import study
from .scoring import Study

__all__ = [
    "GCDP",
    "STUDIES",
    "Batched",
    "Feasible",
    "ProportionalToSize",
    "SimpleRandom",
    "Stratified",
    "Study",
    "TwoStage",
    "named_study",
    "study",
]
