"""The commands. Tables go to standard output, and every message to standard error."""

import inspect
import os
import sys
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import jax
import pandas as pd

import jaxsae

from ..data.boundaries import read_boundaries
from ..data.output import check_table_path, check_writable, csv_text, write_table
from ..data.table import Table
from ..demo import demo_data
from ..dirichlet.request import Request
from ..dirichlet.runs import plan_runs
from ..errors import InputError, SamplingWarning
from ..results.display import readable
from . import methods
from .options import PARAMETERS, GroupedCommand
from .settings import read_settings, write_settings

_WRITTEN = ("out", "report", "draws", "save_config")
_AFTER_FIT = (*_WRITTEN, "map", "map_key", "level", "aggregate", "benchmark_mean", "benchmark_by")


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SamplingWarning)  # each is also in the notes
                return super().invoke(ctx)
        except (InputError, ImportError) as error:
            raise click.ClickException(_in_flags(str(error))) from None


def _in_flags(message: str) -> str:
    """Reword the library's advice for the command line."""
    for argument, flag in {
        "missing='drop'": "--missing drop",
        "on_infeasible='nearest'": "--on-infeasible nearest",
        "Pass size=": "Pass --size",
        "needs size=": "needs --size",
        "Pass variance=": "Pass --variance",
        "Pass n=": "Pass --n",
        "memory_gb": "--memory-gb",
        "num_samples": "--num-samples",
    }.items():
        message = message.replace(argument, flag)
    return message


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(jaxsae.__version__, prog_name="jaxsae")
def main() -> None:
    """Small area estimation: a mean, rate or quantile for every area, from a few units in each.

    Start with: jaxsae demo
    """
    # Compiled programs are kept between runs, unless the user has chosen JAX's cache already.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsae"
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _tell(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        click.echo(f"Note: {_in_flags(note)}", err=True)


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
    taken = {
        Path(path).resolve()
        for name in ("sample", "areas", "proximity", "map")
        if (path := given.get(name))
    }
    for name in given.keys() & _WRITTEN:
        (check_table_path if name == "out" else check_writable)(given[name])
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
    if (options.keys() & {"draws", "aggregate"}) and not method.startswith(("gcdp", "hb")):
        raise InputError(
            "--draws and --aggregate need a method that makes draws: gcdp, or an hb one."
        )
    methods.read_inputs(given)
    if "map" in options and "area" in given:
        labels = Table(given.get("areas", given["sample"]), "areas").column(
            options.get("aggregate", given["area"])
        )
        read_boundaries(options["map"], list(labels.dropna().unique()), options.get("map_key"))
    return method, given, *methods.arguments_for(method, given)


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
    if "draws" in options:
        path = Path(options["draws"])
        for number, part in enumerate(result.values() if isinstance(result, dict) else [result], 1):
            part.save(path.with_stem(f"{path.stem}-{number}") if isinstance(result, dict) else path)
    if "aggregate" in options:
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
            name: Path(value).name
            if name in (*_WRITTEN, "sample", "areas", "map", "proximity")
            else value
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
    if doubtful := int((table.status != "ok").sum()):
        click.echo(
            f"Warning: {doubtful} of {len(table)} rows have a status other than ok.", err=True
        )


@main.command(cls=GroupedCommand, params=list(PARAMETERS))
@click.pass_context
def check(context: click.Context, **flags: Any) -> None:
    """Check the files, and that the constraints can be met, without sampling.

    It takes the options of estimate, and writes nothing.

    \b
    Example:
      jaxsae check survey.csv --areas census.csv --y income --area county --mean age
    """
    method, _, estimator, arguments = _prepare(_options(context, flags))
    if method == "gcdp":
        bound = inspect.signature(estimator).bind(**arguments)
        bound.apply_defaults()
        notes = []
        for run in plan_runs(Request(**bound.arguments)).runs:
            notes += run.design.units.survey.notes
            if run.approximate.any():
                named = run.design.areas.named(run.approximate)
                notes.append(f"The nearest targets would be used in {named}.")
    elif method.startswith("hb"):
        from ..hb.interception import first_call

        first_call(lambda: estimator(**arguments))
        notes = []
    else:
        notes = estimator(**arguments).notes  # these fit in a moment, with no sampling
    _tell(notes)
    click.echo(
        "The input is usable"
        + ", and the constraints can be met." * (method == "gcdp")
        + "." * (method != "gcdp")
    )


@main.command()
@click.option(
    "--save-data",
    metavar="FOLDER",
    type=click.Path(file_okay=False),
    help="Also write its two tables there.",
)
def demo(save_data: str | None) -> None:
    """Estimate mean income in twelve invented counties, and compare with the truth."""
    sample, areas = demo_data()
    if save_data:
        with suppress(OSError):  # writing then says what is wrong
            Path(save_data).mkdir(parents=True, exist_ok=True)
        for name, table in (("survey", sample), ("census", areas)):
            write_table(table, Path(save_data) / f"{name}.csv")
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
