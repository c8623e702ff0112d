"""One group's exact posterior, as the arrays that its chains read."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from ..devices import stacked
from ..geometry.rows import Floats
from ..newton import Tensor
from ..problem import Group, padded
from .limits import Limits, SharedLimits, span_of

_MOST_RATE_STEPS = 50
_MOST_RATE_FALL = 0.8  # no step, and no pull, takes more than this share from a rate
_RATES_CONVERGED = 1e-4
# A site with a tiny shape can carry much of a draw. With a tiny rate too, such draws would hardly
# ever be proposed, and every chain would miss them alike.
_LEAST_RATE = 0.3


class Cells(NamedTuple):
    """Each field is (area, unit). The chains then move whole cells, and not units."""

    alpha: Tensor
    cell: Tensor


class TargetDensity(NamedTuple):
    """Dirichlet(alpha) weights on each area's *sites*, which are its units or its cells."""

    alpha: Tensor  # (area, site)
    rows: Tensor  # (area, row, site): own rows, then shared ones
    rates: Tensor  # (area, site)
    slope: Tensor  # (own row, area, 1): how fast the density falls away from a binding limit
    span: Tensor  # (area, 1)
    limits: Limits
    point: Tensor  # (area, site): the weights if there is no other choice, or else NaN
    values: Tensor  # (area, unit, column)
    observed: Tensor  # (area, unit)
    cells: Cells | None
    shared: SharedLimits | None
    # For coupling, each area's own law is multiplied by exp(pull @ its part of the constraints).
    pull: Tensor | None  # (constraint, 1, 1)
    centre_slope: Tensor | None = None  # as ``slope``, for the Hamiltonian move's typical weights

    @property
    def own_rows(self) -> int:
        return len(self.limits.low)

    @property
    def is_joint(self) -> bool:
        """One tilt meets the shared constraints too. Otherwise coupling does, afterward."""
        return self.shared is not None and self.pull is None

    @property
    def tilted_rows(self) -> Tensor:
        return self.rows if self.is_joint else self.rows[:, : self.own_rows]


def fit_rates(alpha: Floats, z: Floats) -> Floats:
    """Return t for which alpha / (1 + t·z) comes close to meeting the constraints.

    Any positive rates 1 + t·z give exact draws, so this need not converge.
    """
    slope = np.zeros(len(z))
    rates = np.ones(len(alpha))
    for _ in range(_MOST_RATE_STEPS if len(z) else 0):
        scaled = z / rates
        gradient = scaled @ alpha
        curvature = (scaled * alpha) @ scaled.T
        _, step, singular = lapack.dposv(curvature, gradient)
        if singular:
            step = np.linalg.lstsq(curvature, gradient)[0]
        change = step @ z
        length = _MOST_RATE_FALL / max(_MOST_RATE_FALL, (-change / rates).max())
        slope += length * step
        rates += length * change
        if length * (step @ gradient) < _RATES_CONVERGED:
            break
    return slope


def centre_mass(alpha: Tensor, rows: Tensor | int) -> Tensor:
    """The constraints keep about as many more sites in play as there are rows."""
    live = alpha > 0
    return alpha + (live * rows / live.sum(axis=-1, keepdims=True)).astype(alpha.dtype)


def with_centre(law: TargetDensity) -> TargetDensity:
    slopes = np.zeros(law.slope.shape)
    for place, (alpha, rows) in enumerate(zip(law.alpha, law.rows, strict=True)):
        met = int(np.sum(~law.limits.idle[:, place]))
        slopes[:met, place, 0] = fit_rates(np.asarray(centre_mass(alpha, met)), rows[:met])
    return law._replace(centre_slope=slopes)


def first_pull(group: Group) -> Floats:
    """What the normal approximation suggests. Warm-up tunes it."""
    if group.shared is None:
        return np.zeros(0)
    return padded(-group.shared.offset[: group.shared.tilted], len(group.shared.offset))


def _area_law(
    group: Group, place: int, sizes: tuple[int, int, int], pull: Floats | None
) -> TargetDensity:
    """Lay out one area, with no axis of areas yet and none of the group's fields."""
    own_rows, site_count, unit_count = sizes
    area = group.areas[place]
    sites = area.alpha.sites(group.model.cells, keep_empty=True)
    alpha = padded(sites.alpha, site_count)
    live = alpha > 0
    # A site with no weight copies one that has some, so that it widens no bound.
    example = np.where(live, padded(sites.example, site_count), sites.example[live.argmax()])
    rows = group.rows_of(place, example, own_rows)
    slope = fit_rates(alpha, rows[: area.rows.tilted])
    rates = 1 + slope @ rows[: area.rows.tilted]
    if group.shared is not None and pull is not None:
        pulled = pull @ group.shared.loading[place] @ rows[own_rows:] / alpha.sum()
        rates = np.maximum(rates - pulled, (1 - _MOST_RATE_FALL) * rates)
    point = np.full(site_count, np.nan)
    if area.point is not None and group.shared is None:
        point[:] = 0
        point[live] = area.point
    observed = np.bincount(np.searchsorted(sites.units, area.alpha.own), area.observed, unit_count)
    cells = Cells(padded(sites.unit_alpha, unit_count), padded(sites.site_of_unit, unit_count))
    return TargetDensity(
        alpha=alpha,
        rows=rows,
        rates=rates,
        slope=padded(slope, own_rows),
        span=np.array([span_of(rows)]),
        limits=None,  # type: ignore[arg-type]
        point=point,
        values=group.model.values[padded(sites.units, unit_count, sites.units[-1])],
        observed=observed.astype(float),
        cells=None if group.model.cells is None else cells,
        shared=None,
        pull=None,
    )


def _joint_rates(law: TargetDensity, group: Group) -> Floats:
    """Fit all the areas' rates at once, as if their sites were those of a single area."""
    shared = group.shared
    assert shared is not None
    mass = np.sum(law.alpha, axis=1)
    own = [rows[: area.rows.tilted] for rows, area in zip(law.rows, group.areas, strict=True)]
    parts = shared.loading[:, : shared.tilted] @ law.rows[:, law.own_rows :] / mass[:, None, None]
    totals = np.hstack(list(parts)) + shared.offset[: shared.tilted, None] / mass.sum()
    levels = block_diag(*np.ones(law.alpha.shape) / mass[:, None])  # each area keeps its own mass
    z = np.vstack([block_diag(*own), totals, levels[1:] - levels[0]])
    return 1 + (fit_rates(np.ravel(law.alpha), z) @ z).reshape(law.alpha.shape)


def law_of(group: Group, sizes: tuple[int, int, int], pull: Floats | None) -> TargetDensity:
    """Lay out a group, padded to these numbers of own rows, sites and units.

    Tied areas are coupled if there is a pull, and otherwise tilted jointly.
    """
    law = stacked([_area_law(group, place, sizes, pull) for place in range(len(group.members))])
    limits = Limits.of([area.rows for area in group.areas], sizes[0])
    law = law._replace(slope=law.slope.T[..., None], limits=limits)
    if group.shared is not None:
        law = law._replace(shared=SharedLimits.of(group.shared))
        if pull is None:
            law = law._replace(rates=_joint_rates(law, group))
        else:
            law = law._replace(pull=pull[:, None, None])
    return law._replace(rates=np.maximum(law.rates, _LEAST_RATE * (1 - law.alpha)))
