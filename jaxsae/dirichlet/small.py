"""Small data sets as problems for ``sampling.lanes``, which is the fast way to fit many."""

from collections.abc import Sequence

import numpy as np

from ..data.table import Floats
from ..sampling.lanes import Problem, sample_problems
from ..sampling.tuning import Draws
from .design import Indices
from .layout import Layout
from .outcomes import Statistic

_MOST_UNITS = 128
_MOST_ROWS = 4  # each pair of rows is a line of the program
_MOST_TIED = 6  # tied areas are accepted or refused as one


def is_small(layout: Layout) -> bool:
    """Lanes hold every unit, meet only equalities, and report only means."""
    geometry, statistic, groups = layout.geometry, layout.statistic, layout.geometry.groups
    shared = max((len(group.geometry.low) for group in groups), default=0)
    return (
        layout.sampler == "auto"
        and layout.settings.mesh is None
        and not layout.mean_weights
        and isinstance(statistic, Statistic)
        and not statistic.others
        and layout.sites.design.units.count <= _MOST_UNITS
        and layout.equalities.max() + shared <= _MOST_ROWS
        and all(area.equalities == len(area.low) for area in geometry.areas)
        and not (groups and layout.varying)
        and all(len(group.members) <= _MOST_TIED for group in groups)
        and all(np.array_equal(group.geometry.low, group.geometry.high) for group in groups)
    )


def _alphas(layout: Layout) -> list[Floats]:
    """Each area's Dirichlet parameter on the units, as ``law.law_of`` makes it."""
    sites, design, alphas = layout.sites, layout.sites.design, []
    if layout.varying:
        masses = layout.segments.masses()
        base = sites.prior.base(masses, np.random.default_rng([layout.seed, 2]))
    for area, geometry in enumerate(layout.geometry.areas):
        rows, unsampled = design.units.rows(area), design.unsampled[area]
        local = np.bincount(design.units.unit[rows], sites.prior.local[rows], design.units.count)
        live = 1 if geometry.support is None else geometry.support[sites.of_unit]
        prior = layout.prior_shape(area, design.features(area, sites.first_unit))[sites.of_unit]
        if layout.varying:
            prior = (prior * base).reshape(*layout.segments.shape, -1)
            mass = layout.strength[area] * masses.reshape(*layout.segments.shape, 1)
            prior *= mass / prior.sum(axis=-1, keepdims=True)
        alpha = local * live + prior
        total = alpha.sum(axis=-1, keepdims=True)
        least = layout.least_mass[area] * (layout.varying or np.isfinite(unsampled))
        alphas.append(alpha * np.maximum(1 - (total + 1) / (unsampled + total), least / total))
    return alphas


def _members(layout: Layout) -> list[Indices]:
    tied = [group.members for group in layout.geometry.groups]
    alone = set(range(len(layout.geometry.areas))).difference(*tied)
    return tied + [np.array([area]) for area in sorted(alone)]


def _problems_of(layout: Layout) -> list[Problem]:
    design, geometry, alphas = layout.sites.design, layout.geometry, _alphas(layout)
    units, problems = design.units, []
    for number, members in enumerate(_members(layout)):
        tie = geometry.groups[number].geometry if number < len(geometry.groups) else None
        own, shared, values = (
            np.zeros((count, units.count, len(members)))
            for count in (
                int(layout.equalities[members].max()),
                len(tie.low) if tie else 0,
                layout.values.shape[1],
            )
        )
        for place, area in enumerate(members):
            shape = geometry.areas[area]
            live = alphas[area].reshape(-1, units.count).any(axis=0)
            centred = (design.features(area) - shape.centre[:, None]) * live
            own[: shape.equalities, :, place] = shape.matrix @ centred
            if tie:
                gap = (tie.offset - tie.low)[:, None] / len(members)
                shared[..., place] = tie.loading[place] @ tie.matrices[place] @ centred + gap
            # A finite population's sampled units add a known part to every mean.
            size = units.n[area] + design.unsampled[area]
            known = layout.values[units.unit[units.rows(area)]].sum(axis=0) / size
            values[..., place] = (known + (1 - units.n[area] / size) * layout.values).T
        alpha = np.stack([alphas[area] for area in members], axis=-1)
        problems.append(Problem(alpha, own, shared, values))
    return problems


def _in_area_order(layout: Layout, draws: list[Draws]) -> Draws:
    order = np.argsort(np.concatenate(_members(layout)))
    fields = zip(*(part[:-1] for part in draws), strict=True)
    return Draws(*(np.concatenate(parts)[order] for parts in fields), None)  # type: ignore[call-arg]


def sample_small(layouts: Sequence[Layout], least_ess: float) -> list[Draws]:
    problems = [_problems_of(layout) for layout in layouts]
    flat, seed = [problem for part in problems for problem in part], [x.seed for x in layouts]
    draws = iter(sample_problems(flat, layouts[0].settings, least_ess, seed))
    return [
        _in_area_order(layout, [next(draws) for _ in part])
        for layout, part in zip(layouts, problems, strict=True)
    ]
