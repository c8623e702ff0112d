"""The commands. Tables go to standard output, and every message to standard error."""

import json
import sys
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import jaxsae

from ..data.boundaries import read_boundaries, read_features
from ..data.census import Census
from ..data.output import (
    check_page_path,
    check_table_path,
    check_writable,
    csv_text,
    replacing,
    write_table,
)
from ..data.survey import areas_among
from ..data.table import Table
from ..demo import demo_census, demo_data, demo_map
from ..errors import InputError, SamplingWarning
from ..results.display import readable
from . import methods
from .cache import keep_programs
from .checking import foresee
from .options import PARAMETERS, GroupedCommand, StrictCommand
from .settings import read_settings, write_settings
from .wording import in_flags

_READ = ("sample", "areas", "population", "proximity", "map")
_WRITTEN = ("out", "report", "draws", "save_config")
_AFTER_FIT = (*_WRITTEN, "map", "map_key", "level", "aggregate", "benchmark_mean", "benchmark_by")


class _Commands(click.Group):
    command_class = StrictCommand

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SamplingWarning)  # each is also in the notes
                return super().invoke(ctx)
        except (InputError, ImportError) as error:
            raise click.ClickException(in_flags(str(error))) from None


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(jaxsae.__version__, prog_name="jaxsae")
def main() -> None:
    """Small area estimation: a mean, rate or quantile for every area, from a few units in each.

    Start with: jaxsae demo
    """
    keep_programs()


