"""Running a study in batches of replicates, each with a random stream of its own."""

import hashlib
import math
import os
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import DisclosureWarning, InputError, SamplingWarning, warn
from ..files.writing import plain
from ..inputs.labels import match
from ..inputs.survey import finite_number, whole_number
from ..inputs.table import Key
from ..progress import progress_bar
from .checkpoint import Checkpoint
from .designs import Design, Population
from .estimators import GCDP, Batched, Columns, Estimator, Outcome, Replicate, described
from .identity import digest
from .scoring import Study
from .workers import Started, Workers, usual_count

_BATCH = 32
_TASKS_PER_WORKER = 3  # started ahead, so that a worker never waits for this process
_NUMBERS = ["truth", "estimate", "sd", "lower", "upper", "ess"]


class Scenario(NamedTuple):
    """``draw`` returns a sample, the areas table, and the true value in each area."""

    name: str
    draw: Callable[[np.random.Generator], tuple[pd.DataFrame, pd.DataFrame, pd.Series]]
    estimators: Mapping[str, Estimator]
    repeated: bool = True  # real data are fitted once


def sampled(
    name: str,
    population: Population | Callable[..., Population],
    design: Design,
    estimators: Mapping[str, Estimator],
) -> Scenario:
    def draw(generator: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
        current = population if isinstance(population, Population) else population(generator)
        return design(current, generator), current.areas, current.truth

    return Scenario(name, draw, estimators)


def _replicate(scenario: Scenario, place: int, number: int, seed: int) -> Replicate:
    generator = np.random.default_rng([seed, place, number])
    return Replicate(*scenario.draw(generator), int(generator.integers(2**31)))


def _aligned(table: Columns, truth: pd.Series) -> list[list]:
    """Return a row for each area. One that the estimator left out has no estimate."""
    labels = table["area"].tolist()
    places = np.arange(len(labels))
    if len(set(labels)) < len(labels):
        raise InputError("An estimator must return one row for each area.")
    if "truth" not in table:
        given = labels
        labels = truth.index.tolist()
        places = match(given, labels, "The estimator's table")
    numbers = np.full((len(labels), len(_NUMBERS)), np.nan)
    doubtful = np.zeros(len(labels), bool)
    for column, name in enumerate(_NUMBERS):
        if name in table:
            numbers[places, column] = table[name]
    if "truth" not in table:
        numbers[:, 0] = truth.to_numpy()
    if "status" in table:
        doubtful[places] = table["status"] != "ok"
    return [
        [plain(label), bool(flag), *map(plain, row)]
        for label, flag, row in zip(labels, doubtful, numbers.tolist(), strict=True)
    ]


class _Batch(NamedTuple):
    key: str
    scenario: Scenario
    numbers: range
    replicates: list[Replicate]
    outputs: dict[str, Started]

    def done(self) -> bool:
        return all(started.done() for started in self.outputs.values())


def _rows_by_method(outcome: Outcome, truth: pd.Series) -> dict[str, list[list]] | str:
    if isinstance(outcome, str):
        return outcome
    try:
        return {method: _aligned(table, truth) for method, table in outcome.items()}
    except Exception as error:
        return described(error)


def _record(batch: _Batch) -> dict:
    """Wait for a batch's estimators, and list what they found."""
    _, scenario, numbers, replicates, outputs = batch
    rows = []
    failures = []
    for name, started in outputs.items():
        for number, replicate, outcome in zip(numbers, replicates, started.finish(), strict=True):
            truth = replicate.truth
            found = _rows_by_method(outcome, truth)
            if isinstance(found, str):
                failures.append([scenario.name, name, number, found])
                found = {name: _aligned(pd.DataFrame({"area": truth.index}), truth)}
            rows += [
                [scenario.name, method, number, *row]
                for method, part in found.items()
                for row in part
            ]
    return {
        "rows": rows,
        "failures": failures,
        "redrawn": sum(r.sample.attrs.get("redrawn", 0) for r in replicates),
    }


def _fingerprint(scenarios: Sequence[Scenario], seed: int, level: float) -> str:
    """Identify a study by its settings and its first samples."""
    parts: list[object] = [seed, level]
    for place, scenario in enumerate(scenarios):
        parts += [
            scenario.name,
            [(n, repr(e) if isinstance(e, GCDP) else "") for n, e in scenario.estimators.items()],
        ]
        parts += [
            table.to_csv(float_format="%.9g", lineterminator="\n")
            for table in _replicate(scenario, place, 0, seed)[:3]
        ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _gcdp_count(scenario: Scenario) -> int:
    return sum(isinstance(estimator, GCDP) for estimator in scenario.estimators.values())


def _workers_for(
    scenarios: Sequence[Scenario], counts: Sequence[int], count: int | None
) -> Workers:
    fits = sum(n * _gcdp_count(scenario) for scenario, n in zip(scenarios, counts, strict=True))
    estimators: dict[Hashable, Estimator] = {
        (place, name): estimator
        for place, scenario in enumerate(scenarios)
        for name, estimator in scenario.estimators.items()
    }
    count = usual_count(fits) if count is None else whole_number("workers", count, 1)
    return Workers(estimators, count)


def _run_batches(
    scenarios: Sequence[Scenario],
    counts: Sequence[int],
    seed: int,
    level: float,
    store: Checkpoint,
    workers: Workers,
    advance: Callable[[float], None],
) -> list[dict]:
    """Start each batch while earlier ones are still sampling, so that no core waits."""
    keys = []
    pending = deque[_Batch]()

    def finish(leaving: int) -> None:
        while pending and (len(pending) > leaving or pending[0].done()):
            batch = pending.popleft()
            store.add(batch.key, _record(batch))
            advance(len(batch.numbers))

    for place, (scenario, count) in enumerate(zip(scenarios, counts, strict=True)):
        ahead = math.ceil(_TASKS_PER_WORKER * workers.count / max(_gcdp_count(scenario), 1))
        for start in range(0, count, _BATCH):
            numbers = range(start, min(start + _BATCH, count))
            keys.append(f"{place}:{numbers.start}-{numbers.stop}")
            if keys[-1] in store.batches:
                advance(len(numbers))
                continue
            replicates = [_replicate(scenario, place, number, seed) for number in numbers]
            outputs = {
                name: workers.start(
                    (place, name), name, replicates, level, math.ceil(count / _BATCH)
                )
                for name in scenario.estimators
            }
            pending.append(_Batch(keys[-1], scenario, numbers, replicates, outputs))
            finish(leaving=ahead)
    finish(leaving=0)
    return [store.batches[key] for key in keys]


def run_scenarios(
    scenarios: Sequence[Scenario],
    replicates: int,
    seed: int = 0,
    level: float = 0.95,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    notes: Sequence[str] = (),
    workers: int | None = None,
    given: object = None,
) -> Study:
    """``given`` is whatever the user supplied, so that a checkpoint can tell if it changes."""
    count = whole_number("replicates", replicates, 1)
    seed = whole_number("seed", seed, 0)
    level = finite_number("level", level, 0, 1)
    identity = (_fingerprint(scenarios, seed, level), digest(given)) if checkpoint else ("", "")
    store = Checkpoint(checkpoint, *identity)
    counts = [count if scenario.repeated else 1 for scenario in scenarios]
    with (
        closing(_workers_for(scenarios, counts, workers)) as pool,
        progress_bar("Replicates", sum(counts), progress) as advance,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", SamplingWarning)  # each is counted through its status
        warnings.simplefilter("ignore", DisclosureWarning)  # nothing of one replicate is published
        records = _run_batches(scenarios, counts, seed, level, store, pool, advance)

    rows, failed = (
        [row for record in records for row in record[part]] for part in ("rows", "failures")
    )
    estimates = pd.DataFrame(
        rows, columns=["scenario", "method", "replicate", "area", "doubtful", *_NUMBERS]
    )
    failures = pd.DataFrame(failed, columns=["scenario", "method", "replicate", "error"])
    redrawn = sum(record["redrawn"] for record in records)
    notes = list(notes)
    if pool.has_failed:
        notes.append(
            "The worker processes failed, perhaps for want of memory, so the study went on without "
            "them, to the same results. Try fewer workers."
        )
    if redrawn:
        notes.append(f"{redrawn} samples could not meet the constraints, and were redrawn.")
    for method, group in failures.groupby("method", sort=False):
        notes.append(
            f"{method} failed in {len(group)} replicates, which its scores leave out. The first "
            f"error was {group.error.iloc[0]}"
        )
        warn(notes[-1])
    return Study(estimates.astype(dict.fromkeys(_NUMBERS, float)), failures, redrawn, tuple(notes))


def study(
    population: object,
    design: Design,
    estimators: Mapping[str, Estimator],
    *,
    y: str,
    area: Key,
    replicates: int = 500,
    seed: int = 0,
    level: float = 0.95,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    workers: int | None = None,
) -> Study:
    """Draw many samples from a population, and score each estimator against the areas' true means.

    Args:
        population: A DataFrame with a row for each unit, or a function of a NumPy generator that
            returns a new one for each replicate.
        design: Such as ``SimpleRandom(5)``.
        estimators: By name: a ``GCDP``, or a function ``f(sample, areas)``, with ``seed`` if it
            takes one, perhaps wrapped in ``Batched``. ``areas`` holds each area's size ``N`` and
            its mean of every numeric column but y. A function returns a result, a Series by area,
            or a table with ``area``, ``estimate`` and perhaps ``lower``, ``upper``, ``sd`` and its
            own ``truth``.
        y: The population's column of the outcome.
        area: Its column of area labels, or a list of several.
        replicates: How many samples to draw.
        seed: The same seed gives the same figures.
        level: The level of the intervals.
        checkpoint: A file that keeps finished replicates, so that a second run resumes.
        progress: Show a progress bar. By default a terminal gets one, and a log plain lines.
        workers: How many processes fit the ``GCDP`` estimators, with the same results. By default,
            a long study on a CPU has one for each core. With 1, no other process is started.

    Returns:
        A ``Study``.

    Example:
        >>> import jaxsae
        >>> population, _ = jaxsae.demo_data()
        >>> methods = {"mean": lambda sample, areas: sample.groupby("county").income.mean()}
        >>> design = jaxsae.simulate.SimpleRandom(2)
        >>> study = jaxsae.simulate.study(
        ...     population, design, methods, y="income", area="county", replicates=20
        ... )
        >>> scores = study.summary()
    """
    named = isinstance(estimators, Mapping) and estimators
    if not named or not all(
        callable(e) or isinstance(e, GCDP | Batched) for e in estimators.values()
    ):
        raise InputError(
            "estimators must map names to functions f(sample, areas), or to GCDP(...)."
        )
    source = (
        (lambda rng: Population(population(rng), y, area))
        if callable(population)
        else Population(population, y, area)
    )
    scenario = sampled("main", source, design, estimators)
    given = population, design, estimators, y, area
    return run_scenarios(
        [scenario], replicates, seed, level, checkpoint, progress, workers=workers, given=given
    )
