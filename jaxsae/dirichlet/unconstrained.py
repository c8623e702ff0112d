"""The thesis's posterior without constraints, where no chain is needed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..inputs.doubts import all_ok, flag
from ..inputs.survey import whole_number
from ..inputs.table import Key, names_of
from ..methods import Input, Method
from ..results.result import Result
from ..results.vetting import vetted_on_units
from ..sampling.geometry.rows import Floats
from .exact.design import prepare_design
from .exact.prior import Epsilon, fixed_prior


@Method(
    name="closed-form",
    input=Input.UNITS,
    line="It gives the Dirichlet posterior with no constraints, exactly.",
    flags="--epsilon 0.1",
    titles=("Dirichlet posterior",),
    words=(
        "Each area is estimated by an average of its own sample and the whole sample. No census "
        "facts are used."
    ),
)
def closed_form(
    sample: object,
    y: str,
    area: Key,
    areas: object = None,
    *,
    epsilon: Epsilon = 1.0,
    size: str | None = None,
    weights: str | None = None,
    missing: str = "error",
) -> Result:
    """Give the Dirichlet posterior's exact mean and sd for each area, with no constraints.

    The interval is normal. With ``size``, the figures are those of the finite population that
    ``polya`` completes.

    Args:
        sample: A table with a row for each sampled unit.
        y: The column of the outcome.
        area: The column of area labels, or a list of several.
        areas: A table with a row for each area, sampled or not.
        epsilon: How much each pooled unit counts in every area, beside 1 for the area's own.
        size: The column of the areas' population sizes.
        weights: The column of survey weights.
        missing: ``"drop"`` leaves out rows with missing values.

    Returns:
        A ``Result`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> fit = jaxsae.closed_form(sample, "income", "county", epsilon=0.05)
    """
    design = prepare_design(
        sample, [y], area, areas, size=size, weights=weights, fpc=size is not None, missing=missing
    )
    units = design.units
    prior = fixed_prior(design, epsilon)

    def expected(by_unit: Floats) -> Floats:
        borrowed = prior.mass * by_unit[prior.donors].mean()
        return (units.totals(prior.counts * by_unit[units.unit]) + borrowed) / prior.total

    centre = units.numbers[y].mean()  # squares about it survive a large offset
    values = units.numbers[y] - centre
    first = expected(values)
    urn = 1 + prior.total / np.maximum(design.unsampled, 1)
    variance = np.maximum(expected(values**2) - first**2, 0) / (prior.total + 1) * urn
    observed = units.totals(values[units.unit]) / (units.n + design.unsampled)
    left = design.drawn_share
    status = all_ok(len(left))
    why = f"{y!r} has one value in the whole sample, so the interval for {{}} shows no uncertainty."
    flag(status, design.areas, (left > 0) & (variance == 0), "constant sample", why, quiet=True)
    result = Result(
        method="Dirichlet posterior, closed form",
        _areas=units.survey.areas,
        n=units.n,
        estimate=centre + observed + left * first,
        sd=left * np.sqrt(variance),
        status=status,
        notes=units.survey.notes,
    )
    return vetted_on_units(result, units.survey, units.survey.sample.numbers(y))


def polya(
    sample: object,
    y: str | list[str],
    area: Key,
    areas: object,
    *,
    size: str,
    epsilon: Epsilon = 1.0,
    num_samples: int = 1,
    seed: int = 0,
    missing: str = "error",
) -> Iterator[pd.DataFrame]:
    """Complete the population by the Polya urn.

    Args:
        sample: A table with a row for each sampled unit.
        y: The column, or the columns, to carry.
        area: The column of area labels, or a list of several.
        areas: A table with a row for each area, sampled or not.
        size: The column of the areas' population sizes.
        epsilon: How much each pooled unit counts in every area, beside 1 for the area's own.
        num_samples: How many populations to complete.
        seed: The same seed gives the same figures.
        missing: ``"drop"`` leaves out rows with missing values.

    Returns:
        An iterator of tables. Each has a row for every unit of every area: the sampled ones, and
        copies of pooled units in place of the rest.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> population = next(jaxsae.polya(sample, "income", "county", areas, size="N"))
    """
    names = [y] if isinstance(y, str) else list(y)
    design = prepare_design(sample, names, area, areas, size=size, fpc=True, missing=missing)
    units = design.units
    prior = fixed_prior(design, epsilon)
    design.areas.refuse(design.unsampled % 1 != 0, f"{size!r} is not a whole number", "Round it.")
    count = whole_number("num_samples", num_samples, 1)
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    table = units.frame()
    sizes = units.n + design.unsampled.astype(int)
    owners = {k: design.areas.table.column(k).to_numpy().repeat(sizes) for k in names_of(area)}

    def complete() -> pd.DataFrame:
        chosen = []
        for index, unsampled in enumerate(design.unsampled.astype(int)):
            own = units.unit[units.rows(index)]
            # The urn's counts are multinomial, given Dirichlet weights.
            urn = np.bincount(own, minlength=units.count) + prior.mass[index] / units.count
            copies = generator.multinomial(unsampled, generator.dirichlet(urn))
            chosen += [own, np.repeat(np.arange(units.count), copies)]
        rows = table.iloc[np.concatenate(chosen)].reset_index(drop=True)
        return rows.assign(**owners)[[*owners, *names]]

    return (complete() for _ in range(count))
