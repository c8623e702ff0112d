"""The Gini of a Dirichlet draw is too low when its mass is small. This corrects it."""

import numpy as np

from ..sampling.geometry.rows import Floats
from .counts import share_of
from .runs import Run
from .units import Units

_OFFSET_SD = 0.15  # of the offset before the sample is seen, as a share of the Gini


def _direct(units: Units, y: Floats, sizes: Floats) -> Floats:
    """Each area's own Gini, times n / (n - 1) or its like under weights. NaN if there is none."""
    order = np.lexsort([y, units.area])
    y = y[order]
    shares = share_of(units.weight, units.totals(units.weight)[units.area])[order]
    earlier_areas = np.cumsum(units.n > 0)[units.area] - 1
    below = np.cumsum(shares) - earlier_areas
    half_difference = units.totals(shares * y * (2 * below - shares - 1))
    scale = units.totals(shares * y) * (1 - units.totals(shares**2))
    usable = (units.n > 1) & (scale > 0)
    return np.where(usable, share_of(half_difference, scale) * (1 - 1 / sizes), np.nan)


def _distinct_pairs(run: Run) -> Floats:
    """The chance that two people of an area differ, 1 - E Σw², shaped (draw or 1, area)."""
    design = run.design
    left = design.drawn_share
    sizes = design.units.n + design.unsampled
    masses = []
    for area in run.model.areas:
        if area.variation is None:
            masses.append([area.alpha.entries.sum()])
        else:
            masses.append(area.variation.own * area.alpha.counts.sum() + area.variation.mass)
    drawn = (1 + np.transpose(masses) * run.appraisal.squares) / (1 + np.transpose(masses))
    return 1 - (1 - left + 2 * left * run.appraisal.own_share) / sizes - left**2 * drawn


def corrected(run: Run, outcome: str, draws: Floats) -> Floats:
    """Divide (draw, area) Ginis by 1 - E Σw², and add δ times the share that is borrowed.

    δ makes the estimates average what the areas' own Ginis do. Each draw has its error.
    """
    design = run.design
    units = design.units
    sizes = units.n + design.unsampled
    pairs = _distinct_pairs(run)
    draws = draws * np.divide(1 - 1 / sizes, pairs, out=np.ones(pairs.shape), where=pairs > 0)

    borrowed = design.drawn_share * run.prior.mass / run.prior.total
    direct = _direct(units, units.numbers[outcome][units.unit], sizes)
    gaps = direct - draws.mean(axis=0)
    used = np.isfinite(gaps) & (borrowed > 0)
    if used.sum() < 2:
        return draws
    weights = units.n[used] - 1.0  # a direct Gini's precision
    reach = weights @ borrowed[used]
    offset = weights @ gaps[used] / reach
    residuals = weights * (gaps[used] - offset * borrowed[used])
    variance = residuals @ residuals / reach**2 * used.sum() / (used.sum() - 1)
    prior_variance = (_OFFSET_SD * direct[used].mean()) ** 2
    trust = prior_variance / (prior_variance + variance) if prior_variance else 0
    noise = np.random.default_rng([run.model.seed, 3]).standard_normal(len(draws))
    return draws + np.outer(trust * offset + np.sqrt(trust * variance) * noise, borrowed)
