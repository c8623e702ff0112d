"""Moving the areas' means until they agree with a reliable overall figure."""

import numpy as np

from ..data.table import Floats
from ..errors import InputError


def benchmarked(
    means: Floats,
    shares: Floats,
    target: float,
    low: Floats | float,
    high: Floats | float,
    method: str,
) -> Floats:
    """Scale or shift the means alike. One that reaches a limit stays, and the rest go further."""
    if method == "ratio" and not target * (shares @ means) > 0:
        raise InputError("The estimates and the target differ in sign. Use method='difference'.")
    direction = means if method == "ratio" else np.ones(len(means))
    free = np.broadcast_to(np.less(low, high), means.shape)
    moved = means
    while reach := shares @ (direction * free):
        trial = moved + direction * free * (target - shares @ moved) / reach
        moved = np.clip(trial, low, high)
        stopped = free & (moved != trial)
        if not stopped.any():
            if method == "ratio" and np.any(moved * means < 0):
                break
            return moved
        free = free & ~stopped
    if np.isclose(shares @ moved, target, rtol=1e-12, atol=0) and np.all(moved * means >= 0):
        return moved
    raise InputError(
        f"An overall mean of {target:.6g} is out of reach, since wholly sampled areas cannot move "
        "and the others must keep to their known limits. Check the figure."
    )
