"""One run of ``jaxsae weights``."""

import inspect
import sys
from pathlib import Path

import click

import jaxsae

from ..errors import InputError
from ..files.writing import (
    check_page_path,
    check_pieces_path,
    check_table_path,
    check_writable,
    write_pieces,
    write_table,
)
from ..naming import as_flag
from . import flags, outputs
from .flags import Given
from .inputs import read_inputs
from .job import READ, check_outputs
from .settings import write_settings

_WRITTEN = {
    "out": check_pieces_path,
    "summary": check_table_path,
    "targets": check_table_path,
    "synthesise": check_pieces_path,
    "synthesise_persons": check_pieces_path,
    "report": check_page_path,
    "save_config": check_writable,
}
_NEEDS = {"layout": "out", "title": "report", "synthesise_persons": "persons"}


def _bounds(text: str) -> tuple[float | None, ...]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(","))
    except ValueError:
        raise InputError(f"--bounds {text!r} is not of the form LOW,HIGH, as 0.2,5 is.") from None
    return low, high


def _weights(options: Given) -> jaxsae.AreaWeights:
    given = read_inputs(options, None)
    constraints = flags.constraints(given)
    if "bounds" in given:
        given["bounds"] = _bounds(given["bounds"])
    taken = inspect.signature(jaxsae.area_weights).parameters
    arguments = {name: value for name, value in given.items() if name in taken}
    return jaxsae.area_weights(**arguments, constraints=constraints)


def run_weights(options: Given) -> None:
    if "area" not in options:
        raise InputError("jaxsae weights needs --area, the column of the areas' labels.")
    for name, needed in _NEEDS.items():
        if name in options and needed not in options:
            raise InputError(f"{as_flag(name)} needs {as_flag(needed)}.")
    check_outputs(options, _WRITTEN)
    weights = _weights(options)
    means = {f"mean_{name}": weights.means(name) for name in options.get("y", ())}
    table = weights.summary().assign(**{name: found.estimate for name, found in means.items()})
    notes = [*weights.notes, *(note for found in means.values() for note in found.notes)]
    weights.notes[:] = dict.fromkeys(notes)

    if "out" in options:
        weights.write(options["out"], options.get("layout", "wide"))
    if "targets" in options:
        write_table(weights.targets(), options["targets"])
    for name, of_persons in (("synthesise", False), ("synthesise_persons", True)):
        if name in options:
            pieces = weights._synthetic_pieces(options.get("seed", 0), of_persons)
            write_pieces(pieces, options[name])
    if "report" in options:
        files = (*READ, *_WRITTEN)
        settings = {k: Path(value).name if k in files else value for k, value in options.items()}
        title = options.get("title", "Area weights")
        jaxsae.report.write_report(weights, options["report"], title=title, settings=settings)
    if "save_config" in options:
        parameters = click.get_current_context().command.params
        write_settings(options["save_config"], options | {"save_config": None}, parameters)
    if "summary" in options:
        write_table(table, options["summary"], weights.notes)
    elif sys.stdout.isatty():
        outputs.show(table)
    else:
        outputs.pipe(table)

    outputs.tell(weights.notes)
    if written := [options[name] for name in _WRITTEN if name in options]:
        click.echo(f"Wrote {', '.join(written)}.", err=True)
    click.echo(outputs.flagged([weights.status], "were"), err=True)
