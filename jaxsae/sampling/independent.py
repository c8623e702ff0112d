"""Running ``sampler="rake"``: lay out each group, draw, and draw again whatever failed."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from . import devices, raking
from .geometry.interior import leverage
from .geometry.rows import Flags, Floats, Indices, Normal
from .limits import Limits, Shared, span_of
from .problem import USUAL_DONORS, Area, Draws, Group, Settings, Variation, padded
from .raking import Areas, Lanes, Output, Plan, Table, Tiles, Work
from .targets import TargetLaw, given_equalities

DRAWS_PER_JOB = 2048
_TILE = 64  # sites
_LEAST_TILE = 16
_LEAST_ROOM = 512
# Picks number at least the largest of these. With fewer, too many draws cannot be raked.
_LEAST_PICKS = 48
_PICKS_PER_MASS = 3
_PICKS_PER_ROW = 16
_COPIES_PER_DONOR = 3  # in the reservoir, on average, before each is rounded up
# A job stops drawing again after so many rounds, or so many attempts for each of its draws.
_MOST_ROUNDS = 100
_MOST_ATTEMPTS = 12
# Rejection is meant for limits that usually hold. It is given up if this share of so many fail.
_MOST_REFUSED = 0.6
_ENOUGH_TO_JUDGE = 32


class Shape(NamedTuple):
    """What the groups that share a program have in common."""

    plan: Plan
    mean_weights: bool
    areas: int
    own_rows: int
    constraints: int
    columns: int
    entries: int
    tiles: int


def _room(size: int) -> int:
    """Spare room costs memory but no time, so a very few sizes serve all samples."""
    return max(_LEAST_ROOM, 2 ** math.ceil(math.log2(size)))


def shapes_of(groups: Sequence[Group]) -> list[Shape]:
    """Return a shape for each group of one model."""
    model = groups[0].model
    own_rows = max(len(area.rows.low) for area in model.areas)
    pool = model.sample_sizes.sum()
    donors = max(min(pool, USUAL_DONORS), *(len(area.alpha.donors) for area in model.areas))
    most_own = model.sample_sizes.max()
    tile = _TILE if 2 * (most_own + donors) > _TILE else devices.rounded_up(most_own + donors)
    if 2 * len(model.values) <= _LEAST_TILE:  # as for a few yes-or-no variables
        tile = min(tile, _LEAST_TILE)
    sites = _room(max(most_own, min(pool, USUAL_DONORS)) + donors)
    shapes = []
    for group in groups:
        constraints, shared_rows = group.shared.loading.shape[1:] if group.shared else (0, 0)
        entries = sites
        if len(group.members) > 1:
            own = model.sample_sizes[group.members].sum()
            entries = _room(own + donors * len(group.members))
        shapes.append(
            Shape(
                plan=Plan(model.statistic, own_rows + shared_rows, tile),
                mean_weights=model.mean_weights,
                areas=len(group.members),
                own_rows=own_rows,
                constraints=constraints,
                columns=model.values.shape[1],
                entries=entries,
                tiles=math.ceil(sites / tile),
            )
        )
    return shapes


def _variation(area: Area, draws: int) -> Variation:
    if area.variation is not None:
        return area.variation
    same = np.ones(draws)
    return Variation(same, same * area.alpha.mass, 0 * same, np.zeros(len(area.alpha.donors)))


def _copies(area: Area, variation: Variation, rows: Floats) -> Indices:
    """How often each donor stands in the reservoir: at least once, so that none is lost.

    Donors of high leverage are picked more often and weigh less, so no rare category is missed.
    """
    base = area.alpha.base
    boost = 1 + leverage(base, rows) / max(len(rows), 1)
    chance = base * boost * np.exp(np.mean(variation.lean) * variation.score)
    return np.ceil(chance * (_COPIES_PER_DONOR * len(base) / chance.sum())).astype(np.intp)


class _Layout:
    """One group's arrays. All its jobs use them."""

    def __init__(self, group: Group, shape: Shape, settings: Settings) -> None:
        self.group = group
        self.shape = shape
        self.dtype = settings.dtype
        self.variations = [_variation(area, settings.draws) for area in group.areas]
        self.units = [area.alpha.units for area in group.areas]
        self.rows = [group.rows_of(j, units, shape.own_rows) for j, units in enumerate(self.units)]
        self.own = np.array([[len(area.alpha.own)] for area in group.areas])
        self.donors = np.array([[len(area.alpha.donors)] for area in group.areas])
        self.counts = np.array([[area.alpha.counts.sum()] for area in group.areas])
        self.values = [group.model.values.take(units, axis=0) for units in self.units]
        self.table, self.areas = self._arrays()

    def _arrays(self) -> tuple[Table, Areas]:
        shape = self.shape
        columns = np.ones((shape.entries, 1 + shape.plan.rows + shape.columns), self.dtype)
        sizes = np.zeros((shape.entries, 3), np.float32)
        observed = np.zeros(shape.entries, self.dtype)
        ends = np.cumsum(self.own + self.donors)
        firsts = np.append(0, ends[:-1])
        reservoirs = []
        spans = []
        for j, area in enumerate(self.group.areas):
            own = slice(firsts[j], firsts[j] + len(area.alpha.own))
            donors = slice(own.stop, ends[j])
            columns[firsts[j] : ends[j], 1 : 1 + shape.plan.rows] = self.rows[j].T
            columns[firsts[j] : ends[j], 1 + shape.plan.rows :] = self.values[j]
            copies = _copies(area, self.variations[j], self.rows[j][:, len(area.alpha.own) :])
            with np.errstate(divide="ignore"):  # an own unit may have no count
                sizes[own, 0] = np.log(area.alpha.counts)
            sizes[donors, 0] = np.log(area.alpha.base * len(copies))
            sizes[donors, 1] = self.variations[j].score
            sizes[donors, 2] = np.log(copies)
            observed[own] = area.observed
            spans.append(span_of(self.rows[j] * (area.alpha.entries > 0)))
            reservoirs.append(np.repeat(np.arange(donors.start, donors.stop), copies))
        lengths = np.array([[len(reservoir)] for reservoir in reservoirs])
        reservoir = padded(np.concatenate(reservoirs), (_COPIES_PER_DONOR + 1) * shape.entries + 1)
        areas = Areas(
            first=firsts[:, None],
            own=self.own,
            donors=self.donors,
            first_copy=np.cumsum(lengths, axis=0) - lengths,
            copies=lengths,
            drawn_share=np.array([[1 - area.observed.sum()] for area in self.group.areas]),
            span=np.array(spans)[:, None],
            limits=Limits.of([area.rows for area in self.group.areas], shape.own_rows),
            shared=None if self.group.shared is None else Shared.of(self.group.shared),
        )
        table = Table(columns, sizes, observed, reservoir.astype(np.int32))
        return table, devices.cast(areas, self.dtype)

    def _normal(self, place: int) -> Normal:
        area = self.group.areas[place]
        return given_equalities(area.alpha.entries, self.rows[place], area.rows.equalities)

    def _shared_normal(self) -> Normal:
        shared = self.group.shared
        assert shared is not None
        rows = slice(self.shape.own_rows, None)
        total = Normal(shared.offset, np.zeros((len(shared.low),) * 2))
        for place, loading in enumerate(shared.loading):
            normal = self._normal(place)
            total.mean += loading @ normal.mean[rows]
            total.covariance += loading @ normal.covariance[rows, rows] @ loading.T
        for row in range(shared.equalities):
            total.pin(row, 0)
        return total

    def target_laws(self) -> list[TargetLaw]:
        """One for each area, and then one for any shared constraints."""
        areas = enumerate(self.group.areas)
        laws = [TargetLaw.of(area.rows, partial(self._normal, place)) for place, area in areas]
        if self.group.shared is not None:
            laws.append(TargetLaw.of(self.group.shared, self._shared_normal))
        return laws


