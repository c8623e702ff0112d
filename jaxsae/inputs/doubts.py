"""Doubts about figures. One doubt gives the status, the note, the warning and the report's line."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Flags
from ..errors import warn

if TYPE_CHECKING:
    from .survey import Areas

Status = NDArray[np.object_]


class Doubt(NamedTuple):
    status: str  # a few words, for the table
    where: Flags  # by area
    sentence: str  # what is wrong, and which argument would mend it


def all_ok(count: int) -> Status:
    return np.full(count, "ok", object)


def doubt_input(areas: "Areas", where: Flags | bool, word: str, why: str) -> None:
    """Raise a doubt that holds for everything estimated in these areas. ``why`` may hold {}."""
    where = np.full(len(areas), where)
    if where.any():
        areas.doubts[word] = Doubt(word, where, why.replace("{}", areas.named(where)))
        areas.table.note(areas.doubts[word].sentence)


def with_doubts(status: Status, areas: "Areas") -> Status:
    """Mark the areas that are still ``"ok"``, but whose input was found doubtful."""
    for doubt in areas.doubts.values():
        status[doubt.where & (status == "ok")] = doubt.status
    return status


def first_status(areas: "Areas") -> Status:
    return with_doubts(all_ok(len(areas)), areas)


def flag(
    status: Status, areas: "Areas", where: Flags | bool, word: str, why: str, quiet: bool = False
) -> None:
    """Raise a doubt about one quantity, where it is still ``"ok"``. ``why`` may hold {}."""
    where = where & (status == "ok")
    if where.any():
        status[where] = word
        doubt = Doubt(word, where, why.replace("{}", areas.named(where)))
        areas.flagged.append(doubt)
        areas.table.note(doubt.sentence)
        if not quiet:
            warn(doubt.sentence)
