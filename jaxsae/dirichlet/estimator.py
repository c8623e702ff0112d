"""``gcdp``: the generalised constrained Dirichlet posterior."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax.sharding import Mesh

from ..indicators import Indicator
from . import execution
from .constraints import Constraint
from .request import Request


def gcdp(
    sample: Any,
    y: str | Sequence[str],
    area: str,
    areas: Any = None,
    *,
    size: str | None = None,
    weights: str | None = None,
    constraints: Sequence[Constraint] = (),
    epsilon: float | str | Mapping[Any, float] = "auto",
    fpc: bool | None = None,
    indicators: Mapping[str, Indicator | Callable] | None = None,
    interval: str | None = None,
    on_infeasible: str = "error",
    tolerance: float = 1e-3,
    missing: str = "error",
    sampler: str = "auto",
    num_chains: int = 4,
    num_samples: int = 1000,
    thin: int | None = None,
    seed: int = 0,
    mean_weights: bool | None = None,
    dtype: Any = "float64",
    mesh: Mesh | None = None,
    memory_gb: float | None = None,
    progress: bool | None = None,
) -> Any:
    """Draw every area's mean of ``y`` from the constrained Dirichlet posterior.

    Each area is a reweighting of the pooled sample that meets the constraints exactly.
    Returns a ``Posterior``, or for a list of outcomes a ``Results`` with one for each.

    Args:
        sample: A row for each sampled unit.
        y: The outcome's column, or several.
        area: The column of area labels, in both tables.
        areas: A row for each area, sampled or not, with what is known of it.
        size: The column of ``areas`` with population sizes.
        weights: The column of ``sample`` with survey weights.
        constraints: ``Mean``, ``Quantile``, ``Variance`` and ``Shares``, in any mix.
        epsilon: ``"auto"`` learns the prior from the data. A number gives the thesis's posterior;
            so does a column of ``areas``, or a mapping from areas, with a number for each.
        fpc: Correct for a finite population. The default is to, if ``size`` is given and
            ``epsilon`` is ``"auto"``.
        indicators: Other quantities by name, from ``jaxsae.indicators``; read as ``fit[name]``.
        interval: ``"calibrated"`` (the default with ``"auto"``), ``"posterior"``, ``"hpd"``,
            ``"wdp"`` or ``"wdp_simulated"``.
        on_infeasible: ``"nearest"`` moves targets that are out of reach, and sets ``status``.
        tolerance: How many sds a target may be moved with only a note.
        missing: ``"drop"`` leaves out rows with missing values.
        sampler: ``"auto"``, ``"tilt"``, ``"hit_and_run"`` or ``"hit_and_run_dense"``.
        num_chains, num_samples: The shape of the draws.
        thin: Steps between kept draws. By default warm-up chooses, area by area.
        seed: The same seed gives the same draws.
        mean_weights: Keep the (area, unit) mean weights. By default, only if that table is small.
        dtype: ``"float32"`` is faster, above all on a GPU, and meets constraints less closely.
        mesh: Devices to run on, with axes named ``"chains"`` or ``"areas"``.
        memory_gb: The memory budget. By default, half of the machine's.
        progress: Show a progress bar. By default, only on a terminal.
    """
    request = Request(dict(locals()))
    draws = [
        execution.run(job.layout, request.held, request.budget, progress) for job in request.jobs
    ]
    return request.finish(draws)
