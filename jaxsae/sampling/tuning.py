"""Running one block of areas: warm up, choose the effort, sample, and judge the mixing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ..diagnostics import Floats, bulk_ess
from .chain import Output, start
from .devices import run_rounds
from .model import Area, Effort, Leaf, Plan, Pool, Segment
from .packing import cast

DRAWS_PER_CALL = 50
STALE_LIMIT = 0.5  # of segments that may begin on the last one's state
_WORK_LIMIT = 6e7  # site updates that an area may take before its effort stops growing


@dataclass(frozen=True)
class Settings:
    num_chains: int
    num_samples: int
    thin: int | None
    may_mix: bool  # hit-and-run may join the tilt
    dtype: np.dtype
    mesh: Mesh | None

    @property
    def calls(self) -> int:
        return -(-self.num_samples // DRAWS_PER_CALL)

    @property
    def sites_at_once(self) -> int:
        """A batch should fit a CPU's cache, but fill a GPU."""
        return 40_000 if jax.default_backend() == "cpu" else 4_000_000


class Block(NamedTuple):
    """Areas that are sampled together. ``segments`` has one entry for each call.

    If ``replicates`` is not 0, every array leads with an axis of that many data sets, and the
    draws list all the areas of one after another.
    """

    area: Area
    pool: Pool
    plan: Plan
    segments: list[Segment]
    replicates: int = 0


class Draws(NamedTuple):
    """Every field leads with an axis of areas."""

    statistics: Floats  # (area, chain, draw, statistic)
    fresh: Floats  # effective draws, judged by how long the chains held still
    stale: Floats  # the share of segments that began on the last one's state
    gave_up: Floats
    steps: Floats
    mean_weights: Floats | None


def holding_time(moved: Leaf) -> Floats:
    """The mean length, in draws, of the run that a draw belongs to. Takes (chain, area, draw)."""
    place = np.arange(moved.shape[2])
    age = place - np.maximum.accumulate(np.where(moved, place, 0), axis=2)
    return 1 + 2 * age.mean(axis=(0, 2))


def segment_lead(time: float) -> int:
    """Tilts before a segment's first draw, for a chain that holds still for so many steps."""
    return math.ceil(min(2 * time, max(12, time / 2)))


