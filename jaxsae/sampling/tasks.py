"""Running one array program on many tasks: at once in NumPy, or compiled by JAX if that pays.

The program is ``function(task, draws, plan)``, and returns what it finds for the task and for each
draw. Compiled, it is mapped over a block of tasks, and a mesh's devices share out the draws.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from ..arrays import TABLES_OF_ANY_LENGTH, Indices
from . import devices
from .problem import Settings, padded

Task = TypeVar("Task")
Found = TypeVar("Found")

_COMPILING = 6.0  # seconds, on the machine whose speed the costs are in
_CPU_SAVING = 0.5  # the share of NumPy's time on arrays that compiling saves on a CPU
_WORTH_A_THREAD = 0.02  # seconds on arrays; a smaller task would mostly wait for Python's lock
_CPU_BLOCK = 0.05  # seconds on arrays, in one compiled call
_MOST_IN_A_BLOCK = 32


class Cost(NamedTuple):
    """What one task takes in NumPy, by a fixed reckoning, so that a rerun makes the same choice."""

    python_seconds: float
    array_seconds: float
    bytes: float


class Work(NamedTuple):
    function: Callable
    plan: Hashable
    draws: int
    run_length: int  # draws come in runs of so many


def is_worth_compiling(costs: Sequence[Cost], settings: Settings) -> bool:
    saving = _CPU_SAVING if devices.on_cpu() else 1
    saved = sum(cost.python_seconds + saving * cost.array_seconds for cost in costs)
    return settings.mesh is not None or settings.repeats * saved > _COMPILING


def _in_few_sizes(task: Task) -> Task:
    """Lengthen each table that may end in rows of zeros, so that like samples share a program."""

    def has_any_length(part: object) -> bool:
        return type(part) in TABLES_OF_ANY_LENGTH

    def lengthened(part: object) -> object:
        if not has_any_length(part):
            return part
        return jax.tree.map(lambda leaf: padded(leaf, devices.rounded_up(len(leaf))), part)

    return jax.tree.map(lengthened, task, is_leaf=has_any_length)


def _kernel(state: tuple, job: tuple, effort: tuple, plan: tuple[Callable, Hashable]) -> tuple:
    function, own_plan = plan
    return state, function(*job, own_plan)


def _pieces(work: Work, tasks: int, settings: Settings) -> list[Indices]:
    """Cut the draws into equal pieces, if a mesh has more devices than there are tasks."""
    runs = work.draws // work.run_length
    wanted = 1 if settings.mesh is None else max(settings.mesh.size // tasks, 1)
    length = math.ceil(runs / wanted) * work.run_length
    return [np.arange(start, start + length) for start in range(0, work.draws, length)]


def _width(jobs: int, cost: Cost, settings: Settings) -> int:
    """How many jobs run as one call. Every device gets as many as every other."""
    room = devices.device_memory(settings)
    devices.check_memory(cost.bytes, room)
    count = 1 if settings.mesh is None else settings.mesh.size
    most = room / cost.bytes
    if devices.on_cpu():
        most = min(most, _CPU_BLOCK / cost.array_seconds, _MOST_IN_A_BLOCK)
    each = 2 ** math.floor(math.log2(max(most, 1)))
    return count * min(each, 2 ** math.ceil(math.log2(math.ceil(jobs / count))))


def _compiled(
    work: Work, tasks: Sequence[Task], cost: Cost, settings: Settings, report: Callable[[], None]
) -> list:
    """Run tasks of one shape."""
    pieces = _pieces(work, len(tasks), settings)
    jobs = [(task, piece) for task in tasks for piece in pieces]
    width = _width(len(jobs), cost, settings)
    program: devices.Program = devices.program(
        _kernel, (work.function, work.plan), settings.mesh, hasty=False
    )

    def run(block: list) -> list:
        with jax.enable_x64(True):
            _, found = program((), devices.block_of(block, width, settings.mesh), ())
        leaves, layout = jax.tree.flatten(found)
        for _ in block[:: len(pieces)]:
            report()
        return [
            jax.tree.unflatten(layout, [leaf[place] for leaf in leaves])
            for place in range(len(block))
        ]

    def joined(parts: list) -> tuple:
        if len(parts) == 1:
            return parts[0]
        by_draw = jax.tree.map(lambda *leaves: np.concatenate(leaves), *(part[1] for part in parts))
        return parts[0][0], jax.tree.map(lambda leaf: leaf[: work.draws], by_draw)

    workers = devices.workers_for(width * cost.bytes, settings) if devices.on_cpu() else 1
    blocks = devices.in_threads(run, devices.batches(jobs, width), workers)
    done = [found for block in blocks for found in block]
    return [joined(parts) for parts in devices.batches(done, len(pieces))]


def side_by_side(
    work: Callable[[Task], Found], tasks: Sequence[Task], cost: Cost, settings: Settings
) -> list[Found]:
    """Do work in NumPy, with a thread for each core if the tasks are large enough."""
    is_large = cost.array_seconds > _WORTH_A_THREAD
    workers = devices.workers_for(cost.bytes, settings) if is_large else 1
    return devices.in_threads(work, tasks, workers)


def run_tasks(
    work: Work,
    tasks: Sequence[Task],
    costs: Sequence[Cost],
    settings: Settings,
    report: Callable[[], None] = lambda: None,
) -> list:
    """Return what the program finds for each task. ``report`` is called as each is done."""
    cost = Cost(*np.max(costs, axis=0))
    if not is_worth_compiling(costs, settings):
        devices.check_memory(cost.bytes, settings.memory)

        def run(task: Task) -> object:
            found = work.function(task, np.arange(work.draws), work.plan)
            report()
            return found

        return side_by_side(run, tasks, cost, settings)

    alike = defaultdict(list)
    sized = list(map(_in_few_sizes, tasks))
    for place, task in enumerate(sized):
        leaves, layout = jax.tree.flatten(task)
        alike[layout, *(leaf.shape for leaf in leaves)].append(place)
    found: dict[int, object] = {}
    for places in alike.values():
        run_alike = partial(_compiled, work, cost=cost, settings=settings, report=report)
        found.update(zip(places, run_alike([sized[place] for place in places]), strict=True))
    return [found[place] for place in range(len(tasks))]