class _Job:
    """Some of one group's draws. Arrays end with axes of area and draw."""

    def __init__(self, layout: _Layout, draws: range) -> None:
        self.layout = layout
        self.generator = layout.group.generator(draws.start)
        chosen = slice(draws.start, draws.stop)
        self.own_scale = np.stack([part.own[chosen] for part in layout.variations])
        self.mass = np.stack([part.mass[chosen] for part in layout.variations])
        self.lean = np.stack([part.lean[chosen] for part in layout.variations])
        self.key = np.zeros((2, *self.mass.shape), np.uint32)
        self.log_borrowed = np.zeros(self.mass.shape)
        self.targets = np.zeros((layout.shape.own_rows, *self.mass.shape))
        self.laws = layout.target_laws()
        self.failures = np.zeros(self.mass.shape, int)  # attempts that could not be raked
        self.statistics = np.full((*self.mass.shape, layout.shape.plan.statistic.count), np.nan)
        self.weight_sums = np.zeros(layout.shape.entries)
        self.pending = np.arange(len(draws))
        self.attempts_left = _MOST_ATTEMPTS * len(draws)
        self._renew(np.ones(self.mass.shape, bool))

    def _renew(self, chosen: np.ndarray) -> None:
        """Give these areas' draws new random numbers. Any others replay their old ones."""
        mass = self.mass[chosen]
        self.key[:, chosen] = self.generator.integers(2**32, size=(2, len(mass)), dtype=np.uint32)
        boost = self.generator.standard_exponential(len(mass)) / mass
        self.log_borrowed[chosen] = np.log(self.generator.standard_gamma(mass + 1)) - boost
        for place, law in enumerate(self.laws[: len(chosen)]):
            if law.drawn:
                drawn = law.draw(chosen[place].sum(), len(self.targets), self.generator)
                self.targets[:, place, chosen[place]] = drawn

    def _sites(self) -> Indices:
        """Fill whole tiles. A draw that has failed twice gets twice the picks, and so on."""
        layout = self.layout
        least = max(_LEAST_PICKS, _PICKS_PER_ROW * layout.shape.plan.rows)
        picks = np.maximum(least, _PICKS_PER_MASS * (self.mass + 1))
        picks = picks * 2.0 ** np.maximum(self.failures - 1, 0)
        tile = layout.shape.plan.tile
        sites = tile * np.ceil((layout.own + picks) / tile)
        return np.minimum(sites, layout.own + layout.donors).astype(np.intp)

    def attempt(self, width: int) -> tuple[tuple[Table, Areas, Lanes], Indices]:
        """Lay out the pending draws, the largest first. Also count each chunk's tiles."""
        layout = self.layout
        shape = layout.shape
        sites = self._sites()
        self.pending = self.pending[np.argsort(-sites.max(axis=0)[self.pending], kind="stable")]
        wanted = np.arange(DRAWS_PER_JOB) < len(self.pending)
        order = padded(self.pending, DRAWS_PER_JOB, self.pending[-1] if len(self.pending) else 0)

        def in_order(array: np.ndarray, dtype: type | np.dtype = np.float32) -> np.ndarray:
            return array.astype(dtype, copy=False).take(order, axis=-1)

        areas = layout.areas
        idle = np.transpose([law.idle(shape.own_rows) for law in self.laws[: shape.areas]])
        areas = areas._replace(limits=areas.limits._replace(idle=idle[..., None]))
        shared_targets = np.zeros((0, DRAWS_PER_JOB))
        if areas.shared is not None:
            law = self.laws[-1]
            shared_targets = law.draw(DRAWS_PER_JOB, shape.constraints, self.generator)
            limits = areas.shared.limits._replace(idle=law.idle(shape.constraints)[:, None, None])
            areas = areas._replace(shared=areas.shared._replace(limits=limits))
        lanes = Lanes(
            key=in_order(self.key, np.uint32),
            sites=in_order(sites, np.int32),
            own_scale=in_order(self.own_scale),
            mass=in_order(self.mass),
            total_mass=in_order(self.own_scale * layout.counts + self.mass),
            log_borrowed=in_order(self.log_borrowed),
            lean=in_order(self.lean),
            targets=in_order(self.targets, layout.dtype),
            shared_targets=shared_targets[:, None].astype(layout.dtype),
            wanted=wanted[None],
        )
        largest = lanes.sites[:, ::width].max(axis=0)
        tiles = np.where(wanted[::width], np.ceil(largest / shape.plan.tile), 0)
        return (layout.table, areas, lanes), tiles.astype(np.int32)

    def _stop_rejecting(self, refused: Flags) -> Flags:
        """Draw targets for checked rows that mostly fail, and return the areas that changed.

        The geometry judges one row at a time. Near twins, or a shared target, can prove it wrong.
        """
        failing = refused.mean(axis=1) > _MOST_REFUSED
        changed = np.append(failing, failing.all())[: len(self.laws)]
        for place in np.flatnonzero(changed):
            self.laws[place] = self.laws[place].for_every_row()
        return failing

    def record(self, output: Output, weight_sums: Floats) -> None:
        """Keep the draws that succeeded, and prepare the rest for another attempt."""
        statistics, unsolved, at_fault = (
            np.asarray(part)[:, : len(self.pending)] for part in output
        )
        kept = ~at_fault.any(axis=0)
        self.statistics[:, self.pending[kept]] = statistics[:, kept]
        self.weight_sums += weight_sums
        self.failures[:, self.pending] += unsolved
        again = np.zeros(self.mass.shape, bool)
        again[:, self.pending] = at_fault
        if len(self.pending) >= _ENOUGH_TO_JUDGE:
            again[:, self.pending[~kept]] |= self._stop_rejecting(at_fault & ~unsolved)[:, None]
        self.attempts_left -= len(self.pending)
        self.pending = self.pending[~kept]
        if len(self.pending):
            self._renew(again)


