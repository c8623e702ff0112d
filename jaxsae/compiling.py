"""Options that make XLA compile faster on a CPU."""

from functools import cache

import jax

# These halve the time to compile. The Dirichlet samplers run no slower; NUTS, a quarter slower.
_HASTY: dict[str, bool | int] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}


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
