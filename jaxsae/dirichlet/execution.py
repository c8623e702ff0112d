"""Running every block under a memory budget, and putting the areas back in order."""

import os
from itertools import groupby

import jax
import numpy as np

from ..errors import InputError
from ..progress import progress_bar
from ..sampling.devices import in_threads, worker_count
from ..sampling.model import Pool
from ..sampling.packing import cast
from ..sampling.tuning import Draws, sample_block
from .layout import Layout, Task


def memory_budget(gigabytes: float | None) -> float:
    """Return bytes: as asked, or else half of the machine's memory."""
    if gigabytes is not None:
        return gigabytes * 1e9
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    except (AttributeError, ValueError):  # Windows
        return 8e9


def check_memory(needed: float, budget: float) -> None:
    if needed > budget:
        raise InputError(
            f"This needs about {needed / 1e9:.3g} GB of memory, and the budget is {budget / 1e9:.3g} GB. "
            "Ask for fewer draws or chains, leave out mean_weights, or raise memory_gb."
        )


def run(layout: Layout, held: float, budget: float, show_progress: bool | None) -> Draws:
    """Sample every area. ``held`` is the part of the budget that the results take."""
    tasks, settings = layout.tasks(), layout.settings
    each, shared = max(map(layout.memory, tasks)), layout.segment_memory()
    check_memory(held + shared + each, budget)
    workers = int(np.clip((budget - held - shared) // each, 1, worker_count(settings.mesh)))
    count, segments = len(layout.geometry.areas), layout.all_segments()
    merged: list = []

    with progress_bar("Sampling", count, show_progress) as advance:
        for _, family in groupby(enumerate(tasks), key=lambda item: item[1].family):
            numbered = list(family)
            with jax.enable_x64(settings.dtype == np.float64):
                pool = jax.device_put(cast(layout.pool(numbered[0][1]), settings.dtype))

            def work(item: tuple[int, Task], pool: Pool = pool) -> Draws:
                (number, task), done = item, 0.0

                def report(share: float) -> None:
                    nonlocal done
                    advance(max(share - done, 0) * len(task.members))
                    done = max(done, share)

                seed = np.random.SeedSequence([layout.seed, 0, number])
                return sample_block(layout.block(task, pool, segments), settings, seed, report)

            for (_, task), draws in zip(numbered, in_threads(work, numbered, workers), strict=True):
                merged = merged or [
                    None if p is None else np.empty((count, *p.shape[1:])) for p in draws
                ]
                for whole, part in zip(merged, draws, strict=True):
                    if part is not None:
                        whole[task.members] = part[: len(task.members)]
    return Draws(*merged)
