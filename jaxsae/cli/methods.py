"""From a command's options to a call of one estimator."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd

import jaxsae

from ..dirichlet.constraints.members import COUNTED_ALREADY
from ..dirichlet.wanted import read_outcomes
from ..errors import InputError
from ..inputs.survey import Areas
from ..inputs.table import Table, names_of
from ..results.result import Result
from . import flags
from .catalogue import METHODS
from .flags import Given
from .inputs import DIALECT

Estimator = Callable[..., Result]

_EVERYWHERE = (
    *("method", "out", "report", "title", "map", "map_key", "level", "checks", "save_config"),
    *("cv_limits", "margin_limits", "least_sample"),
    *("benchmark_mean", "benchmark_total", "benchmark_by", "benchmark_method"),
)
AFTER_FIT = *_EVERYWHERE, "draws", "records", "aggregate", "change"
_RUNNER = "num_chains", "num_samples", "num_warmup", "seed", "inference", "interval"
_CONSTRAINTS = (
    *("mean", "total", "known_sd", "shares", "between", "quantile", "variance_of", "ddof"),
    "predicted",
)
_PRECISION = "variance", "sd", "cv", "moe"
_NUMBER_OR_COLUMN = *_PRECISION, "epsilon", "n", "deff", "variance_df", "stratum_size"
_DESIGN = "weights", "strata", "clusters"
_SELECTING = "fay-herriot", "nested-error", "rao-yu"
_AGGREGATING = *_SELECTING, "ebp", "direct"
_FROM_UNITS = "fay-herriot", "hb-fay-herriot"  # these can make their own direct estimates
# Arguments that go by another name as a flag.
FLAG_FOR = {
    "data": "sample",
    "successes": "y",
    "counts": "y",
    "method": "fit",
    "fpc": "stratum_size",
    "groups": "group",
    "indicators": "indicator",
    "covariates": "covariate",
}


def _estimator(method: str) -> Estimator:
    return attrgetter(METHODS[method].function)(jaxsae)


def parameters_of(method: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(_estimator(method)).parameters


def _flag_for(method: str, argument: str) -> str:
    return argument if (method, argument) == ("gcdp", "fpc") else FLAG_FOR.get(argument, argument)


def flags_of(method: str) -> set[str]:
    """The options that a method takes."""
    parameters = parameters_of(method)
    has_draws = method.startswith(("gcdp", "hb"))
    further = [
        ([*_EVERYWHERE, *DIALECT, "config", "sheet", "missing_code"], True),
        (["areas_sheet"], "areas" in parameters),
        (_RUNNER, "options" in parameters),
        ([*_CONSTRAINTS, "transform"], method == "gcdp"),
        (["y", "mean"], "formula" in parameters),
        (["draws", "records"], has_draws),
        (["aggregate"], has_draws or method in _AGGREGATING),
        (["select"], method in _SELECTING),
        (["by"], "sample" in parameters),
        (["change"], method == "rao-yu"),
    ]
    own = {_flag_for(method, name) for name in parameters}
    return own.union(*(names for names, applies in further if applies))


def _design_beside(given: Given, fit: Result) -> Given:
    """The design under which a direct estimate means what the model's does."""
    sample = Table(given["sample"], "sample")
    design = {name: given[name] for name in _DESIGN if name in given}
    columns = {}
    members = given.get("population_weights")
    if members and sample.has(members):
        weights = sample.numbers_or_constant(given.get("weights", 1))
        is_counted = any(COUNTED_ALREADY in note for note in fit.notes)
        columns["weight of all members"] = weights * (1 if is_counted else sample.numbers(members))
        design["weights"] = "weight of all members"
    elif members and not fit.method.startswith("gcdp"):  # for gcdp, the census may be of cells
        fit.notes.append(
            f"The sample has no {members!r}, so the direct estimates beside ours count each row "
            "once. They may differ for that reason alone."
        )
    if "clusters" in given:  # a model takes them to lie within areas, however they are numbered
        key = [*names_of(given["area"]), *names_of(given["clusters"])]
        columns["cluster in its area"] = sample.subset(~sample.is_missing(key)).labels(key)
        design["clusters"] = "cluster in its area"
    return design | {"sample": sample.frame.assign(**columns)}


def direct_beside(given: Given, outcome: str, fit: Result) -> Result:
    """Direct estimates for the areas of a fit, and for each of its indicators that allows them."""
    areas: Areas = fit._areas
    table = areas.table.frame.assign(**{"population size": areas.sizes})
    size = None if areas.sizes is None else "population size"
    if "y" in given:  # it may be a level of a text outcome
        names = list(given["y"])
        sample, columns = read_outcomes(given["sample"], names, len(names) == 1, "drop")
        given, outcome = given | {"sample": sample}, columns[outcome]
    estimate = partial(
        jaxsae.direct,
        y=outcome,
        area=given["area"],
        areas=table,
        size=size,
        missing="drop",
        least_sample=0,  # what is shown of them is settled later
        **_design_beside(given, fit),
    )
    found = estimate()
    for name in fit.indicators:
        with suppress(InputError):  # as for a ratio whose denominator only the census has
            found.indicators.update(estimate(indicators={name: flags.indicator(name)}).indicators)
    return found


def starts_from_units(method: str, given: Given) -> bool:
    return method in _FROM_UNITS and "areas" in given and not given.keys() & _PRECISION


