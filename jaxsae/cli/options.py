"""The options that ``estimate`` and ``check`` share."""

from collections import Counter
from typing import Any

import click

from ..errors import InputError
from .methods import METHODS


def _flag(name: str, metavar: str | None, help: str, kind: Any = None, **more: Any) -> click.Option:
    return click.Option([f"--{name}"], metavar=metavar, help=help, type=kind, default=None, **more)


_FILE = click.Path()
GROUPS: dict[str, list[click.Option]] = {
    "Data": [
        _flag("areas", "FILE", "A row for each area, with what is known of it.", _FILE),
        _flag("population", "FILE", "A census, with a row for each unit.", _FILE),
        _flag("y", "COLUMN", "The outcome. Repeat it for several.", multiple=True),
        _flag(
            "area",
            "COLUMN",
            "The area's label, in both files. Repeat it if several columns make the label.",
            multiple=True,
        ),
        _flag("size", "COLUMN", "Population sizes, in the areas file."),
        _flag("weights", "COLUMN", "Survey weights, in the sample."),
        _flag(
            "clusters",
            "COLUMN",
            "The clusters (first-stage units) that were sampled. Repeatable, as --area.",
            multiple=True,
        ),
        _flag(
            "covariate",
            "COLUMN",
            "A fact about each area as a whole, in the areas file. Repeat it for several.",
            multiple=True,
        ),
        _flag("missing", "error|drop", "What to do with rows that have missing values."),
        _flag(
            "missing-code",
            "[COLUMN=]VALUE",
            "A number or marker that means missing, such as -9999. Repeat it for several.",
            multiple=True,
        ),
        _flag(
            "method",
            "NAME",
            f"The default is gcdp. One of: {', '.join(METHODS)}.",
            click.Choice(list(METHODS)),
        ),
        _flag("config", "FILE.toml", "Take options from a file. Flags override it.", _FILE),
    ],
    "What is known (add @all or @COLUMN if only for the whole, or for groups of areas)": [
        _flag("mean", "X[=COLUMN]", "A known mean. For a model, a covariate.", multiple=True),
        _flag("between", "X=LOW:HIGH", "Limits on a mean. Either may be empty.", multiple=True),
        _flag("quantile", "X:Q=COLUMN", "A known quantile.", multiple=True),
        _flag("variance-of", "X=COLUMN", "A known variance. Needs --mean too.", multiple=True),
        _flag("ddof", "0|1", "Known variances divide by N less this.", int),
        _flag(
            "shares",
            "X=LEVEL:COLUMN,...",
            "Known counts or proportions. Join levels with |. For a model, a covariate.",
            multiple=True,
        ),
        _flag("predicted", "'Y ~ X1 + X2'", "A model for --population's units.", multiple=True),
        _flag("on-infeasible", "error|nearest", "What to do with targets that are out of reach."),
        _flag("tolerance", "SD", "How far a target may move with only a note.", float),
    ],
    "Output": [
        _flag("out", "FILE", "The table, as .csv, .tsv, .xlsx, .parquet or .json.", _FILE),
        _flag("report", "FILE.html", "A page with plots, the table, settings and warnings.", _FILE),
        _flag("map", "FILE.geojson", "Boundaries for a map in the report.", _FILE),
        _flag("map-key", "PROPERTY", "The map's property that holds the labels."),
        _flag("draws", "FILE.npz", "Save the draws, for jaxsae.load.", _FILE),
        _flag("save-config", "FILE.toml", "Keep these options, to run again with --config.", _FILE),
        _flag(
            "level",
            "P",
            "The intervals' level. The default is 0.95.",
            click.FloatRange(0, 1, min_open=True, max_open=True),
        ),
        _flag("interval", "KIND", "calibrated, posterior, hpd, wdp or wdp_simulated."),
        _flag(
            "indicator",
            "NAME[=VALUE]",
            "total, median, quantile=Q, above=V, below=V, equal=V, ratio=COLUMN, "
            "poverty-rate[=LINE], poverty-gap[=LINE], poverty-severity[=LINE], gini or "
            "quintile-share-ratio.",
            multiple=True,
        ),
        _flag("aggregate", "all|COLUMN", "Report groups of areas in place of the areas."),
        _flag("benchmark-mean", "VALUE", "Adjust the estimates to this overall mean.", float),
        _flag("benchmark-by", "ratio|difference", "How to adjust them."),
    ],
    "Sampling": [
        _flag("epsilon", "auto|VALUE|COLUMN", "The prior. A number gives the thesis's posterior."),
        _flag("fpc", "yes|no", "Correct for a finite population.", bool),
        _flag("seed", "N", "The default is 0.", int),
        _flag("num-chains", "N", "The default is 4.", int),
        _flag("num-samples", "N", "Draws in each chain. The default is 1000.", int),
        _flag("num-warmup", "N", "Warm-up steps, for the hb methods.", int),
        _flag("thin", "N", "Steps between a chain's draws.", int),
        _flag("sampler", "NAME", "auto, rake, tilt, hit_and_run or hit_and_run_dense."),
        _flag("inference", "nuts|svi", "For the hb methods."),
        _flag("dtype", "float64|float32", "The working precision."),
        _flag("memory-gb", "GB", "The memory budget.", float),
    ],
    "Other methods (docs/reference.md says which takes what)": [
        _flag("formula", "'Y ~ X1 + X2'", "The model. By default, --y on the variables of --mean."),
        _flag("fit", "NAME", "reml, ml, fh, pr or fitting_of_constants."),
        _flag("mse", "NAME", "analytic, bootstrap, jackknife, and others."),
        _flag("replicates", "N", "Of the bootstrap.", int),
        _flag("simulations", "N", "Censuses that ebp simulates.", int),
        _flag("unit", "COLUMN", "Links the sample's units to the census's.", multiple=True),
        _flag("population-weights", "COLUMN", "Such as household sizes, in the census."),
        _flag("variance", "COLUMN", "Sampling variances of area-level data."),
        _flag("sd", "COLUMN", "Or their standard errors."),
        _flag("cv", "COLUMN", "Or their coefficients of variation."),
        _flag("moe", "COLUMN", "Or their 90% margins of error."),
        _flag("variance-df", "COLUMN", "The variances' degrees of freedom."),
        _flag("n", "COLUMN", "Sample sizes of area-level data."),
        _flag("deff", "COLUMN", "Design effects."),
        _flag(
            "transform",
            "NAME",
            "The model's scale: log, arcsine, logit, box_cox, log_shift or none.",
        ),
        _flag("proximity", "FILE", "Neighbours, with columns from, to and weight.", _FILE),
        _flag("effect-scale", "COLUMN", "Known factors on the area effects."),
        _flag("error-scale", "COLUMN", "Known factors on the units' errors."),
        _flag("strata", "COLUMN", "The design's strata. Repeatable, as --area.", multiple=True),
        _flag("stratum-size", "COLUMN", "Each stratum's number of such units."),
        _flag("form", "NAME", "ratio or horvitz_thompson."),
        _flag("lonely", "missing|centre", "The rule for a stratum with one unit."),
        _flag(
            "df",
            "N|inf",
            "Degrees of freedom for direct intervals. By default, the design's.",
            float,
        ),
        _flag("slopes", "pooled|area", "Of the regression estimator."),
        _flag("gamma", "WEIGHT", "Of the composite estimator.", float),
        _flag("prior", "NAME[=VALUES]", "flat, matching, half-normal=SCALE or inverse-gamma=A,B."),
        _flag("model", "1|2|3|4", "Of hb-proportions.", int),
        _flag("link", "log|logit", "Of hb-unmatched."),
        _flag("census", "COLUMN", "Census counts, for an undercount."),
        _flag("count", "COLUMN", "Units in each row of hb-logistic's population."),
        _flag("overall", "VALUE|PRIOR", "A probability, uniform, beta=A,B or dirichlet=A,B,..."),
    ],
    "Reading files (needed only if a message asks)": [
        _flag("sheet", "NAME", "The sample's sheet in a workbook."),
        _flag("areas-sheet", "NAME", "The areas' sheet."),
        _flag("header", "ROW", "The row of the sample's column names.", int),
        _flag("delimiter", "CHARACTER", "Or tab."),
        _flag("decimal", ".|,", "The decimal mark."),
        _flag("encoding", "NAME", "Such as cp1251."),
        _flag("max-file-mb", "MB", "The size limit. The default is 500.", float),
    ],
}
PARAMETERS: list[click.Parameter] = [
    click.Argument(["sample"], required=False, type=_FILE),
    *(option for options in GROUPS.values() for option in options),
]


class StrictCommand(click.Command):
    """Click would keep the last of a repeated flag, and drop the others in silence."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                raise InputError(f"{option.opts[0]} is given {count} times, but takes one value.")
        return super().parse_args(ctx, args)


class GroupedCommand(StrictCommand):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, options in GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{o.opts[0]} {o.metavar}", o.help or "") for o in options])
