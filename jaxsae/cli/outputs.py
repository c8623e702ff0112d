"""What a run prints and writes. Tables go to standard output, and messages to standard error."""

import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import click
import numpy as np
import pandas as pd

from ..errors import DisclosureWarning, InputError
from ..files.writing import csv_text, write_table
from ..inputs.maps.neighbours import Neighbours
from ..report.contents import TITLE, Contents
from ..report.tables import table_of
from ..report.workbook import write_contents
from ..results.display import readable
from ..results.quality import GRADES
from ..results.result import Result
from .job import READ, WRITTEN, Job
from .settings import write_settings


def tell(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        click.echo(f"Note: {note}", err=True)


def show(table: pd.DataFrame) -> None:
    click.echo(readable(table).to_string(index=False))


def pipe(table: pd.DataFrame) -> None:
    """Write CSV to standard output. Unbuffered, that may take only a part, and not complain."""
    left = memoryview(csv_text(table).encode())
    try:
        while left:
            left = left[sys.stdout.buffer.write(left) :]
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise  # the reader has all that it wants, and Click ends quietly
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or it fails again at exit
        raise InputError(f"Cannot write the table: {error.strerror}. Is the disk full?") from None


def flagged(statuses: Sequence[np.ndarray], verb: str) -> str:
    """Count the areas in which any quantity has a status other than ok."""
    table = np.array([status for status in statuses if len(status) == len(statuses[0])])
    doubtful = table != "ok"
    count = f"{doubtful.any(axis=0).sum()} of {table.shape[1]} areas {verb} flagged"
    words = ", ".join(dict.fromkeys(table[doubtful]))
    return f"Warning: {count} ({words})." if words else f"{count}."


def save_draws(fits: Mapping[str, Result], path: Path, records: bool) -> list[str]:
    """Several outcomes go to numbered files."""
    paths = [path]
    if len(fits) > 1:
        paths = [path.with_stem(f"{path.stem}-{number + 1}") for number in range(len(fits))]
    for target, fit in zip(paths, fits.values(), strict=True):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", DisclosureWarning)
            fit.save(target, records=records)
        tell(str(warning.message) for warning in said)
    return list(map(str, paths))


def _settings(job: Job, first: Result) -> dict[str, object]:
    typed = {
        name: Path(value).name if name in (*WRITTEN, *READ) else value
        for name, value in job.options.items()
    }
    outcomes = ", ".join(job.options.get("y", [job.outcome]))
    return {**getattr(first, "settings", {}), **typed, "y": outcomes}


def _print(job: Job, table: pd.DataFrame) -> None:
    if sys.stdout.isatty():
        show(table)
        return
    if not job.options.keys() & {"cv_limits", "margin_limits", "blank", "wide"}:
        table = table.drop(columns="quality")  # a pipe gets the columns of Python's summary
    pipe(table)


def needs_direct(job: Job) -> bool:
    options = job.options
    return (
        "report" in options
        or "checks" in options
        or options.get("out", "").lower().endswith("xlsx")
    )


def publish(
    job: Job,
    results: Mapping[str, Result],
    direct: Mapping[str, Result],
    notes: Sequence[str],
    saved: Sequence[str] = (),
) -> None:
    """Write every output that was asked for, and say what was written."""
    options = job.options
    level = options.get("level", 0.95)
    title = options.get("title", TITLE)
    settings = _settings(job, next(iter(results.values())))
    contents = Contents.of(results, direct, level, job.quality, settings, job.publishing)
    if "out" not in options:
        _print(job, table_of(contents))
    elif options["out"].lower().endswith(".xlsx"):
        write_contents(contents, options["out"], title)
    else:
        write_table(table_of(contents), options["out"])
    if "checks" in options:
        write_table(contents.checks(), options["checks"])
    if "report" in options:
        from ..report.page import body_of, write_page  # which loads Matplotlib

        shapes = Neighbours(options["map"], options.get("map_key")) if "map" in options else None
        write_page(body_of(contents, shapes), options["report"], title)
    table = pd.concat(part.graded for part in contents.parts)
    if "save_config" in options:
        parameters = click.get_current_context().command.params
        write_settings(options["save_config"], options | {"save_config": None}, parameters)

    tell([*contents.notes, *notes])
    written = [options[name] for name in WRITTEN if name in options and name != "draws"]
    if written := [*written, *saved]:
        click.echo(f"Wrote {', '.join(written)}.", err=True)
    if contents.comparison is not None:
        click.echo(
            readable(contents.comparison.overview(level, quality=job.quality)).to_string(
                index=False
            ),
            err=True,
        )
        if (scores := contents.scores) is not None:
            click.echo(readable(scores).to_string(index=False), err=True)
    elif written or (table.status != "ok").any():
        click.echo(
            flagged([part.result.status for part in contents.main.values()], "were"), err=True
        )
        counts = ", ".join(f"{table.quality.eq(grade).sum()} {grade}" for grade in GRADES)
        click.echo(f"Quality of the {len(table)} estimates: {counts}.", err=True)