def _gather(jobs: Sequence[_Job], settings: Settings) -> Draws:
    """Join one group's jobs. A draw that was never made repeats another, and counts as unsolved."""
    layout = jobs[0].layout
    group = layout.group
    statistics = np.concatenate([job.statistics for job in jobs], axis=1)
    missing = np.isnan(statistics[0, :, 0])
    made = np.flatnonzero(~missing)
    if missing.any() and len(made):
        statistics[:, missing] = statistics[:, np.resize(made, missing.sum())]
    means = group.model.statistic.means
    for part, area, values in zip(statistics, group.areas, layout.values, strict=True):
        part[:, :means] *= 1 - area.observed.sum()
        part[:, :means] += area.observed @ values[: len(area.observed), :means]

    mean_weights = None
    if group.model.mean_weights:
        sums = np.sum([job.weight_sums for job in jobs], axis=0) / (len(made) or np.nan)
        parts = np.split(sums, np.cumsum(layout.own + layout.donors))
        count = len(group.model.values)
        mean_weights = np.stack(
            [np.bincount(*p, count) for p in zip(layout.units, parts, strict=False)]
        )
    return Draws(
        statistics=statistics.reshape(
            len(statistics), settings.num_chains, settings.num_samples, -1
        ),
        fresh=np.full(len(statistics), len(made), float),
        unsolved=np.full(len(statistics), missing.mean()),
        mean_weights=mean_weights,
    )


