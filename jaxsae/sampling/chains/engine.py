"""The way in: any number of models, sampled as one flat list of groups of areas."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import jax
import numpy as np

from ..problem import Draws, Group, Model, Settings
from ..shapes import Shape, shapes_of
from . import runner


def groups_of(model: Model) -> list[Group]:
    groups = [Group(model, tie.members, tie.rows) for tie in model.ties]
    alone = np.ones(len(model.areas), bool)
    for tie in model.ties:
        alone[tie.members] = False
    return groups + [Group(model, area, None) for area in np.flatnonzero(alone)[:, None]]


def sample_models(
    models: Sequence[Model], settings: Settings, report: Callable[[float], None] = lambda _: None
) -> list[Draws]:
    """Return each model's draws. ``report`` hears how many areas' worth have just been done."""
    alike: defaultdict[Shape, list[Group]] = defaultdict(list)
    for model in models:
        groups = groups_of(model)
        for group, shape in zip(groups, shapes_of(groups), strict=True):
            alike[shape].append(group)

    finished: defaultdict[Model, list[tuple[Group, Draws]]] = defaultdict(list)
    for shape, groups in alike.items():
        for group, draws in zip(
            groups, runner.sample(groups, shape, settings, report), strict=True
        ):
            finished[group.model].append((group, draws))
    return [_in_area_order(finished[model]) for model in models]


def _in_area_order(finished: list[tuple[Group, Draws]]) -> Draws:
    order = np.argsort(np.concatenate([group.members for group, _ in finished]))
    parts = [draws for _, draws in finished]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)
