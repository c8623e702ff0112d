"""Census margins as they come: proportions, percents or counts."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import InputError, listing
from ..naming import argument, either
from .labels import label_key
from .survey import Areas
from .table import Table

_BOOLEANS = {"true": "1", "false": "0"}


def level_key(level: object) -> str:
    return _BOOLEANS.get(label_key(level), label_key(level))


def level_members(
    name: str, known: Sequence[object], levels: Sequence[object]
) -> NDArray[np.bool_]:
    """Flag, for each known level or tuple of levels, the sample's levels that it stands for."""
    wanted = [group if isinstance(group, tuple) else (group,) for group in known]
    for spell in (level_key, str):  # exact spelling settles levels such as "01" and "1"
        members = np.array(
            [[spell(level) in map(spell, group) for level in levels] for group in wanted]
        )
        if members.sum(axis=0).max() <= 1:
            return members
    raise InputError(f"{name} lists a level twice. Give each level once.")


def level_columns(
    name: str, variable: str, levels: Sequence[object], table: Table
) -> dict[object, str]:
    """Find each level's column in the areas table, as ``educ_1`` or ``educ1``, or just ``low``."""
    sampled = {level_key(level): level for level in levels}
    pattern = re.compile(rf"{re.escape(str(variable).strip())}([ _.:=-]*)(.+)", re.IGNORECASE)
    found: dict[object, str] = {}
    for heading in map(str, table.frame.columns):
        parted, rest = match.groups() if (match := pattern.fullmatch(heading.strip())) else ("", "")
        # A level that no one sampled counts too, but "education" is no level of "educ".
        if level_key(rest) in sampled or parted or rest.isdigit():
            level = sampled.get(level_key(rest), rest)
            if level in found:
                raise InputError(
                    f"Both {found[level]!r} and {heading!r} could hold a level of {name}. List "
                    "each level's column."
                )
            found[level] = heading
    are_words = not any(key.isdigit() for key in sampled)
    if not found and are_words and all(map(table.has, levels)):
        found = {level: str(level) for level in levels}
    if not found.keys() & set(levels):
        example = f"{variable}_{levels[0]}"
        raise InputError(
            f"{name} found no column of areas that is named as {example!r} is. Rename the columns, "
            + either("list each level's column", "write --shares X=LEVEL:COLUMN,...")
            + f", or pass {argument('population')}."
        )
    found = _without_a_total(found, set(levels), table)
    table.note(f"{name} was read from the columns {listing(found.values(), 20)}.")
    return found


def _without_a_total(found: dict[object, str], sampled: set, table: Table) -> dict[object, str]:
    """A column such as ``educ_total`` is the sum of the levels, and not one more."""
    whole = np.sum([table.numbers(heading) for heading in found.values()], axis=0)
    return {
        level: heading
        for level, heading in found.items()
        if level in sampled
        or not np.allclose(2 * table.numbers(heading), whole, rtol=1e-3, equal_nan=True)
    }


def known_shares(
    name: str, given: Floats, complete: bool, sizes: Floats | None, areas: Areas
) -> Floats:
    """Turn (area, level) figures into proportions. ``complete``: they cover every sampled level."""
    areas.refuse((given < 0).any(axis=1), f"{name} is negative", "Give counts or proportions.")
    totals = np.nansum(given, axis=1)
    whole = ~np.isnan(given).any(axis=1) & complete
    rounding = 0.005 * given.shape[1] + 1e-9  # of figures printed to two decimals
    if not np.any(given > 1 + 1e-9):
        wrong = (totals > 1 + rounding) | (whole & (totals < 1 - rounding))
        remedy = "Correct them, or list the level that is left out."
        areas.refuse(wrong, f"The proportions of {name} do not sum to 1", remedy)
        divisor = np.ones(len(given))
    elif whole.any() and np.all(np.abs(totals[whole] / 100 - 1) <= rounding):
        areas.table.note(f"The figures of {name} sum to 100, and were read as percents.")
        divisor = np.full(len(given), 100.0)
    else:
        counts = whole.any() or (totals.max() > 100 and np.all(np.nan_to_num(given) % 1 == 0))
        divisor = sizes if counts and sizes is not None else np.full(len(given), np.nan)
        areas.refuse(
            ~whole & (totals > 0) & ~(totals <= divisor),
            f"{name} does not cover every level, so its figures could be percents or counts,",
            "Give proportions from 0 to 1, or list every level.",
        )
        areas.refuse(whole & (totals == 0), f"The counts of {name} are all zero", "Correct them.")
    divisor = np.nan_to_num(divisor, nan=0)
    if (off := whole & (divisor > 0) & (np.abs(totals - divisor) > 1e-9 * divisor)).any():
        worst = np.abs(totals[off] / divisor[off] - 1).max()
        areas.table.note(
            f"The figures of {name} miss their total by up to {100 * worst:.2g}% in "
            f"{areas.named(off)}, and were scaled to sum to 1."
        )
    return given / np.where(whole, totals, np.where(divisor > 0, divisor, 1))[:, None]
