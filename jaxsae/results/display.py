"""Tables for reading. Files always get the full precision."""

import numpy as np
import pandas as pd

DECIMALS = {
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
_LIKE_SD = "estimate", "sd", "lower", "upper", "direct", "direct_sd", "mcse", "change", "change_sd"
_MOST_DECIMALS = 7  # beyond these, exponents are easier to read
MOST_ROWS = 40


def decimals_of(table: pd.DataFrame) -> dict[str, int]:
    """What the standard errors justify: three digits of a typical one."""
    sd = table["sd"][table["sd"] > 0] if "sd" in table else []
    if not len(sd):
        return DECIMALS
    places = max(2 - int(np.floor(np.log10(np.median(sd)))), 0)
    return DECIMALS if places > _MOST_DECIMALS else DECIMALS | dict.fromkeys(_LIKE_SD, places)


def readable(table: pd.DataFrame) -> pd.DataFrame:
    if "outcome" in table and "sd" in table:  # each has a scale of its own
        parts = table.groupby("outcome", sort=False)
        rounded = pd.concat(readable(rows.drop(columns="outcome")) for _, rows in parts)
        return rounded.reindex(table.index).assign(outcome=table.outcome)[table.columns]
    decimals = decimals_of(table)

    def shown(column: pd.Series) -> pd.Series:
        if column.name in ("area", "time") or column.dtype.kind != "f":
            return column
        form = f"{{:.{decimals[column.name]}f}}" if column.name in decimals else "{:.5g}"
        return column.map(lambda value: "" if np.isnan(value) else form.format(value))

    return pd.DataFrame({name: shown(column) for name, column in table.items()})


def as_html(table: pd.DataFrame) -> str:
    """A notebook's view of a table, with its text escaped."""
    return readable(table).to_html(index=False, max_rows=MOST_ROWS, border=0)
