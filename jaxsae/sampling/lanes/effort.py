"""Filling the lanes with problems of like difficulty, and rerunning those that fall short."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ...diagnostics import Floats, bulk_ess
from ..tuning import DRAWS_PER_CALL, STALE_LIMIT, Draws, Settings, holding_time, segment_lead
from .chain import Lanes, Output, program
from .tilt import MOST_WHOLE

_PASSES = 6
_MOST_THIN = {False: 200, True: 40}  # by whether the prior varies
_MARGIN = 1.3  # aim above the ESS that is wanted, since its estimate is noisy


class Problem(NamedTuple):
    """One area, or a few that shared constraints tie. Arrays end with axes of site and area."""

    alpha: Floats  # with leading axes of call, chain and segment if the prior varies
    own: Floats  # rows that average 0 in each area; a row of zeros is padding
    shared: Floats  # rows whose means add to 0 over the areas
    values: Floats

    @property
    def varying(self) -> bool:
        return self.alpha.ndim > 2


@dataclass
class _Attempt:
    """A problem, the effort that it needs next, and its latest draws."""

    problem: Problem
    thin: int
    lead: int = 4
    draws: Draws | None = None


class _Shape(NamedTuple):
    """What the problems that share a program are padded to."""

    sites: int
    own: int
    problems: int
    batch: int


def _shape(problems: Sequence[Problem], chains: int) -> _Shape:
    sites = 4 * math.ceil(max(problem.values.shape[1] for problem in problems) / 4)
    own, first = max(1, *(len(problem.own) for problem in problems)), problems[0]
    # A block takes the effort of its hardest problem, so on a CPU it is narrow, and gets its width
    # from proposing many steps at once. A segment has only a few.
    areas = first.values.shape[2]
    lanes = (72 if first.varying else 16 / areas) * (1 if jax.default_backend() == "cpu" else 64)
    batch = 6 if first.varying else 36 if areas > 1 else 25  # powers of two collide in the cache
    return _Shape(sites, own, math.ceil(lanes / chains), batch)


def _pack(problems: Sequence[Problem], shape: _Shape, chains: int, dtype: np.dtype) -> Lanes:
    first = problems[0]
    rounds, areas = first.alpha.shape[2] if first.varying else 1, first.values.shape[2]
    alpha = np.zeros((rounds, shape.sites, areas, shape.problems, chains), dtype)
    rows, values = (
        np.zeros((count, shape.sites, areas, shape.problems, 1), dtype)
        for count in (shape.own + len(first.shared), len(first.values))
    )
    for place in range(shape.problems):
        problem = problems[place % len(problems)]
        sites = problem.values.shape[1]
        by_chain = problem.alpha.reshape(-1, rounds, sites, areas)
        alpha[:, :sites, :, place] = by_chain.transpose(1, 2, 3, 0)
        rows[: len(problem.own), :sites, :, place, 0] = problem.own
        rows[shape.own :, :sites, :, place, 0] = problem.shared / by_chain[0, 0].sum(axis=0)
        values[:, :sites, :, place, 0] = problem.values
    idle = np.all(rows[: shape.own] == 0, axis=1).astype(dtype)
    wide = (np.broadcast_to(a, (*a.shape[:-1], chains)) for a in (alpha, rows, idle, values))
    return Lanes(*(array.reshape(*array.shape[:-2], -1) for array in wide))


def _unpack(output: Output, block: Sequence[_Attempt], settings: Settings) -> None:
    """A chain under a varying prior is the lanes of its calls, end to end."""
    problem, chains = block[0].problem, settings.num_chains
    calls = len(problem.alpha) if problem.varying else 1

    def by_problem(array: Floats) -> Floats:
        """From (draw, ..., lane) to (problem, chain, draw, ...)."""
        array = np.moveaxis(array, -1, 0).reshape(-1, calls, chains, *array.shape[:-1])
        array = array[: len(block)].swapaxes(1, 2)
        return array.reshape(len(block), chains, -1, *array.shape[4:])[:, :, : settings.num_samples]

    means, moved = by_problem(output.means).astype(float), by_problem(output.moved)
    fresh = moved[0].size / holding_time(moved.swapaxes(0, 1))
    stale = 1 - moved[..., :: _keep(problem, settings)].mean(axis=(1, 2))
    gave_up = output.gave_up.reshape(-1, calls * chains).mean(axis=1)
    for place, attempt in enumerate(block):
        each = fresh[place], stale[place] * problem.varying, gave_up[place], attempt.thin
        by_area = np.outer(each, np.ones(means.shape[-1]))
        attempt.draws = Draws(np.moveaxis(means[place], -1, 0), *by_area, None)  # type: ignore[call-arg]


def _keep(problem: Problem, settings: Settings) -> int:
    return DRAWS_PER_CALL // problem.alpha.shape[2] if problem.varying else settings.num_samples


def _raise_effort(attempt: _Attempt, ess: float, settings: Settings, least_ess: float) -> bool:
    """Return whether the draws fell short, and more effort is to be had."""
    draws, varying = attempt.draws, attempt.problem.varying
    assert draws is not None
    count = settings.num_chains * settings.num_samples
    held, most = count / draws.fresh[0], _MOST_THIN[varying]
    time = attempt.thin * math.sqrt(held**2 - (attempt.thin > 1) * 0.9)
    wanted, reached = max(least_ess, count / 3.3), min(ess, draws.fresh[0])
    lagging = varying and (attempt.lead < segment_lead(time) or draws.stale[0] >= STALE_LIMIT)
    if reached >= wanted and not lagging:
        return False
    before = attempt.thin, attempt.lead
    if reached < wanted and not settings.thin:
        attempt.thin = min(math.ceil(attempt.thin * _MARGIN * wanted / reached), most)
    attempt.lead = max(attempt.lead, segment_lead(min(_MARGIN * time, 4 * most)))
    return attempt.thin > before[0] or (varying and attempt.lead > before[1])


def _run_alike(
    attempts: list[_Attempt], settings: Settings, least_ess: float, generator: np.random.Generator
) -> None:
    first = attempts[0].problem
    chains = settings.num_chains * (len(first.alpha) if first.varying else 1)
    shape, keep = _shape([attempt.problem for attempt in attempts], chains), _keep(first, settings)

    def launch(block: list[_Attempt]) -> Output:
        thin, lead = max(a.thin for a in block), max(a.lead for a in block)
        for attempt in block:
            attempt.thin, attempt.lead = thin, lead
        lanes = _pack([attempt.problem for attempt in block], shape, chains, settings.dtype)
        whole = lanes.alpha.max() <= MOST_WHOLE and not np.any(lanes.alpha % 1)
        key = generator.integers(2**32, size=2, dtype=np.uint32)
        effort = np.array([thin, lead if first.varying else 25 * thin], np.int32)
        return program()(key, lanes, np.bool_(whole), *effort, keep=keep, batch=shape.batch)

    for _ in range(_PASSES):
        attempts.sort(key=lambda attempt: -(attempt.lead + keep * attempt.thin))
        blocks = [attempts[i : i + shape.problems] for i in range(0, len(attempts), shape.problems)]
        for block, output in zip(blocks, list(map(launch, blocks)), strict=True):
            _unpack(jax.device_get(output), block, settings)
        attempts = [
            attempt
            for attempt, ess in zip(attempts, _least_ess(attempts, settings), strict=True)
            if _raise_effort(attempt, ess, settings, least_ess)
        ]
        if not attempts:
            return


def _least_ess(attempts: Sequence[_Attempt], settings: Settings) -> Floats:
    """Each problem's least ESS of its first column. Draws that cannot vary ask for nothing."""
    draws = np.concatenate([a.draws.statistics[..., 0] for a in attempts if a.draws])
    draws, ess = draws.transpose(1, 2, 0), np.full(len(draws), np.inf)
    varies = np.ptp(draws, axis=(0, 1)) > 1e3 * np.finfo(settings.dtype).eps
    if draws.shape[1] >= 4 and varies.any():
        ess[varies] = np.nan_to_num(bulk_ess(draws[..., varies]), nan=1)
    return ess.reshape(len(attempts), -1).min(axis=1)


def sample_problems(
    problems: Sequence[Problem], settings: Settings, least_ess: float, seed: Sequence[int]
) -> list[Draws]:
    """Sample each problem, with more effort until it has ``least_ess`` or reaches a limit."""
    attempts = [_Attempt(p, settings.thin or (2 if len(p.shared) else 1)) for p in problems]
    alike, generator = defaultdict(list), np.random.default_rng(seed)
    for attempt in attempts:
        alpha, _, shared, values = attempt.problem
        alike[alpha.shape[:-2], alpha.shape[-1], len(shared), len(values)].append(attempt)
    with jax.enable_x64(settings.dtype == np.float64):
        for group in alike.values():
            _run_alike(group, settings, least_ess, generator)
    return [attempt.draws for attempt in attempts if attempt.draws]
