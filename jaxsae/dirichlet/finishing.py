"""From the sampler's raw draws to results in the user's units, with a status for each area."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import Floats
from ..results.posterior import Posterior, Reweighting, judge
from ..results.result import all_ok, flag
from ..sampling.tuning import STALE_LIMIT, Draws
from .layout import Layout
from .outcomes import Outcome, Quantity
from .prior import Prior, widening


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
    why = (
        "The targets were out of reach in {}, so the nearest were used. Intervals there are "
        "too narrow."
    )
    flag(status, areas, layout.geometry.approximate, "nearest target", why)
    why = (
        "Many proposals could not be solved in {}, which may bias the draws. Remove a "
        "constraint there."
    )
    flag(status, areas, drawn & (draws.gave_up > 0.02), "unsolved proposals", why)
    if layout.varying:
        few = (layout.geometry.carriers < layout.equalities + 1.5) & (layout.equalities > 0)
        why = (
            "Hardly any sampled units resemble {}, so the interval there is too narrow. Remove a "
            "constraint there."
        )
        flag(status, areas, drawn & few, "few similar units", why)
        why = (
            "The chains lagged behind the changing prior in {}. Raise thin, or remove a "
            "constraint there."
        )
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


def posterior(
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
            method=label,
            n=design.units.n,
            params=_params(prior),
            notes=survey.notes,
            interval=kind,
            settings=recorded | {"additive": quantity.additive},
            _range=quantity.limits,
            _columns={"borrowed": borrowed},
            **fields,
        )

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
