"""Where compiled rounds run: threads on one device, or a mesh over many."""

import os
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from ..errors import InputError
from . import random
from .chain import Chain, Output, advance
from .model import Plan

Item, Result = TypeVar("Item"), TypeVar("Result")
_first_calls: defaultdict[Any, threading.Lock] = defaultdict(threading.Lock)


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
    if not isinstance(mesh, Mesh) or not set(mesh.axis_names) <= {"chains", "areas"}:
        raise InputError("mesh must come from jax.make_mesh, with axes named 'chains' or 'areas'.")
    if num_chains % (size := mesh.shape.get("chains", 1)):
        raise InputError(f"num_chains must be a multiple of the mesh's {size} devices for chains.")


@cache
def _on_mesh(mesh: Mesh, plan: Plan, coupled: bool) -> Callable[..., tuple[Chain, Output]]:
    chains = "chains" if "chains" in mesh.axis_names else None
    # Coupled areas solve one system together, so they stay on one device.
    areas = "areas" if "areas" in mesh.axis_names and not coupled else None

    def local(keys: jax.Array, *rest: Any) -> tuple[Chain, Output]:
        if areas:
            keys = jax.vmap(jax.vmap(lambda k: random.fold_in(k, lax.axis_index(areas))))(keys)
        return advance(keys, *rest, plan=plan)

    both = Spec(chains, areas) if areas else Spec(chains)
    inputs = Spec(chains), both, Spec(chains), Spec(areas), Spec(), Spec()
    mesh = Mesh(mesh.devices, mesh.axis_names)  # so that the compiler places the arguments
    mapped = jax.shard_map(local, mesh=mesh, in_specs=inputs, out_specs=both, check_vma=False)
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, Spec()))


def run_rounds(mesh: Mesh | None, plan: Plan, *arguments: Any) -> tuple[Chain, Output]:
    """Call ``chain.advance``, and bring its output to the host."""
    if mesh is None:
        # Threads that need the same program wait for the first to compile it.
        with _first_calls[plan, tuple(np.shape(leaf) for leaf in jax.tree.leaves(arguments))]:
            chain, output = advance(*arguments, plan=plan)
    else:
        coupled = arguments[1].joint is not None
        chain, output = jax.device_get(_on_mesh(mesh, plan, coupled)(*jax.device_get(arguments)))
    return chain, jax.device_get(output)
