"""The shape of the constraint set, settled once on the host before any sampling."""

from .area import AreaGeometry, Constraints, prove_interior, reduce_area
from .lean import leaned
from .shared import SharedConstraints, SharedGeometry, prove_shared, reduce_shared

__all__ = [
    "AreaGeometry",
    "Constraints",
    "SharedConstraints",
    "SharedGeometry",
    "leaned",
    "prove_interior",
    "prove_shared",
    "reduce_area",
    "reduce_shared",
]
