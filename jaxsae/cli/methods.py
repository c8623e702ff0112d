"""From a command's options to a call of one estimator. All that differs is in its record."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import cast

import jaxsae

from ..errors import InputError
from ..inputs.table import Table
from ..methods import Input, Method
from ..naming import as_flag
from ..results.result import Result
from . import flags
from .direct_estimates import DESIGN, as_area_level
from .flags import Given
from .inputs import DIALECT

Estimator = Callable[..., Result]
AFTER_FIT = (
    *("method", "out", "report", "title", "map", "map_key", "level", "checks", "save_config"),
    *("cv_limits", "margin_limits", "least_sample", "draws", "records", "aggregate"),
    *("benchmark_mean", "benchmark_total", "benchmark_by", "benchmark_method", "benchmark_sd"),
    *("benchmark_indicator", "change", "source", "names", "label", "also", "wide", "blank"),
)
_RUNNER = "num_chains", "num_samples", "num_warmup", "seed", "inference", "interval"
_CONSTRAINTS = (
    *("mean", "total", "known_sd", "shares", "between", "quantile", "variance_of", "ddof"),
    "predicted",
)
_PRECISION = "variance", "sd", "cv", "moe"
_NUMBER_OR_COLUMN = *_PRECISION, "epsilon", "n", "deff", "variance_df", "stratum_size", "exposure"


def flags_of(method: Method) -> set[str]:
    """The options that a method takes."""
    parameters = method.parameters
    further = [
        ([*DIALECT, "config", "sheet", "missing_code"], True),
        (set(AFTER_FIT) - {"change", "benchmark_indicator"}, True),
        (["benchmark_indicator"], "indicators" in parameters),
        (["areas_sheet"], "areas" in parameters),
        (_RUNNER, "options" in parameters),
        ([*_CONSTRAINTS, "transform"], "constraints" in parameters),
        (["y", "mean"], "formula" in parameters),
        (["select"], method.can_select),
        (["by"], "sample" in parameters),
        (["change"], "time" in parameters),
    ]
    return set(map(method.flag, parameters)).union(
        *(names for names, applies in further if applies)
    )


def outcome_of(formulas: str | tuple[str, ...]) -> str:
    """That of the first, if there are several."""
    return (formulas if isinstance(formulas, str) else formulas[0]).split("~")[0].strip(" `")


def _may_start_from_units(method: Method, given: Given) -> bool:
    has_precision = given.keys() & _PRECISION or ("n" in given and "areas" not in given)
    return method.can_start_from_units and not has_precision


def _starts_from_units(method: Method, given: Given) -> bool:
    if not (_may_start_from_units(method, given) and "area" in given and "formula" in given):
        return False
    sample = Table(given["sample"], "sample")
    labels = sample.subset(~sample.is_missing(given["area"])).labels(given["area"])
    return "areas" in given or not labels.is_unique


def _census_may_be_areas(method: Method, given: Given) -> bool:
    """A census of kinds of unit, with their counts, may have just one kind in each area."""
    return (
        method.input is Input.CENSUS and "count" in method.parameters and "population" not in given
    )


def usable_by(method: Method, given: Given) -> set[str]:
    taken = flags_of(method) | {"seed"}  # which is harmless where nothing is random
    if _may_start_from_units(method, given):
        taken |= {"areas", "areas_sheet", "missing", *DESIGN}
    if _census_may_be_areas(method, given):
        taken |= {"areas", "areas_sheet"}
    return taken


def refuse_unused(method: Method, given: Given) -> None:
    if unused := [as_flag(name) for name in given if name not in usable_by(method, given)]:
        raise InputError(
            f"--method {method.name} does not use {', '.join(unused)}. Leave that out, or change "
            "the method."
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


def _numbers_or_names(given: str | tuple[str, ...]) -> object:
    parse = flags.number_or_name
    return parse(given) if isinstance(given, str) else list(map(parse, given))


def _parsed(given: Given) -> Given:
    """Turn the flags' text into the values that the library takes."""
    parsers: dict[str, Callable[..., object]] = {
        **dict.fromkeys(_NUMBER_OR_COLUMN, _numbers_or_names),
        **{
            name: partial(flags.columns_by_name, name)
            for name in ("covariance", "covariate_variance")
        },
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


def arguments_for(method: Method, options: Given) -> tuple[Estimator, Given]:
    """Return the estimator and its arguments. An option that it would ignore is an error."""
    estimator = cast(Estimator, method.estimator)
    parameters = method.parameters
    for name in flags.ONE_FOR_EACH_OUTCOME:
        if isinstance(options.get(name), tuple) and not method.takes_several_outcomes:
            raise InputError(
                f"{as_flag(name)} is given {len(options[name])} times, but takes one value."
            )
    given = _parsed(options)
    if "select" in given:
        estimator = partial(_selected, estimator, given.pop("select"))
    if _census_may_be_areas(method, given) and "areas" in given:
        given["population"] = given.pop("areas")
    if "constraints" in parameters:
        given["constraints"] = flags.constraints(given)
    elif "formula" in parameters:
        _formula(given, "means" in parameters)
    if _starts_from_units(method, given):
        as_area_level(given, outcome_of(given["formula"]))
    if "least_sample" not in parameters:
        given.pop("least_sample", None)  # it is for what is shown beside the fit
    if len(given.get("y", ())) == 1:
        given["y"] = given["y"][0]
    elif "y" in given and not method.takes_several_outcomes:
        raise InputError(f"--method {method.name} takes one --y.")

    arguments: Given = {}
    for name, parameter in parameters.items():
        flag = method.flag(name)
        if name == "options":
            arguments |= {option: given.pop(option) for option in _RUNNER if option in given}
        elif flag in given:
            arguments[name] = given.pop(flag)
        elif parameter.default is inspect.Parameter.empty:
            wanted = "--y or --formula" if name == "formula" else as_flag(flag)
            raise InputError(f"--method {method.name} needs {wanted}.")
    if unused := [as_flag(name) for name in given if name != "seed"]:
        raise InputError(f"With these other options, {', '.join(unused)} has no use. Leave it out.")
    return estimator, arguments
