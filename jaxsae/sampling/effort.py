"""Running the exact chains: a pilot chooses each group's effort, and shortfalls run again."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from ..diagnostics import bulk_ess
from . import chain, devices
from .chain import WALKS, Effort, Output, Plan
from .geometry.rows import Floats
from .law import Law, first_pull, law_of
from .problem import Draws, Group, Settings, Statistic

DRAWS_PER_CALL = 50
_BATCHES = 50, 25, 10, 5, 2, 1  # the divisors of that
_THRIFTY_BATCH = 5  # fewer tilts at once lose more to a batch's fixed work than the cache saves
_TURNS = 16  # groups in one call, if they have no more units than the next
_TINY_LAW = 128
_NUMBERS_PER_SITE = 4  # arrays over the sites that a tilt keeps in use at once
_WARM_UP = 25  # tilts before the first draw, for each step between draws
_MOST_PILOTS = 6
_SHORT_RUN = 200  # draws in a chain; a pilot would add two fifths, so the run is its own pilot
_MOST_RERUNS = 4
_PULL_SHARES = 1.0, 0.7, 0.5  # of the mean shift that each pilot adds to the pull
_SMALL_SHIFT = 0.3  # in sds: the pull has done its work
_MOST_INNER = 16
_SMALL_LAW = 256  # units; building a larger law is nothing beside sampling it
_MOST_JOINT_ROWS = 13
_HOPELESS = 300  # a joint tilt that holds still for so many steps gives way to coupling
_MOST_SITE_STEPS = 15_000  # site updates for each kept draw, where the effort stops growing
_STEP_OVERHEAD = 40  # what a step costs beside its sites, counted in sites
# A tilt's cost is 1. Then the steps between draws to begin with, and between couplings.
_WALK_COST = {"hit_and_run": 4, "hit_and_run_dense": 0.5}
_WALK_STEPS_PER_COUPLING = {"hit_and_run": 3, "hit_and_run_dense": 20}
_STICKY = 30  # a tilt that holds still for so many steps gets help from hit-and-run
_FIRST_HELPED_THIN = 12  # with that help, the steps between draws that mostly suffice
# Draws for each effective one: what cheap chains aim at, what dear ones do, and what is too many.
_CHEAP_AIM = 1.8
_DEAR_AIM = 3.5
_CHEAP_LIMIT = 3.3
_DEAR_LIMIT = 5.5
_WALK_LIMIT = 8
_PILOT_LIMIT = 7  # beyond this, a pilot is too short to measure the holding time
# Thinned draws never hold for less than 1: held² is about (steps held / thin)² plus this.
_THINNED_HOLD = 0.9
_MARGIN = 1.25  # aim above a least ESS, since its estimate is noisy


class Shape(NamedTuple):
    """What the groups that share a program have in common."""

    statistic: Statistic
    mean_weights: bool
    areas: int
    own_rows: int
    sites: int
    units: int
    merged: bool
    columns: int
    loading: tuple[int, ...]


def shapes_of(groups: Sequence[Group]) -> list[Shape]:
    """Return a shape for each group of one model."""
    model = groups[0].model
    own_rows = max(len(area.rows.low) for area in model.areas)
    most = max(len(area.alpha.own) + len(area.alpha.donors) for area in model.areas)
    most = min(most, len(model.values))
    # A few tied units more or less must not change the shape of a small sample.
    if (pool := model.sample_sizes.sum()) <= _SMALL_LAW:
        most = math.ceil(pool / 2 ** math.floor(math.log2(pool / most)))
    units = devices.rounded_up(max(most, own_rows + 2))
    sites = units
    if model.cells is not None:
        sites = devices.rounded_up(max(model.cells.max() + 1, own_rows + 2))
    return [
        Shape(
            statistic=model.statistic,
            mean_weights=model.mean_weights,
            areas=len(group.members),
            own_rows=own_rows,
            sites=sites,
            units=units,
            merged=model.cells is not None,
            columns=model.values.shape[1],
            loading=() if group.shared is None else group.shared.loading.shape,
        )
        for group in groups
    ]


def _is_coupled(shape: Shape, settings: Settings) -> bool:
    """A joint tilt is accepted or refused as one, which suits only a few areas and rows."""
    if not shape.loading:
        return False
    rows = shape.areas * max(shape.own_rows, 1) + shape.loading[1]
    return settings.sampler in WALKS or rows > _MOST_JOINT_ROWS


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


class _Run(NamedTuple):
    """What one group's chains did. All but the shift lead with an axis of areas."""

    statistics: Floats  # (area, chain, draw, statistic)
    held: Floats  # the holding time
    ess: Floats  # of the first statistic
    gave_up: Floats
    mean_weights: Floats | None
    shift: Floats | None


