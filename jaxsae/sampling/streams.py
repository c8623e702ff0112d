"""Running a stream of jobs that is too long to hold, in double precision."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby, islice

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .devices import Item, block_of, core_count, on_cpu, program

_ACCELERATOR_WIDTH = 64  # jobs are sized for a CPU's cache, so a GPU takes many at once
_AHEAD = 2  # blocks that wait for each worker


def _blocks(jobs: Iterable[Item], width: int) -> Iterator[list[Item]]:
    for _, alike in groupby(jobs, lambda job: [leaf.shape for leaf in jax.tree.leaves(job)]):
        while block := list(islice(alike, width)):
            yield block


def run_jobs(
    kernel: Callable[..., tuple[tuple, Array]],
    plan: Hashable,
    jobs: Iterable[Item],
    mesh: Mesh | None,
) -> Iterator[np.ndarray]:
    """Yield each job's output, in order. The next jobs are made while earlier ones run."""
    width = (1 if on_cpu() else _ACCELERATOR_WIDTH) * (1 if mesh is None else mesh.size)
    workers = core_count() if mesh is None else 1

    def run(block: list[Item]) -> np.ndarray:
        with jax.enable_x64(True):
            _, output = program(kernel, plan, mesh)((), block_of(block, width, mesh), ())
        return np.asarray(output)[: len(block)]

    pending = deque[Future[np.ndarray]]()
    with ThreadPoolExecutor(workers) as pool:
        for block in _blocks(jobs, width):
            pending.append(pool.submit(run, block))
            if len(pending) > _AHEAD * workers:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
