"""What there is to sample, as plain arrays on the host, and what comes back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .geometry.rows import Floats, Indices, Rows
from .geometry.shared import SharedRows

_ALWAYS_TILTABLE = 8  # with no more equalities, tilts jump between vertices often enough to try


class Sites(NamedTuple):
    """Where one area's weights lie: on its distinct units, or on cells of them."""

    units: Indices  # in order
    unit_alpha: Floats
    site_of_unit: Indices
    example: Indices  # a unit of each site

    @property
    def alpha(self) -> Floats:
        return np.bincount(self.site_of_unit, self.unit_alpha)

    def of(self, units: Indices) -> Indices:
        """Return the site of each unit, or any site for one that has none."""
        return self.site_of_unit[np.searchsorted(self.units[:-1], units)]


class Alpha(NamedTuple):
    """A Dirichlet parameter: ``counts`` on an area's own units, plus ``mass * base`` on donors."""

    own: Indices
    counts: Floats
    donors: Indices
    base: Floats  # sums to 1
    mass: float

    @property
    def units(self) -> Indices:
        return np.concatenate([self.own, self.donors])

    @property
    def entries(self) -> Floats:
        return np.concatenate([self.counts, self.mass * self.base])

    @property
    def total(self) -> float:
        return float(self.counts.sum() + self.mass)

    def by_unit(self) -> tuple[Indices, Floats]:
        """Return the distinct units among both parts, and their alpha."""
        units, place = np.unique(self.units, return_inverse=True)
        alpha = np.bincount(place, self.entries)
        whole = np.round(alpha)  # these have a much faster gamma sampler, so undo any rounding
        return units, np.where(np.abs(alpha - whole) < 1e-12 * alpha, whole, alpha)

    def sites(self, cells: Indices | None, keep_empty: bool = False) -> Sites:
        units, alpha = self.by_unit()
        if not keep_empty:
            units = units[alpha > 0]
            alpha = alpha[alpha > 0]
        if cells is None:
            return Sites(units, alpha, np.arange(len(units)), units)
        _, first, site = np.unique(cells[units], return_index=True, return_inverse=True)
        return Sites(units, alpha, site, units[first])


class Area(NamedTuple):
    """One area's population is ``observed`` on its own units, and drawn weights for the rest."""

    alpha: Alpha
    observed: Floats
    features: Callable[[Indices], Floats]  # (feature, unit) for any units
    rows: Rows
    point: Floats | None = None  # the weights of its cells or units, if there is no other choice

    @property
    def is_crowded(self) -> bool:
        """More equalities than mass crowd the law into its vertices, between which chains creep."""
        return self.point is None and self.rows.equalities > max(self.alpha.total, _ALWAYS_TILTABLE)


class Tie(NamedTuple):
    """Areas that share constraints."""

    members: Indices
    rows: SharedRows


@dataclass(frozen=True)
class Statistic:
    """The weighted means of the first columns, then functions of their own columns."""

    means: int
    others: tuple[tuple[Callable[[Array, Array], Array], int, int], ...] = ()

    @property
    def count(self) -> int:
        return self.means + len(self.others)

    def other_values(self, weights: Array, values: Array) -> Array:
        found = [function(weights, values[:, start:stop]) for function, start, stop in self.others]
        return jnp.hstack([jnp.zeros(0, weights.dtype), *found])

    def __call__(self, weights: Array, values: Array) -> Array:
        return jnp.hstack([weights @ values[:, : self.means], self.other_values(weights, values)])


@dataclass(frozen=True, eq=False)
class Model:
    """Every area of one data set."""

    areas: list[Area]
    ties: list[Tie]
    values: Floats  # (unit, column), for the statistic
    statistic: Statistic
    cells: Indices | None  # numbers the sets of units that no constraint tells apart, if few
    sample_sizes: Indices  # rows in each area
    seed: int
    mean_weights: bool  # whether to keep them

    @cached_property
    def has_binding_limits(self) -> bool:
        return any(area.rows.tilted > area.rows.equalities for area in self.areas)


class Group(NamedTuple):
    """The smallest piece of work: one area, or the areas of one tie."""

    model: Model
    members: Indices
    shared: SharedRows | None

    @property
    def areas(self) -> list[Area]:
        return [self.model.areas[member] for member in self.members]

    def rows_of(self, place: int, units: Indices, own_rows: int) -> Floats:
        """Return an area's (row, unit) values: own rows, filled out with zeros, then shared."""
        area = self.model.areas[self.members[place]]
        matrix = padded(area.rows.matrix, own_rows)
        if self.shared is not None:
            matrix = np.vstack([matrix, self.shared.matrices[place]])
        return matrix @ (area.features(units) - area.rows.centre[:, None])

    def generator(self, *stream: int) -> np.random.Generator:
        """Random numbers that do not depend on what else is being sampled."""
        return np.random.default_rng([self.model.seed, 1, self.members[0], *stream])


@dataclass(frozen=True)
class Settings:
    sampler: str  # "auto" (the chains' own choice), one of their moves, or "rake"
    num_chains: int
    num_samples: int
    thin: int | None
    dtype: np.dtype
    mesh: Mesh | None
    memory: float  # bytes that sampling may use on the host
    with_tilts: bool = False  # a hit-and-run alternates with tilts, as tiny shapes need
    least_ess: float = 0  # chains take more steps until they reach this
    threads: int | None = None  # by default, one for each core
    repeats: int = 1  # how many calls like this one are expected, which may repay compiling

    @property
    def draws(self) -> int:
        return self.num_chains * self.num_samples


class Draws(NamedTuple):
    """Every field leads with an axis of areas."""

    statistics: Floats  # (area, chain, draw, statistic)
    fresh: Floats  # effective draws, judged by how often a draw is a repeat
    unsolved: Floats  # the share of draws or proposals that had to be abandoned
    mean_weights: Floats | None  # (area, unit)


def padded(array: np.ndarray, length: int, fill: float = 0) -> np.ndarray:
    """Lengthen the first axis."""
    longer = np.full((length, *array.shape[1:]), fill, array.dtype)
    longer[: len(array)] = array
    return longer
