"""The commands."""

import gc
import json
import warnings
from contextlib import suppress
from pathlib import Path

import click

import jaxsae

from ..compiling import replace_damaged_programs
from ..demo import demo_census, demo_data, demo_map
from ..errors import DisclosureWarning, InputError, SamplingWarning
from ..files.writing import check_table_path, replacing, write_table
from ..machine import keep_threads_within_quota
from ..methods import DEFAULT, Method, method_named
from ..naming import as_flag, speaking_in_flags
from ..results.checks import NOTABLE, OUTLIER
from ..results.result import Result
from ..results.several import Results
from . import methods, outputs
from .cache import keep_programs
from .checking import foresee
from .helping import BriefCommand, MethodCommand, StrictCommand, WeightsCommand, method_list
from .job import Job, merged_options
from .options import COMPARE_PARAMETERS, PARAMETERS, WEIGHTS_PARAMETERS
from .signals import ending_tidily
from .weighting import run_weights

_USUALLY_COMPARED = "direct", "nested-error", DEFAULT


class _Commands(click.Group):
    command_class = StrictCommand

    def invoke(self, ctx: click.Context) -> object:
        try:
            with warnings.catch_warnings(), ending_tidily(), speaking_in_flags():
                for kind in (SamplingWarning, DisclosureWarning):
                    warnings.simplefilter("ignore", kind)  # each is also in the notes
                replace_damaged_programs()
                return super().invoke(ctx)
        except (InputError, ImportError) as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise click.ClickException(str(error)) from None


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(jaxsae.__version__, prog_name="jaxsae")
def main() -> None:
    """Small area estimation: a mean, rate or quantile for every area, from a few units in each.

    Start with: jaxsae demo
    """
    gc.freeze()  # collecting among the libraries' objects would take a tenth of a small job's time
    keep_threads_within_quota()
    keep_programs()


def _advice(method: Method, fits: Results[Result]) -> list[str]:
    if "robust" not in method.parameters:
        return []
    checks = [check for fit in fits.values() for check in fit._model_checks()]
    return [
        f"One area lies {check.statistic:.1f} sds from the regression, which is too far for "
        "chance, and it weakens the model for the rest. --checks names it. Try --robust 1.345."
        for check in checks
        if check.check == OUTLIER and check.p_value < NOTABLE
    ]


@main.command(cls=MethodCommand, params=list(PARAMETERS))
@click.pass_context
def estimate(context: click.Context, **typed: object) -> None:
    """Estimate every area from SAMPLE: a CSV, Excel, Parquet, Stata, SPSS or SAS file."""
    job = Job.of(context, typed)
    method = method_named(job.options.get("method", DEFAULT))
    methods.refuse_unused(method, job.options)
    estimator, arguments = methods.arguments_for(method, job.given)
    map_notes = job.check_grouping()
    fits = job.benchmarked(job.by_outcome(estimator(**arguments)))
    reported = {name: job.reported(fit) for name, fit in fits.items()}
    direct = job.direct(method, fits) if outputs.needs_direct(job) else {}
    saved = []
    if "draws" in job.options:
        path = Path(job.options["draws"])
        saved = outputs.save_draws(fits, path, job.options.get("records", True))
    outputs.publish(job, reported, direct, [*map_notes, *_advice(method, fits)], saved)


def _fit_among_others(job: Job, method: Method) -> Result:
    taken = methods.usable_by(method, job.options)
    has_formula = "formula" in taken and "formula" in job.given
    if has_formula and "means" not in method.parameters:
        taken.remove("mean")  # its covariates are those of the formula
    given = {name: value for name, value in job.given.items() if name in taken}
    if has_formula:
        given.pop("y", None)  # the formula names the same outcome
    elif "y" not in given and "formula" in job.given:
        given["y"] = (job.outcome,)
    estimator, arguments = methods.arguments_for(method, given)
    (fit,) = job.benchmarked(job.by_outcome(estimator(**arguments))).values()
    if ignored := [as_flag(name) for name in job.given if name not in taken]:
        fit.notes.append(f"This method does not use {', '.join(ignored)}.")
    return fit


