"""Plots, and a self-contained HTML report. Each plot returns a Matplotlib ``Figure``."""

from ..errors import optional_module

optional_module("matplotlib", "report")

from .chains import plot_chains  # noqa: E402
from .maps import plot_map  # noqa: E402
from .page import write_report  # noqa: E402
from .plots import plot_against_direct, plot_cv, plot_estimates, plot_study  # noqa: E402

__all__ = [
    "plot_against_direct",
    "plot_chains",
    "plot_cv",
    "plot_estimates",
    "plot_map",
    "plot_study",
    "write_report",
]
