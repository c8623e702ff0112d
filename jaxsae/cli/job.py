"""One run of the command: its options, its inputs, and the steps that follow a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import cast

import click

import jaxsae

from ..errors import InputError
from ..files.shapes import is_map, read_layers
from ..files.writing import check_page_path, check_table_path, check_writable
from ..inputs.census.reading import Census
from ..inputs.labels import label_key
from ..inputs.maps.boundaries import read_boundaries
from ..inputs.survey import areas_among
from ..inputs.table import Table
from ..methods import DEFAULT, Method, method_named
from ..naming import as_flag
from ..report.release import Publishing
from ..results.grouping import groups_of
from ..results.quality import Quality
from ..results.result import Result
from ..results.several import Results
from . import flags, methods
from .benchmarks import benchmarked
from .breakdown import broken_down
from .direct_estimates import direct_beside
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


def merged_options(context: click.Context, typed: Given) -> Given:
    """Put the flags that were given over any settings file."""
    given = {name: value for name, value in typed.items() if value is not None and value != ()}
    if "config" in given:
        known = {str(parameter.name): parameter for parameter in context.command.params}
        stored = read_settings(given.pop("config"), context.command.params)
        typed_as_flags = {
            name: known[name].type_cast_value(context, text) for name, text in stored.items()
        }
        given = typed_as_flags | given
    if "sample" not in given:
        raise InputError(
            f"Give the sample's file, or --config. See jaxsae {context.info_name} --help."
        )
    single = (name for name in flags.ONE_FOR_EACH_OUTCOME if len(given.get(name, ())) == 1)
    return given | {name: given[name][0] for name in single}


def check_outputs(given: Given, written: Mapping[str, Callable[[str], None]]) -> None:
    """``written`` has a check of the path for each option that names a file to write."""
    taken = {Path(path).resolve() for name in READ if (path := given.get(name))}
    for name in given.keys() & written.keys():
        written[name](given[name])
        if (path := Path(given[name]).resolve()) in taken:
            raise InputError(
                f"{as_flag(name)} would overwrite {given[name]}, which this command also uses. "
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
        "source": (has_page, "--report, or a workbook as --out"),
        "title": (has_page, "--report, or a workbook as --out"),
    }
    for part in ("by", "method", "sd", "indicator"):
        needs[f"benchmark_{part}"] = is_benchmarked, "--benchmark-mean or --benchmark-total"
    for name, (is_met, wanted) in needs.items():
        if name in given and not is_met:
            raise InputError(f"{as_flag(name)} needs {wanted}.")
    if "by" in given and "map" in given and not given.keys() & {"aggregate", "also"}:
        raise InputError(
            "A map has one figure for each area, and --by gives several. Add --also all, which "
            "brings the whole areas' figures too."
        )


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
        flags.labels(given.get("label", ()))
        cv = flags.limits("cv_limits", given)
        return cls(given, Quality(cv, flags.limits("margin_limits", given)))

    @cached_property
    def given(self) -> Given:
        """What an estimator may take, with tables in place of paths."""
        after = set(methods.AFTER_FIT) - {"least_sample"}
        before = {name: value for name, value in self.options.items() if name not in after}
        named = self.options.get("method", DEFAULT)  # several, in a comparison
        is_default = isinstance(named, str) and "constraints" in method_named(named).parameters
        return broken_down(read_inputs(before, self.options.get("map_key")), is_default)

    @property
    def outcome(self) -> str:
        if "y" in self.given:
            return self.given["y"][0]
        return methods.outcome_of(self.given["formula"])

    @property
    def _later_columns(self) -> list[str]:
        """Those that group or name the areas, and so are needed only after the fit."""
        options = self.options
        wanted = [options.get("aggregate"), *options.get("also", ()), options.get("names")]
        return [name for name in wanted if name is not None]

    def _check_columns(self) -> None:
        """Find each of those columns, in whichever table has it."""
        options, given = self.options, self.given
        for name in (name for name in self._later_columns if name != "all"):
            tables = [Table(given[key], key) for key in ("areas", "sample") if key in given]
            if "population" in given and not ("areas" in given and tables[0].has(name)):
                tables.insert(0, Census(given["population"], "error", []).first_piece())
            # Only names can come from the sample, if there is a table of areas.
            usable = tables if name == options.get("names") else tables[:1]
            next((table for table in usable if table.has(name)), tables[0]).column(name)

    def check_grouping(self) -> list[str]:
        """Try the groups and the map before any fit. Returns what there is to say of the map."""
        options = self.options
        given = self.given
        self._check_columns()
        if "map" not in options:
            return []
        if "population" in given:  # its labels are known only once it has been gone through
            read_layers(options["map"])
            return []
        if "time" in given and "aggregate" in options:
            raise InputError("A map of aggregates over time cannot be drawn. Leave out --map.")
        table = Table(given.get("areas", given["sample"]), "areas")
        key = [options["aggregate"]] if "aggregate" in options else list(options.get("area", ()))
        labels: list[object] = list(range(1, len(table) + 1))
        if key == ["all"]:
            labels = ["all"]
        elif key:
            labels = Table(areas_among(table, key), "areas").groups(key)[1]
        return read_boundaries(options["map"], labels, options.get("map_key")).notes

    def with_sample_columns(self, fit: Result) -> Result:
        """Where no other table describes the areas, the sample may name and group them."""
        areas, sample = fit._areas, Table(self.given["sample"], "sample")
        absent = [
            name for name in self._later_columns if sample.has(name) and not areas.table.has(name)
        ]
        if not absent or areas.from_census is not None:
            return fit
        key = list(self.options["area"])
        sample = sample.subset(~sample.is_missing(key))
        places = sample.labels(key).map(label_key)
        frame = areas.table.frame.copy()
        for name in absent:
            by_place = sample.column(name).groupby(places)
            if (by_place.nunique() > 1).any():
                raise InputError(
                    f"{name!r} varies within an area, so it cannot name or group them."
                )
            frame[name] = areas.table.labels(key).map(label_key).map(by_place.first())
        fuller = replace(areas, table=Table(frame, areas.table.name, areas.table.notes))
        others = {name: replace(part, _areas=fuller) for name, part in fit.indicators.items()}
        return replace(fit, _areas=fuller, indicators=others)

    @property
    def keeps_levels(self) -> bool:
        """With the flags of a release, --change adds to the levels, and does not replace them."""
        return "aggregate" not in self.options and bool(self.options.keys() & {"also", "wide"})

    @property
    def publishing(self) -> Publishing:
        options = self.options
        simple = ("names", "also", "wide", "blank", "source", "least_sample")
        chosen: dict = {name: options[name] for name in simple if name in options}
        chosen["label"] = flags.labels(options.get("label", ()))
        if "aggregate" not in options:
            chosen["by"] = options.get("by", ())
        if "change" in options and self.keeps_levels:
            chosen["change"] = options["change"].partition(":")[::2]
        return cast(Publishing, chosen)

    def by_outcome(self, found: Result | Results) -> Results[Result]:
        fits = found if isinstance(found, dict) else {self.outcome: found}
        return Results({name: self.with_sample_columns(fit) for name, fit in fits.items()})

    def benchmarked(self, fits: Results[Result]) -> Results[Result]:
        return benchmarked(fits, self.options)

    def reported(self, fit: Result) -> Result:
        """The result itself, its aggregates, or its change."""
        if (
            "change" in self.options
            and isinstance(fit, jaxsae.PanelResult)
            and not self.keeps_levels
        ):
            earlier, _, later = self.options["change"].partition(":")
            fit = fit.change(earlier, later)
        if "aggregate" not in self.options:
            return fit
        groups = fit.aggregate(self.options["aggregate"])
        for name, part in fit.indicators.items():
            if name not in groups.indicators:  # it then says why it cannot be
                groups.indicators[name] = part.aggregate(self.options["aggregate"])
        groups.notes[:] = dict.fromkeys([*fit.notes, *groups.notes])
        return groups

    def direct(self, method: Method, fits: Results[Result]) -> dict[str, Result]:
        """The direct estimates of the same quantities, wherever the input allows them."""
        if "sample" not in method.parameters or any(fit._is_direct for fit in fits.values()):
            return {}
        found = {}
        for outcome, fit in fits.items():
            direct = direct_beside(self.given, outcome, fit)
            if "aggregate" in self.options:
                codes, labels = groups_of(fit._areas, self.options["aggregate"])
                direct = direct.aggregate([labels[code] for code in codes])
            found[outcome] = direct
        return found
