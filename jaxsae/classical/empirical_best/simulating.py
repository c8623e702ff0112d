"""Indicators that need a whole population in order, such as quantiles. Censuses are simulated."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ...arrays import Floats
from ...indicators import Indicator
from ...inputs.census.units import NONE, SortedCensus
from ...sampling.random import normal, words
from ...sampling.streams import run_jobs
from ..unit_level.two_fold import Indices
from .fitting import Bootstrap
from .grouping import CensusGrouping
from .transformation import Transformation, base_of

# A replicate's prediction needs only a few censuses, since their noise is taken out of the MSE.
_INNER_CENSUSES = 4
_JOB_UNITS = 32_768
_COMPILING = 8_000_000  # simulating so many units takes as long as compiling one more width
_LAST = np.iinfo(np.int64).max
_NO_SIGN = np.int32(0x7FFFFFFF)


class CensusBatch(NamedTuple):
    """Several censuses of one domain. Units with no weight are padding."""

    key: Array | np.ndarray
    centre: Array | np.ndarray  # (census, unit)
    sd: Array | np.ndarray
    scale: Transformation
    weight: Array | np.ndarray
    is_unseen: Array | np.ndarray


def _in_order(t: Array, weight: Array) -> tuple[Array, Array]:
    """Sort by t. Packed in one integer, a pair sorts four times as fast on a CPU."""

    def ordered(bits: Array) -> Array:  # its own inverse
        return jnp.where(bits < 0, bits ^ _NO_SIGN, bits)

    upper = ordered(lax.bitcast_convert_type(t, jnp.int32)).astype(jnp.int64) << 32
    packed = upper | lax.bitcast_convert_type(weight, jnp.int32)
    packed = lax.sort(jnp.where(weight > 0, packed, _LAST), is_stable=False)
    is_unit = packed != _LAST
    packed = jnp.where(is_unit, packed, packed[:, jnp.sum(weight > 0) - 1, None])
    t = lax.bitcast_convert_type(ordered((packed >> 32).astype(jnp.int32)), jnp.float32)
    weight = lax.bitcast_convert_type(packed.astype(jnp.int32), jnp.float32)
    return t.astype(float), jnp.where(is_unit, weight, 0).astype(float)


def simulate(
    state: tuple, job: CensusBatch, effort: tuple, plan: tuple[Indicator, ...]
) -> tuple[tuple, Array]:
    """Draw each unit's error, undo the transformation, and return (census, indicator) values."""
    errors = normal(words(job.key, 0, job.centre.shape)[0]) * job.is_unseen
    t, weights = _in_order(job.centre + job.sd[:, None] * errors, jnp.asarray(job.weight))
    power, shift, unit, low, high = (jnp.asarray(field)[:, None] for field in job.scale)
    y = base_of(jnp.clip(t, low, high), power, jnp) * unit - shift
    weights /= jnp.sum(job.weight, dtype=float)
    measures: list[Callable] = [jax.vmap(kind._in_population) for kind in plan]
    return state, jnp.stack([measure(weights, y) for measure in measures], axis=1)


def _widths(counts: Indices, censuses: int) -> Indices:
    """Pad each domain to a power of two, or to the next one in use if that beats compiling."""
    widths = 2 ** np.ceil(np.log2(counts)).astype(np.intp)
    for width, wider in pairwise(np.unique(widths)):
        if np.sum(widths == width) * (wider - width) * censuses < _COMPILING:
            widths[widths == width] = wider
    return widths


def _censuses_in_a_job(width: int) -> int:
    return max(_JOB_UNITS // width, 1)


class Simulated(NamedTuple):
    """Arrays are by (indicator, domain)."""

    estimate: Floats
    mse: Floats
    mcse: Floats
    errors: Floats  # (indicator, domain, replicate), as in ``Averaged``


@dataclass(frozen=True)
class Simulating:
    kinds: tuple[Indicator, ...]
    census: SortedCensus  # sorted by domain
    grouping: CensusGrouping
    bootstrap: Bootstrap
    simulations: int
    mesh: Mesh | None

    @property
    def _laws(self) -> Indices:
        """The law of each census that is simulated for a domain."""
        inner = np.repeat(self.bootstrap.refits, _INNER_CENSUSES)
        return np.concatenate([np.zeros(self.simulations, np.intp), self.bootstrap.truths, inner])

    def _jobs(self, domain: int, width: int, seed: int) -> Iterator[CensusBatch]:
        laws = self.bootstrap.laws
        units = self.census.units(domain)
        # In this order, the draws do not depend on that of the census's rows.
        keys = units.weight, units.x @ laws.beta[0], units.row != NONE, units.cluster, units.area
        units = units.at(np.lexsort(keys))
        groups, group = self.grouping.of(units.area, units.cluster)
        seen = np.flatnonzero(units.row != NONE)
        rows = _censuses_in_a_job(width)
        padding = 0, width - len(group)
        weight = np.pad(units.weight / units.weight.max(), padding).astype(np.float32)
        is_unseen = np.pad(units.row == NONE, padding)

        generator = np.random.default_rng([seed, 2, domain])
        every = self._laws
        for which in np.pad(every, (0, -len(every) % rows)).reshape(-1, rows):
            scale = laws.scale(which)
            centre = np.zeros((rows, width), np.float32)
            effects = laws.drawn_effects(which, groups, generator)
            centre[:, : len(group)] = laws.beta[which] @ units.x.T + effects[:, group]
            if len(seen):
                samples = self.bootstrap.sample_of(which)
                centre[:, seen] = scale.forward(self.bootstrap.y[samples[:, None], units.row[seen]])
            sd = np.sqrt(laws.error_variance[which]).astype(np.float32)
            key = generator.integers(2**32, size=2, dtype=np.uint32)
            yield CensusBatch(key, centre, sd, scale, weight, is_unseen)

    def _figures(self, values: Floats) -> Floats:
        """By indicator: the estimate, its MSE, its Monte Carlo error, and replicates' errors."""
        count = self.bootstrap.replicates
        own, truths, inner = np.split(values, [self.simulations, self.simulations + count])
        noise = own.var(axis=0, ddof=1) / len(own)
        mse = np.full(len(noise), np.nan)
        errors = np.zeros((0, len(noise)))
        if count:
            inner = inner.reshape(count, _INNER_CENSUSES, -1)
            errors = (inner.mean(axis=1) - truths) / np.sqrt(count)
            squares = np.sum(errors**2, axis=0)
            inner_noise = inner.var(axis=1, ddof=1).mean(axis=0) / _INNER_CENSUSES
            mse = np.where(squares > inner_noise, squares - inner_noise, squares) + noise
        return np.vstack([own.mean(axis=0), mse, np.sqrt(noise), errors])

    def run(self, seed: int, report: Callable[[float], None]) -> Simulated:
        counts = self.census.counts.tolist()
        censuses = len(self._laws)
        widths = _widths(self.census.counts, censuses).tolist()
        jobs = (
            job for domain, width in enumerate(widths) for job in self._jobs(domain, width, seed)
        )
        outputs = run_jobs(simulate, self.kinds, jobs, self.mesh)
        figures = []
        for count, width in zip(counts, widths, strict=True):
            values = np.vstack(
                list(islice(outputs, math.ceil(censuses / _censuses_in_a_job(width))))
            )
            figures.append(self._figures(np.where(np.isfinite(values), values, np.nan)[:censuses]))
            report(count)
        estimate, mse, mcse = (stacked := np.stack(figures, axis=-1))[:3]
        return Simulated(estimate, mse, mcse, np.moveaxis(stacked[3:], 0, -1))
