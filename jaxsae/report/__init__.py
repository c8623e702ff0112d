"""A report as one HTML page, a workbook, and plots. Each plot returns a Matplotlib ``Figure``."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..errors import optional_module
from .workbook import write_workbook

if TYPE_CHECKING:
    from .chains import plot_chains
    from .maps import plot_map
    from .page import write_report
    from .plots import plot_against_direct, plot_cv, plot_estimates, plot_study
    from .weights import plot_weights

__all__ = [
    "plot_against_direct",
    "plot_chains",
    "plot_cv",
    "plot_estimates",
    "plot_map",
    "plot_study",
    "plot_weights",
    "write_report",
    "write_workbook",
]


def __getattr__(name: str) -> Callable[..., object]:
    """These load on first use, since a workbook needs no Matplotlib."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    optional_module("matplotlib", "report")
    home = {
        "plot_chains": ".chains",
        "plot_map": ".maps",
        "plot_weights": ".weights",
        "write_report": ".page",
    }
    return getattr(importlib.import_module(home.get(name, ".plots"), __name__), name)
