"""The arrays that describe a posterior, and the static plan that says how to sample it.

An area's weights sit on *sites*. These are every pooled unit (dense), or the area's own units
followed by picks from the pool (sparse), or cells of units that agree in every constraint.
Its constraint *rows* come in three runs: tilted (met by construction), checked (met by
rejection) and shared (tied to other areas).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

# Built on the host as NumPy arrays, and read on the device as JAX ones.
Leaf = Any


class Sites(NamedTuple):
    """One area's Dirichlet parameter: ``local``, plus a prior part.

    Under a fixed prior, that part is ``prior``. Under a varying one, the area's mass is spread in
    proportion to ``prior`` times the segment's base.
    """

    local: Leaf
    prior: Leaf  # for each dense site, or for each candidate
    index: Leaf = None  # sparse only: the pooled unit behind each entry of ``local``
    candidates: Leaf = None  # sparse only: the units that picks come from, a power of two of them


class Bounds(NamedTuple):
    """Limits on the tilted and checked rows, which are scaled and centred on a feasible point."""

    low: Leaf
    high: Leaf
    idle: Leaf  # 1 for a tilted row that is only padding
    decay: Leaf  # how fast a drawn target's density falls away from 0, per unit of precision


class Area(NamedTuple):
    sites: Sites
    rows: Leaf  # (rows, sites); when sparse, a map from a unit's features and a final 1
    bounds: Bounds
    slope: Leaf  # gamma rates are 1 + slope @ tilted rows
    least_rate: Leaf
    loading: Leaf  # (shared constraints, shared rows)
    units: Sites | None  # given when ``sites`` are cells
    observed: Leaf  # the share of a finite population that each unit is known to make up
    unsampled: Leaf  # how many units a draw stands for; infinite without that correction
    least_mass: Leaf
    strength: Leaf = 1.0  # multiplies each segment's mass
    fixed: Leaf = None  # the weights, if the constraints leave no choice


class Pool(NamedTuple):
    """What all the areas of a block have in common."""

    values: Leaf  # (units, columns), handed to the statistic
    features: Leaf = None  # sparse only
    cell: Leaf = None
    bounds: Bounds | None = None  # of the shared constraints
    offset: Leaf = None  # the shared constraints' value when every shared row averages 0
    pull: Leaf = None  # leans each area's own law toward the shared targets


class Segment(NamedTuple):
    """The prior during one stretch of a chain. With a fixed prior every field is absent."""

    mass: Leaf = None
    base: Leaf = None  # on each unit
    cell_base: Leaf = None
    spares: Leaf = None  # (cells, some): units of each cell, since the picks may miss one


def weighted_means(weights: Array, values: Array) -> Array:
    return weights @ values


@dataclass(frozen=True)
class Plan:
    """Everything that is fixed at compile time."""

    tilted: int
    checked: int
    keep: int  # draws in a round
    batch: int  # tilt proposals made at once
    # Or "mixed", "hit_and_run", "hit_and_run_dense"; or "direct" when the weights are fixed.
    sampler: str = "tilt"
    varying: bool = False  # each round has a prior of its own
    picks: int = 0
    whole: int = 0  # see ``random.log_gamma``
    whole_units: int = 0
    mean_weights: bool = False
    hasty: bool = False  # see ``compiling``
    max_newton_steps: int = 40
    statistic: Callable[[Array, Array], Array] = weighted_means

    @property
    def own(self) -> int:
        return self.tilted + self.checked

    @property
    def walks(self) -> bool:
        return self.sampler.startswith("hit_and_run")


class Effort(NamedTuple):
    """How hard a round works. These are traced, so changing them compiles nothing."""

    thin: Leaf  # steps between kept draws
    lead: Leaf  # tilt steps before the round's first draw
    inner: Leaf  # own steps for each joint one, when areas are coupled


class State(NamedTuple):
    """One chain in one area."""

    weights: Array
    units: Array | None  # sparse only
    log_importance: Array
