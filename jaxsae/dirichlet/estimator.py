"""``gcdp``: the generalised constrained Dirichlet posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from ..data.survey import finite_number, read_survey, whole_number
from ..data.table import Floats
from ..errors import InputError, require_choice
from ..indicators import Indicator
from ..results.posterior import INTERVALS, Posterior, Reweighting, judge
from ..results.result import Results, all_ok, flag
from ..sampling.devices import check_mesh
from ..sampling.interface import SAMPLERS
from ..sampling.tuning import STALE_LIMIT, Draws, Settings
from . import execution
from .constraints import Constraint, Shares
from .design import prepare_design
from .feasibility import Sites, settle
from .layout import Layout
from .outcomes import Outcome, Quantity, check_indicators, plan_outcomes
from .prior import Prior, fixed_prior, learnt_prior, widening

_SMALL_TABLE = 2_000_000  # areas times units, below which mean weights are kept unasked


def _is_auto(epsilon: object) -> bool:
    return isinstance(epsilon, str) and epsilon == "auto"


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
    auto, single = _is_auto(epsilon), not isinstance(y, list | tuple)
    names: Any = [y] if single else list(dict.fromkeys(y))
    if not names:
        raise InputError("y must name at least one column.")
    interval = interval or ("calibrated" if auto else "posterior")
    require_choice("interval", interval, INTERVALS)
    require_choice("sampler", sampler, SAMPLERS)
    require_choice("on_infeasible", on_infeasible, ("error", "nearest"))
    precision = getattr(dtype, "__name__", str(dtype))
    require_choice("dtype", precision, ("float64", "float32"))
    seed = whole_number("seed", seed, 0)
    settings = Settings(
        whole_number("num_chains", num_chains, 1),
        whole_number("num_samples", num_samples, 1),
        None if thin is None else whole_number("thin", thin, 1),
        sampler == "auto",
        np.dtype(precision),
        mesh,
    )
    if mesh is not None:
        check_mesh(mesh, num_chains)
    budget = execution.memory_budget(
        None if memory_gb is None else finite_number("memory_gb", memory_gb, 0)
    )
    wanted = check_indicators({} if indicators is None else indicators)
    fpc = auto and size is not None if fpc is None else fpc
    others = [name for kind in wanted.values() for name in kind._needs]
    design = prepare_design(
        sample, names + others, area, areas, size, weights, constraints, fpc, tolerance, missing
    )

    table = len(design.low) * design.units.count
    if mean_weights is None:
        mean_weights = table <= _SMALL_TABLE or interval == "wdp_simulated"
    held = 8 * (len(design.low) * num_chains * num_samples * len(names) * (5 + 2 * len(wanted)))
    held += 8 * 2 * table * mean_weights
    execution.check_memory(held, budget)
    recorded = {
        "area": area, "size": size, "weights": weights, "constraints": repr(constraints),
        "epsilon": epsilon if isinstance(epsilon, str | int | float) else repr(epsilon),
        "fpc": fpc, "on_infeasible": on_infeasible, "tolerance": tolerance, "missing": missing,
        "sampler": sampler, "num_chains": settings.num_chains, "num_samples": settings.num_samples,
        "thin": settings.thin, "seed": seed, "dtype": precision,
    }  # fmt: skip

    results = Results()
    # Each outcome learns a prior of its own. A fixed prior serves them all in one run.
    for together in [[name] for name in names] if auto else [names]:
        prior = (
            learnt_prior(design, design.units.numbers[together[0]])
            if auto
            else fixed_prior(design, epsilon)
        )
        values, statistic, outcomes = plan_outcomes(design.units, together, wanted)
        sites = Sites(design, prior)
        geometry = settle(sites, tolerance, on_infeasible == "nearest")
        layout = Layout(sites, geometry, values, statistic, sampler, mean_weights, settings, seed)
        draws = execution.run(layout, held, budget, progress)
        for name, outcome in outcomes.items():
            results[name] = _posterior(
                layout, draws, name, outcome, interval, {"y": name, **recorded}
            )
    return results[names[0]] if single else results


def _unsettled(draws: Floats, length: int) -> Any:
    """Flag areas whose segments' first draws differ from their last, in place or in spread."""
    whole = draws.shape[1] // length * length
    centred = draws[:, :whole] - draws.mean(axis=(0, 1))
    segments = centred.reshape(-1, length, draws.shape[2])
    if len(segments) < 40:
        return np.zeros(draws.shape[2], bool)
    early, late = segments[:, 0], segments[:, -1]
    gaps = np.stack([early - late, np.abs(early) - np.abs(late)])
    error = gaps.std(axis=1) / np.sqrt(len(segments))
    return np.any(np.abs(gaps.mean(axis=1)) > 5.5 * error + 1e-5, axis=0)


