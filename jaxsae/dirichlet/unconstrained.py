"""The thesis's posterior without constraints, where no chain is needed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data.survey import whole_number
from ..results.result import Result, all_ok
from .design import prepare_design
from .prior import fixed_prior


def closed_form(
    sample: Any,
    y: str,
    area: str,
    areas: Any = None,
    *,
    epsilon: Any = 1.0,
    size: str | None = None,
    weights: str | None = None,
    missing: str = "error",
) -> Result:
    """Return the exact posterior mean (3.7) and sd of each area's mean, with a normal interval.

    With ``size`` they are those of the finite population that ``polya`` completes.
    """
    design = prepare_design(
        sample, [y], area, areas, size, weights, (), size is not None, 0, missing
    )
    units, prior = design.units, fixed_prior(design, epsilon)
    centre = units.numbers[y].mean()
    values, left = units.numbers[y] - centre, 1 - design.sampled_share
    first, second = (
        (units.totals(prior.local * power[units.unit]) + prior.strength * power.sum()) / prior.total
        for power in (values, values**2)
    )
    urn = 1 + prior.total / np.maximum(design.unsampled, 1)
    variance = np.maximum(second - first**2, 0) / (prior.total + 1) * urn
    observed = units.totals(values[units.unit]) / (units.n + design.unsampled)
    return Result(
        method="Dirichlet posterior, closed form",
        _areas=units.survey.areas,
        n=units.n,
        estimate=centre + observed + left * first,
        sd=left * np.sqrt(variance),
        status=all_ok(len(left)),
        notes=units.survey.notes,
    )


def polya(
    sample: Any,
    y: str | list[str],
    area: str,
    areas: Any,
    *,
    size: str,
    epsilon: Any = 1.0,
    num_samples: int = 1,
    seed: int = 0,
    missing: str = "error",
) -> Iterator[pd.DataFrame]:
    """Complete the population by the Polya urn (3.2.4), ``num_samples`` times.

    Each completion has a row for each of the N units of every area: the sampled ones, and copies
    of pooled units in place of the rest. ``y`` names the columns to carry.
    """
    names = [y] if isinstance(y, str) else list(y)
    design = prepare_design(sample, names, area, areas, size, None, (), True, 0, missing)
    units, prior, listed = design.units, fixed_prior(design, epsilon), design.units.survey.areas
    listed.refuse(design.unsampled % 1 != 0, f"{size!r} is not a whole number", "Round it.")
    count, generator = (
        whole_number("num_samples", num_samples, 1),
        np.random.default_rng(whole_number("seed", seed, 0)),
    )
    table, owners = units.frame(), listed.labels.repeat(units.n + design.unsampled.astype(int))

    def complete() -> pd.DataFrame:
        chosen = []
        for index, unsampled in enumerate(design.unsampled.astype(int)):
            own = units.unit[units.rows(index)]
            # The urn's counts are multinomial, given Dirichlet weights.
            weights = generator.dirichlet(
                np.bincount(own, minlength=units.count) + prior.strength[index]
            )
            chosen += [
                own,
                np.repeat(np.arange(units.count), generator.multinomial(unsampled, weights)),
            ]
        rows = table.iloc[np.concatenate(chosen)].reset_index(drop=True)
        return rows.assign(**{area: owners})[[area, *names]]

    return (complete() for _ in range(count))
