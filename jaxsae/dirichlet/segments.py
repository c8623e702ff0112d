"""The learnt prior's draws: a mass and a base measure for each stretch of each chain."""

from dataclasses import dataclass

import jax
import numpy as np

from ..data.table import Floats
from ..sampling.model import Segment
from ..sampling.packing import cast
from ..sampling.tuning import DRAWS_PER_CALL, Settings
from .feasibility import Sites

_SPARES = 32


@dataclass(frozen=True)
class Segments:
    """All areas see the same draws, which is what carries their shared uncertainty."""

    sites: Sites
    settings: Settings
    seed: int

    @property
    def length(self) -> int:
        """Draws in a segment.

        With few areas the prior is much of the uncertainty, so it turns over faster.
        """
        areas = len(self.sites.design.low)
        return 2 if areas <= 8 else 5 if areas <= 100 else 10

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.settings.calls, self.settings.num_chains, DRAWS_PER_CALL // self.length

    def masses(self) -> Floats:
        """Stratified draws from the mass's posterior, in random order."""
        assert self.sites.prior.mass is not None
        generator, count = np.random.default_rng([self.seed, 1]), int(np.prod(self.shape))
        return self.sites.prior.mass.quantile(
            (generator.permutation(count) + generator.random(count)) / count
        )

    def build(self, unit_width: int, site_width: int) -> list[Segment]:
        """Return the segments of each call."""
        sites, segments = self.sites, []
        by_cell = np.argsort(sites.of_unit, kind="stable")
        for index, masses in enumerate(self.masses().reshape(self.shape[0], -1)):
            generator = np.random.default_rng([self.seed, 2, index])
            base, segment = sites.prior.base(masses, generator), Segment(masses)
            if sites.merged:
                cell_base = np.array([np.bincount(sites.of_unit, row, site_width) for row in base])
                inside = cell_base[..., None] * generator.random((*cell_base.shape, _SPARES))
                points = np.cumsum(cell_base, axis=1)[..., None] - inside
                places = list(map(np.searchsorted, np.cumsum(base[:, by_cell], axis=1), points))
                segment = Segment(
                    masses, None, cell_base, by_cell[np.minimum(places, len(by_cell) - 1)]
                )
            # The largest array stays in single precision, which is ample for bootstrap weights.
            base = np.pad(base.astype(np.float32), [(0, 0), (0, unit_width - base.shape[1])])
            segment = cast(segment, self.settings.dtype)._replace(base=base)
            segment = jax.tree.map(
                lambda leaf: leaf.reshape(*self.shape[1:], *leaf.shape[1:]), segment
            )
            with jax.enable_x64(self.settings.dtype == np.float64):
                segments.append(jax.device_put(segment))
        return segments
