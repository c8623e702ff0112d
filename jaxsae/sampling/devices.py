"""Where compiled programs run, how wide a batch is, and how much memory there is.

The work is a flat list of jobs. A *block* of them runs as one call, split over any mesh.
"""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, partial
from typing import Generic, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import machine
from ..compiling import compiler_options
from ..errors import InputError
from ..naming import either, option
from .cores import single_threaded_blas
from .problem import Settings

Item = TypeVar("Item")
Result = TypeVar("Result")
State = TypeVar("State")

AXES = "replicates", "chains", "areas"
# Numbers in the arrays that one step of a batch touches: a CPU's cache, or enough to fill a GPU.
_CPU_BATCH = 64_000
_ACCELERATOR_BATCH = 400_000_000
_building = threading.Lock()


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def accelerator_memory() -> float:
    """The least memory in bytes of this process's devices. A CPU has no limit of its own."""
    reports = [device.memory_stats() or {} for device in jax.local_devices()]
    return min(report.get("bytes_limit", math.inf) for report in reports)


def device_memory(settings: Settings) -> float:
    """The bytes that one device's share of a block may take. Half is left for XLA's own use."""
    devices = 1 if settings.mesh is None else len(settings.mesh.local_devices)
    return min(settings.memory / devices, accelerator_memory() / 2)


def check_memory(needed: float, budget: float) -> None:
    if needed > budget:
        raise InputError(
            f"This needs about {needed / 1e9:.3g} GB of memory, and the budget is "
            f"{budget / 1e9:.3g} GB. "
            f"Ask for fewer draws or chains,{either(' leave out mean_weights,', '')} or raise "
            f"{option('memory_gb')}."
        )


def check_mesh_axes(mesh: Mesh | None) -> None:
    if mesh is not None and not (isinstance(mesh, Mesh) and set(mesh.axis_names) <= set(AXES)):
        raise InputError(
            "mesh must come from jax.make_mesh, with axes named 'chains', 'areas' or 'replicates'."
        )


def check_mesh(mesh: Mesh, num_chains: int) -> None:
    check_mesh_axes(mesh)
    if num_chains % (size := mesh.shape.get("chains", 1)):
        raise InputError(f"num_chains must be a multiple of the mesh's {size} devices for chains.")