def _tell(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        click.echo(f"Note: {in_flags(note)}", err=True)


def _show(table: pd.DataFrame) -> None:
    click.echo(readable(table).to_string(index=False))


def _options(context: click.Context, flags: dict[str, Any]) -> dict[str, Any]:
    """Merge the flags over any settings file, and check the outputs before any work is done."""
    given = {name: value for name, value in flags.items() if value is not None and value != ()}
    if "config" in given:
        stored, known = (
            read_settings(given.pop("config"), PARAMETERS),
            {p.name: p for p in PARAMETERS},
        )
        given = {
            name: known[name].type_cast_value(context, value) for name, value in stored.items()
        } | given
    if "sample" not in given:
        raise InputError("Give the sample's file, or --config. See jaxsae estimate --help.")
    taken = {Path(path).resolve() for name in _READ if (path := given.get(name))}
    for name in given.keys() & _WRITTEN:
        {"out": check_table_path, "report": check_page_path}.get(name, check_writable)(given[name])
        if (path := Path(given[name]).resolve()) in taken:
            raise InputError(
                f"--{name} would overwrite {given[name]}, which this command also uses. Name "
                "another file."
            )
        taken.add(path)
    for name, needs in (("map", "report"), ("map_key", "map"), ("benchmark_by", "benchmark_mean")):
        if name in given and needs not in given:
            raise InputError(f"--{name} needs --{needs}.".replace("_", "-"))
    if "report" in given:
        jaxsae.report  # noqa: B018  fails now if its extra is missing
    return given


def _prepare(options: dict[str, Any]) -> tuple[str, dict[str, Any], Any, dict[str, Any]]:
    given = {name: value for name, value in options.items() if name not in _AFTER_FIT}
    method = given.pop("method", "gcdp")
    has_draws = method.startswith(("gcdp", "hb"))
    if "draws" in options and not has_draws:
        raise InputError("--draws needs a method that makes draws: gcdp, or an hb one.")
    if "aggregate" in options and not has_draws and method != "ebp":
        raise InputError("--aggregate needs ebp, or a method that makes draws: gcdp, or an hb one.")
    methods.read_inputs(given)
    return method, given, *methods.arguments_for(method, given)


def _check_grouping(options: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """Try the groups and the map before any fit. Returns what there is to say of the map."""
    if "population" in given:  # its labels are known only once it has been gone through
        if options.get("aggregate", "all") != "all" and "areas" not in given:
            Census(given["population"], "error", []).first_piece().column(options["aggregate"])
        if "map" in options:
            read_features(options["map"])
        return []
    table = Table(given.get("areas", given["sample"]), "areas")
    key = options.get("aggregate", given.get("area", ""))
    labels: list[object] = list(range(1, len(table) + 1))
    if options.get("aggregate") == "all":
        labels = ["all"]
    elif "aggregate" in options or ("map" in options and key):
        labels = Table(areas_among(table, key), "areas").groups(key)[1]
    if "map" not in options:
        return []
    return read_boundaries(options["map"], labels, options.get("map_key")).notes


def _flagged(statuses: list[np.ndarray], verb: str) -> str:
    """Count the areas in which any quantity has a status other than ok."""
    table = np.array(statuses)
    doubtful = table != "ok"
    count = f"{doubtful.any(axis=0).sum()} of {table.shape[1]} areas {verb} flagged"
    words = ", ".join(dict.fromkeys(table[doubtful]))
    return f"Warning: {count} ({words})." if words else f"{count}."


def _save_draws(result: Any, path: Path) -> list[str]:
    """Several outcomes go to numbered files."""
    parts = {path: result}
    if isinstance(result, dict):
        numbered = enumerate(result.values(), 1)
        parts = {path.with_stem(f"{path.stem}-{number}"): part for number, part in numbered}
    for target, part in parts.items():
        part.save(target)
    return list(map(str, parts))


@main.command(cls=GroupedCommand, params=list(PARAMETERS))
@click.pass_context
def estimate(context: click.Context, **flags: Any) -> None:
    """Estimate every area from SAMPLE: a CSV, Excel, Parquet, Stata, SPSS or SAS file.

    \b
    Examples:
      jaxsae estimate survey.csv --areas census.csv --y income --area county \\
          --size N --mean age --out estimates.xlsx --report report.html
      jaxsae estimate survey.csv --areas census.csv --y income --area county \\
          --shares education=low:n_low,high:n_high --indicator poverty-rate
      jaxsae estimate direct.csv --method fay-herriot --formula 'y ~ x' --area county --variance v
      jaxsae estimate --config run.toml
    """
    options = _options(context, flags)
    method, given, estimator, arguments = _prepare(options)
    map_notes = _check_grouping(options, given)
    result, level = estimator(**arguments), options.get("level", 0.95)
    outcome = given["y"][0] if "y" in given else given["formula"].split("~")[0].strip(" `")
    named: Any = methods.by_name(result, outcome)
    if "benchmark_mean" in options:
        if len(named) > 1:
            raise InputError("--benchmark-mean takes one outcome, and no indicators.")
        result = named[outcome] = result.benchmark(
            mean=options["benchmark_mean"], method=options.get("benchmark_by", "ratio")
        )
    notes = [note for part in named.values() for note in part.notes]
    notes += map_notes
    written = [options[name] for name in ("out", "report", "save_config") if name in options]
    if "draws" in options:
        written += _save_draws(result, Path(options["draws"]))
    if "aggregate" in options:
        if method == "ebp":  # one pass through the census gives every indicator
            named = methods.by_name(result.aggregate(options["aggregate"]), outcome)
        else:
            named = jaxsae.Results(
                {name: part.aggregate(options["aggregate"]) for name, part in named.items()}
            )
        notes += [note for part in named.values() for note in part.notes]

    table = named.summary(level).drop(columns=["outcome"] * (len(named) == 1))
    if "out" in options:
        write_table(table, options["out"], list(dict.fromkeys(notes)))
    elif sys.stdout.isatty():
        _show(table)
    else:
        click.echo(csv_text(table).encode(), nl=False)
    if "report" in options:
        direct = {} if "aggregate" in options else methods.direct_estimates(method, given, named)
        shown = {
            name: Path(value).name if name in (*_WRITTEN, *_READ) else value
            for name, value in options.items()
        }
        settings = {
            name: ", ".join(value) if isinstance(value, tuple) else value
            for name, value in shown.items()
        }
        jaxsae.report.write_report(
            named,
            options["report"],
            direct=direct,
            level=level,
            geojson=options.get("map"),
            map_key=options.get("map_key"),
            settings=getattr(named[next(iter(named))], "settings", {}) | settings,
        )
    if "save_config" in options:
        write_settings(options["save_config"], options | {"save_config": None}, PARAMETERS)
    _tell(notes)
    if written:
        click.echo(f"Wrote {', '.join(written)}.", err=True)
    if written or (table.status != "ok").any():
        click.echo(_flagged([part.status for part in named.values()], "were"), err=True)


@main.command(cls=GroupedCommand, params=list(PARAMETERS))
@click.pass_context
def check(context: click.Context, **flags: Any) -> None:
    """Check the files, and that the constraints can be met, without sampling.

    It takes the options of estimate, and writes nothing.

    \b
    Example:
      jaxsae check survey.csv --areas census.csv --y income --area county --mean age
    """
    options = _options(context, flags)
    method, given, estimator, arguments = _prepare(options)
    map_notes = _check_grouping(options, given)
    notes, statuses = foresee(method, estimator, arguments)
    _tell([*notes, *map_notes])
    constraints = ", and the constraints can be met" if method == "gcdp" else ""
    if any("nearest target" in status for status in statuses):
        constraints = ""
    click.echo(f"The input is usable{constraints}.")
    if statuses:
        click.echo(_flagged(statuses, "would be"))


@main.command()
@click.option(
    "--save-data",
    metavar="FOLDER",
    type=click.Path(file_okay=False),
    help="Also write its two tables there, and the files of the poverty map tutorial.",
)
def demo(save_data: str | None) -> None:
    """Estimate mean income in twelve invented counties, and compare with the truth."""
    sample, areas = demo_data()
    if save_data:
        with suppress(OSError):  # writing then says what is wrong
            Path(save_data).mkdir(parents=True, exist_ok=True)
        surveyed, households = demo_census()
        tables = {
            "survey.csv": sample,
            "census.csv": areas,
            "household_survey.csv": surveyed,
            "household_census.csv": households,
        }
        for name, table in tables.items():
            write_table(table, Path(save_data) / name)
        with replacing(Path(save_data) / "counties.geojson") as temporary:
            temporary.write_text(json.dumps(demo_map()))
        click.echo(f"Wrote {', '.join(tables)} and counties.geojson in {save_data}.", err=True)
    known = [jaxsae.Mean("age"), jaxsae.Mean("degree")]
    fit = jaxsae.gcdp(sample, "income", "county", areas, size="N", constraints=known)
    direct = jaxsae.direct(sample, "income", "county", areas=areas)
    table = (
        fit.summary()
        .drop(columns=["mcse", "rhat"])
        .assign(direct=direct.estimate, truth=areas.true_income.round().astype(int))
    )
    click.echo(
        f"Mean income from a made-up survey of {len(sample)} adults, given each county's mean age "
        "and share of graduates.\n"
    )
    _show(table)
    errors = [
        (table[name] - table.truth)[table.n > 0].abs().mean() for name in ("estimate", "direct")
    ]
    click.echo(
        f"\nMean error in the sampled counties: {errors[0]:.0f}, against {errors[1]:.0f} for the "
        "sample means."
    )
    _tell(fit.notes)


@main.command()
@click.argument("name", required=False)
@click.option("--list", "listed", is_flag=True, help="List the studies.")
@click.option("--replicates", type=int, help="By default, the paper's own number.")
@click.option("--seed", type=int, default=0)
@click.option("--out", metavar="FILE", help="Write a row for each method and area.")
@click.option("--checkpoint", metavar="FILE", help="Keep progress here, and resume from it.")
@click.option(
    "--population", metavar="FILE", help="For thesis-health: county, health, exercise and age."
)
def study(
    name: str | None,
    listed: bool,
    replicates: int | None,
    seed: int,
    out: str | None,
    checkpoint: str | None,
    population: str | None,
) -> None:
    """Rerun a published simulation study.

    \b
    Example:
      jaxsae study thesis-2 --replicates 100 --out table.csv
    """
    if listed:
        for key, entry in jaxsae.simulate.STUDIES.items():
            click.echo(f"{key:19}{entry.replicates:5} replicates  {entry.description}")
        return
    if name is None:
        raise InputError("Name a study. jaxsae study --list shows them.")
    if out:
        check_table_path(out)
    table = None if population is None else jaxsae.read_table(population, text=["county"])
    result = jaxsae.simulate.named_study(
        name, replicates, seed=seed, population=table, checkpoint=checkpoint
    )
    if out:
        write_table(result.table, out, result.notes)
    click.echo(result.overview())
    _tell(result.notes)
    if out:
        click.echo(f"Wrote {out}.", err=True)
