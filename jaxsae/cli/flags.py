"""Constraints, indicators and priors, as they are written in flags."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from .. import indicators
from ..dirichlet.constraints.kinds import (
    Constraint,
    Mean,
    Predicted,
    Quantile,
    Shares,
    Total,
    Variance,
)
from ..errors import InputError, suggestion
from ..naming import as_flag

# Options by name. Each has the type of its own flag, which a checker cannot follow.
Given = dict[str, Any]
ONE_FOR_EACH_OUTCOME = "formula", "variance", "sd"  # most methods have only one
Made = TypeVar("Made")

_INDICATORS: dict[str, Callable[..., indicators.Indicator]] = {
    "total": indicators.Total,
    "median": lambda: indicators.Quantile(0.5),
    "quantile": indicators.Quantile,
    "above": lambda value: indicators.Proportion(above=value),
    "below": lambda value: indicators.Proportion(below=value),
    "equal": lambda value: indicators.Proportion(equal=value),
    "ratio": indicators.Ratio,
    "poverty-rate": indicators.PovertyRate,
    "poverty-gap": indicators.PovertyGap,
    "poverty-severity": indicators.PovertySeverity,
    "quintile-share-ratio": indicators.QuintileShareRatio,
    "gini": indicators.Gini,
}


def one_or_list(texts: Sequence[str]) -> str | list[str]:
    return texts[0] if len(texts) == 1 else list(texts)


def numbers(name: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{as_flag(name)} {text!r} must be numbers, parted by commas.") from None


def limits(name: str, given: Given) -> tuple[float, float] | None:
    if name not in given:
        return None
    found = numbers(name, given[name])
    if len(found) != 2:
        raise InputError(f"{as_flag(name)} takes two numbers, as in 0.15,0.3.")
    return found[0], found[1]


def transform(text: str) -> str | None:
    return None if text == "none" else text.replace("-", "_")


def number_or_name(text: str) -> Any:
    """A column whose name is a number goes in backticks."""
    text = text.strip()
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text)
    return float(text) if is_number else text.strip("`") or None


def _parts(flag: str, text: str, pattern: str, form: str) -> list[Any]:
    """Split a flag's text. Its last part is the group after any @."""
    found = re.fullmatch(pattern + r"(?:@([^@]+))?", text)
    if found is None:
        raise InputError(f"--{flag} {text!r} is not of the form {form}[@GROUP].")
    return [part and part.strip() for part in found.groups()]


def means(texts: tuple[str, ...]) -> list[Mean]:
    parts = (_parts("mean", text, r"([^=@]+)(?:=([^@]+))?", "X[=COLUMN]") for text in texts)
    return [Mean(x, known and number_or_name(known), over=over) for x, known, over in parts]


def totals(texts: tuple[str, ...]) -> list[Total]:
    parts = (_parts("total", text, r"([^=@]+)(?:=([^@]+))?", "X[=COLUMN]") for text in texts)
    return [Total(x, known and number_or_name(known), over=over) for x, known, over in parts]


def _with_errors(known: list[Mean | Total], texts: tuple[str, ...]) -> list[Constraint]:
    for text in texts:
        x, sd, over = _parts("known-sd", text, r"([^=@]+)=([^@]+)", "X=COLUMN")
        places = [k for k, given in enumerate(known) if given.variable == x]
        places = [k for k in places if known[k].over == over] if len(places) > 1 else places
        if len(places) != 1 or known[places[0]].sd is not None:
            raise InputError(f"--known-sd {text!r} must go with one --mean or --total of {x}.")
        known[places[0]] = replace(known[places[0]], sd=number_or_name(sd))
    return list(known)


def shares(texts: tuple[str, ...], finds_levels: bool = False) -> list[Shares]:
    pair = r"[^,@]+:[^:,@]+"
    pattern = rf"([^=]+)=({pair}(?:,{pair})*)"
    found: list[Shares] = []
    for text in texts:
        if finds_levels and "=" not in text:
            x, over = _parts("shares", text, r"([^@]+)", "X")
            found.append(Shares(x, over=over))
            continue
        x, pairs, over = _parts("shares", text, pattern, "X=LEVEL:COLUMN,...")
        split = [item.rpartition(":") for item in pairs.split(",")]
        known = {
            tuple(level.split("|")) if "|" in level else level.strip(): number_or_name(column)
            for level, _, column in split
        }
        if len(known) < len(split):
            raise InputError(f"--shares {text!r} lists a level twice.")
        found.append(Shares(x, known, over=over))
    return found


