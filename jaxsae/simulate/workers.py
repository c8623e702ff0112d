"""Fitting a study's ``GCDP`` estimators in other processes.

Much of a small fit is Python, which the threads of one process can only run in turn.
"""

import gc
import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, suppress
from multiprocessing import current_process
from tempfile import TemporaryDirectory
from typing import NamedTuple

import cloudpickle
import jax
import loky
import psutil

from .. import machine
from ..compiling import replace_damaged_programs
from ..errors import SamplingWarning
from ..sampling import devices
from .estimators import GCDP, Estimator, Outcome, Replicate, outcomes_of

_FITS_PER_WORKER = 200  # fewer do not repay starting a process and compiling in it
_BYTES_PER_WORKER = 2e9
# Each worker has one core, so XLA and BLAS need no threads of their own.
_ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "PJRT_NPROC": "1", "OMP_NUM_THREADS": "1"}

# In a worker. They are sent once, since each new copy of a user's statistic would compile afresh.
_estimators: dict[Hashable, Estimator] = {}


def _outlive_nothing(parent: int) -> None:
    """A study that is killed cannot stop its workers, so each watches for that."""
    with suppress(psutil.NoSuchProcess):
        study = psutil.Process(parent)
        while study.is_running() and study.status() != psutil.STATUS_ZOMBIE:
            time.sleep(1)
    os._exit(1)


def _prepare(pickled: Mapping[Hashable, bytes], options: Mapping[str, object], parent: int) -> None:
    threading.Thread(target=_outlive_nothing, args=[parent], daemon=True).start()
    warnings.simplefilter("ignore", SamplingWarning)  # each is counted through its status
    replace_damaged_programs()
    for name, value in options.items():
        jax.config.update(name, value)
    _estimators.update({key: pickle.loads(estimator) for key, estimator in pickled.items()})
    gc.freeze()  # the collector need not go through JAX and pandas again and again


def _work(
    key: Hashable, name: str, replicates: Sequence[Replicate], level: float, batches: int
) -> list[Outcome]:
    return outcomes_of(name, _estimators[key], replicates, level, batches, threads=1)


def usual_count(fits: int) -> int:
    """One worker for each core, if there is the work and the memory. A GPU counts as one core."""
    room = int(machine.memory() // _BYTES_PER_WORKER)
    return max(min(devices.core_count(), fits // _FITS_PER_WORKER, room), 1)


def _portable(estimators: Mapping[Hashable, Estimator]) -> dict[Hashable, bytes]:
    """Pickle those that can run elsewhere. A function stays, since it may have side effects."""
    pickled = {}
    for key, estimator in estimators.items():
        if isinstance(estimator, GCDP) and estimator.arguments["mesh"] is None:
            with suppress(pickle.PicklingError, TypeError):  # as for a statistic that holds a lock
                pickled[key] = cloudpickle.dumps(estimator)
    return pickled


class Started(NamedTuple):
    """An estimator at work on a batch."""

    done: Callable[[], bool]
    finish: Callable[[], list[Outcome]]


class Workers:
    """Runs estimators on batches. Where one runs has no effect on its results."""

    def __init__(self, estimators: Mapping[Hashable, Estimator], count: int) -> None:
        self.estimators = estimators
        self.has_failed = False
        may_start = count > 1 and devices.on_cpu() and not current_process().daemon
        self.portable = _portable(estimators) if may_start else {}
        self.count = count if self.portable else 0
        self.pool: loky.ProcessPoolExecutor | None = None
        self.to_close = ExitStack()

    def _open(self) -> loky.ProcessPoolExecutor:
        """Workers share their compiled programs: in the user's cache, or else in a passing one."""
        cache = jax.config.values["jax_compilation_cache_dir"]
        options = {
            "jax_enable_x64": jax.config.values["jax_enable_x64"],
            "jax_compilation_cache_dir": cache or self.to_close.enter_context(TemporaryDirectory()),
            "jax_persistent_cache_min_compile_time_secs": 0,
        }
        pool = loky.ProcessPoolExecutor(
            self.count,
            initializer=_prepare,
            initargs=(self.portable, options, os.getpid()),
            env=_ENVIRONMENT,
        )
        self.to_close.callback(pool.shutdown, kill_workers=True)
        return pool

    def start(
        self, key: Hashable, name: str, replicates: Sequence[Replicate], level: float, batches: int
    ) -> Started:
        """Work that no worker can take is done here, when its result is asked for."""

        def here() -> list[Outcome]:
            return outcomes_of(name, self.estimators[key], replicates, level, batches)

        def finish() -> list[Outcome]:
            try:
                return future.result()
            except (BrokenExecutor, pickle.PicklingError):
                self.has_failed = True
                return here()

        if key in self.portable and not self.has_failed:
            try:
                self.pool = self.pool or self._open()
                future = self.pool.submit(_work, key, name, replicates, level, batches)
                return Started(future.done, finish)
            except (BrokenExecutor, OSError, NotImplementedError):  # the last two: no semaphores
                self.has_failed = True
        return Started(lambda: True, here)

    def close(self) -> None:
        self.to_close.close()
