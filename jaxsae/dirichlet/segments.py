"""The learnt prior's draws: a mass and a base measure for each stretch of each chain."""

from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import NDArray

from ..data.table import Floats
from ..sampling.model import Segment
from ..sampling.packing import cast, padded
from ..sampling.tuning import DRAWS_PER_CALL, Settings
from .feasibility import Sites

DRAWS_PER_SEGMENT = 10
_SPARES = 32


def reservoir_size(units: int) -> int:
    """A power of two, large enough that resampling G adds little to the bootstrap's own noise."""
    return int(np.clip(2 ** np.ceil(np.log2(2 * units)), 2**12, 2**17))


def _systematic(cumulative: Floats, count: int, start: float) -> NDArray[np.int32]:
    """Resample with evenly spaced points. Units are sorted by y, so its mean barely changes."""
    below = np.floor(cumulative * (count / cumulative[-1]) + start).astype(np.intp)
    below[cumulative == cumulative[-1]] = count
    return np.repeat(
        np.arange(len(below), dtype=np.int32), np.diff(np.minimum(below, count), prepend=0)
    )


@dataclass(frozen=True)
class Segments:
    """All areas see the same draws, which is what carries their shared uncertainty."""

    sites: Sites
    settings: Settings
    seed: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.settings.calls, self.settings.num_chains, DRAWS_PER_CALL // DRAWS_PER_SEGMENT

    def masses(self) -> Floats:
        """Stratified draws from the mass's posterior, in random order."""
        assert self.sites.prior.mass is not None
        generator, count = np.random.default_rng([self.seed, 1]), int(np.prod(self.shape))
        return self.sites.prior.mass.quantile(
            (generator.permutation(count) + generator.random(count)) / count
        )

    def build(
        self,
        width: int,
        unit_width: int | None,
        features: Floats | None,
        support: NDArray[np.bool_] | None,
    ) -> list[Segment]:
        """Return the segments of each call.

        ``unit_width`` is None if units are picked and not all drawn. A sparse chain needs its
        ``features``, and the ``support`` that picks must keep to.
        """
        sites, drawn = self.sites, []
        by_cell = np.argsort(sites.of_unit, kind="stable")
        for index, mass in enumerate(self.masses()):
            generator = np.random.default_rng([self.seed, 2, index])
            base = sites.prior.base(mass, generator)
            segment = Segment()
            if features is None:
                segment = Segment(padded(np.bincount(sites.of_unit, base), width))
            if unit_width is not None and sites.merged:
                segment = segment._replace(unit_base=padded(base, unit_width))
            elif unit_width is None:
                cumulative = np.cumsum(base if support is None else base * support)
                reservoir = _systematic(cumulative, reservoir_size(len(base)), generator.random())
                segment = segment._replace(mass=cumulative[-1], reservoir=reservoir)
                if features is not None:
                    mean = np.bincount(reservoir, minlength=len(base)) @ features / len(reservoir)
                    segment = segment._replace(mean=mean)
                else:
                    ends = np.cumsum(segment.base)[:, None]
                    points = ends - segment.base[:, None] * generator.random((width, _SPARES))
                    places = np.searchsorted(np.cumsum(base[by_cell]), points)
                    segment = segment._replace(spares=by_cell[np.minimum(places, len(base) - 1)])
            drawn.append(cast(segment, self.settings.dtype))

        def call(*leaves: Floats) -> Floats:
            return jax.device_put(np.stack(leaves).reshape(*self.shape[1:], *leaves[0].shape))

        step = self.shape[1] * self.shape[2]
        return [
            jax.tree.map(call, *drawn[start : start + step]) for start in range(0, len(drawn), step)
        ]
