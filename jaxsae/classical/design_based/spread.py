"""What a survey's design says of a statistic's error."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats

Flags = NDArray[np.bool_]


class Spread(NamedTuple):
    """Each field is by area."""

    variance: Floats
    freedom: Floats
    sampled: Flags  # not every stratum that it touches was taken whole
    alone: Flags  # all of its sample lies in one sampling unit
    lonely: Flags  # it touches a sampled stratum of one unit
    partial: Flags  # some replicates give it no value
