"""Keeping a respondent's own value out of what is published."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..arrays import Flags, Floats
from ..errors import DisclosureWarning, listing, warn
from ..inputs.survey import whole_number
from ..naming import argument
from .interval_shapes import Shape
from .storage import storable

if TYPE_CHECKING:
    from .result import Result

# One respondent's mean is their own value, and each of two can work out the other's.
LEAST_SAMPLE = 3

Kind = TypeVar("Kind", bound="Result")


@storable("blanked interval")
@dataclass(frozen=True)
class Blanked:
    shown: Shape
    hidden: Flags

    def limit(self, estimate: Floats, sd: Floats, z: float) -> Floats:
        return np.where(self.hidden, np.nan, self.shown.limit(estimate, sd, z))


def _too_few(result: "Result", least_sample: int) -> np.ndarray:
    return (result.n > 0) & (result.n < whole_number("least_sample", least_sample, 0))


def warn_of_disclosure(direct: "Result", least_sample: int) -> None:
    if (few := _too_few(direct, least_sample)).any():
        message = (
            f"Fewer than {least_sample} respondents make the direct estimate in "
            f"{direct._areas.named(few)}, so publishing it could disclose their own values."
        )
        direct._areas.table.note(message)
        warn(message, DisclosureWarning)


def concealed(result: Kind, least_sample: int) -> Kind:
    """Blank the direct estimates that a result is or holds, where their samples are too small."""
    few = _too_few(result, least_sample)
    if not few.any():
        return result

    def blank(values: object) -> np.ndarray:
        return np.where(few, np.nan, np.asarray(values))

    others = {name: concealed(part, least_sample) for name, part in result.indicators.items()}
    if result._is_direct:
        return replace(
            result,
            estimate=blank(result.estimate),
            sd=blank(result.sd),
            status=np.where(few, "too few to show", result.status),
            indicators=others,
            _columns={name: blank(column) for name, column in result._columns.items()},
            _shape=Blanked(result._shape, few),
            _source=None,
        )
    shown = {name: blank(c) if name == "direct" else c for name, c in result._columns.items()}
    direct = result._direct and (blank(result._direct[0]), blank(result._direct[1]))
    return replace(result, indicators=others, _columns=shown, _direct=direct)


def disclosure_notes(result: "Result", has_direct: bool, least_sample: int) -> list[str]:
    """Say what was blanked beside a model's estimates, and what of those could still disclose."""
    few = _too_few(result, least_sample)
    labels = result.summary().area
    notes = []
    if few.any() and (has_direct or "direct" in result._columns):
        notes.append(
            f"No direct estimate is shown for {listing(labels[few].unique())}, where fewer than "
            f"{least_sample} respondents could have their own values disclosed. "
            f"{argument('least_sample')} sets "
            "that number."
        )
    if (is_whole := few & (result.sd == 0)).any():
        notes.append(
            f"The estimate for {listing(labels[is_whole].unique())} is exact, and rests on fewer "
            f"than {least_sample} respondents, so it could disclose their own values."
        )
    return notes
