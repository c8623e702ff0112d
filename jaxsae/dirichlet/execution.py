"""Running every block under a memory budget, and putting the areas back in order."""

import os
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import jax
import numpy as np

from ..errors import InputError
from ..progress import progress_bar
from ..sampling.devices import in_threads, worker_count
from ..sampling.model import Pool
from ..sampling.packing import cast
from ..sampling.tuning import Block, Draws, sample_block
from .layout import Layout, Task
from .small import is_small, sample_small

REPLICATES_AT_ONCE = 4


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
            f"This needs about {needed / 1e9:.3g} GB of memory, and the budget is "
            f"{budget / 1e9:.3g} GB. "
            "Ask for fewer draws or chains, leave out mean_weights, or raise memory_gb."
        )


def run(layout: Layout, held: float, budget: float, show_progress: bool | None) -> Draws:
    """Sample every area. ``held`` is the part of the budget that the results take."""
    tasks, settings = layout.tasks(), layout.settings
    each, shared = max(map(layout.memory, tasks)), layout.segment_memory()
    check_memory(held + shared + each, budget)
    workers = int(np.clip((budget - held - shared) // each, 1, worker_count(settings.mesh)))
    count, segments = len(layout.geometry.areas), layout.all_segments()
    finished: list[tuple[Task, Draws]] = []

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

            done = in_threads(work, numbered, workers)
            finished += [(task, draws) for (_, task), draws in zip(numbered, done, strict=True)]
    return _in_area_order(finished)


def _in_area_order(finished: list[tuple[Task, Draws]]) -> Draws:
    order = np.argsort(np.concatenate([task.members for task, _ in finished]))
    parts = [_areas_of(draws, 0, len(task.members)) for task, draws in finished]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)


def _areas_of(draws: Draws, start: int, count: int) -> Draws:
    return jax.tree.map(lambda leaf: leaf[start : start + count], draws)


def run_together(layouts: Sequence[Layout], budget: float, least_ess: float) -> list[Draws]:
    """Sample many data sets. Small ones work harder until they have ``least_ess``."""
    flags = [is_small(layout) for layout in layouts]
    small = [layout for layout, flag in zip(layouts, flags, strict=True) if flag]
    others = [layout for layout, flag in zip(layouts, flags, strict=True) if not flag]
    in_lanes = iter(sample_small(small, least_ess) if small else ())
    mapped = iter(_run_mapped(others, budget) if others else ())
    return [next(in_lanes if flag else mapped) for flag in flags]


def _run_mapped(layouts: Sequence[Layout], budget: float) -> list[Draws]:
    """Map one program over blocks that share a shape."""
    settings, alike, width = layouts[0].settings, defaultdict(list), REPLICATES_AT_ONCE
    if settings.mesh is not None:
        width *= settings.mesh.shape.get("replicates", 1)
    finished: list[list] = [[] for _ in layouts]
    for owner, layout in enumerate(layouts):
        tasks = layout.tasks()
        needed = 2 * width * max(map(layout.memory, tasks)) + len(layouts) * layout.segment_memory()
        if needed > budget / 2 or len(tasks) > 4:  # large fits keep the machine busy on their own
            finished[owner].append(
                (
                    tasks[0]._replace(members=np.arange(len(layout.equalities))),
                    run(layout, 0, budget, False),
                )
            )
            continue
        segments = jax.device_get(layout.all_segments())
        for number, task in enumerate(tasks):
            block = layout.block(task, layout.pool(task), segments)
            leaves, structure = jax.tree.flatten((block.area, block.pool))
            alike[task.plan, structure, tuple(map(np.shape, leaves))].append(
                (owner, number, task, block)
            )
    batches = [
        items[start : start + width]
        for items in alike.values()
        for start in range(0, len(items), width)
    ]

    def work(batch: list) -> Draws:
        blocks = [batch[index % len(batch)][3] for index in range(width)]
        area, pool, segments = jax.tree.map(
            lambda *leaves: np.stack(leaves), *((b.area, b.pool, b.segments) for b in blocks)
        )
        seed = np.random.SeedSequence([layouts[batch[0][0]].seed, 0, batch[0][1]])
        block = Block(area, pool, blocks[0].plan, segments, width)
        return sample_block(block, settings, seed, lambda _: None)

    for batch, draws in zip(
        batches, in_threads(work, batches, worker_count(settings.mesh)), strict=True
    ):
        for place, (owner, _, task, _) in enumerate(batch):
            finished[owner].append((task, _areas_of(draws, place * task.width, task.width)))
    return [_in_area_order(parts) for parts in finished]
