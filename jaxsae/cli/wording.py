"""The library's messages name arguments and functions. The command's must name flags."""

import re

from .catalogue import METHODS
from .methods import FLAG_FOR
from .options import PARAMETERS, WEIGHTS_PARAMETERS

_FLAGS = {str(parameter.name) for parameter in (*PARAMETERS, *WEIGHTS_PARAMETERS)} - {"sample"}
_PHRASES = {
    "in missing_codes= of read_table": "with --missing-code",
    "put C() around it in a formula": "put C() around it in --formula, or give its --shares",
    "Convert the column to numbers.": "Pass --decimal.",
    " (jaxsae.smooth_variances can)": "",
    "jaxsae.hb.beta_binomial": "--method hb-beta-binomial",
    "prior=hb.HalfNormal(scale)": "--prior half-normal=SCALE",
    "hb.Flat(), hb.HalfNormal(scale) or hb.InverseGamma(a, b)": "one that --help lists",
    "between=(low, high)": "--between X=LOW:HIGH",
    "method='difference'": "--benchmark-method difference",
    "use method 'reml' or 'ml'": "use --fit reml or --fit ml",
    "known=, and a Mean of": "a --mean of",
    "pass transform='log_shift'": "pass --transform log_shift",
    "Predicted needs": "--predicted needs",
    "Give either total= or mean=": "Give either --benchmark-total or --benchmark-mean",
    "mean= needs a figure": "--benchmark-mean needs a figure",
    "total= needs a figure": "--benchmark-total needs a figure",
    "among the groups": "in --benchmark-by",
    "Pass persons= to area_weights.": "Pass --persons.",
    "use gcdp.": "run jaxsae estimate.",
    "records=False": "--records no",
    "fpc=True": "--fpc yes",
    " leave out mean_weights,": "",
    "Run gcdp with mean_weights=True.": "Use --interval wdp.",
    "means= names": "--mean names",
    "out epsilon": "out --epsilon",
    "out sampler": "out --sampler",
    "Rename the columns, list each level's column, or pass": "Rename the columns, write --shares "
    "X=LEVEL:COLUMN,..., or pass",
    "covariates are columns of areas. Pass that table": "--covariate needs --areas. Pass that",
    "a column of areas. Pass that table": "a column of --areas. Pass that",
}
_CONSTRAINTS = {
    "Mean": "mean",
    "Total": "total",
    "Quantile": "quantile",
    "Variance": "variance-of",
    "Shares": "shares",
    "Predicted": "predicted",
}
_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)"""
_PYTHON = re.compile(
    rf"""
      (?P<kind>{"|".join(_CONSTRAINTS)})\((?P<variable>{_QUOTED})(?P<rest>(?:{_QUOTED}|[^)])*)\)
    | means=\{{(?P<term>{_QUOTED}):\ column\}}
    | (?<![\w./\\-])(?P<argument>[a-z_]+)=(?P<value>{_QUOTED}|-?\d+(?:\.\d+)?)?
    | (?<![\w./\\-])(?P<name>[a-z]+(?:_[a-z]+)+|^[a-z]+(?=\ must\ be))(?![\w/\\-]|\.\w)
    | {_QUOTED}
    """,
    re.VERBOSE,
)


def _flag(argument: str) -> str | None:
    name = argument if argument in _FLAGS - {"method"} else FLAG_FOR.get(argument, argument)
    return "--" + name.replace("_", "-") if name in _FLAGS else None


def _reworded(found: re.Match[str]) -> str:
    """Whatever stands in quotes is the user's own text, and stays as it is."""
    if found["kind"]:
        rest = re.sub(rf", over=({_QUOTED})", lambda over: f"@{over[1][1:-1]}", found["rest"])
        return (
            f"--{_CONSTRAINTS[found['kind']]} {found['variable'][1:-1]}{rest.replace(', q=', ':')}"
        )
    if found["term"]:
        return f"--mean {found['term'][1:-1]}=COLUMN"
    if found["argument"] and (flag := _flag(found["argument"])):
        value = (found["value"] or "").strip("'\"")
        return f"{flag} {value}".rstrip()
    if name := found["name"]:
        method = name.replace("_", "-")
        return f"--method {method}" if method in METHODS else _flag(name) or name
    return found[0]


def in_flags(message: str) -> str:
    for python, flags in _PHRASES.items():
        message = message.replace(python, flags)
    return _PYTHON.sub(_reworded, message)
