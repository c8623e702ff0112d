"""Tables for reading. Files always get the full precision."""

import numpy as np
import pandas as pd

_DECIMALS = {
    "n": 0,
    "cv": 3,
    "ess": 0,
    "rhat": 3,
    "borrowed": 2,
    "donors": 1,
    "gamma": 2,
    "deff": 2,
    "df": 0,
}
_LIKE_SD = ("estimate", "sd", "lower", "upper", "direct", "mcse")


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Round to what the standard errors justify: three digits of a typical one."""
    sd = table["sd"][table["sd"] > 0] if "sd" in table else []
    places = max(2 - int(np.floor(np.log10(np.median(sd)))), 0) if len(sd) else 99
    decimals = _DECIMALS | (dict.fromkeys(_LIKE_SD, places) if places < 8 else {})

    def shown(column: pd.Series) -> pd.Series:
        if column.name == "area" or column.dtype.kind != "f":
            return column
        form = f"{{:.{decimals[column.name]}f}}" if column.name in decimals else "{:.5g}"
        return column.map(lambda value: "" if np.isnan(value) else form.format(value))

    return pd.DataFrame({name: shown(column) for name, column in table.items()})
