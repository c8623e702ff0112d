"""The options that ``estimate``, ``compare`` and ``check`` share."""

import click


def _flag(
    name: str, metavar: str, help: str, kind: click.ParamType | type = str, multiple: bool = False
) -> click.Option:
    return click.Option(
        [f"--{name}"], metavar=metavar, help=help, type=kind, default=None, multiple=multiple
    )


def _repeatable(name: str, metavar: str, help: str) -> click.Option:
    return _flag(name, metavar, help, multiple=True)


def _switch(name: str, help: str) -> click.Option:
    return click.Option([f"--{name}"], is_flag=True, default=None, help=help)


def _file(name: str, metavar: str, help: str) -> click.Option:
    return _flag(name, metavar, help, click.Path())


_KEY = "Repeat it if several columns make the label."
_READING = "Reading files (needed only if a message asks)"
_SHARE = click.FloatRange(0, 1, min_open=True, max_open=True)
GROUPS: dict[str, list[click.Option]] = {
    "Data": [
        _flag("method", "NAME", "Use this method. Run jaxsae methods for the list."),
        _file("config", "FILE.toml", "Take options from this file. Flags override it."),
        _file("areas", "FILE", "Read what is known of the areas from this file, a row for each."),
        _file("population", "FILE", "Read a census from this file, with a row for each unit."),
        _repeatable(
            "y", "COLUMN", "Estimate the mean of this column, or for text each level's share."
        ),
        _repeatable("area", "COLUMN", f"This column holds the areas' labels. {_KEY}"),
        _repeatable("by", "COLUMN", "Break each area down by this column of the sample."),
        _flag("time", "COLUMN", "This column holds the times, such as 2019, 2019/20 or 2019 Q1."),
        _flag("size", "COLUMN", "This column holds the areas' population sizes."),
        _flag("count", "COLUMN", "This column says how many units each census row stands for."),
        _repeatable("unit", "COLUMN", "This column finds each sampled unit in the census."),
        _flag("population-weights", "COLUMN", "Each census row stands for this many units."),
        _flag("missing", "error|drop", "Stop at a row with a missing value, or leave it out."),
        _repeatable("missing-code", "[COLUMN=]VALUE", "Read this value as missing. Repeat it."),
    ],
    "The survey's design": [
        _flag("weights", "COLUMN", "This column holds the survey weights."),
        _repeatable("clusters", "COLUMN", f"This column names the first-stage units. {_KEY}"),
        _repeatable("strata", "COLUMN", f"This column names the strata. {_KEY}"),
        _flag("stratum-size", "COLUMN", "This column holds each stratum's number of such units."),
        _flag("lonely", "missing|centre", "Give no sd near a stratum of one unit, or centre it."),
        _repeatable(
            "replicate-weights",
            "PREFIX",
            "Take standard errors from the numbered columns that start so. Or repeat it, to list "
            "the columns.",
        ),
        _flag(
            "replication",
            "KIND",
            "They are jk1 (the default), jk2, jkn, brr, fay, bootstrap or sdr.",
        ),
        _flag("fay", "RHO", "This is Fay's coefficient. The default is 0.5.", float),
        _flag("scale", "FACTOR,...", "Multiply each replicate's squared deviation by this."),
        _flag("centre", "full|replicate_mean", "Take the replicates' deviations from this."),
        _flag("form", "NAME", "Divide by the weights (ratio) or by the size (horvitz_thompson)."),
        _flag("df", "N|inf", "Give intervals these degrees of freedom, not the design's.", float),
    ],
    "The precision of the direct estimates": [
        _repeatable("variance", "COLUMN", "This column holds their sampling variances."),
        _repeatable("sd", "COLUMN", "This column holds their standard errors."),
        _flag("cv", "COLUMN", "This column holds their coefficients of variation, as shares."),
        _flag("moe", "COLUMN", "This column holds their 90% margins of error."),
        _repeatable("covariance", "Y1,Y2=COLUMN", "This column holds these sampling covariances."),
        _flag("exposure", "COLUMN", "This column holds what was at risk, or the expected counts."),
        _flag("variance-df", "COLUMN", "This column holds the variances' degrees of freedom."),
        _flag("n", "COLUMN", "This column holds the sample sizes."),
        _flag("deff", "COLUMN", "This column holds the design effects."),
        _flag("sampling-correlation", "R", "Errors at successive times correlate so.", float),
    ],
    "What is known of the areas": [
        _repeatable(
            "mean",
            "X[=COLUMN]",
            "Use each area's known mean of X, from the column of that name or from COLUMN. Repeat "
            "it for several.",
        ),
        _repeatable("total", "X[=COLUMN]", "Use each area's known total of X. Give --size too."),
        _repeatable("known-sd", "X=COLUMN", "X's mean or total is an estimate, with this sd."),
        _repeatable(
            "shares",
            "X[=LEVEL:COLUMN,...]",
            "Use the known counts or shares of X's levels. Join levels with |. By itself, X takes "
            "them from the census, or from columns named as X_1 is.",
        ),
        _repeatable(
            "between", "X=LOW:HIGH", "X's mean is between these. Either may be left empty."
        ),
        _repeatable("quantile", "X:Q=COLUMN", "This column holds the Q quantile of X."),
        _repeatable("variance-of", "X=COLUMN", "This column holds X's variance. Give --mean too."),
        _flag("ddof", "0|1", "Known variances divide by the population's size less this.", int),
        _repeatable("predicted", "'Y ~ X1 + X2'", "Agree with this model's census predictions."),
        _repeatable("covariate", "COLUMN", "Use this fact about each area as a whole. Repeat it."),
        _flag("on-infeasible", "error|nearest", "Stop at a value out of reach, or move it."),
        _flag("tolerance", "SD", "A known value may move this far with only a note.", float),
        _flag("overall", "VALUE|PRIOR", "Give the overall rate, beta=A,B or dirichlet=A,B,C."),
        _flag("census", "COLUMN", "This column holds census counts, and y is their undercount."),
    ],
    "The model": [
        _repeatable("formula", "'Y ~ X1 + X2'", "Fit this model, in place of --y on each --mean."),
        _flag("select", "aic|bic", "Choose among the formula's terms, step by step."),
        _repeatable("group", "COLUMN", "Give each level of this column an effect. Repeat it."),
        _file(
            "proximity",
            "FILE",
            "Let neighbours share effects. Give a map, or a table with from and to.",
        ),
        _flag("effects", "KIND", "Let the area effects be {effects}."),
        _flag("robust", "LIMIT", "Resist outlying areas, by Huber's limit. Try 1.345.", float),
        _repeatable("covariate-variance", "X=COLUMN", "X is an estimate, with these variances."),
        _flag("dynamics", "ar1|random_walk", "Let effects fade over time, or let them last."),
        _flag("transform", "NAME", "Fit the model on this scale: {transform}."),
        _flag("link", "log|logit", "Put the regression on this scale."),
        _flag("fit", "NAME", "Estimate the variances by {method}."),
        _flag("mse", "NAME", "Estimate the mean squared error in this way: {mse}."),
        _flag("effect-scale", "COLUMN", "This column holds known factors on the area effects."),
        _flag("error-scale", "COLUMN", "This column holds known factors on the units' errors."),
        _flag("slopes", "pooled|area", "Fit one regression, or one for each area."),
        _flag("gamma", "WEIGHT", "Give every direct estimate this weight.", float),
        _flag("model", "1|2|3|4", "Fit this one of the four models. The default is 4.", int),
        _flag(
            "prior",
            "NAME[=VALUES]",
            "Give the variance this prior: flat, matching, half-normal=SCALE or inverse-gamma=A,B.",
        ),
        _flag(
            "epsilon",
            "auto|VALUE|COLUMN",
            "Count each pooled unit this much in every area. By default, gcdp learns it.",
        ),
        _flag("fpc", "yes|no", "Correct for a finite population. With --size, it is yes.", bool),
    ],
    "What to estimate": [
        _repeatable(
            "indicator",
            "NAME[=VALUE]",
            "Also estimate the total, median, quantile=Q, above=V, below=V, equal=V, ratio=COLUMN, "
            "poverty-rate[=LINE], poverty-gap[=LINE], poverty-severity[=LINE], gini or "
            "quintile-share-ratio. Repeat it for several.",
        ),
        _flag("aggregate", "all|COLUMN", "Report these groups of areas in place of the areas."),
        _flag("change", "EARLIER:LATER", "Report each area's change between these two times."),
        _flag("benchmark-mean", "VALUE|COLUMN", "Adjust the estimates to agree with this mean."),
        _flag("benchmark-total", "VALUE|COLUMN", "Adjust the estimates to agree with this total."),
        _repeatable("benchmark-by", "COLUMN", "Adjust each of these groups to its own figure."),
        _flag("benchmark-method", "ratio|difference", "Adjust by scaling, or by shifting."),
        _flag("benchmark-sd", "VALUE|COLUMN", "That figure is an estimate, with this sd."),
        _repeatable("benchmark-indicator", "NAME", "That figure is of this --indicator, or mean."),
        _flag("level", "P", "Give intervals at this level. The default is 0.95.", _SHARE),
        _flag("interval", "KIND", "Use posterior or hpd; for gcdp, also calibrated or wdp."),
    ],
    "Output": [
        _file("out", "FILE", "Write the table as .csv, .tsv, .xlsx, .parquet or .json."),
        _file("report", "FILE.html", "Write a report, with plots, the table and the model."),
        _flag("title", "TEXT", "Give the report and the workbook this title."),
        _flag("source", "TEXT", "Give them this source line."),
        _flag("names", "COLUMN", "This column holds the areas' names, to show beside their codes."),
        _repeatable("label", "'COLUMN=Words'", "Call this outcome, indicator or column so."),
        _repeatable("also", "all|COLUMN", "Report these groups of areas beside the areas."),
        _switch("wide", "Give each area one row, with columns for each quantity."),
        _flag(
            "blank",
            "withhold|caution",
            "Leave out the figures of this grade, or of a worse one.",
            click.Choice(["withhold", "caution"]),
        ),
        _file("map", "FILE", "Draw maps from this GeoJSON, TopoJSON, shapefile or GeoPackage."),
        _repeatable("map-key", "PROPERTY", "This property of the map holds the labels. Repeat it."),
        _flag(
            "cv-limits",
            "A,B",
            "Grade an estimate publish up to a coefficient of variation of A, and caution up to B. "
            "The default is 0.166,0.333.",
        ),
        _flag("margin-limits", "A,B", "Grade by half the interval's length instead."),
        _file("checks", "FILE", "Write the model's checks as a table."),
        _flag(
            "least-sample",
            "N",
            "Show no direct estimate from fewer respondents beside a model's. The default is 3.",
            click.IntRange(0),
        ),
        _file("draws", "FILE.npz", "Save the result, with any draws, for jaxsae.load."),
        _flag("records", "yes|no", "With no, keep the survey's records out of that file.", bool),
        _file("save-config", "FILE.toml", "Keep these options, to run again with --config."),
    ],
    "Simulation": [
        _flag("seed", "N", "Start the random numbers from this. The default is 0.", int),
        _flag("replicates", "N", "Give the bootstrap this many replicates.", int),
        _flag("simulations", "N", "Simulate this many censuses, for quantiles and the Gini.", int),
        _flag("num-chains", "N", "Run this many chains. The default is 4.", int),
        _flag("num-samples", "N", "Keep this many draws of each. The default is 1000.", int),
        _flag("num-warmup", "N", "Warm each chain up for this many steps.", int),
        _flag("thin", "N", "Take this many steps between a chain's draws.", int),
        _flag(
            "sampler",
            "NAME",
            "Use auto, rake, tilt, hamiltonian, hit_and_run or hit_and_run_dense.",
        ),
        _flag("inference", "nuts|svi", "Sample the posterior, or approximate it quickly."),
        _flag("dtype", "float64|float32", "Work in this precision."),
        _flag("memory-gb", "GB", "Use at most this much memory.", float),
    ],
    _READING: [
        _flag("sheet", "NAME", "Read the sample from this sheet of a workbook."),
        _flag("areas-sheet", "NAME", "Read the areas from this sheet."),
        _flag("header", "ROW", "This row holds the sample's column names.", int),
        _flag("delimiter", "CHARACTER", "This character, or tab, parts the columns."),
        _flag("decimal", ".|,", "This is the decimal mark."),
        _flag("encoding", "NAME", "The text has this encoding, such as cp1251."),
        _flag("max-file-mb", "MB", "Refuse a larger file. The default is 500.", float),
    ],
}
PARAMETERS: list[click.Parameter] = [
    click.Argument(["sample"], required=False, type=click.Path()),
    *(option for options in GROUPS.values() for option in options),
]
SEVERAL_METHODS = _repeatable("method", "NAME", "Compare this method. Repeat it.")
COMPARE_PARAMETERS = [SEVERAL_METHODS if p.name == "method" else p for p in PARAMETERS]