def _status(layout: Layout, draws: Draws, standard: Floats) -> Any:
    areas = layout.sites.design.units.survey.areas
    status, drawn = all_ok(len(areas)), layout.sites.design.unsampled > 0
    why = "The targets were out of reach in {}, so the nearest were used. Intervals there are too narrow."
    flag(status, areas, layout.geometry.approximate, "nearest target", why)
    why = "Many proposals could not be solved in {}, which may bias the draws. Remove a constraint there."
    flag(status, areas, drawn & (draws.gave_up > 0.02), "unsolved proposals", why)
    if layout.varying:
        few = (layout.geometry.carriers < layout.equalities + 1.5) & (layout.equalities > 0)
        why = "Hardly any sampled units resemble {}, so the interval there is too narrow. Remove a constraint there."
        flag(status, areas, drawn & few, "few similar units", why)
        why = "The chains lagged behind the changing prior in {}. Raise thin, or remove a constraint there."
        flag(
            status,
            areas,
            drawn & ((draws.stale > STALE_LIMIT) | _unsettled(standard, layout.segments.length)),
            "poor mixing",
            why,
        )
    return status


def _params(prior: Prior) -> pd.Series:
    if prior.mass is None:
        return pd.Series({"epsilon": prior.strength.mean(), "mass": prior.borrowed.mean()})
    low, middle, high = prior.mass.quantile(np.array([0.025, 0.5, 0.975]))
    return pd.Series({"mass": middle, "mass_lower": low, "mass_upper": high, **prior.mass.params})


def _posterior(
    layout: Layout,
    draws: Draws,
    name: str,
    outcome: Outcome,
    interval: str,
    recorded: dict[str, Any],
) -> Posterior:
    design, prior = layout.sites.design, layout.sites.prior
    survey, census = design.units.survey, design.unsampled == 0
    factor = np.where(census, 1, widening(prior, design.unsampled, layout.equalities))
    borrowed = prior.borrowed / prior.total * (1 - design.sampled_share)
    noise = 1e-9 if layout.settings.dtype == np.float64 else 1e-4

    def standard(position: int) -> Floats:
        part = draws.statistics[..., position].transpose(1, 2, 0)
        return np.where(census, part[:1, :1], part)

    status = _status(layout, draws, standard(outcome.mean.position))

    def result(quantity: Quantity, label: str, kind: str) -> Posterior:
        values = quantity.shift + quantity.unit * standard(quantity.position)
        if quantity.additive:  # rounding must not take a mean outside its range
            values = np.clip(values, *quantity.limits)
        scale = (
            np.max(quantity.unit)
            if quantity.additive
            else np.nanmax(np.abs(values), initial=0) * 1e-3
        )
        fields = judge(values, survey.areas, status.copy(), noise * scale, factor, draws.fresh)
        fields["sd"] = fields["sd"] / (1 if kind == "calibrated" else factor)
        return Posterior(
            method=label, n=design.units.n, params=_params(prior), notes=survey.notes, interval=kind,
            settings=recorded | {"additive": quantity.additive}, _range=quantity.limits,
            _columns={"borrowed": borrowed}, **fields,
        )  # fmt: skip

    mean = result(outcome.mean, "gcdp", interval)
    kind = "posterior" if interval.startswith("wdp") else interval
    indicators = {
        label: result(q, f"gcdp, {label}", kind) for label, q in outcome.indicators.items()
    }
    first, second = (
        draws.statistics[..., outcome.mean.position + i].mean(axis=(1, 2)) for i in (0, 1)
    )
    variance = np.maximum(second - first**2, 0) * outcome.mean.unit**2
    kept = None if draws.mean_weights is None else draws.mean_weights[:, : design.units.count]
    reweighting = Reweighting(design.units.numbers[name], variance, kept)
    return replace(
        mean, indicators=indicators, units=design.units.frame(), _reweighting=reweighting
    )