def rounded_up(size: float) -> int:
    """The next of a few sizes, so that similar problems share a compiled program."""
    steps_in_a_doubling = 4 if size < 1024 else 16
    step = max(8, 2 ** math.ceil(math.log2(max(size, 1))) // (2 * steps_in_a_doubling))
    return step * max(1, math.ceil(size / step))


def batch_room(settings: Settings) -> int:
    return _CPU_BATCH if on_cpu() else _ACCELERATOR_BATCH


def block_width(jobs: int, job_numbers: int, job_bytes: float, settings: Settings) -> int:
    """How many jobs run as one call. Every device gets as many as every other."""
    check_memory(job_bytes, device_memory(settings))
    devices = 1 if settings.mesh is None else settings.mesh.size
    most = int(max(min(batch_room(settings) / job_numbers, device_memory(settings) / job_bytes), 1))
    if on_cpu() and devices == 1:
        # A few widths, so that programs are shared, and work for each core.
        return min(most, 2 ** math.ceil(math.log2(max(jobs / core_count(), 1))))
    blocks = math.ceil(jobs / (most * devices))
    return devices * math.ceil(jobs / (blocks * devices))


def core_count() -> int:
    return machine.cores() if on_cpu() else 1


def workers_for(block_bytes: float, settings: Settings) -> int:
    """A mesh gets one thread, since every process must launch its programs in one order."""
    if settings.mesh is not None:
        return 1
    return int(np.clip(settings.memory // block_bytes, 1, settings.threads or core_count()))


def in_threads(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    workers: int,
    settings: Settings | None = None,
) -> list[Result]:
    """Map ``work`` over the items, in the precision of any settings, which is per thread."""

    def run(item: Item) -> Result:
        with nullcontext() if settings is None else jax.enable_x64(settings.dtype == np.float64):
            return work(item)

    if workers == 1 or len(items) == 1:
        return [run(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        with single_threaded_blas():
            return list(pool.map(run, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def batches(items: Sequence[Item], width: int) -> list[list[Item]]:
    return [list(items[start : start + width]) for start in range(0, len(items), width)]


def filled(items: Sequence[Item], width: int) -> list[Item]:
    """Fill a block's idle places with its last job."""
    return [*items, *[items[-1]] * (width - len(items))]


def cast(tree: Item, dtype: np.dtype) -> Item:
    """Give every real leaf the working precision, and every whole one 32 bits."""

    def convert(leaf: np.ndarray) -> np.ndarray:
        kinds = {"f": dtype, "i": np.dtype(np.int32)}
        return leaf.astype(kinds.get(leaf.dtype.kind, leaf.dtype), copy=False)

    return jax.tree.map(convert, tree)


def stacked(trees: Sequence[Item]) -> Item:
    if len(trees) == 1:
        return jax.tree.map(lambda leaf: leaf[None], trees[0])
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def _by_job(mesh: Mesh) -> NamedSharding:
    """Split the leading axis over every device, whatever the mesh's axes are called."""
    return NamedSharding(Mesh(mesh.devices.ravel(), "jobs"), PartitionSpec("jobs"))


def place(tree: Item, mesh: Mesh | None) -> Item:
    """Put a block's arrays on a mesh. On one device, the call itself moves them more cheaply."""
    if mesh is None:
        return tree
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, _by_job(mesh), leaf.__getitem__), tree
    )


def block_of(jobs: Sequence[Item], width: int, mesh: Mesh | None) -> Item:
    return place(stacked(filled(jobs, width)), mesh)


def _over_jobs(
    kernel: Callable[..., Result], state: object, given: object, effort: object
) -> Result:
    """``vmap``, except over a single job, where it would only slow tracing and indexing."""
    if len(jax.tree.leaves(given)[0]) > 1:
        return jax.vmap(kernel, (0, 0, None))(state, given, effort)
    alone = kernel(*jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), (state, given)), effort)
    return jax.tree.map(lambda leaf: leaf.reshape(1, *leaf.shape), alone)


class Program(Generic[State, Result]):
    """``kernel(state, given, effort, plan)``, mapped over a block's jobs and compiled.

    The effort is the same for all jobs. The state stays on the devices, and the output comes back.
    """

    def __init__(
        self,
        kernel: Callable[..., tuple[State, Result]],
        plan: Hashable,
        mesh: Mesh | None,
        hasty: bool,
    ) -> None:
        mapped = partial(_over_jobs, partial(kernel, plan=plan))
        jit = partial(jax.jit, donate_argnums=0, compiler_options=compiler_options(hasty))
        if mesh is None:
            self.compiled = jit(mapped)
        else:
            split = _by_job(mesh)
            whole = NamedSharding(split.mesh, PartitionSpec())
            specs = split.spec, split.spec, whole.spec
            sharded = jax.shard_map(
                mapped, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
            )
            self.compiled = jit(sharded, out_shardings=(split, whole))
        self._compiling = threading.Lock()
        self._known: set[Hashable] = set()

    def __call__(self, state: State, given: object, effort: object) -> tuple[State, Result]:
        # Threads that need the same shapes wait for the first to compile them.
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves((state, given)))
        with nullcontext() if shapes in self._known else self._compiling:
            state, output = self.compiled(state, given, effort)
            self._known.add(shapes)
        return state, jax.tree.map(np.asarray, output)


_cached_program = cache(Program)


def program(
    kernel: Callable[..., tuple[State, Result]],
    plan: Hashable,
    mesh: Mesh | None,
    hasty: bool = True,
) -> Program[State, Result]:
    with _building:  # two threads must not each build, and then compile, a copy
        return _cached_program(kernel, plan, mesh, hasty)
