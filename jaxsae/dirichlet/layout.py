"""Choosing how each area is represented, and cutting the areas into blocks of a few shapes."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.table import Floats
from ..sampling import model
from ..sampling.packing import pack_area, pack_shared, padded, row_counts, stack, whole_shapes
from ..sampling.tuning import Block, Settings
from .design import Indices
from .feasibility import Geometry, Group, Sites
from .prior import least_mass, scaled_mass
from .segments import Segments

_COMPILE_SITES = 1e8  # site updates that take about as long as one compilation
_HASTY_SITES = 5e7  # fewer than this lose less to hasty compiling than it saves


def rounded_up(size: float) -> int:
    """The next of a few sizes, so that similar problems share a compiled program."""
    step = max(8, 2 ** (math.ceil(math.log2(max(size, 1))) - (3 if size < 1024 else 5)))
    return step * max(1, math.ceil(size / step))


class Task(NamedTuple):
    """Areas that run as one block. ``local`` is their padded sample size, or None if dense."""

    members: Indices
    width: int
    local: int | None
    plan: model.Plan
    group: Group | None
    family: tuple  # tasks of one family share their pool


@dataclass(frozen=True)
class Layout:
    sites: Sites
    geometry: Geometry
    values: Floats
    statistic: Callable
    sampler: str
    mean_weights: bool
    settings: Settings
    seed: int

    @property
    def varying(self) -> bool:
        return self.sites.prior.mass is not None

    @cached_property
    def segments(self) -> Segments:
        return Segments(self.sites, self.settings, self.seed)

    @cached_property
    def equalities(self) -> Floats:
        return np.array([area.equalities for area in self.geometry.areas], float)

    @cached_property
    def least_mass(self) -> Floats:
        return least_mass(self.sites.prior, self.equalities)

    @cached_property
    def strength(self) -> Floats:
        return self.sites.prior.strength * [area.mass_factor for area in self.geometry.areas]

    @cached_property
    def picks(self) -> int:
        """Enough that a typical segment drops 1e-4 of the prior's mass, and none drops 0.3%."""
        masses = self.segments.masses() * self.strength.max()
        most = max(
            9.2 * np.quantile(masses, 0.9), 6 * masses.max(), 9.2 * self.least_mass.max(), 64
        )
        return rounded_up(most)

    @cached_property
    def unit_width(self) -> int:
        return rounded_up(self.sites.design.units.count)

    @cached_property
    def counts(self) -> tuple[int, int]:
        return row_counts(self.geometry.areas)

    @cached_property
    def site_width(self) -> int:
        count = len(self.sites.base)
        return (
            1
            if count == 1 and not self.geometry.groups
            else rounded_up(max(count, self.counts[0] + 2))
        )

    def _family(self, area: int) -> tuple:
        """Sparse chains share a table of features only if their quantiles agree."""
        design = self.sites.design
        walks = self.sampler.startswith("hit_and_run") or self.geometry.fixed[area]
        if not self.varying or (walks and not self.sites.merged):
            return ("dense",)
        if 1.5 * (design.units.n[area] + self.picks) > design.units.count:
            return ("dense",)
        return "sparse", b"" if self.sites.merged else design.cuts[area].tobytes()

    def _by_size(self, members: Indices) -> list[tuple[Indices, int]]:
        """Bucket areas by sample size, wherever padding would cost more than compiling."""
        n = self.sites.design.units.n
        members, buckets = members[np.argsort(-n[members], kind="stable")], []
        draws = self.settings.num_chains * self.settings.num_samples
        while len(members):
            local = rounded_up(n[members[0]])
            small = 1.5 * (n[members] + self.picks) < local + self.picks
            if (
                small.any()
                and small.sum() * (local - n[members[small][0]]) * draws < _COMPILE_SITES
            ):
                savings = np.arange(len(members), 0, -1) * (local - n[members]) * draws * small
                small &= np.maximum.accumulate(savings) >= _COMPILE_SITES
            buckets.append((members[~small], local))
            members = members[small]
        return buckets

    def tasks(self) -> list[Task]:
        tasks, alone = [], np.ones(len(self.geometry.areas), bool)
        for group in self.geometry.groups:
            alone[group.members] = False
            families = {self._family(area) for area in group.members}
            family = families.pop() if len(families) == 1 else ("dense",)
            most = self.sites.design.units.n[group.members].max()
            local = rounded_up(most) if family[0] == "sparse" else None
            plan = self._plan(group.members, local, False, True)
            tasks.append(Task(group.members, len(group.members), local, plan, group, family))

        kinds = defaultdict(list)
        for area in np.flatnonzero(alone).tolist():
            kinds[self._family(area), bool(self.geometry.fixed[area])].append(area)
        mesh = self.settings.mesh
        devices = 1 if mesh is None else mesh.shape.get("areas", 1)
        for (family, fixed), listed in kinds.items():
            members = np.array(listed)
            for bucket, local in (
                self._by_size(members) if family[0] == "sparse" else [(members, None)]
            ):
                plan = self._plan(bucket, local, fixed, False)
                width = self._block_width(len(bucket), local, plan) * devices
                tasks += [
                    Task(bucket[start : start + width], width, local, plan, None, family)
                    for start in range(0, len(bucket), width)
                ]
        return sorted(tasks, key=lambda task: repr(task.family))

    def _chain_sites(self, local: int | None) -> int:
        return self.site_width if local is None or self.sites.merged else local + self.picks

    def _unit_sites(self, local: int | None) -> int:
        return self.unit_width if local is None else local + self.picks

    def _block_width(self, areas: int, local: int | None, plan: model.Plan) -> int:
        """Areas in a block take the effort of the hardest, so only small ones are batched."""
        lanes = self.settings.num_chains * (1 if plan.walks else plan.batch)
        sites = lanes * max(self._chain_sites(local), self._unit_sites(local) // 4)
        room = self.settings.sites_at_once // 4 // sites
        width = int(2 ** np.log2(np.clip(room, 1, 2 * areas - 1)).astype(int))
        if plan.walks and areas > width:  # an idle place costs a walk more than a new program does
            return math.ceil(areas / math.ceil(areas / width))
        return width

    def _plan(self, members: Indices, local: int | None, fixed: bool, coupled: bool) -> model.Plan:
        design, prior, sites = self.sites.design, self.sites.prior, self.sites
        room = self.settings.sites_at_once // (self.settings.num_chains * self._unit_sites(local))
        room //= len(members) if coupled else 1
        keep = batch = next(size for size in (50, 25, 10, 5, 2, 1) if size <= max(room, 1))
        if self.varying:
            lanes = (
                self.settings.sites_at_once // self.settings.num_chains // self._chain_sites(local)
            )
            keep = self.segments.length
            batch = (8 if keep == 2 else 16) if lanes >= 16 else keep + 3 if lanes >= 2 else 2

        # Whole-number shapes have a much faster gamma sampler.
        whole = 0
        smallest = prior.total if prior.mass is None else design.units.totals(prior.local)
        if np.all((scaled_mass(prior.total, design.unsampled) == prior.total)[members]):
            if local is not None and np.all((smallest >= self.least_mass)[members]):
                whole = whole_shapes(prior.local)
            elif not self.varying:
                shapes = [whole_shapes(self._unit_alpha(area)) for area in members]
                whole = 2 * math.ceil(max(shapes) / 2) * all(shapes)
        sampler = "direct" if fixed else "tilt" if self.sampler == "auto" else self.sampler
        draws = self.settings.num_chains * self.settings.num_samples
        work = len(members) * draws * self._unit_sites(local) * (1 + 2 * self.varying)
        if sampler.startswith("hit_and_run"):
            work *= 50  # about a dozen sweeps a draw, each as dear as four tilts
        elif not self.varying and not coupled:
            work *= 7  # this program is short, so there is little to save
        return model.Plan(
            *self.counts,
            keep=keep,
            batch=batch,
            sampler=sampler,
            varying=self.varying,
            picks=0 if local is None else self.picks,
            whole=0 if sites.merged else whole,
            whole_units=whole if sites.merged else 0,
            mean_weights=self.mean_weights,
            hasty=work < _HASTY_SITES,
            statistic=self.statistic,
        )

    def _unit_alpha(self, area: int) -> Floats:
        """The distinct values of a fixed prior's alpha, without touching every unit."""
        units, prior = self.sites.design.units, self.sites.prior
        index = np.unique(units.unit[units.rows(area)], return_inverse=True)[1]
        return (
            np.append(np.bincount(index, prior.local[units.rows(area)]), 0) + prior.strength[area]
        )

    def memory(self, task: Task) -> float:
        """A generous count of the bytes that a task holds at once, segments apart."""
        plan, rows = task.plan, sum(self.counts) + len(self.sites.design.conditions) + 1
        moving = (1 if task.group else plan.batch) * (
            8 + 3 * rows * (task.local is not None or bool(task.group))
        )
        chain = self._chain_sites(task.local) * (moving + 3 * plan.keep)
        kept = (
            self._unit_sites(task.local)
            * plan.keep
            * (3 + self.values.shape[1] * (task.local is not None))
        )
        tables = self.site_width * rows**2 * (task.local is None)
        return (
            task.width
            * (self.settings.num_chains * (chain + kept) + tables)
            * self.settings.dtype.itemsize
        )

    def segment_memory(self) -> float:
        return 4 * self.unit_width * int(np.prod(self.segments.shape)) * self.varying

    def all_segments(self) -> list[model.Segment]:
        return (
            self.segments.build(self.unit_width, self.site_width)
            if self.varying
            else [model.Segment()]
        )

    def pool(self, task: Task) -> model.Pool:
        """What all the tasks of a family have in common."""
        values = np.pad(self.values, [(0, self.unit_width - len(self.values)), (0, 0)], "edge")
        if self.sites.merged:
            return model.Pool(values, cell=padded(self.sites.of_unit, self.unit_width))
        if task.local is None:
            return model.Pool(values)
        return model.Pool(
            values, padded(self.sites.design.features(task.members[0]).T, self.unit_width)
        )

    def prior_shape(self, area: int, features: Floats) -> Floats:
        """What multiplies the base on each site."""
        geometry = self.geometry.areas[area]
        live = True if geometry.support is None else geometry.support
        if geometry.lean is None:
            return live * np.full(
                features.shape[1], 1.0 if self.varying else self.sites.prior.strength[area]
            )
        return live * geometry.lean(features)

    def _candidates(self, area: int, shape: Floats) -> tuple[Floats, Indices]:
        """Return the weights and units that an area picks from: all, or an even sample of a large
        pool.
        """
        count, base = (
            2 ** math.ceil(math.log2(max(4 * self.picks, 2048))),
            self.sites.prior.typical_base,
        )
        if len(shape) <= count:
            return padded(shape, count), padded(np.arange(len(shape)), count)
        cumulative, start = (
            np.cumsum(shape * base),
            np.random.default_rng([self.seed, 3, area]).random(),
        )
        chosen = np.searchsorted(cumulative, (np.arange(count) + start) / count * cumulative[-1])
        return base.mean() / base[chosen], chosen

    def block(self, task: Task, pool: model.Pool, segments: list[model.Segment]) -> Block:
        links: list = [None] * len(task.members)
        if task.group is not None:
            shared = task.group.geometry
            pool, links = (
                pack_shared(pool, shared),
                list(zip(shared.matrices, shared.loading, strict=True)),
            )
        areas = [
            self._area(area, task, link) for area, link in zip(task.members, links, strict=True)
        ]
        return Block(
            stack(areas + areas[-1:] * (task.width - len(areas))), pool, task.plan, segments
        )

    def _area(self, area: int, task: Task, link: tuple[Floats, Floats] | None) -> model.Area:
        sites, design, geometry = self.sites, self.sites.design, self.geometry.areas[area]
        rows, features = (
            design.units.rows(area),
            design.features(area, sites.first_unit if sites.merged else slice(None)),
        )
        index, local = design.units.unit[rows], sites.prior.local[rows]
        live = np.ones(len(sites.base), bool) if geometry.support is None else geometry.support
        size, shape = (
            design.units.n[area] + design.unsampled[area],
            self.prior_shape(area, features),
        )
        unit_shape = shape[sites.of_unit] if sites.merged else shape
        if task.local is None:
            counts = np.bincount(index, local, self.unit_width).astype(float)
            units = model.Sites(counts, padded(unit_shape, self.unit_width))
            observed = np.bincount(index, minlength=self.unit_width) / size
        else:
            weights, candidates = self._candidates(area, unit_shape)
            local = padded(local * live[sites.of_unit[index]], task.local)
            units = model.Sites(
                local, weights, padded(index, task.local, candidates[weights.argmax()]), candidates
            )
            observed = padded(np.ones(len(index)), task.local) / size

        if task.local is None or sites.merged:
            if not self.varying:  # a cell holds epsilon for each of its units
                shape = shape * sites.base
            chain = model.Sites(
                *(padded(part, self.site_width) for part in (sites.local(area) * live, shape))
            )
            packed = pack_area(geometry, self.counts, chain, features, link)
        else:
            packed = pack_area(geometry, self.counts, units, None, link)
        if task.plan.sampler == "direct":
            fixed = np.zeros(self.site_width)
            fixed[np.flatnonzero(live)] = geometry.weights
            packed = packed._replace(fixed=fixed)
        return packed._replace(
            units=units if sites.merged else None,
            observed=observed if np.isfinite(size) else None,
            unsampled=design.unsampled[area],
            strength=self.strength[area],
            least_mass=self.least_mass[area] * (self.varying or np.isfinite(size)),
        )
