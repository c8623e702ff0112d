"""Figures as a reader sees them: rates as percents, and no more digits than the error supports."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .parts import Part

LIKE_THE_ESTIMATE = "estimate", "sd", "lower", "upper", "direct", "direct_sd", "change", "change_sd"
_DIGITS = 2  # of a typical standard error
_WITH_NO_ERROR = 4  # digits of a typical estimate
_MOST_DECIMALS = 9  # beyond these, exponents are easier to read


@dataclass(frozen=True)
class Rounding:
    is_percent: bool
    decimals: int  # of what is shown; -2 rounds to hundreds

    @classmethod
    def of(cls, part: Part) -> "Rounding":
        table = part.graded
        typical, digits = table.sd[table.sd > 1e-9 * table.estimate.abs()].median(), _DIGITS
        if np.isnan(typical):
            typical, digits = table.estimate.abs().max(), _WITH_NO_ERROR
        size = (100 if part.is_rate else 1) * typical if typical > 0 else 1
        return cls(part.is_rate, digits - 1 - int(np.floor(np.log10(size))))

    def __call__(self, value: float) -> str:
        if pd.isna(value):
            return ""
        if self.decimals > _MOST_DECIMALS:
            return f"{value:.3e}"
        rounded = round(value * (100 if self.is_percent else 1), self.decimals) + 0.0  # never -0
        return f"{rounded:,.{max(self.decimals, 0)}f}{'%' * self.is_percent}"

    @property
    def in_excel(self) -> str:
        """A number format. Excel can drop whole thousands from view, but not tens or hundreds."""
        if self.decimals > _MOST_DECIMALS:
            return "0.000E+00"
        if self.decimals <= -3:
            return '[>=1000]#,##0,",000";[<=-1000]-#,##0,",000";0'
        return f"#,##0.{'0' * self.decimals}".rstrip(".") + "%" * self.is_percent
