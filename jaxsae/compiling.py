"""Trading a program's speed for a shorter wait, where compiling would outlast running."""

from functools import cache
from typing import Any

import jax

# On a CPU these about halve the time to compile, and the program takes a quarter longer.
_HASTY = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@cache
def compiler_options(hasty: bool) -> dict[str, Any]:
    """Return options for a top-level ``jax.jit``. XLA renames them at times, so each is tried."""
    known = {}
    for name, value in _HASTY.items() if hasty and jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known
