"""Integrating a normal area effect out of a binomial likelihood, by adaptive quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)


def logit_nodes(
    successes: Array, trials: Array, centre: Array, sigma: Array
) -> tuple[Array, Array]:
    """Return each area's logits at its nodes, and log weights that sum to its likelihood."""
    fixed_centre, fixed_sigma = lax.stop_gradient((centre, sigma))

    def newton(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        p = jax.nn.sigmoid(fixed_centre + fixed_sigma * carry[0])
        curvature = 1 + fixed_sigma**2 * trials * p * (1 - p)
        step = (fixed_sigma * (successes - trials * p) - carry[0]) / curvature
        return carry[0] + step / jnp.maximum(1, jnp.abs(fixed_sigma * step)), curvature

    mode, curvature = lax.fori_loop(0, 15, newton, (0 * fixed_centre, 0 * fixed_centre))
    width = lax.rsqrt(curvature)[:, None]
    effect = mode[:, None] + width * _NODES
    logits = centre[:, None] + sigma * effect
    binomial = successes[:, None] * logits - trials[:, None] * jax.nn.softplus(logits)
    return logits, binomial + (_NODES**2 - effect**2) / 2 + jnp.log(
        width * _WEIGHTS / _WEIGHTS.sum()
    )
