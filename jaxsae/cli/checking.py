"""What ``jaxsae check`` finds out: all that a fit would say before it samples."""

import inspect
from collections.abc import Callable

import numpy as np

from ..dirichlet import fitting
from ..dirichlet.request import Request
from ..inputs.table import overheard
from ..results.result import Result


def _statuses(method: str, estimator: Callable[..., Result], arguments: dict) -> list[np.ndarray]:
    if method == "gcdp":
        bound = inspect.signature(estimator).bind(**arguments)
        bound.apply_defaults()
        return fitting.foresee(Request(**bound.arguments))
    if method.startswith("hb"):
        from ..hb.interception import first_call

        first_call(lambda: estimator(**arguments))
        return []
    if method == "ebp":
        arguments = arguments | {"replicates": 0, "simulations": 2}
    return [estimator(**arguments).status]  # these fit in a moment, with no sampling


def foresee(
    method: str, estimator: Callable[..., Result], arguments: dict
) -> tuple[list[str], list[np.ndarray]]:
    """Return the notes, and the status of each quantity that has one before sampling."""
    with overheard() as notes:
        return notes, _statuses(method, estimator, arguments)
