"""The arguments of one call of ``gcdp``, checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from ..data.plausible import doubt_far_values
from ..data.survey import finite_number, whole_number
from ..data.table import Key
from ..errors import InputError, require_choice
from ..indicators import Indicator, check_indicators
from ..results.posterior import INTERVALS
from ..sampling.devices import check_memory, check_mesh, host_memory
from ..sampling.geometry.rows import Floats
from ..sampling.interface import SAMPLERS
from ..sampling.problem import Settings
from .constraints import Constraint, Predicted, check_constraints
from .design import Design, prepare_design
from .knowledge import Knowledge, by_outcome, from_census
from .prior import Epsilon
from .quantities import Wanted

_SMALL_TABLE = 2_000_000  # areas times units, below which mean weights are kept unasked
# How many arrays of that size a result holds or passes through.
_ARRAYS_PER_OUTCOME = 7
_ARRAYS_PER_INDICATOR = 4
_ARRAYS_OF_WEIGHTS = 3
_UNRECORDED = ("sample", "areas", "population", "mesh", "progress", "memory_gb")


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

    def __post_init__(self) -> None:
        if not self.outcomes:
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
        if not self.learns and (self.clusters is not None or self.covariate_names):
            raise InputError(
                "clusters and covariates inform the prior that is learnt from the data, and a "
                "numeric epsilon fixes the prior instead. Leave out epsilon, or leave them out."
            )
        if self.covariate_names and self.areas is None and self.population is None:
            raise InputError("covariates are columns of areas. Pass that table as well.")

    @property
    def learns(self) -> bool:
        return isinstance(self.epsilon, str) and self.epsilon == "auto"

    @property
    def rakes(self) -> bool:
        return self.sampler == "rake" or (self.sampler == "auto" and self.learns)

    @property
    def is_single(self) -> bool:
        return not isinstance(self.y, list | tuple)

    @property
    def outcomes(self) -> list[str]:
        return _names(self.y)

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
        return [Wanted(outcome, *kind) for outcome in self.outcomes for kind in kinds]

    @cached_property
    def knowledge(self) -> Knowledge:
        constraints = check_constraints(self.constraints)
        stated = Knowledge(
            sample=self.sample,
            areas=self.areas,
            size=self.size,
            constraints=[given for given in constraints if not isinstance(given, Predicted)],
            covariates=self.covariate_names,
            predicted=by_outcome(constraints, self.outcomes),
        )
        if self.population is not None:
            given = self.area, self.weights, self.missing, self.wanted
            return from_census(stated, self.population, *given)
        if stated.predicted:
            raise InputError("Predicted needs a census with a row for each unit. Pass population=.")
        return stated

    def design(self, columns: Sequence[str], more: Sequence[Constraint] = ()) -> Design:
        known = self.knowledge
        design = prepare_design(
            known.sample,
            columns,
            self.area,
            known.areas,
            size=known.size,
            weights=self.weights,
            clusters=self.clusters,
            constraints=[*known.constraints, *more],
            fpc=self.is_finite,
            tolerance=self.tolerance,
            missing=self.missing,
        )
        design.areas.doubts.update(known.doubts)
        return design

    def covariate_table(self, design: Design, wanted: Wanted) -> Floats:
        """Return the (area, covariate) values as given."""
        areas = design.areas
        names = self.knowledge.covariates_for(wanted)
        table = np.empty((len(areas), len(names)))
        for column, name in zip(table.T, names, strict=True):
            areas.table.column(name)  # a number is no covariate
            column[:] = areas.complete(name)
            if name not in self.covariate_names:  # a prediction, which was checked as it was made
                continue
            if not np.ptp(column):
                raise InputError(f"The covariate {name!r} is the same in every area. Leave it out.")
            doubt_far_values(areas, name, column, column[design.units.n > 0])
        return table

    def keeps_weights(self, design: Design) -> bool:
        if self.mean_weights is not None:
            return bool(self.mean_weights)
        is_small = len(design.areas) * design.units.count <= _SMALL_TABLE
        return is_small or self.interval_kind == "wdp_simulated"

    def settings(self, design: Design) -> Settings:
        """How to sample. Refuses a call whose results alone would not fit in the budget."""
        budget = host_memory() / 2
        if self.memory_gb is not None:
            budget = 1e9 * finite_number("memory_gb", self.memory_gb, 0)
        indicators = len(self.wanted) - len(self.outcomes)
        arrays = _ARRAYS_PER_OUTCOME * len(self.outcomes) + _ARRAYS_PER_INDICATOR * indicators
        numbers = int(self.num_chains) * int(self.num_samples) * arrays
        if self.keeps_weights(design):
            numbers += _ARRAYS_OF_WEIGHTS * design.units.count
        held = 8 * len(design.areas) * numbers
        check_memory(held, budget)
        return Settings(
            sampler="rake" if self.rakes else self.sampler,
            num_chains=int(self.num_chains),
            num_samples=int(self.num_samples),
            thin=None if self.thin is None else int(self.thin),
            dtype=np.dtype(self.precision),
            mesh=self.mesh,
            memory=budget - held,
            with_tilts=self.learns,
        )

    @cached_property
    def recorded(self) -> dict[str, object]:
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
