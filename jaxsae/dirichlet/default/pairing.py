"""Pairing the draws of several outcomes, so that their errors go together as their residuals do.

Every outcome keeps the very draws that it gets alone, and only their order changes. So one more
outcome in a call changes no area's figures for the others.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Floats
from ...sampling import noise
from . import program
from .model import Solved, for_each

_NEGLIGIBLE = 0.1  # a correlation
_STREAM = 4
_AREAS_AT_ONCE = 16  # whose draws fit in a cache
_JITTER = 1e-9  # shares that add up have residuals whose correlations are singular


def _correlations(outcomes: Sequence[Solved]) -> Floats:
    """Of the errors, where a row that an outcome lacks counts as 0."""
    errors = np.zeros((len(outcomes), len(outcomes[0].problem.model.sample.survey.kept)))
    for row, solved in zip(errors, outcomes, strict=True):
        sample = solved.problem.model.sample
        places = np.flatnonzero(sample.survey.kept)[sample.rows[solved.problem.rows]]
        row[places] = solved.fit.error * np.sqrt(solved.problem.model.design.counts())
        row /= np.linalg.norm(row) or 1
    correlations = errors @ errors.T
    np.fill_diagonal(correlations, 1 + _JITTER)
    return correlations


def _ranks(by_area: Floats) -> Floats:
    """Of each row's values."""
    ranks = np.empty(by_area.shape, np.intp)
    np.put_along_axis(ranks, by_area.argsort(axis=1), np.arange(by_area.shape[1]), axis=1)
    return ranks


def _rearranged(draws: Floats, guide: Floats) -> Floats:
    """Give each area's (draw, area) values the ranks of the guide's. This overwrites them."""
    for start in range(0, draws.shape[1], _AREAS_AT_ONCE):
        areas = slice(start, start + _AREAS_AT_ONCE)
        by_area = draws[:, areas].T.copy()
        for values, order in zip(by_area, guide[:, areas].T.copy().argsort(axis=1), strict=True):
            values[order] = np.sort(values)
        draws[:, areas] = by_area.T
    return draws


def _turned(draws: Floats, places: int) -> Floats:
    """Move the last draws to the front, so that no two outcomes' draws share random numbers.

    This overwrites the array, since fresh memory for each outcome costs as much as its draws.
    """
    flat = draws.reshape(-1)
    moved = places % len(draws) * draws.shape[1]
    last = flat[len(flat) - moved :].copy()
    flat[moved:] = flat[: len(flat) - moved]
    flat[:moved] = last
    return flat.reshape(draws.shape)


def paired(
    outcomes: Sequence[Solved], alone: Sequence[Floats], finish: Callable[[Solved, int], Floats]
) -> list[Floats]:
    """Reorder the draws that each outcome gets ``alone``, all of which came from one seed.

    ``finish`` makes such draws of the numbered outcome from the program's output. The arrays of
    ``alone`` are overwritten.
    """
    correlations = _correlations(outcomes)
    model = outcomes[0].problem.model
    share_an_x = any(len(known.uncertain) for known in model.known)
    if np.abs(np.tril(correlations, -1)).max() < _NEGLIGIBLE and not share_an_x:
        return [_turned(draws, place) for place, draws in enumerate(alone)]

    # Each outcome is drawn again from correlated random numbers, as a guide to the order.
    numbers = np.arange(model.draws)
    shared = [
        program.shared_noise(s.problem.task.keys, numbers, s.fit, s.problem.task.design)
        for s in outcomes
    ]
    width = max(part.normals.shape[1] for part in shared)
    keys = noise.keys(model.seed, _STREAM, count=len(outcomes))
    normals = np.array([noise.normals(key, numbers, width + 1) for key in keys], float)
    normals[0, :, : shared[0].normals.shape[1]] = shared[0].normals
    normals[0, :, -1].sort()  # so that a draw's number here is the rank of the first one's error
    mixed = np.tensordot(np.linalg.cholesky(correlations), normals, 1)
    rank_beside = _ranks(mixed[:, :, -1])
    first_ranks = _ranks(np.ascontiguousarray(outcomes[0].draws.errors.T))

    def pair(place: int) -> Floats:
        solved = outcomes[place]
        ordered = np.sort(np.ascontiguousarray(solved.draws.errors.T), axis=1)
        for errors, ranks in zip(ordered, first_ranks, strict=True):
            errors[:] = errors[rank_beside[place][ranks]]
        own = shared[place]._replace(normals=mixed[place, :, : shared[place].normals.shape[1]])
        again = program.area_means(solved.fit, own, ordered.T.copy(), solved.problem.task.design)
        return _rearranged(alone[place], finish(solved._replace(draws=again), place))

    return [alone[0], *for_each(pair, range(1, len(outcomes)), outcomes[0].problem)]
