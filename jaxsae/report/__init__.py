"""A report as one HTML page, a workbook, a table, and plots, which are Matplotlib ``Figure``s.

The report, the workbook and the table all take the options of a release:

- ``names`` is the column of the areas table that names each area, or a mapping from their labels.
- ``label`` maps outcomes, indicators and columns to the words that stand for them.
- ``also`` adds larger areas: ``"all"``, a column of the areas table, or a list of these.
- ``by`` says which columns of the areas' key break whole areas down, such as an age group.
- ``change`` is two times of a panel, between which the change is added to the levels.
- ``wide`` gives each area one row, with columns for each quantity.
- ``blank`` is ``"withhold"`` or ``"caution"``. Figures of that grade or a worse one are left out.
- ``source`` is the text of the source line.
- ``least_sample`` (3) is the fewest respondents whose direct estimate is shown beside a model's.
"""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..errors import optional_module
from .tables import release_table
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
    "release_table",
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