def outcome_of(formula: str) -> str:
    return formula.split("~")[0].strip(" `")


def _as_area_level(given: Given) -> None:
    """Put the direct estimates of a sample of units, with their variances, in the areas table."""
    if "area" not in given or "formula" not in given:
        return  # the caller says what is missing
    outcome = outcome_of(given["formula"])
    design = {name: given.pop(name) for name in (*_DESIGN, "missing") if name in given}
    areas: pd.DataFrame = given.pop("areas")
    direct = jaxsae.direct(
        given["sample"], outcome, given["area"], areas=areas, least_sample=0, **design
    )
    usable = direct.sd > 0
    table = areas.assign(
        **{
            outcome: np.where(usable, direct.estimate, np.nan),
            "direct variance": direct.sd**2,
            "sample size": direct.n,
        }
    )
    table.attrs["notes"] = [
        *direct.notes,
        "The model was fitted to the sample's direct estimates, where they have a standard error "
        "above zero. Those errors were taken as known, which is rough in small samples.",
    ]
    given |= {"sample": table, "variance": "direct variance", "n": "sample size"}


def usable_by(method: str, given: Given) -> set[str]:
    taken = flags_of(method) | {"seed"}  # which is harmless where nothing is random
    if starts_from_units(method, given):
        taken |= {"areas", "areas_sheet", "missing", *_DESIGN}
    if method == "hb-logistic" and "population" not in given:
        taken |= {"areas", "areas_sheet"}
    return taken


def refuse_unused(method: str, given: Given) -> None:
    if unused := [flags.spelt(name) for name in given if name not in usable_by(method, given)]:
        raise InputError(
            f"--method {method} does not use {', '.join(unused)}. Leave that out, or change the "
            "method."
        )


def _formula(given: Given, takes_means: bool) -> None:
    """Without --formula, the model is y on the variables of --mean and --shares."""
    means = flags.means(given.pop("mean", ()))
    shares = flags.shares(given.pop("shares", ())) if takes_means else []
    if any(known.over for known in [*means, *shares]):
        raise InputError("Only --method gcdp can use what is known for a group of areas.")
    if "formula" not in given and len(given.get("y", ())) == 1:
        terms = " + ".join(f"`{known.variable}`" for known in [*means, *shares]) or "1"
        given["formula"] = f"`{given.pop('y')[0]}` ~ {terms}"
    elif means and not takes_means:
        raise InputError("Put the covariates in --formula, or use --y with --mean, but not both.")
    if renamed := {mean.variable: mean.known for mean in means if mean.known is not None}:
        if not takes_means:
            raise InputError(
                "This method reads its covariates from the one table. Write --mean COLUMN."
            )
        given["means"] = renamed
    if shares:
        given["shares"] = {known.variable: known.known for known in shares}
        if len(given["shares"]) < len(shares):
            raise InputError("--shares names a variable twice. List all its levels in one.")


def _parsed(given: Given) -> Given:
    """Turn the flags' text into the values that the library takes."""
    parsers: dict[str, Callable[..., object]] = {
        **dict.fromkeys(_NUMBER_OR_COLUMN, flags.number_or_name),
        "prior": flags.prior,
        "overall": flags.overall,
        "transform": flags.transform,
        "indicator": flags.indicators_by_name,
        "replicate_weights": flags.one_or_list,
        "group": flags.one_or_list,
        "scale": partial(flags.numbers, "scale"),
    }
    return {name: parsers[name](text) if name in parsers else text for name, text in given.items()}


def _selected(estimator: Estimator, criterion: str, /, **arguments: object) -> Result:
    formula = str(arguments.pop("formula"))
    return jaxsae.stepwise(estimator, formula, criterion=criterion, **arguments).fit  # type: ignore[arg-type]


def arguments_for(method: str, options: Given) -> tuple[Estimator, Given]:
    """Return the estimator and its arguments. An option that it would ignore is an error."""
    estimator = _estimator(method)
    parameters = parameters_of(method)
    given = _parsed(options)
    if "select" in given:
        estimator = partial(_selected, estimator, given.pop("select"))
    if method == "hb-logistic" and "areas" in given:
        given["population"] = given.pop("areas")
    if method == "gcdp":
        given["constraints"] = flags.constraints(given)
    elif "formula" in parameters:
        _formula(given, "means" in parameters)
    if starts_from_units(method, given):
        _as_area_level(given)
    if len(given.get("y", ())) == 1:
        given["y"] = given["y"][0]
    elif "y" in given and method not in ("gcdp", "hb-dirichlet-multinomial"):
        raise InputError(f"--method {method} takes one --y.")

    arguments: Given = {}
    for name, parameter in parameters.items():
        flag = _flag_for(method, name)
        if name == "options":
            arguments |= {option: given.pop(option) for option in _RUNNER if option in given}
        elif flag in given:
            arguments[name] = given.pop(flag)
        elif parameter.default is inspect.Parameter.empty:
            wanted = "--y or --formula" if flag == "formula" else flags.spelt(flag)
            raise InputError(f"--method {method} needs {wanted}.")
    if unused := [flags.spelt(name) for name in given if name != "seed"]:
        raise InputError(f"With these other options, {', '.join(unused)} has no use. Leave it out.")
    return estimator, arguments
