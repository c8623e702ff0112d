"""Options for XLA on a CPU, for the programs that its defaults do not suit."""

from functools import cache
from typing import Any

import jax

# These about halve the time to compile, and the program takes a quarter longer.
_HASTY = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_LANES = {"xla_cpu_prefer_vector_width": 512}


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """XLA renames its options at times, so each is tried."""
    known = {}
    for name, value in options.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


@cache
def compiler_options(hasty: bool) -> dict[str, Any]:
    """Return options for a top-level ``jax.jit``. Be hasty if compiling would outlast running."""
    return _known(_HASTY) if hasty else {}


@cache
def lane_options() -> dict[str, Any]:
    return _known(_LANES)
