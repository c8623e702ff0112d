"""The arguments of one call of ``gcdp``, checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from .. import machine
from ..errors import InputError, require_choice
from ..indicators import Indicator
from ..indicators.custom import check_indicators
from ..inputs.census.reading import Census
from ..inputs.survey import Areas, finite_number, whole_number
from ..inputs.table import Key
from ..naming import argument, either, option
from ..results.posterior import INTERVALS
from ..sampling.devices import check_memory, check_mesh
from ..sampling.interface import SAMPLERS
from ..sampling.problem import Settings
from .constraints.census import Knowledge, by_outcome, from_census
from .constraints.kinds import Constraint, Predicted, check_constraints
from .exact.prior import Epsilon
from .wanted import Outcomes, Wanted, read_outcomes

_SMALL_TABLE = 2_000_000  # areas times units, below which mean weights are kept unasked
_ARRAYS_OF_WEIGHTS = 3  # how many tables of that size their making passes through
_UNRECORDED = ("sample", "areas", "population", "proximity", "mesh", "progress", "memory_gb")


@dataclass(frozen=True, kw_only=True)
class Request:
    """``gcdp`` documents each field."""

    sample: object
    y: str | Sequence[str]
    area: Key
    areas: object
    size: str | None
    weights: str | None
    constraints: Sequence[Constraint]
    epsilon: Epsilon
    fpc: bool | None
    indicators: Mapping[str, Indicator | Callable] | None
    interval: str | None
    on_infeasible: str
    tolerance: float
    missing: str
    sampler: str
    num_chains: int
    num_samples: int
    thin: int | None
    seed: int
    mean_weights: bool | None
    dtype: DTypeLike
    mesh: Mesh | None
    memory_gb: float | None
    progress: bool | None
    clusters: Key | None
    covariates: Sequence[str] | str
    population: object
    group: Sequence[str] | str
    proximity: object
    population_weights: str | None

    def __post_init__(self) -> None:
        if not _names(self.y):
            raise InputError("y must name at least one column.")
        require_choice("interval", self.interval_kind, INTERVALS)
        require_choice("on_infeasible", self.on_infeasible, ("error", "nearest"))
        require_choice("sampler", self.sampler, ("rake", *SAMPLERS))
        require_choice("dtype", self.precision, ("float64", "float32"))
        whole_number("num_chains", self.num_chains, 1)
        whole_number("num_samples", self.num_samples, 1)
        whole_number("seed", self.seed, 0)
        if self.thin is not None:
            whole_number("thin", self.thin, 1)
        if self.mesh is not None:
            check_mesh(self.mesh, self.num_chains)
        finite_number("tolerance", self.tolerance, -1e-300, 1)
        of_the_link = {
            "clusters": self.clusters is not None,
            "covariates": self.covariate_names,
            "group": self.group_names,
            "proximity": self.proximity is not None,
        }
        for name, is_given in of_the_link.items():
            if is_given and not self.learns:
                raise InputError(
                    f"{argument(name)} informs the prior that is learnt from the data, and a "
                    "numeric epsilon fixes the prior instead. Leave out "
                    f"{option('epsilon')}, or leave that out."
                )
        if self.covariate_names and self.areas is None and self.population is None:
            raise InputError(
                f"{option('covariates')} must name columns of areas. Pass {argument('areas')} as "
                "well."
            )
        if self.population_weights is not None and self.population is None:
            raise InputError(
                f"{argument('population_weights')} names a column of a census. Pass "
                f"{argument('population')}."
            )
        if self.is_finite and self.size is None and self.population is None:
            raise InputError(
                f"{argument('fpc', True)} needs the areas' populations. Pass {argument('size')}."
            )

    @property
    def learns(self) -> bool:
        return isinstance(self.epsilon, str) and self.epsilon == "auto"

    @property
    def draws(self) -> int:
        return int(self.num_chains) * int(self.num_samples)

    @cached_property
    def outcomes(self) -> Outcomes:
        is_single = not isinstance(self.y, list | tuple)
        return read_outcomes(self.sample, _names(self.y), is_single, self.missing)

    @property
    def gives_one_result(self) -> bool:
        return not isinstance(self.y, list | tuple) and self.y in self.outcomes.columns.values()

    @property
    def group_names(self) -> list[str]:
        return [] if self.group is None else _names(self.group)

    @property
    def covariate_names(self) -> list[str]:
        return [] if self.covariates is None else _names(self.covariates)

    @property
    def interval_kind(self) -> str:
        return self.interval or ("calibrated" if self.learns else "posterior")

    def interval_of(self, wanted: Wanted) -> str:
        """The thesis's WDP intervals are for means alone."""
        is_wdp = self.interval_kind.startswith("wdp")
        return "posterior" if is_wdp and wanted.label is not None else self.interval_kind

    @property
    def precision(self) -> str:
        return getattr(self.dtype, "__name__", str(self.dtype))

    @property
    def is_finite(self) -> bool:
        if self.fpc is not None:
            return self.fpc
        return self.learns and not (self.size is None and self.population is None)

    @cached_property
    def wanted(self) -> list[Wanted]:
        indicators = check_indicators(self.indicators)
        kinds = [(None, Indicator()), *indicators.items()]
        return [
            Wanted(outcome, *kind) for outcome in self.outcomes.columns.values() for kind in kinds
        ]

    @cached_property
    def knowledge(self) -> Knowledge:
        constraints = check_constraints(self.constraints)
        stated = Knowledge(
            sample=self.outcomes.sample,
            areas=self.areas,
            size=self.size,
            weights=self.weights,
            constraints=[given for given in constraints if not isinstance(given, Predicted)],
            covariates=self.covariate_names,
            predicted=by_outcome(constraints, list(self.outcomes.columns.values())),
        )
        if self.population is not None:
            census = self.population, self.population_weights
            return from_census(stated, *census, self.area, self.missing, self.wanted, self.learns)
        if stated.predicted:
            raise InputError(
                f"{either('Predicted', '--predicted')} needs a census with a row for each unit. "
                f"Pass {argument('population')}."
            )
        return stated

    def with_census(self, areas: Areas) -> Areas:
        """Let a result's areas be grouped by any column that the census has."""
        if self.population is None:
            return areas
        census = Census(self.population, self.missing, [])
        return replace(areas, from_census=partial(census.area_column, self.area))

    def keeps_weights(self, areas: int, units: int) -> bool:
        if self.mean_weights is not None:
            return bool(self.mean_weights)
        return areas * units <= _SMALL_TABLE or self.interval_kind == "wdp_simulated"

    def settings(self, areas: int, units: int, arrays: int) -> Settings:
        """How to sample. Refuses a call if so many ``arrays`` of draws would not fit the budget."""
        budget = machine.memory() / 2
        if self.memory_gb is not None:
            budget = 1e9 * finite_number("memory_gb", self.memory_gb, 0)
        numbers = self.draws * arrays + _ARRAYS_OF_WEIGHTS * units * self.keeps_weights(
            areas, units
        )
        held = 8 * areas * numbers
        check_memory(held, budget)
        return Settings(
            sampler=self.sampler,
            num_chains=int(self.num_chains),
            num_samples=int(self.num_samples),
            thin=None if self.thin is None else int(self.thin),
            dtype=np.dtype(self.precision),
            mesh=self.mesh,
            memory=budget - held,
            with_tilts=self.learns,
        )

    def recorded_for(self, wanted: Wanted) -> dict[str, object]:
        return self._recorded | {"y": wanted.outcome, "additive": wanted.additive}

    @cached_property
    def _recorded(self) -> dict[str, object]:
        """The arguments that a result keeps, as plain values."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        given |= {"dtype": self.precision, "fpc": self.is_finite}
        kept: dict[str, object] = {}
        for name, value in given.items():
            if name in _UNRECORDED:
                continue
            plain = value.item() if isinstance(value, np.generic) else value
            kept[name] = plain if isinstance(plain, str | int | float | None) else repr(plain)
        return kept


def _names(given: str | Sequence[str]) -> list[str]:
    if isinstance(given, list | tuple):
        return list(dict.fromkeys(given))
    return [given]  # type: ignore[list-item]  # the table says so if it is no column's name