def _blank_tiles(shape: Shape, block: int, lanes: int) -> Tiles:
    sites = block, shape.tiles, shape.areas, lanes
    return Tiles(
        entries=np.zeros((*sites, shape.plan.tile), np.int32),
        rows=np.zeros((*sites, 1 + shape.plan.rows, shape.plan.tile), np.float32),
        gammas=np.zeros((*sites, shape.plan.tile), np.float32),
    )


def _widths(shape: Shape, jobs: int, settings: Settings) -> tuple[int, int, float]:
    """Return the lanes in a chunk, the jobs in a block, and the bytes that a job takes."""
    columns = 1 + shape.plan.rows + shape.columns
    lane_bytes = shape.areas * shape.tiles * shape.plan.tile * 4 * (shape.plan.rows + 3)
    if shape.plan.statistic.others:
        lane_bytes *= 5  # a draw's weights and values all at once, in full precision
    fixed_bytes = (
        3 * 8 * (shape.entries * (columns + 5) + shape.areas * DRAWS_PER_JOB * 2 * columns)
    )
    # The numbers in one tile of a lane, with eight for the gamma draws' own arrays.
    lane_numbers = shape.areas * shape.plan.tile * (shape.plan.rows + 8)
    most = min(devices.batch_room(settings) // lane_numbers, DRAWS_PER_JOB)
    most = min(most, int((devices.device_memory(settings) - fixed_bytes) / lane_bytes))
    lanes = 2 ** int(math.log2(max(most, 1)))
    job_bytes = fixed_bytes + lanes * lane_bytes
    return lanes, devices.block_width(jobs, lanes * lane_numbers, job_bytes, settings), job_bytes


def sample(
    groups: Sequence[Group], shape: Shape, settings: Settings, report: Callable[[float], None]
) -> list[Draws]:
    """Draw groups of one shape. ``report`` hears how many areas' worth have just been done."""
    pieces = [
        range(start, min(start + DRAWS_PER_JOB, settings.draws))
        for start in range(0, settings.draws, DRAWS_PER_JOB)
    ]
    lanes, width, job_bytes = _widths(shape, len(groups) * len(pieces), settings)
    program = devices.program(raking.draw, shape.plan, settings.mesh)
    spare_tiles: list[Tiles] = []  # clearing new ones would cost as much as drawing

    def run_block(jobs: list[_Job]) -> None:
        try:
            tiles = spare_tiles.pop()
        except IndexError:
            tiles = devices.place(_blank_tiles(shape, width, lanes), settings.mesh)
        for _ in range(_MOST_ROUNDS):
            given, counts = zip(*(job.attempt(lanes) for job in jobs), strict=True)
            work = Work(np.max(counts, axis=0), np.array(shape.mean_weights))
            tiles, (outputs, sums) = program(
                tiles, devices.block_of(given, width, settings.mesh), work
            )
            for place, job in enumerate(jobs):
                job.record(Output(*(part[place] for part in outputs)), np.asarray(sums[place]))
            if not any(len(job.pending) and job.attempts_left > 0 for job in jobs):
                break
        spare_tiles.append(tiles)
        report(sum(job.mass.size for job in jobs) / settings.draws)

    def run(numbers: Sequence[int]) -> list[Draws]:
        layouts = [_Layout(groups[number], shape, settings) for number in numbers]
        by_group = [[_Job(layout, piece) for piece in pieces] for layout in layouts]
        blocks = devices.batches([job for jobs in by_group for job in jobs], width)
        devices.in_threads(run_block, blocks, spare_workers, settings)
        return [_gather(jobs, settings) for jobs in by_group]

    # A block runs as many tiles as its largest area, so like sizes go together.
    own = [max(len(area.alpha.own) for area in group.areas) for group in groups]
    order = np.argsort(own, kind="stable")[::-1].tolist()
    batches = devices.batches(order, math.lcm(width, len(pieces)) // len(pieces))
    workers = devices.workers_for(width * job_bytes, settings)
    spare_workers = max(workers // len(batches), 1)
    done = [draws for part in devices.in_threads(run, batches, workers, settings) for draws in part]
    return [done[place] for place in np.argsort(order)]
