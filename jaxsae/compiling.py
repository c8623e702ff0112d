"""Compiling: options that make it faster on a CPU, and the upkeep of JAX's cache."""

import re
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax

# These halve the time to compile. The Dirichlet samplers run no slower; NUTS, a quarter slower.
_HASTY: dict[str, bool | int] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
_CACHE_FAULT = r"Error \w+ persistent compilation cache entry for '([^']+)'"


@cache
def compiler_options(hasty: bool) -> dict[str, bool | int]:
    """Return options for a top-level ``jax.jit``. They are tried first, as XLA may drop them."""
    if not hasty or jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_HASTY).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _HASTY


def replace_damaged_programs() -> None:
    """Delete a cached program when JAX warns that it cannot read or write it.

    JAX never overwrites an entry, but it then compiles this one afresh, and stores it.
    """
    show = warnings.showwarning

    def mend(message: Warning | str, *details: object) -> None:
        folder = jax.config.values["jax_compilation_cache_dir"]
        if not (folder and (fault := re.match(_CACHE_FAULT, str(message)))):
            show(message, *details)  # type: ignore[arg-type]
            return
        with suppress(OSError):
            for path in Path(folder).iterdir():
                if path.name.startswith(f"{fault[1]}-"):
                    path.unlink(missing_ok=True)

    warnings.filterwarnings("always", _CACHE_FAULT)
    warnings.showwarning = mend  # type: ignore[assignment]
