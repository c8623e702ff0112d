"""Sampling variances of area-level data, in whichever form an office publishes them."""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...arrays import Floats
from ...errors import InputError, listing
from ...naming import argument
from .regression import AreaLevelData

Source = str | float | None
ROUNDING = 2e-14  # a standard error below this share of its estimate is only rounding
_MOE_LEVEL = 0.90  # as the US Census Bureau's margins of error have
_MOST_CV = 2  # a typical CV above this is in percents
_FORMS = {
    "variance": "sampling variance",
    "sd": "standard error",
    "cv": "CV",
    "moe": "margin of error",
}
_USUAL_NAMES = {
    "variance": r"var(iance|dir)?|psi|mse",
    "sd": r"s[de]|std(err|dev)?|stderror",
    "cv": r"cv|rse",
    "moe": r"moe|margin",
}


def _choices() -> str:
    return (
        f"Pass {argument('variance')} for sampling variances, {argument('sd')} for standard "
        f"errors, {argument('cv')} for coefficients of "
        f"variation, or {argument('moe')} for 90% margins of error."
    )


def _form_by_name(column: object) -> str | None:
    words = re.findall(r"[a-z]+\d*", str(column).casefold())
    forms = [f for f, usual in _USUAL_NAMES.items() if any(re.fullmatch(usual, w) for w in words)]
    return forms[0] if len(forms) == 1 and not re.search("2|sq", str(column)) else None


class Precision(NamedTuple):
    """The four arguments, of which one is to be given."""

    variance: Source
    sd: Source
    cv: Source
    moe: Source

    @property
    def given(self) -> dict[str, str | float]:
        return {form: source for form, source in self._asdict().items() if source is not None}

    def read(self, data: AreaLevelData) -> tuple[str, Floats]:
        """Return the form that was given, and its values."""
        if len(self.given) != 1:
            raise InputError(f"Give the estimates' precision in one way. {_choices()}")
        ((form, source),) = self.given.items()
        table = data.areas.table
        if isinstance(source, str) and not table.has(source):
            # The nearest name may hold another form, and would then give a wrong fit.
            raise InputError(
                f"{table.name} has no column {source!r}. It has {listing(table.frame, 20)}. "
                f"{_choices()}"
            )
        if (named := _form_by_name(source)) not in (None, form):
            table.note(
                f"{source!r} was read as a {_FORMS[form]}. If it is a {_FORMS[str(named)]}, as "
                f"its name suggests, pass it as {argument(str(named))}."
            )
        return form, data.sampling(source, _FORMS[form])

    def variances(self, data: AreaLevelData) -> Floats:
        form, values = self.read(data)
        if form == "cv" and np.nanmedian(values) > _MOST_CV:
            raise InputError(f"The CVs {self.cv!r} look like percents. Divide them by 100.")
        to_sd = {"sd": 1, "cv": np.abs(data.y), "moe": 1 / ndtri((1 + _MOE_LEVEL) / 2)}
        variances = values if form == "variance" else (values * to_sd[form]) ** 2
        data.areas.refuse(
            np.sqrt(variances) <= ROUNDING * np.abs(data.y),
            f"The sampling variance from {self.given[form]!r} is zero, or zero but for rounding,",
            "Give a positive one, or leave the estimate missing.",
        )
        return variances
