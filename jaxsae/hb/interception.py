"""Stopping estimators at the runner's door, to check their input or to sample many at once."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from ..sampling.devices import core_count, in_threads
from .runner import Call, Sampled, run_alike, stand_in

_FITS_AT_ONCE = 16
_LARGE = 5000  # numbers in a data set that keeps the machine busy on its own


class _Reached(BaseException):
    """Not an ``Exception``, so that it passes a caller's own handlers."""


def _answered_by(answer: Callable[[Call], Sampled], work: Callable[[], object]) -> object:
    token = stand_in.set(answer)
    try:
        return work()
    finally:
        stand_in.reset(token)


def first_call(work: Callable[[], object]) -> Call | None:
    """Run ``work`` until it asks for draws, and return what it asked for."""

    def stop(call: Call) -> Sampled:
        raise _Reached(call)

    try:
        _answered_by(stop, work)
    except _Reached as reached:
        return reached.args[0]
    return None


def _shape(call: Call) -> tuple:
    leaves, structure = jax.tree.flatten(call.data)
    return call.model, replace(call.options, seed=0), structure, tuple(map(np.shape, leaves))


def _identity(call: Call) -> tuple:
    values = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(call.data))
    return _shape(call), call.options.seed, values


def _run_batch(calls: list[Call]) -> dict[tuple, Sampled]:
    padded = [calls[index % len(calls)] for index in range(_FITS_AT_ONCE)]  # one shape to compile
    return dict(zip(map(_identity, calls), run_alike(padded), strict=False))


def sampled_together(works: Sequence[Callable[[], object]]) -> list[object]:
    """Return each function's result, having run the chains that they ask for side by side."""
    alike = defaultdict(list)
    for call in filter(None, map(first_call, works)):
        small = sum(map(np.size, jax.tree.leaves(call.data))) < _LARGE
        if small and call.options.inference == "nuts":
            alike[_shape(call)].append(call)
    batches = [
        calls[start : start + _FITS_AT_ONCE]
        for calls in alike.values()
        if len(calls) > 1
        for start in range(0, len(calls), _FITS_AT_ONCE)
    ]
    done = in_threads(_run_batch, batches, core_count())
    runs = {identity: run for part in done for identity, run in part.items()}

    def answer(call: Call) -> Sampled:
        return runs.get(_identity(call)) or run_alike([call])[0]

    return list(map(partial(_answered_by, answer), works))
