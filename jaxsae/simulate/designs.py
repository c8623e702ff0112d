"""Sampling designs. Each is a function of a population and a generator, and returns a sample.

Samples gain the column ``weight``; those drawn in one stage without replacement also gain
``stratum_size``.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..dirichlet.constraints.kinds import Constraint
from ..dirichlet.exact.design import prepare_design
from ..dirichlet.exact.feasibility import is_feasible
from ..errors import InputError
from ..inputs.survey import areas_among, whole_number
from ..inputs.table import Key, Table, names_of

Sizes = int | Mapping


class Population:
    """A table of every unit, with what a census would know of each area."""

    def __init__(self, frame: object, y: str, area: Key) -> None:
        self.table = Table(frame, "population")
        self.y = y
        self.area = area
        self.frame = self.table.frame
        self.table.refuse(np.isnan(self.table.numbers(y)), y, "missing", "Remove those units.")
        self._members: dict[tuple[str, ...], dict[object, NDArray[np.intp]]] = {}

    def members(self, key: Key) -> dict[object, NDArray[np.intp]]:
        names = names_of(key)
        if names not in self._members:
            self.table.refuse(self.table.is_missing(key), key, "missing", "Fill them in.")
            codes, labels = self.table.groups(key)
            rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
            self._members[names] = dict(zip(labels, rows, strict=True))
        return self._members[names]

    def _means(self, values: NDArray) -> list[float]:
        return [values[rows].mean() for rows in self.members(self.area).values()]

    @cached_property
    def truth(self) -> pd.Series:
        return pd.Series(self._means(self.table.numbers(self.y)), list(self.members(self.area)))

    @cached_property
    def areas(self) -> pd.DataFrame:
        """Each area's size ``N``, and its mean of every numeric column but y."""
        members = self.members(self.area)
        numeric = self.frame.select_dtypes(["number", "bool"])
        means = {
            name: self._means(self.table.numbers(name))
            for name in numeric
            if name not in (self.y, *names_of(self.area))
        }
        sizes = [len(rows) for rows in members.values()]
        keys = areas_among(self.table, self.area).to_dict("list")
        return pd.DataFrame(keys | means | {"N": sizes})

    def sample(self, rows: Sequence[NDArray], **columns: Sequence[NDArray]) -> pd.DataFrame:
        if taken := [name for name in columns if name in self.frame]:
            raise InputError(
                f"The design adds the column {taken[0]!r}. Rename the population's own."
            )
        added = {name: np.concatenate(parts) for name, parts in columns.items()}
        return self.frame.iloc[np.concatenate(rows)].reset_index(drop=True).assign(**added)


Design = Callable[[Population, np.random.Generator], pd.DataFrame]


def _size(n: Sizes, label: object) -> int:
    if isinstance(n, Mapping | pd.Series) and label not in n:
        raise InputError(
            f"n gives no sample size for {label!r}. Give one for each, even if it is 0."
        )
    return whole_number("n", n[label] if isinstance(n, Mapping | pd.Series) else n, 0)


@dataclass(frozen=True)
class Stratified:
    """A simple random sample from each stratum, or all of a smaller one.

    Args:
        strata: The column of strata, which may cut across areas.
        n: The sample size: one number, or a mapping with one for each stratum.

    Example:
        >>> import jaxsae
        >>> design = jaxsae.simulate.Stratified("region", 100)
    """

    strata: Key
    n: Sizes

    def __call__(self, population: Population, generator: np.random.Generator) -> pd.DataFrame:
        rows = []
        weights = []
        sizes = []
        for label, members in population.members(self.strata).items():
            count = min(_size(self.n, label), len(members))
            rows.append(generator.choice(members, count, replace=False))
            weights.append(np.full(count, len(members) / max(count, 1)))
            sizes.append(np.full(count, len(members)))
        return population.sample(rows, weight=weights, stratum_size=sizes)


@dataclass(frozen=True)
class SimpleRandom:
    """A simple random sample from each area, or all of a smaller one.

    Args:
        n: The sample size: one number, or a mapping with one for each area.

    Example:
        >>> import jaxsae
        >>> design = jaxsae.simulate.SimpleRandom(5)
    """

    n: Sizes

    def __call__(self, population: Population, generator: np.random.Generator) -> pd.DataFrame:
        return Stratified(population.area, self.n)(population, generator)


@dataclass(frozen=True)
class ProportionalToSize:
    """Draws with replacement from each area, with chances in proportion to a column.

    Args:
        measure: That column.
        n: The sample size: one number, or a mapping with one for each area.

    Example:
        >>> import jaxsae
        >>> design = jaxsae.simulate.ProportionalToSize("employees", 5)
    """

    measure: str
    n: Sizes

    def __call__(self, population: Population, generator: np.random.Generator) -> pd.DataFrame:
        measure = population.table.numbers(self.measure)
        rows = []
        weights = []
        population.table.refuse(
            ~(measure > 0), self.measure, "not positive", "Every unit needs a chance."
        )
        for label, members in population.members(population.area).items():
            count = _size(self.n, label)
            total = measure[members].sum()
            rows.append(generator.choice(members, count, p=measure[members] / total))
            weights.append(total / (count * measure[rows[-1]]))
        return population.sample(rows, weight=weights)


@dataclass(frozen=True)
class TwoStage:
    """A simple random sample of clusters from each area, and then of units from each.

    Where there are fewer clusters or units than asked for, all are taken.

    Args:
        clusters: The column that numbers them, within areas or across them.
        m: The number of clusters: one number, or a mapping with one for each area.
        n: The number of units from each.

    Example:
        >>> import jaxsae
        >>> design = jaxsae.simulate.TwoStage("school", 3, 8)
    """

    clusters: Key
    m: Sizes
    n: int

    def __call__(self, population: Population, generator: np.random.Generator) -> pd.DataFrame:
        most = whole_number("n", self.n, 1)
        cluster = np.empty(len(population.frame), np.intp)
        for number, members in enumerate(population.members(self.clusters).values()):
            cluster[members] = number
        rows = []
        weights = []
        for label, members in population.members(population.area).items():
            present = np.unique(cluster[members])
            count = min(_size(self.m, label), len(present))
            for chosen in generator.choice(present, count, replace=False):
                units = members[cluster[members] == chosen]
                rows.append(generator.choice(units, min(most, len(units)), replace=False))
                weight = len(present) / count * len(units) / len(rows[-1])
                weights.append(np.full(len(rows[-1]), weight))
        return population.sample(rows, weight=weights)


@dataclass(frozen=True)
class Feasible:
    """Redraw a sample until the constraints can be met, as the thesis does. Redraws are counted.

    Args:
        design: Any other design.
        constraints: Those that ``gcdp`` will be given.
        attempts: How many samples to try before giving up.

    Example:
        >>> import jaxsae
        >>> plain = jaxsae.simulate.SimpleRandom(5)
        >>> design = jaxsae.simulate.Feasible(plain, [jaxsae.Mean("age")])
    """

    design: Design
    constraints: Sequence[Constraint]
    attempts: int = 1000

    def __call__(self, population: Population, generator: np.random.Generator) -> pd.DataFrame:
        for redrawn in range(self.attempts):
            sample = self.design(population, generator)
            limits = prepare_design(
                sample,
                [population.y],
                population.area,
                population.areas,
                size="N",
                constraints=self.constraints,
            )
            if is_feasible(limits):
                sample.attrs["redrawn"] = redrawn
                return sample
        raise InputError(
            f"None of {self.attempts} samples could meet the constraints. Sample more units."
        )
