"""Running the exact chains in blocks: pilots, then the draws, and again if they fall short."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import itemgetter

import jax
import numpy as np

from ...diagnostics import bulk_ess
from .. import devices
from ..geometry.rows import Floats
from ..problem import Draws, Group, Settings
from ..shapes import Shape
from . import chain
from .chain import WALKS, Effort, Output, Plan
from .effort import DRAWS_PER_CALL, Attempt, Run, is_coupled

_BATCHES = 50, 25, 10, 5, 2, 1  # the divisors of that
_THRIFTY_BATCH = 5  # fewer tilts at once lose more to a batch's fixed work than the cache saves
_TURNS = 16  # groups in one call, if they have no more units than the next
_TINY_LAW = 128
_NUMBERS_PER_SITE = 4  # arrays over the sites that a tilt keeps in use at once
_MOST_PILOTS = 6
_MOST_RERUNS = 4


def holding_time(moved: np.ndarray) -> Floats:
    """The mean length, in draws, of the run that a draw belongs to. Takes (..., chain, draw)."""
    place = np.arange(moved.shape[-1])
    age = place - np.maximum.accumulate(np.where(moved, place, 0), axis=-1)
    return 1 + 2 * age.mean(axis=(-2, -1))


def _measured_ess(draws: Floats, dtype: np.dtype) -> Floats:
    """The bulk ESS of (..., chain, draw) values. Draws that cannot vary count in full."""
    chains, length = draws.shape[-2:]
    ess = np.full(draws.shape[:-2], float(chains * length))
    varies = np.ptp(draws, axis=(-2, -1)) > 1e3 * np.finfo(dtype).eps
    if length >= 4 and varies.any():
        ess[varies] = np.nan_to_num(bulk_ess(draws[varies].transpose(1, 2, 0)), nan=1)
    return ess


def _batch_within(room: int) -> int:
    return next(size for size in _BATCHES if size <= max(room, 1))


class _Runner:
    """Runs attempts of one shape in blocks. A job is one group's chains, or a mesh's share.

    The jobs of one *turn* run side by side, with the effort of the hardest. Small groups take
    several turns in a call, since a call costs more than their work.
    """

    def __init__(self, shape: Shape, count: int, settings: Settings) -> None:
        self.shape = shape
        self.settings = settings
        self.pieces = 1 if settings.mesh is None else settings.mesh.shape.get("chains", 1)
        self.chains = settings.num_chains // self.pieces
        step_sites = shape.areas * self.chains * max(shape.sites, shape.units // 4)
        room = devices.batch_room(settings) // step_sites
        # Hit-and-run helps once in a batch, so it gets none larger than the cache holds.
        self.helped_batch = _batch_within(room // _NUMBERS_PER_SITE)
        self.batch = max(self.helped_batch, _batch_within(min(room, _THRIFTY_BATCH)))
        rows = 1 + shape.own_rows + sum(shape.loading[2:])
        arrays = 12 * self.batch * self.chains + rows**2 + shape.columns
        job_bytes = shape.areas * shape.units * arrays * settings.dtype.itemsize
        # Tied areas and walks take one step at a time, so only more jobs can fill the device.
        only_walks = settings.sampler in WALKS and not settings.with_tilts
        one_by_one = only_walks or is_coupled(shape, settings)
        numbers = _NUMBERS_PER_SITE * step_sites * (4 if one_by_one else self.batch)
        self.width = devices.block_width(count * self.pieces, numbers, job_bytes, settings)
        self.turns = 1
        if devices.on_cpu() and settings.mesh is None and not one_by_one:
            self.width = 1
            self.turns = _TURNS if shape.units <= _TINY_LAW else 1
        self.workers = devices.workers_for(self.width * job_bytes, settings)

    def _plan(self, attempt: Attempt) -> Plan:
        batch = self.batch if attempt.walk is None else self.helped_batch
        return Plan(
            statistic=self.shape.statistic,
            batch=batch,
            rounds=DRAWS_PER_CALL // batch,
            walk=attempt.walk,
            tilts=attempt.tilts,
            mean_weights=self.shape.mean_weights,
            judged=self.settings.sampler != "rake",
            has_slacks=attempt.has_slacks,
            is_rough=attempt.is_rough,
        )

    def _run_block(self, turns: list[list[Attempt]], draws: int) -> list[Run]:
        thin, lead, inner, leaps = np.zeros(
            (4, self.turns), np.int32
        )  # an idle turn takes no steps
        keys = np.zeros((self.width, self.turns, 2), np.uint32)
        laws = []
        for turn, attempts in enumerate(turns):
            thin[turn] = max(attempt.thin for attempt in attempts)
            inner[turn] = max(attempt.inner for attempt in attempts)
            for attempt in attempts:
                attempt.thin = int(thin[turn])
                attempt.inner = int(inner[turn])
            lead[turn] = attempts[0].lead
            leaps[turn] = attempts[0].leaps
            new_keys = np.concatenate([attempt.new_keys(self.pieces) for attempt in attempts])
            keys[: len(new_keys), turn] = new_keys
            laws += [law for attempt in attempts for law in [attempt.law()] * self.pieces]

        def by_job_and_turn(leaf: np.ndarray) -> np.ndarray:
            return leaf.reshape(self.turns, self.width, *leaf.shape[1:]).swapaxes(0, 1)

        law = devices.stacked(devices.filled(laws, self.turns * self.width))
        law = devices.cast(jax.tree.map(by_job_and_turn, law), self.settings.dtype)
        plan = self._plan(turns[0][0])
        state = chain.start(keys, law, self.chains, plan)
        state, law = devices.place((state, law), self.settings.mesh)
        program = devices.program(chain.advance_in_turn, plan, self.settings.mesh)
        outputs = []
        for _ in range(math.ceil(draws / DRAWS_PER_CALL)):
            state, output = program(state, law, Effort(thin, lead, inner, leaps))
            outputs.append(output)
            lead = 0 * lead
        return self._runs(outputs, len(laws) // self.pieces, draws)

    def _runs(self, calls: list[Output], count: int, draws: int) -> list[Run]:
        """Join each attempt's jobs along the chains, and its calls along the draws."""

        def by_attempt(*parts: np.ndarray) -> np.ndarray:
            """From (job, turn, ...) in each call to (attempt, piece, call, ...)."""
            jobs = np.stack(parts, axis=2).swapaxes(0, 1)
            return jobs.reshape(
                self.turns * self.width // self.pieces, self.pieces, *jobs.shape[2:]
            )

        def by_chain(array: np.ndarray) -> np.ndarray:
            ordered = np.moveaxis(array[:count], (3, 1, 4, 2), (1, 2, 3, 4))
            leading = count, self.shape.areas, self.settings.num_chains
            return ordered.reshape(*leading, -1, *array.shape[6:])[:, :, :, :draws]

        statistics, moved, gave_up, sums, shift = jax.tree.map(by_attempt, *calls)
        statistics = by_chain(statistics).astype(float)
        made = self.settings.num_chains * len(calls) * DRAWS_PER_CALL
        runs = Run(
            statistics=statistics,
            held=holding_time(by_chain(moved)),
            ess=_measured_ess(statistics[..., 0], self.settings.dtype),
            gave_up=gave_up.mean(axis=(1, 2, 4)),
            mean_weights=None if sums is None else sums.sum(axis=(1, 2), dtype=float) / made,
            shift=None if shift is None else shift.mean(axis=(1, 2)),
        )
        return [jax.tree.map(itemgetter(place), runs) for place in range(count)]

    def run(
        self, attempts: list[Attempt], draws: int, judge: Callable[[Attempt, Run], bool]
    ) -> list[Attempt]:
        """Run from a fresh start, and return the attempts that ``judge`` wants run again."""
        alike = defaultdict(list)
        for attempt in sorted(attempts, key=lambda attempt: -attempt.steps):
            alike[self._plan(attempt), attempt.is_joint, attempt.leaps].append(attempt)
        blocks = []
        for part in alike.values():
            turns = devices.batches(part, self.width // self.pieces)
            blocks += devices.batches(turns, min(self.turns, math.ceil(len(turns) / self.workers)))

        def work(turns: list[list[Attempt]]) -> list[Attempt]:
            block = [attempt for turn in turns for attempt in turn]
            runs = zip(block, self._run_block(turns, draws), strict=True)
            return [attempt for attempt, run in runs if judge(attempt, run)]

        again = devices.in_threads(work, blocks, self.workers, self.settings)
        return [attempt for part in again for attempt in part]


def sample(
    groups: Sequence[Group], shape: Shape, settings: Settings, report: Callable[[float], None]
) -> list[Draws]:
    """Sample groups of one shape. ``report`` hears how many areas have just been done."""
    attempts = [Attempt(group, shape, settings) for group in groups]
    runner = _Runner(shape, len(groups), settings)
    unsure = [attempt for attempt in attempts if attempt.needs_a_pilot]
    for _ in range(_MOST_PILOTS):
        unsure = runner.run(unsure, DRAWS_PER_CALL, Attempt.learn_from_pilot)

    def record(attempt: Attempt, run: Run) -> bool:
        fell_short = attempt.record(run)
        report(0 if fell_short else shape.areas)
        return fell_short

    short = attempts
    for _ in range(1 + _MOST_RERUNS):
        short = runner.run(short, settings.num_samples, record)
    return [attempt.draws for attempt in attempts]
