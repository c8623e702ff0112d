"""What ``jaxsae check`` finds out: all that a fit would say before it samples."""

from collections.abc import Callable

import numpy as np

from ..inputs.table import overheard
from ..methods import Method
from ..results.result import Result


def _statuses(
    method: Method, estimator: Callable[..., Result], arguments: dict
) -> list[np.ndarray]:
    if method.foresee is not None:
        return method.foresee(arguments)
    if prepare := getattr(estimator, "__wrapped__", None):  # the first step of a Bayesian fit
        prepare(**arguments)
        return []
    found = estimator(**arguments)  # the rest fit in a moment
    return [fit.status for fit in (found.values() if isinstance(found, dict) else [found])]


def foresee(
    method: Method, estimator: Callable[..., Result], arguments: dict
) -> tuple[list[str], list[np.ndarray]]:
    """Return the notes, and the status of each quantity that has one before sampling."""
    with overheard() as notes:
        return notes, _statuses(method, estimator, arguments)
