"""Where compiled rounds run: threads on one device, or a mesh over many."""

import os
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from ..compiling import compiler_options
from ..errors import InputError
from . import random
from .chain import Chain, Output, advance
from .model import Plan
from .traces import remembered

Item = TypeVar("Item")
Result = TypeVar("Result")
AXES = "replicates", "chains", "areas"
_compiling: defaultdict[Any, threading.Lock] = defaultdict(threading.Lock)
_building = threading.Lock()
_compiled: set[Any] = set()


def worker_count(mesh: Mesh | None) -> int:
    """A mesh gets one thread, since every process must launch its programs in one order."""
    if mesh is not None or jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], workers: int) -> list[Result]:
    if workers == 1 or len(items) == 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def check_mesh(mesh: Mesh, num_chains: int) -> None:
    if not isinstance(mesh, Mesh) or not set(mesh.axis_names) <= set(AXES):
        raise InputError(
            "mesh must come from jax.make_mesh, with axes named 'chains', 'areas' or 'replicates'."
        )
    if num_chains % (size := mesh.shape.get("chains", 1)):
        raise InputError(f"num_chains must be a multiple of the mesh's {size} devices for chains.")


def _remembered(function: Callable[..., tuple[Chain, Output]], identity: str) -> Callable:
    def plain(*arguments: Any) -> tuple:
        chain, output = function(*arguments)
        return jax.tree.leaves(chain), tuple(output)

    def restored(keys: jax.Array, chain: Chain, *rest: Any) -> tuple[Chain, Output]:
        leaves, output = remembered(plain, identity)(keys, chain, *rest)
        return jax.tree.unflatten(jax.tree.structure(chain), leaves), Output(*output)

    return restored


@cache
def _program(
    mesh: Mesh | None, plan: Plan, coupled: bool, batched: bool
) -> Callable[..., tuple[Chain, Output]]:
    """Return ``chain.advance``, mapped over any data sets and split over any mesh."""
    names = () if mesh is None else mesh.axis_names
    # Coupled areas solve one system together, so they stay on one device.
    useful = ("replicates",) if batched else ("chains",) if coupled else ("chains", "areas")
    replicates, chains, areas = (n if n in names and n in useful else None for n in AXES)

    def local(keys: jax.Array, *rest: Any) -> tuple[Chain, Output]:
        if areas:
            keys = jax.vmap(jax.vmap(lambda k: random.fold_in(k, lax.axis_index(areas))))(keys)
        run = partial(advance, plan=plan)
        return (jax.vmap(run, (0, 0, 0, 0, 0, None)) if batched else run)(keys, *rest)

    options = compiler_options(plan.hasty)
    if mesh is None:
        known = getattr(plan.statistic, "known_by_repr", False)
        program = _remembered(local, repr((plan, batched))) if known else local
        return jax.jit(program, compiler_options=options)
    both = Spec(chains, areas) if areas else Spec(chains or replicates)
    inputs = (
        Spec(chains or replicates),
        both,
        Spec(chains or replicates),
        Spec(areas or replicates),
        Spec(replicates),
        Spec(),
    )
    mesh = Mesh(mesh.devices, names)  # so that the compiler places the arguments
    mapped = jax.shard_map(local, mesh=mesh, in_specs=inputs, out_specs=both, check_vma=False)
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, Spec()), compiler_options=options)


def run_rounds(
    mesh: Mesh | None, plan: Plan, keys: np.ndarray, chain: Chain, *rest: Any
) -> tuple[Chain, Output]:
    """Run some rounds, and bring their output to the host."""
    with _building:  # two threads must not each build, and then compile, a copy
        program = _program(mesh, plan, chain.joint is not None, keys.ndim == 4)
    arguments = keys, chain, *rest
    if mesh is not None:
        return jax.device_get(program(*jax.device_get(arguments)))
    # Threads that need the same program wait for the first to compile it.
    signature = program, tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
    with nullcontext() if signature in _compiled else _compiling[signature]:
        chain, output = program(*arguments)
        _compiled.add(signature)
    return chain, jax.device_get(output)
