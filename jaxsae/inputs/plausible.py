"""Whether a value that is said to be known could go with the values that were observed."""

import numpy as np

from ..arrays import Floats
from .doubts import doubt_input
from .survey import Areas

_PERCENT_LIKE = 5  # a variable with a mean above this is no share


def _is_far(known: Floats, observed: Floats) -> np.ndarray:
    low = observed.min()
    high = observed.max()
    if np.all((observed == 0) | (observed == 1)):
        return (known < -1e-6) | (known > 1 + 1e-6)
    # A small sample may well miss an area's mean, but not by its own whole range.
    far = (known < low - (high - low)) | (known > high + (high - low))
    # Percents reach down to 0, so shares in their place lie within the range.
    are_shares = len(known) > 2 and np.all((known >= 0) & (known <= 1))
    return (far & (low < high)) | (are_shares and np.median(observed) > _PERCENT_LIKE)


def doubt_far_values(areas: Areas, name: object, known: Floats, observed: Floats) -> None:
    """Mark the areas whose ``known`` value of a column is far from every ``observed`` one."""
    if not len(observed):
        return
    far = _is_far(known, observed)
    if far.any():
        why = (
            f"{name!r} is {known[far][0]:.6g} in {{}}, but runs from {observed.min():.6g} to "
            f"{observed.max():.6g} in the data that were fitted. Check that both are in the same "
            "units: a percent is no share, and a total no mean."
        )
        doubt_input(areas, far, f"{name} out of range", why)
