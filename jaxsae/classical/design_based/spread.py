"""What a survey's design says of a statistic's error."""

from typing import NamedTuple

from ...arrays import Flags, Floats
from ...results.deferred import Deferred
from ...results.errors import Errors


class Spread(NamedTuple):
    """Each array is by area."""

    variance: Floats
    freedom: Floats
    sampled: Flags  # not every stratum that it touches was taken whole
    alone: Flags  # all of its sample lies in one sampling unit
    lonely: Flags  # it touches a sampled stratum of one unit
    partial: Flags  # some replicates give it no value
    errors: Deferred[Errors] | None