class _Run:
    def __init__(self, block: Block, settings: Settings, seed: np.random.SeedSequence) -> None:
        self.settings, self.plan, self.segments = settings, block.plan, block.segments
        self.area, self.pool = jax.device_put(cast((block.area, block.pool), settings.dtype))
        self.batch = (block.replicates,) * (block.replicates > 0)
        self.chain = start(self.area, self.pool, self.plan, settings.num_chains)
        self.random = np.random.default_rng(seed)
        self.coupled = block.pool.bounds is not None
        self.thin, self.inner, self.time = settings.thin or 1, 1, 1.0
        sites = self.chain.own.weights.shape[-1]
        cost = {"hit_and_run": 4, "hit_and_run_dense": 0.5}.get(self.plan.sampler, 1) * (sites + 40)
        if self.batch and not self.plan.walks:
            cost *= 16  # one sticky area must not hold up a whole batch of data sets
        self.limit = max(8, int(_WORK_LIMIT / (4000 * cost)))

    def call(self, index: int, lead: int) -> Output:
        shape = *self.batch, self.settings.num_chains, DRAWS_PER_CALL // self.plan.keep, 2
        keys = self.random.integers(2**32, size=shape, dtype=np.uint32)
        effort = Effort(*np.array([self.thin, lead, self.inner], np.int32))
        segment = self.segments[index % len(self.segments)]
        self.chain, output = run_rounds(
            self.settings.mesh, self.plan, keys, self.chain, segment, self.area, self.pool, effort
        )
        if not self.batch:
            return output
        merged = jax.tree.map(
            lambda leaf: np.concatenate(leaf, axis=1), output._replace(shift=None)
        )
        return merged._replace(shift=output.shift)

    @property
    def lead(self) -> int:
        """Steps before a segment's first draw, so that few start on an inherited state."""
        if not self.plan.varying:
            return 0
        if self.plan.walks:
            return 32
        if self.coupled:  # the joint chain starts afresh in each segment
            return math.ceil(3 * self.time) + 1
        return segment_lead(self.time)

    def set_time(self, steps: float) -> None:
        """Space the draws for a chain that holds still for this many steps.

        Cheap chains aim at an ESS of half the draws, and costly ones at a quarter.
        """
        self.time = min(steps, 4 * self.limit)
        wanted = math.ceil(min(steps / 1.8, max(3, steps / 3.5)))
        self.thin = self.settings.thin or max(min(wanted, self.limit // self.inner), 1)
        # The learnt prior's shapes are tiny, and there hit-and-run hardly moves.
        if steps > 30 and self.settings.may_mix and not self.plan.varying:
            self.plan = replace(self.plan, sampler="mixed")

    def warm_up(self) -> None:
        if self.coupled:
            self._tune_pull()
        if self.plan.walks:
            sites = self.chain.own.weights.shape[-1]
            guess = 4 * sites if self.plan.sampler == "hit_and_run_dense" else 4
            self.thin, self.inner = self._walk_effort(self.settings.thin or min(guess, self.limit))
            # One pilot shows whether the guess is enough, which is cheaper than sampling twice.
            pilot = np.swapaxes(self.call(0, 50).statistics, 0, 1)
            held = pilot[0, ..., 0].size / self._walk_ess(pilot, np.ones(len(pilot))).min()
            if held > 5 and not self.settings.thin:
                steps = math.ceil(self.thin * self.inner * held / 3)
                self.thin, self.inner = self._walk_effort(min(steps, self.limit))
            return
        for attempt in range(6):
            before = self.thin
            output = self.call(attempt, self.lead or 5 * (attempt == 0))
            held = holding_time(output.moved)
            if self.coupled:
                # The least sticky area shows the joint move; the rest lag by their own moves.
                held = held.reshape(*self.batch, -1)
                lag, held = np.max(held.max(axis=-1) / held.min(axis=-1)), held.min(axis=-1)
                self.inner = min(math.ceil(self.inner * lag / 1.6), 16)
            self.set_time(before * math.sqrt(held.max() ** 2 - (before > 1) * 0.9))
            if held.max() < 7 or self.thin <= before:
                break

    def _walk_effort(self, steps: int) -> tuple[int, int]:
        """Coupling costs more than a step of the walk, so it comes after several."""
        joint = min(steps, max(3, steps // (3 if self.plan.sampler == "hit_and_run" else 20)))
        joint = joint if self.coupled else steps
        return joint, -(-steps // joint)

    def _tune_pull(self) -> None:
        """Lean the areas' own laws until the shared tilt has little left to do."""
        for attempt, share in enumerate((1.0, 0.7, 0.5)):
            shift = self.call(attempt, 5).shift
            assert shift is not None
            pull, shift = np.array(self.pool.pull), shift.mean(axis=-2)
            pull[..., : shift.shape[-1]] += share * shift
            self.pool = self.pool._replace(pull=jax.device_put(pull))
            if np.abs(shift).max(initial=0) < 0.3:
                break
        self.call(0, 20)

    def sample(self, report: Callable[[float], None]) -> Draws:
        count, parts = self.settings.num_samples, []
        sums: list = []
        for index in range(self.settings.calls):
            output = self.call(index, self.lead)
            if output.weight_sums is not None:
                sums = [sum(sums) + output.weight_sums.sum(axis=0, dtype=float)]
            parts.append(output._replace(weight_sums=None))
            report((index + 1) / self.settings.calls)
        moved = np.concatenate([part.moved for part in parts], axis=2)[..., :count]
        statistics = np.concatenate([part.statistics for part in parts], axis=2, dtype=float)
        statistics, (chains, areas, _) = statistics[:, :, :count].swapaxes(0, 1), moved.shape
        fresh = chains * count / holding_time(moved)
        if self.plan.walks or (self.plan.sampler == "mixed" and self.area.units is None):
            fresh = self._walk_ess(statistics, fresh)
        stale = 1 - moved[..., :: self.plan.keep].mean(axis=(0, 2))
        return Draws(
            statistics,
            fresh,
            stale * self.plan.varying,
            np.mean([part.gave_up for part in parts], axis=(0, 1)),
            np.full(areas, self.thin * self.inner),
            sums[0] / (chains * len(parts) * DRAWS_PER_CALL) if sums else None,
        )

    def _walk_ess(self, statistics: Floats, fresh: Floats) -> Floats:
        """A walk always moves, so only its draws can show how far it went."""
        draws = statistics[..., 0].transpose(1, 2, 0)
        if draws.shape[1] < 4:
            return fresh
        varies = np.ptp(draws, axis=(0, 1)) > 1e3 * np.finfo(self.settings.dtype).eps
        return np.where(varies, np.nan_to_num(bulk_ess(draws), nan=1), draws[..., 0].size)

    def work_harder(self, draws: Draws) -> bool:
        """Raise the effort if the draws fell short and there is room to."""
        count = self.settings.num_chains * self.settings.num_samples
        held = count / draws.fresh.min()
        steps = self.thin * self.inner
        settled = (
            held < (8 if self.plan.walks else 5.5 if steps > 2 else 3.3)
            and draws.stale.max() < STALE_LIMIT
        )
        if settled or self.settings.thin or steps > self.limit / 1.5:
            return False
        if self.plan.walks:
            self.thin, self.inner = self._walk_effort(min(math.ceil(steps * held / 3), self.limit))
        else:
            self.set_time(max(self.thin * held, 2 * self.time))
        self.call(0, self.lead or 5 * self.thin)
        return True


def sample_block(
    block: Block, settings: Settings, seed: np.random.SeedSequence, report: Callable[[float], None]
) -> Draws:
    """Sample one block. ``report`` hears what share of the draws is done."""
    with jax.enable_x64(settings.dtype == np.float64):
        run = _Run(block, settings, seed)
        if block.plan.sampler != "direct":
            run.warm_up()
        draws = run.sample(report)
        for _ in range(2):
            if not run.work_harder(draws):
                break
            draws = run.sample(report)
        return draws
