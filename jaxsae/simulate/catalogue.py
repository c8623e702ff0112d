"""The published studies, by name."""

import importlib
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..errors import InputError, suggestion
from . import many_constraints, thesis
from .runner import Scenario, run_scenarios
from .scoring import Study

_MATCHED = "The population is synthetic, built to match the thesis's printed table."


class Entry(NamedTuple):
    description: str
    replicates: int
    note: str
    scenarios: Callable[..., list[Scenario]]
    remarks: Callable[[Study], list[str]] | None = None


def _paper(name: str) -> Callable[..., list]:
    """Import late, since that module loads NumPyro."""
    return lambda *given: getattr(importlib.import_module(".papers", __package__), name)(*given)


STUDIES = {
    "thesis-1": Entry(
        "Strong linear relation (Table 5.2)", 500, _MATCHED, partial(thesis.continuous, 1)
    ),
    "thesis-2": Entry(
        "Weak linear relation, and a sweep over epsilon (5.4, 5.5)",
        500,
        _MATCHED,
        partial(thesis.continuous, 2),
    ),
    "thesis-3": Entry(
        "Curved relation, similar areas (5.7)", 500, _MATCHED, partial(thesis.continuous, 3)
    ),
    "thesis-4": Entry(
        "Curved relation, unlike areas (5.9)", 500, _MATCHED, partial(thesis.continuous, 4)
    ),
    "thesis-5": Entry("Binary variables (5.11, 5.12)", 500, _MATCHED, thesis.binary),
    "thesis-6": Entry(
        "With and without a constraint across areas (5.14)", 500, _MATCHED, thesis.across
    ),
    "thesis-health": Entry(
        "Good health in four counties; gcdp is case II (6.2 to 6.5)",
        500,
        _MATCHED + " It is not BRFSS data.",
        thesis.health,
    ),
    "many-constraints": Entry(
        "The exact posterior, the default and the EBLUP under 5 to 80 known means",
        16,
        "The populations are synthetic, and each replicate has a new one.",
        many_constraints.scenarios,
    ),
    "you-rao": Entry(
        "Pseudo-HB under unequal probabilities (Table 1)",
        100,
        "The populations are synthetic.",
        _paper("you_rao"),
    ),
    "liu-lahiri-kalton": Entry(
        "Four models for proportions (Tables 5.1, 5.2)",
        1000,
        "The population is synthetic, not the paper's births.",
        _paper("liu_lahiri_kalton"),
    ),
    "nandram-sayit": Entry(
        "Beta-binomial with a known overall rate (Tables 1 to 5)",
        1000,
        "The data are simulated, but for the paper's NHANES III counts, which are fitted once.",
        _paper("nandram_sayit"),
        _paper("sd_ratios"),
    ),
}


def named_study(
    name: str,
    replicates: int | None = None,
    *,
    seed: int = 0,
    population: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    workers: int | None = None,
) -> Study:
    """Run one of the published studies.

    Args:
        name: One of ``STUDIES``.
        replicates: How many samples to draw. By default, as many as its paper did.
        seed: The same seed gives the same figures.
        population: For ``"thesis-health"``, a table with the columns county, health, exercise and
            age.
        checkpoint: A file that keeps finished replicates, so that a second run resumes.
        progress: Show a progress bar. By default a terminal gets one, and a log plain lines.
        workers: How many processes fit ``gcdp``, as for ``study``.

    Returns:
        A ``Study``.

    Example:
        >>> import jaxsae
        >>> study = jaxsae.simulate.named_study("thesis-3", replicates=2)
    """
    if name not in STUDIES:
        raise InputError(f"There is no study {name!r}. {suggestion(name, STUDIES)}")
    if population is not None and name != "thesis-health":
        raise InputError(
            "Only thesis-health takes a population. For others, use jaxsae.simulate.study."
        )
    entry = STUDIES[name]
    scenarios, notes = (
        (entry.scenarios(), [entry.note])
        if population is None
        else (entry.scenarios(population), [])
    )
    count = entry.replicates if replicates is None else replicates
    study = run_scenarios(
        scenarios, count, seed, 0.95, checkpoint, progress, notes, workers, population
    )
    return replace(study, notes=(*study.notes, *(entry.remarks(study) if entry.remarks else ())))
