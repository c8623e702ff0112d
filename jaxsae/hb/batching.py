"""Sampling for many of a study's replicates at once.

Each replicate's function has a thread, and waits when it needs draws. The threads take turns in a
fixed order, so the functions never overlap. Once all are waiting or done, like calls run together.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from queue import SimpleQueue
from threading import Thread

import jax
import numpy as np

from ..sampling.devices import core_count, in_threads
from .runner import Call, Sampled, run_alike
from .steps import sampler

_FITS_AT_ONCE = 16
_LARGE = 5000  # numbers in a data set that keeps the machine busy on its own


class _Replicate:
    """A function that runs until it needs draws, and goes on when it is given them."""

    def __init__(self, work: Callable[[], object]) -> None:
        self.result: Future[object] = Future()
        self._asked: SimpleQueue[Call | None] = SimpleQueue()
        self._answers: SimpleQueue[Sampled | Exception] = SimpleQueue()
        Thread(target=self._run, args=[work], daemon=True).start()
        self.call = self._asked.get()

    def _ask(self, call: Call) -> Sampled:
        self._asked.put(call)
        answer = self._answers.get()
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _run(self, work: Callable[[], object]) -> None:
        sampler.set(self._ask)
        try:
            self.result.set_result(work())
        except BaseException as error:
            self.result.set_exception(error)
        self._asked.put(None)

    def go_on(self, answer: Sampled | Exception) -> None:
        self._answers.put(answer)
        self.call = self._asked.get()


def _batches(calls: Sequence[Call]) -> list[list[int]]:
    """The places of the calls that can share a program."""
    alike = defaultdict(list)
    for place, call in enumerate(calls):
        leaves, structure = jax.tree.flatten(call.data)
        can_share = sum(map(np.size, leaves)) < _LARGE and call.options.inference == "nuts"
        shape = call.model, replace(call.options, seed=0), structure, tuple(map(np.shape, leaves))
        alike[shape if can_share else place].append(place)
    return [
        places[start : start + _FITS_AT_ONCE]
        for places in alike.values()
        for start in range(0, len(places), _FITS_AT_ONCE)
    ]


def _run_batch(calls: list[Call]) -> Sequence[Sampled | Exception]:
    width = 1 if len(calls) == 1 else _FITS_AT_ONCE  # so that there are few shapes to compile
    try:
        return run_alike([calls[place % len(calls)] for place in range(width)])
    except Exception as error:
        return [error] * width


def sampled_together(works: Sequence[Callable[[], object]]) -> list[object]:
    """Return each function's result, having run the chains that they ask for side by side."""
    replicates = list(map(_Replicate, works))
    while waiting := [(each, each.call) for each in replicates if each.call is not None]:
        calls = [call for _, call in waiting]
        batches = _batches(calls)
        done = in_threads(
            _run_batch, [[calls[k] for k in batch] for batch in batches], core_count()
        )
        for batch, answers in zip(batches, done, strict=True):
            for place, answer in zip(batch, answers, strict=False):
                waiting[place][0].go_on(answer)
    return [each.result.result() for each in replicates]