@main.command(cls=BriefCommand, params=list(COMPARE_PARAMETERS))
@click.pass_context
def compare(context: click.Context, **typed: object) -> None:
    """Fit several methods to SAMPLE, and give one table and one report.

    Repeat --method to name them. By default they are direct, nested-error and gcdp. It takes the
    options of estimate, and each method uses those that it can. With --areas, fay-herriot is
    fitted to the sample's direct estimates.

    \b
    Example:
      jaxsae compare survey.csv --areas census.csv --y income --area county --mean age \\
          --method direct --method fay-herriot --method gcdp --report report.html
    """
    job = Job.of(context, typed)
    names = list(dict.fromkeys(job.options.get("method", _USUALLY_COMPARED)))
    if len(names) < 2 or len(job.options.get("y", ())) > 1 or "draws" in job.options:
        raise InputError("compare takes --method twice or more, one --y, and no --draws.")
    if "formula" in job.options and methods.outcome_of(job.options["formula"]) != job.outcome:
        raise InputError("--y and --formula name different outcomes. Compare methods on one.")
    taken = set().union(*(methods.usable_by(method_named(name), job.options) for name in names))
    if unused := [as_flag(name) for name in job.options if name not in taken]:
        raise InputError(f"None of these methods uses {', '.join(unused)}. Leave that out.")
    map_notes = job.check_grouping()
    fits = {}
    direct: dict[str, Result] = {}
    for name in names:
        try:
            fit = _fit_among_others(job, method_named(name))
            fits[name] = job.reported(fit)
        except InputError as error:
            raise InputError(f"For --method {name}: {error}") from None
        if outputs.needs_direct(job):
            beside = job.direct(method_named(name), Results({job.outcome: fit}))
            direct |= {name: beside[job.outcome]} if beside else {}
    outputs.publish(job, jaxsae.compare(fits), direct, map_notes)


@main.command(cls=MethodCommand, params=list(PARAMETERS))
@click.pass_context
def check(context: click.Context, **typed: object) -> None:
    """Check the files, and that the constraints can be met, without sampling.

    It takes the options of estimate, and writes nothing.
    """
    job = Job.of(context, typed)
    method = method_named(job.options.get("method", DEFAULT))
    methods.refuse_unused(method, job.options)
    estimator, arguments = methods.arguments_for(method, job.given)
    map_notes = job.check_grouping()
    notes, statuses = foresee(method, estimator, arguments)
    outputs.tell([*notes, *map_notes])
    is_met = "constraints" in arguments and not any(
        "nearest target" in status for status in statuses
    )
    click.echo(f"The input is usable{', and the constraints can be met' if is_met else ''}.")
    if statuses:
        click.echo(outputs.flagged(statuses, "would be"))


@main.command(cls=WeightsCommand, params=list(WEIGHTS_PARAMETERS))
@click.pass_context
def weights(context: click.Context, **typed: object) -> None:
    """Reweight SAMPLE to every area, and write the weights or a synthetic population.

    The sample need not say where its units live. A row for each area goes to standard output.

    \b
    Example:
      jaxsae weights survey.csv --areas census.csv --area county --size N --mean age \\
          --shares education --out weights.parquet --report weights.html
    """
    run_weights(merged_options(context, typed))


@main.command("methods")
def list_methods() -> None:
    """List the methods, and say what each is for."""
    click.echo(method_list())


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
    outputs.show(table)
    errors = [
        (table[name] - table.truth)[table.n > 0].abs().mean() for name in ("estimate", "direct")
    ]
    click.echo(
        f"\nMean error in the sampled counties: {errors[0]:.0f}, against {errors[1]:.0f} for the "
        "sample means."
    )
    outputs.tell(fit.notes)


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
@click.option("--workers", type=int, help="Processes that fit gcdp. By default, up to one a core.")
def study(
    name: str | None,
    listed: bool,
    replicates: int | None,
    seed: int,
    out: str | None,
    checkpoint: str | None,
    population: str | None,
    workers: int | None,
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
        name, replicates, seed=seed, population=table, checkpoint=checkpoint, workers=workers
    )
    if out:
        write_table(result.table, out, result.notes)
    click.echo(result.overview())
    outputs.tell(result.notes)
    if out:
        click.echo(f"Wrote {out}.", err=True)