_SHARED = {str(option.name): option for options in GROUPS.values() for option in options}


def _shared(names: str) -> list[click.Option]:
    return [_SHARED[name] for name in names.split()]


WEIGHTS_GROUPS: dict[str, list[click.Option]] = {
    "Data": [
        *_shared("config areas population area size weights population_weights"),
        _flag("id", "COLUMN", "This column names the sample's rows in what is written."),
        *_shared("missing missing_code"),
    ],
    "Targets": [
        *_shared("mean total known_sd shares between quantile variance_of ddof predicted"),
        _flag("bounds", "LOW,HIGH", "Keep each weight between these multiples of its start."),
        _switch("add-up", "Make each row's weights sum, over the areas, to its survey weight."),
        *_shared("on_infeasible tolerance"),
    ],
    "Households with targets for persons": [
        _file("persons", "FILE", "Read the households' members from this file."),
        _flag("household", "COLUMN", "This column, in both files, names the households."),
        _flag("person-size", "COLUMN", "This column holds the areas' numbers of persons."),
    ],
    "Output": [
        _file("out", "FILE", "Write the weights as .csv, .tsv or .parquet."),
        _flag(
            "layout",
            "wide|long",
            "Give each area a column, which is the default, or each weight a row.",
            click.Choice(["wide", "long"]),
        ),
        _repeatable("y", "COLUMN", "Add this column's weighted means to the table of areas."),
        _file("summary", "FILE", "Write that table here, and not to standard output."),
        _file("targets", "FILE", "Write each known value beside what was reached."),
        _file("synthesise", "FILE", "Write a synthetic population as .csv, .tsv or .parquet."),
        _file("synthesise-persons", "FILE", "Write the members of its households."),
        *_shared("seed"),
        _file("report", "FILE.html", "Write a report on the weights' spread and their targets."),
        _flag("title", "TEXT", "Give the report this title."),
        *_shared("save_config"),
    ],
    _READING: GROUPS[_READING],
}
WEIGHTS_PARAMETERS: list[click.Parameter] = [
    PARAMETERS[0],
    *(option for options in WEIGHTS_GROUPS.values() for option in options),
]
