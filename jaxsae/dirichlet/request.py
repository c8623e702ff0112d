"""One call of ``gcdp``: its arguments checked, and everything done that comes before sampling."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.survey import finite_number, whole_number
from ..errors import InputError, require_choice
from ..results.posterior import INTERVALS
from ..results.result import Results
from ..sampling.devices import check_mesh
from ..sampling.interface import SAMPLERS
from ..sampling.tuning import Draws, Settings
from .design import prepare_design
from .execution import check_memory, memory_budget
from .feasibility import Sites, settle
from .finishing import posterior
from .layout import Layout
from .outcomes import Outcome, check_indicators, plan_outcomes
from .prior import fixed_prior, learnt_prior

_SMALL_TABLE = 2_000_000  # areas times units, below which mean weights are kept unasked
_UNRECORDED = ("sample", "areas", "mesh", "progress", "memory_gb")


class Job(NamedTuple):
    layout: Layout
    outcomes: dict[str, Outcome]


def _settings(given: dict[str, Any]) -> Settings:
    require_choice("sampler", given["sampler"], SAMPLERS)
    given["dtype"] = getattr(given["dtype"], "__name__", str(given["dtype"]))
    require_choice("dtype", given["dtype"], ("float64", "float32"))
    for name, least in (("num_chains", 1), ("num_samples", 1), ("seed", 0), ("thin", 1)):
        if name != "thin" or given[name] is not None:
            given[name] = whole_number(name, given[name], least)
    if given["mesh"] is not None:
        check_mesh(given["mesh"], given["num_chains"])
    may_mix, dtype = given["sampler"] == "auto", np.dtype(given["dtype"])
    return Settings(
        given["num_chains"], given["num_samples"], given["thin"], may_mix, dtype, given["mesh"]
    )


class Request:
    def __init__(self, given: dict[str, Any]) -> None:
        """``given`` holds every argument of ``gcdp``."""
        epsilon, self.single = given["epsilon"], not isinstance(given["y"], list | tuple)
        auto = isinstance(epsilon, str) and epsilon == "auto"
        names = [given["y"]] if self.single else list(dict.fromkeys(given["y"]))
        if not names:
            raise InputError("y must name at least one column.")
        self.interval = given["interval"] or ("calibrated" if auto else "posterior")
        require_choice("interval", self.interval, INTERVALS)
        require_choice("on_infeasible", given["on_infeasible"], ("error", "nearest"))
        settings, limit = _settings(given), given["memory_gb"]
        self.budget = memory_budget(None if limit is None else finite_number("memory_gb", limit, 0))
        wanted = check_indicators({} if given["indicators"] is None else given["indicators"])
        if given["fpc"] is None:
            given["fpc"] = auto and given["size"] is not None
        columns = names + [name for kind in wanted.values() for name in kind._needs]
        options = ("area", "areas", "size", "weights", "constraints", "fpc", "tolerance", "missing")
        design = prepare_design(given["sample"], columns, *(given[name] for name in options))

        table, keep_weights = len(design.low) * design.units.count, given["mean_weights"]
        if keep_weights is None:
            keep_weights = table <= _SMALL_TABLE or self.interval == "wdp_simulated"
        draws = len(design.low) * settings.num_chains * settings.num_samples * len(names)
        self.held = 8 * (draws * (7 + 4 * len(wanted)) + 3 * table * keep_weights)
        check_memory(self.held, self.budget)
        self.recorded = {
            name: value if isinstance(value, str | int | float | None) else repr(value)
            for name, value in given.items()
            if name not in _UNRECORDED
        }

        # Each outcome learns a prior of its own. A fixed prior serves them all in one run.
        self.jobs = []
        for together in [[name] for name in names] if auto else [names]:
            y = design.units.numbers[together[0]]
            sites = Sites(design, learnt_prior(design, y) if auto else fixed_prior(design, epsilon))
            values, statistic, outcomes = plan_outcomes(design.units, together, wanted)
            geometry = settle(sites, given["tolerance"], given["on_infeasible"] == "nearest")
            layout = Layout(
                sites,
                geometry,
                values,
                statistic,
                given["sampler"],
                bool(keep_weights),
                settings,
                given["seed"],
            )
            self.jobs.append(Job(layout, outcomes))

    def finish(self, draws: Sequence[Draws]) -> Any:
        results = Results(
            (
                name,
                posterior(
                    job.layout, drawn, name, outcome, self.interval, self.recorded | {"y": name}
                ),
            )
            for job, drawn in zip(self.jobs, draws, strict=True)
            for name, outcome in job.outcomes.items()
        )
        return next(iter(results.values())) if self.single else results
