"""The errors and the warnings that every part of the package shares."""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType, ModuleType

from .naming import argument


class InputError(ValueError):
    """The input cannot be used. The message says where, and what to do."""


class InfeasibleError(InputError):
    """No population made of the sampled units meets the constraints.

    ``areas`` lists the areas at fault.
    """

    def __init__(self, message: str, areas: Iterable[object] = ()) -> None:
        super().__init__(message)
        self.areas = list(areas)


class SamplingWarning(UserWarning):
    """A result is doubtful. The ``status`` column says in which areas."""


class DisclosureWarning(UserWarning):
    """A figure or a file could reveal a respondent's own answers."""


def warn(message: str, kind: type[Warning] = SamplingWarning) -> None:
    """Give a warning that points at the caller's own line."""
    package = os.path.dirname(__file__) + os.sep
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, kind, stacklevel=level)


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Name the first few items, and count the rest."""
    names = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def suggestion(name: object, known: Iterable[object]) -> str:
    """Offer the nearest known name, or else list them."""
    by_folded = {str(item).strip().casefold(): item for item in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from {listing(by_folded.values(), 20)}."


def require_known_options(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"There is no option {name!r}. {suggestion(name, known)}")


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if not isinstance(value, str | int | None) or value not in choices:
        raise InputError(
            f"{argument(name, value)} is not known. Choose from {listing(choices, 20)}."
        )


def optional_module(name: str, extra: str) -> ModuleType:
    """Import a module that an extra provides, or say what to install."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name.partition('.')[0]}. Install it with: pip install 'jaxsae[{extra}]'"
        ) from error