class _Attempt:
    """One group, the effort that it needs next, and its latest draws."""

    def __init__(self, group: Group, shape: Shape, settings: Settings) -> None:
        self.group = group
        self.shape = shape
        self.settings = settings
        self.generator = group.generator()
        self.pull: Floats | None = None
        self.pull_shares: list[float] = []
        if _is_coupled(shape, settings):
            self._couple()
        self.walk = settings.sampler if settings.sampler in WALKS else None
        self.tilts = self.walk is None or settings.with_tilts
        cost = 1 if self.tilts else _WALK_COST[settings.sampler]
        self.most_steps = max(8, int(_MOST_SITE_STEPS / (cost * (shape.sites + _STEP_OVERHEAD))))
        self.thin = settings.thin or 1
        self.inner = 1
        if not self.tilts:
            guess = 4 * shape.sites if self.walk == "hit_and_run_dense" else 4
            self._set_walk_steps(settings.thin or min(guess, self.most_steps))
        self._law: Law | None = None
        self.draws: Draws

    def law(self) -> Law:
        """A small law is kept between runs, unless tuning the pull may have changed it."""
        if self._law is not None and self.pull is None:
            return self._law
        sizes = self.shape.own_rows, self.shape.sites, self.shape.units
        law = law_of(self.group, sizes, self.pull)
        if self.shape.units <= _SMALL_LAW:
            self._law = law
        return law

    def new_keys(self, count: int) -> np.ndarray:
        return self.generator.integers(2**32, size=(count, 2), dtype=np.uint32)

    def _couple(self) -> None:
        self.pull = first_pull(self.group)
        self.pull_shares = list(_PULL_SHARES)

    @property
    def is_joint(self) -> bool:
        return self.group.shared is not None and self.pull is None

    @property
    def steps(self) -> int:
        return self.thin * self.inner

    def _set_walk_steps(self, steps: int) -> None:
        """Coupling costs more than a step of the walk, so it comes after several."""
        self.thin = steps
        if self.group.shared is not None:
            self.thin = min(steps, max(3, steps // _WALK_STEPS_PER_COUPLING[self.settings.sampler]))
        self.inner = math.ceil(steps / self.thin)

    def _space_for(self, held: float) -> None:
        """Space the draws of a chain that gave one effective draw in ``held``."""
        if not self.tilts:
            if not self.settings.thin:
                self._set_walk_steps(min(math.ceil(self.steps * held / 3), self.most_steps))
            return
        time = self.thin * math.sqrt(held**2 - _THINNED_HOLD) if self.thin > 1 else held
        wanted = min(time / _CHEAP_AIM, max(3, time / _DEAR_AIM))
        if self.settings.least_ess:
            allowed = self.settings.draws / (_MARGIN * self.settings.least_ess)
            if time > allowed:
                wanted = max(wanted, time / math.sqrt(max(allowed**2 - _THINNED_HOLD, 0.5)))
        most = max(self.most_steps // self.inner, 1)
        self.thin = self.settings.thin or min(math.ceil(wanted), most)
        if self.is_joint and time > _HOPELESS:
            self._couple()
            self.thin = self.settings.thin or 1
        elif time > _STICKY and self.settings.sampler == "auto" and not self.is_joint:
            if self.walk is None and not self.settings.thin:
                self.thin = min(self.thin, _FIRST_HELPED_THIN)
            self.walk = "hit_and_run"

    def learn_from_pilot(self, run: _Run) -> bool:
        """Set the effort, and return whether another pilot is needed."""
        if self.pull_shares:
            assert run.shift is not None and self.pull is not None
            self.pull = self.pull + self.pull_shares.pop(0) * np.nan_to_num(run.shift)
            if np.abs(run.shift).max() > _SMALL_SHIFT and self.pull_shares:
                return True
            self.pull_shares = []
        if not self.tilts:
            if (held := self.settings.num_chains * DRAWS_PER_CALL / run.ess.min()) > _DEAR_LIMIT:
                self._space_for(held)
            return False
        before = self.steps
        # The least sticky area shows the joint move, and the rest lag by their own moves.
        lag = run.held.max() / run.held.min()
        self.inner = min(math.ceil(self.inner * lag / _CHEAP_AIM), _MOST_INNER)
        self._space_for(run.held.min() * min(lag, _CHEAP_AIM))
        return bool(self.pull_shares) or (run.held.max() > _PILOT_LIMIT and self.steps > before)

    def record(self, run: _Run) -> bool:
        """Keep a full run. Return whether it fell short, and more effort is to be had."""
        settings = self.settings
        fresh = settings.draws / run.held
        if self.walk and not (self.tilts and self.shape.merged):
            fresh = run.ess  # a walk always moves a little
        self.draws = Draws(run.statistics, fresh, run.gave_up, self._by_unit(run.mean_weights))

        reached = min(fresh.min(), run.ess.min()) if settings.least_ess else fresh.min()
        limit = _DEAR_LIMIT if self.steps > 2 else _CHEAP_LIMIT
        wanted = max(settings.draws / (limit if self.tilts else _WALK_LIMIT), settings.least_ess)
        if reached >= wanted or settings.thin or _MARGIN * self.steps > self.most_steps:
            return False
        if self.pull is not None and run.shift is not None:
            self.pull = self.pull + np.nan_to_num(run.shift)
        before = self.thin
        self._space_for(settings.draws / min(reached, settings.draws))
        self.thin = max(self.thin, before + 1)
        return True

    def _by_unit(self, mean_weights: Floats | None) -> Floats | None:
        """Put each area's weights in their places among all the pooled units."""
        if mean_weights is None:
            return None
        table = np.zeros((self.shape.areas, len(self.group.model.values)))
        for row, area, weights in zip(table, self.group.areas, mean_weights, strict=True):
            units = np.unique(area.alpha.units)
            row[units] = weights[: len(units)]
        return table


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
        one_by_one = only_walks or _is_coupled(shape, settings)
        numbers = _NUMBERS_PER_SITE * step_sites * (4 if one_by_one else self.batch)
        self.width = devices.block_width(count * self.pieces, numbers, job_bytes, settings)
        self.turns = 1
        if devices.on_cpu() and settings.mesh is None and not one_by_one:
            self.width = 1
            self.turns = _TURNS if shape.units <= _TINY_LAW else 1
        self.workers = devices.workers_for(self.width * job_bytes, settings)

    def _run_block(self, turns: list[list[_Attempt]], draws: int) -> list[_Run]:
        walk = turns[0][0].walk
        tilts = turns[0][0].tilts
        thin, inner = np.zeros((2, self.turns), np.int32)  # an idle turn takes no steps
        keys = np.zeros((self.width, self.turns, 2), np.uint32)
        laws = []
        for turn, attempts in enumerate(turns):
            thin[turn] = max(attempt.thin for attempt in attempts)
            inner[turn] = max(attempt.inner for attempt in attempts)
            for attempt in attempts:
                attempt.thin = int(thin[turn])
                attempt.inner = int(inner[turn])
            new_keys = np.concatenate([attempt.new_keys(self.pieces) for attempt in attempts])
            keys[: len(new_keys), turn] = new_keys
            laws += [law for attempt in attempts for law in [attempt.law()] * self.pieces]

        def by_job_and_turn(leaf: np.ndarray) -> np.ndarray:
            return leaf.reshape(self.turns, self.width, *leaf.shape[1:]).swapaxes(0, 1)

        law = devices.stacked(devices.filled(laws, self.turns * self.width))
        law = devices.cast(jax.tree.map(by_job_and_turn, law), self.settings.dtype)
        state, law = devices.place((chain.start(keys, law, self.chains), law), self.settings.mesh)
        batch = self.batch if walk is None else self.helped_batch
        rounds = DRAWS_PER_CALL // batch
        judged = self.settings.sampler != "rake"
        plan = Plan(
            self.shape.statistic, batch, rounds, walk, tilts, self.shape.mean_weights, judged
        )
        program = devices.program(chain.advance_in_turn, plan, self.settings.mesh)
        lead = _WARM_UP * (thin if tilts else np.full_like(thin, 2))
        outputs = []
        for _ in range(math.ceil(draws / DRAWS_PER_CALL)):
            state, output = program(state, law, Effort(thin, lead, inner))
            outputs.append(output)
            lead = 0 * lead
        return self._runs(outputs, len(laws) // self.pieces, draws)

    def _runs(self, calls: list[Output], count: int, draws: int) -> list[_Run]:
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
        runs = _Run(
            statistics=statistics,
            held=holding_time(by_chain(moved)),
            ess=_measured_ess(statistics[..., 0], self.settings.dtype),
            gave_up=gave_up.mean(axis=(1, 2, 4)),
            mean_weights=None if sums is None else sums.sum(axis=(1, 2), dtype=float) / made,
            shift=None if shift is None else shift.mean(axis=(1, 2)),
        )
        return [jax.tree.map(itemgetter(place), runs) for place in range(count)]

    def run(
        self, attempts: list[_Attempt], draws: int, judge: Callable[[_Attempt, _Run], bool]
    ) -> list[_Attempt]:
        """Run from a fresh start, and return the attempts that ``judge`` wants run again."""
        alike = defaultdict(list)
        for attempt in sorted(attempts, key=lambda attempt: -attempt.steps):
            alike[attempt.walk, attempt.is_joint].append(attempt)
        blocks = []
        for part in alike.values():
            turns = devices.batches(part, self.width // self.pieces)
            blocks += devices.batches(turns, min(self.turns, math.ceil(len(turns) / self.workers)))

        def work(turns: list[list[_Attempt]]) -> list[_Attempt]:
            block = [attempt for turn in turns for attempt in turn]
            runs = zip(block, self._run_block(turns, draws), strict=True)
            return [attempt for attempt, run in runs if judge(attempt, run)]

        again = devices.in_threads(work, blocks, self.workers, self.settings)
        return [attempt for part in again for attempt in part]


def sample(
    groups: Sequence[Group], shape: Shape, settings: Settings, report: Callable[[float], None]
) -> list[Draws]:
    """Sample groups of one shape. ``report`` hears how many areas have just been done."""
    attempts = [_Attempt(group, shape, settings) for group in groups]
    runner = _Runner(shape, len(groups), settings)
    is_short = settings.num_samples <= _SHORT_RUN and settings.sampler not in WALKS
    unsure = [attempt for attempt in attempts if attempt.pull_shares or not is_short]
    for _ in range(_MOST_PILOTS):
        unsure = runner.run(unsure, DRAWS_PER_CALL, _Attempt.learn_from_pilot)

    def record(attempt: _Attempt, run: _Run) -> bool:
        fell_short = attempt.record(run)
        report(0 if fell_short else shape.areas)
        return fell_short

    short = attempts
    for _ in range(1 + _MOST_RERUNS):
        short = runner.run(short, settings.num_samples, record)
    return [attempt.draws for attempt in attempts]
