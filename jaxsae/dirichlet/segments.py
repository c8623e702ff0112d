"""The learnt prior's draws: a mass and a base measure for each stretch of each chain."""

from dataclasses import dataclass

import jax
import numpy as np

from ..data.table import Floats
from ..sampling.model import Segment
from ..sampling.packing import cast, padded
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
        """Draws in a segment. With few areas the prior is much of the uncertainty, so it turns over faster."""
        return 5 if len(self.sites.design.low) <= 100 else 10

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
        sites, shape = self.sites, self.shape[1:]
        by_cell = np.argsort(sites.of_unit, kind="stable")

        def draw(index: int, mass: float) -> Segment:
            generator = np.random.default_rng([self.seed, 2, index])
            base = sites.prior.base(mass, generator)
            segment = Segment(mass, padded(base.astype(np.float32), unit_width))
            if not sites.merged:
                return segment
            cell_base = padded(np.bincount(sites.of_unit, base), site_width)
            points = np.cumsum(cell_base)[:, None] - cell_base[:, None] * generator.random(
                (site_width, _SPARES)
            )
            places = np.minimum(np.searchsorted(np.cumsum(base[by_cell]), points), len(base) - 1)
            return segment._replace(cell_base=cell_base, spares=by_cell[places])

        def call(numbered: list[tuple[int, float]]) -> Segment:
            drawn = jax.tree.map(
                lambda *x: np.stack(x).reshape(*shape, *np.shape(x[0])),
                *(draw(*s) for s in numbered),
            )
            # The largest array stays in single precision, which is ample for bootstrap weights.
            return jax.device_put(
                cast(drawn._replace(base=None), self.settings.dtype)._replace(base=drawn.base)
            )

        numbered, step = list(enumerate(self.masses())), shape[0] * shape[1]
        with jax.enable_x64(self.settings.dtype == np.float64):
            return [call(numbered[start : start + step]) for start in range(0, len(numbered), step)]