def columns_by_name(flag: str, texts: tuple[str, ...]) -> dict:
    """Read ``X=COLUMN``, or ``Y1,Y2=COLUMN`` for a pair."""
    found: dict = {}
    for text in texts:
        names, _, column = (part.strip() for part in text.partition("="))
        key = tuple(name.strip() for name in names.split(",")) if "," in names else names
        if not column or key in found:
            raise InputError(f"{as_flag(flag)} {text!r} must have = and a column, and come once.")
        found[key] = number_or_name(column)
    return found


def labels(texts: tuple[str, ...]) -> dict[str, str]:
    """The words follow the last =, since an indicator's name may have one of its own."""
    pairs = [text.rpartition("=")[::2] for text in texts]
    for text, pair in zip(texts, pairs, strict=True):
        if not all(part.strip() for part in pair):
            raise InputError(f"--label {text!r} is not of the form 'COLUMN=Words'.")
    return {name.strip(): words.strip() for name, words in pairs}


def missing_codes(texts: tuple[str, ...]) -> dict[str, list[str]]:
    """Sort the codes by column. Those for every column come under an empty name."""
    codes: dict[str, list[str]] = {}
    for text in texts:
        column, _, code = text.rpartition("=")
        codes.setdefault(column.strip(), []).append(code)
    return codes


def constraints(given: Given) -> list[Constraint]:
    """Take the constraint flags out of ``given``."""
    from_census = "population" in given  # it can supply the known values
    value = r"(?:=([^@]+))?" if from_census else r"=([^@]+)"
    known: list[Mean | Total] = [*means(given.pop("mean", ())), *totals(given.pop("total", ()))]
    found = _with_errors(known, given.pop("known_sd", ()))
    for text in given.pop("between", ()):
        x, low, high, over = _parts("between", text, r"([^=]+)=([^:@]*):([^:@]*)", "X=LOW:HIGH")
        found.append(Mean(x, between=(number_or_name(low), number_or_name(high)), over=over))
    for text in given.pop("quantile", ()):
        x, q, column, over = _parts("quantile", text, r"([^=]+):([^=:@]+)" + value, "X:Q=COLUMN")
        found.append(Quantile(x, number_or_name(q), column and number_or_name(column), over=over))
    ddof = given.pop("ddof", 0)
    for text in given.pop("variance_of", ()):
        x, column, over = _parts("variance-of", text, r"([^=]+?)" + value, "X=COLUMN")
        found.append(Variance(x, column and number_or_name(column), ddof, over=over))
    if predicted := given.pop("predicted", ()):
        scale = {"transform": given.pop("transform")} if "transform" in given else {}
        found += [Predicted(formula, **scale) for formula in predicted]
    return [*found, *shares(given.pop("shares", ()), finds_levels=True)]


def _built(flag: str, text: str, makers: Mapping[str, Callable[..., Made]]) -> Made:
    name, _, arguments = text.partition("=")
    if name not in makers:
        raise InputError(f"--{flag} {name!r} is not known. {suggestion(name, makers)}")
    try:
        return makers[name](*(number_or_name(part) for part in arguments.split(",") if part))
    except TypeError:
        raise InputError(
            f"--{flag} {text!r} has the wrong number of values. See jaxsae estimate --help."
        ) from None


def indicator(text: str) -> indicators.Indicator:
    return _built("indicator", text, _INDICATORS)


def indicators_by_name(texts: Sequence[str]) -> dict[str, indicators.Indicator]:
    return {text: indicator(text) for text in texts}


def prior(text: str) -> object:
    from .. import hb

    makers: dict[str, Callable[..., object]] = {
        "flat": hb.Flat,
        "matching": hb.Matching,
        "half-normal": hb.HalfNormal,
        "inverse-gamma": hb.InverseGamma,
    }
    return _built("prior", text, makers)


def overall(text: str) -> object:
    from .. import hb

    numbers = [number_or_name(part) for part in text.split(",")]
    if all(isinstance(number, float) for number in numbers):
        return numbers[0] if len(numbers) == 1 else numbers
    makers: dict[str, Callable[..., object]] = {
        "uniform": hb.Uniform,
        "beta": hb.Beta,
        "dirichlet": lambda *shapes: hb.Dirichlet(shapes),
    }
    return _built("overall", text, makers)
