"""From a command's options to a call of one estimator."""

import inspect
from operator import attrgetter
from typing import Any

import pandas as pd

import jaxsae

from ..data.files import read_table
from ..data.missing_codes import blank_out
from ..data.pieces import LargeFile
from ..data.table import Table
from ..errors import InputError
from . import flags

METHODS = {
    "gcdp": "gcdp",
    "ebp": "ebp",
    "closed-form": "closed_form",
    "direct": "direct",
    "regression": "survey_regression",
    "synthetic": "synthetic",
    "composite": "composite",
    "james-stein": "james_stein",
    "fay-herriot": "fay_herriot",
    "nested-error": "nested_error",
    "logistic-eb": "logistic_eb",
    "hb-fay-herriot": "hb.fay_herriot",
    "hb-unmatched": "hb.unmatched",
    "hb-proportions": "hb.proportions",
    "hb-nested-error": "hb.nested_error",
    "hb-logistic": "hb.logistic",
    "hb-pseudo": "hb.pseudo",
    "hb-beta-binomial": "hb.beta_binomial",
    "hb-dirichlet-multinomial": "hb.dirichlet_multinomial",
}
KEYS = "area", "strata", "clusters", "unit"  # each may be made of several columns
_READING = ("header", "delimiter", "decimal", "encoding", "max_file_mb")
_RUNNER = ("num_chains", "num_samples", "num_warmup", "seed", "inference", "interval")
_NUMBER_OR_COLUMN = (
    "epsilon",
    "variance",
    "sd",
    "cv",
    "moe",
    "n",
    "deff",
    "variance_df",
    "stratum_size",
)
# Arguments that go by another name as a flag.
FLAG_FOR = {
    "data": "sample",
    "successes": "y",
    "counts": "y",
    "method": "fit",
    "fpc": "stratum_size",
}


def _blank_out(given: dict[str, Any], codes: dict[str, list[str]]) -> None:
    """Make each column's own codes missing, in whichever files have that column."""
    tables = [Table(given[name], name) for name in ("sample", "areas") if name in given]
    for column, listed in codes.items():
        having = [table for table in tables if table.has(column)]
        for table in having or ([] if "population" in given else tables[:1]):
            blank_out(table.frame, {column: listed}, table.name, table.frame.attrs["notes"])


def read_inputs(given: dict[str, Any]) -> None:
    """Replace the paths in ``given`` with their tables, and take out the options for reading."""
    options = {name: given.pop(name) for name in _READING if name in given}
    sheets = {"sample": given.pop("sheet", None), "areas": given.pop("areas_sheet", None)}
    codes = flags.missing_codes(given.pop("missing_code", ()))
    everywhere = codes.pop("", ())
    keys = {name: given[name] for name in KEYS if name in given}
    given |= {name: key[0] if len(key) == 1 else list(key) for name, key in keys.items()}
    text = [column for key in keys.values() for column in key]
    for name in ("sample", "areas", "proximity"):
        if name in given:
            labels = ["from", "to"] if name == "proximity" else text
            own = options if name == "sample" else options | {"header": None}
            given[name] = read_table(
                given[name], text=labels, sheet=sheets.get(name), missing_codes=everywhere, **own
            )
    if "population" in given:
        dialect = {name: value for name, value in options.items() if name != "header"}
        given["population"] = LargeFile(
            given["population"], missing_codes=everywhere, own_codes=tuple(codes.items()), **dialect
        )
    _blank_out(given, codes)


def _formula(given: dict[str, Any], takes_means: bool) -> None:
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


def arguments_for(method: str, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the estimator and its arguments. An option that it would ignore is an error."""
    estimator, given = attrgetter(METHODS[method])(jaxsae), dict(options)
    parameters = inspect.signature(estimator).parameters
    given |= {
        name: flags.number_or_name(given[name]) for name in _NUMBER_OR_COLUMN if name in given
    }
    given |= {
        name: getattr(flags, name)(given[name]) for name in ("prior", "overall") if name in given
    }
    if "transform" in given:
        given["transform"] = (
            None if given["transform"] == "none" else given["transform"].replace("-", "_")
        )
    if "indicators" in parameters:
        given["indicators"] = {text: flags.indicator(text) for text in given.pop("indicator", ())}
    flag_for = FLAG_FOR
    if method == "hb-logistic" and "population" not in given:
        flag_for = FLAG_FOR | {"population": "areas"}
    if method == "gcdp":
        given["constraints"], flag_for = flags.constraints(given), {}
        given["covariates"] = given.pop("covariate", ())
    elif "formula" in parameters:
        _formula(given, "means" in parameters)
    if len(given.get("y", ())) == 1:
        given["y"] = given["y"][0]
    elif "y" in given and method not in ("gcdp", "hb-dirichlet-multinomial"):
        raise InputError(f"--method {method} takes one --y.")

    arguments = {}
    for name in [*parameters, *_RUNNER * ("options" in parameters)]:
        flag = flag_for.get(name, name)
        if flag in given:
            arguments[name] = given.pop(flag)
        elif (
            name in parameters
            and name != "options"
            and parameters[name].default is inspect.Parameter.empty
        ):
            wanted = "--y or --formula" if flag == "formula" else f"--{flag}"
            raise InputError(f"--method {method} needs {wanted}.")
    given.pop("seed", None)  # harmless where nothing is random
    if given:
        unused = ", ".join("--" + name.replace("_", "-") for name in given)
        raise InputError(
            f"--method {method} does not use {unused}. Leave that out, or change the method."
        )
    return estimator, arguments


def by_name(result: Any, y: str) -> jaxsae.Results:
    """Flatten outcomes and their indicators."""
    named = jaxsae.Results[jaxsae.Result]()
    for name, part in (result if isinstance(result, dict) else {y: result}).items():
        named[name] = part
        named |= {f"{name}: {label}": fit for label, fit in getattr(part, "indicators", {}).items()}
    return named


def direct_estimates(
    method: str, given: dict[str, Any], named: jaxsae.Results
) -> dict[str, jaxsae.Result]:
    """Return what the report compares with, wherever the input allows it."""
    parameters = inspect.signature(attrgetter(METHODS[method])(jaxsae)).parameters
    outcomes = [name for name in named if ": " not in name or name in given.get("y", ())]
    if method == "direct" or "sample" not in parameters:
        return {}
    sample: pd.DataFrame = given["sample"]
    areas = None if method == "hb-logistic" else given.get("areas")
    return {
        y: jaxsae.direct(
            sample,
            y,
            given["area"],
            given.get("weights"),
            clusters=given.get("clusters"),
            areas=areas,
            missing="drop",
        )
        for y in outcomes
    }
