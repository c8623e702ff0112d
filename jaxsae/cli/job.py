"""One run of the command: its options, its inputs, and the steps that follow a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import click

import jaxsae

from ..errors import InputError
from ..files.shapes import is_map, read_layers
from ..files.writing import check_page_path, check_table_path, check_writable
from ..inputs.census.reading import Census
from ..inputs.maps.boundaries import read_boundaries
from ..inputs.survey import areas_among
from ..inputs.table import Key, Table
from ..results.quality import Quality
from ..results.result import Result, Results
from . import flags, methods
from .breakdown import broken_down
from .catalogue import DEFAULT
from .flags import Given
from .inputs import read_inputs
from .settings import read_settings

READ = "sample", "areas", "population", "persons", "proximity", "map"
WRITTEN = {
    "out": check_table_path,
    "report": check_page_path,
    "checks": check_table_path,
    "draws": check_writable,
    "save_config": check_writable,
}
_WAYS = "ratio", "difference"  # --benchmark-by takes these too, as --benchmark-method does


def merged_options(context: click.Context, typed: Given) -> Given:
    """Put the flags that were given over any settings file."""
    given = {name: value for name, value in typed.items() if value is not None and value != ()}
    if "config" in given:
        known = {str(parameter.name): parameter for parameter in context.command.params}
        stored = read_settings(given.pop("config"), context.command.params)
        cast = {name: known[name].type_cast_value(context, text) for name, text in stored.items()}
        given = cast | given
    if "sample" not in given:
        raise InputError(
            f"Give the sample's file, or --config. See jaxsae {context.info_name} --help."
        )
    return given


def check_outputs(given: Given, written: Mapping[str, Callable[[str], None]]) -> None:
    """``written`` has a check of the path for each option that names a file to write."""
    taken = {Path(path).resolve() for name in READ if (path := given.get(name))}
    for name in given.keys() & written.keys():
        written[name](given[name])
        if (path := Path(given[name]).resolve()) in taken:
            raise InputError(
                f"{flags.spelt(name)} would overwrite {given[name]}, which this command also uses. "
                "Name another file."
            )
        taken.add(path)
    if "report" in given:
        jaxsae.report.write_report  # noqa: B018  fails now if its extra is missing


def _check_companions(given: Given) -> None:
    is_benchmarked = "benchmark_mean" in given or "benchmark_total" in given
    has_page = "report" in given or given.get("out", "").lower().endswith(".xlsx")
    needs = {
        "map": ("report" in given, "--report"),
        "map_key": ("map" in given or is_map(given.get("proximity", "")), "--map"),
        "records": ("draws" in given, "--draws"),
        "title": (has_page, "--report, or a workbook as --out"),
        "benchmark_by": (is_benchmarked, "--benchmark-mean or --benchmark-total"),
        "benchmark_method": (is_benchmarked, "--benchmark-mean or --benchmark-total"),
    }
    for name, (is_met, wanted) in needs.items():
        if name in given and not is_met:
            raise InputError(f"{flags.spelt(name)} needs {wanted}.")
    if "by" in given and "map" in given and "aggregate" not in given:
        raise InputError(
            "A map has one figure for each area, and --by gives several. Leave one out."
        )
    if "change" in given and "aggregate" in given:
        raise InputError("Give --change or --aggregate, but not both.")


@dataclass(frozen=True)
class Job:
    options: Given  # as they were typed
    quality: Quality

    @classmethod
    def of(cls, context: click.Context, typed: Given) -> "Job":
        """Merge the flags over any settings file, and check them before any work is done."""
        given = merged_options(context, typed)
        check_outputs(given, WRITTEN)
        _check_companions(given)
        cv = flags.limits("cv_limits", given)
        return cls(given, Quality(cv, flags.limits("margin_limits", given)))

    @cached_property
    def given(self) -> Given:
        """What an estimator may take, with tables in place of paths."""
        before = {k: v for k, v in self.options.items() if k not in methods.AFTER_FIT}
        if "least_sample" in self.options and self.options.get("method") == "direct":
            before["least_sample"] = self.options["least_sample"]
        is_default = self.options.get("method", DEFAULT) == DEFAULT
        return broken_down(read_inputs(before, self.options.get("map_key")), is_default)

    @property
    def outcome(self) -> str:
        if "y" in self.given:
            return self.given["y"][0]
        return methods.outcome_of(self.given["formula"])

    def check_grouping(self) -> list[str]:
        """Try the groups and the map before any fit. Returns what there is to say of the map."""
        options = self.options
        given = self.given
        if "population" in given:  # its labels are known only once it has been gone through
            if options.get("aggregate", "all") != "all" and "areas" not in given:
                Census(given["population"], "error", []).first_piece().column(options["aggregate"])
            if "map" in options:
                read_layers(options["map"])
            return []
        if "map" in options and "time" in given and "aggregate" in options:
            raise InputError("A map of aggregates over time cannot be drawn. Leave out --map.")
        table = Table(given.get("areas", given["sample"]), "areas")
        key: Key = options.get("aggregate") or given.get("area", "")
        labels: list[object] = list(range(1, len(table) + 1))
        if options.get("aggregate") == "all":
            labels = ["all"]
        elif "aggregate" in options or ("map" in options and key):
            labels = Table(areas_among(table, key), "areas").groups(key)[1]
        if "map" not in options:
            return []
        return read_boundaries(options["map"], labels, options.get("map_key")).notes

    def by_outcome(self, found: Result | Results) -> Results[Result]:
        return Results(found if isinstance(found, dict) else {self.outcome: found})

    def benchmarked(self, fits: Results[Result]) -> Results[Result]:
        options = self.options
        figures = {
            name: flags.number_or_name(options[f"benchmark_{name}"])
            for name in ("mean", "total")
            if f"benchmark_{name}" in options
        }
        if not figures:
            return fits
        (name, fit), *others = fits.items()
        if others or fit.indicators:
            raise InputError("A benchmark takes one outcome, and no indicators.")
        by = [text for text in options.get("benchmark_by", ()) if text not in _WAYS]
        ways = [text for text in options.get("benchmark_by", ()) if text in _WAYS]
        method = options.get("benchmark_method", ways[0] if ways else "ratio")
        groups = flags.one_or_list(by) if by else None
        moved = fit.benchmark(
            figures.get("total"), mean=figures.get("mean"), method=method, by=groups
        )
        return Results({name: moved})

    def reported(self, fit: Result) -> Result:
        """The result itself, its aggregates, or its change."""
        if "change" in self.options and isinstance(fit, jaxsae.PanelResult):
            earlier, _, later = self.options["change"].partition(":")
            return fit.change(earlier, later)
        if "aggregate" not in self.options:
            return fit
        groups = fit.aggregate(self.options["aggregate"])
        for name, part in fit.indicators.items():
            if name not in groups.indicators:  # one pass through a census gives them all
                groups.indicators[name] = part.aggregate(self.options["aggregate"])
        groups.notes[:] = dict.fromkeys([*fit.notes, *groups.notes])
        return groups

    def direct(self, method: str, fits: Results[Result]) -> dict[str, Result]:
        """The direct estimates of the same quantities, wherever the input allows them."""
        if method == "direct" or "sample" not in methods.parameters_of(method):
            return {}
        found = {}
        for outcome, fit in fits.items():
            direct = methods.direct_beside(self.given, outcome, fit)
            if "aggregate" in self.options:
                codes, labels = fit._groups(self.options["aggregate"])
                direct = direct.aggregate([labels[code] for code in codes])
            found[outcome] = direct
        return found
