"""What the plots have in common."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

import matplotlib
from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
GREY = "#8a8a8a"
WARNING = "#D55E00"
MOST_LABELS = 60


def styled(plot: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Apply the house style without touching the user's own."""

    @wraps(plot)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        style = {
            "axes.spines.top": False,
            "axes.spines.right": False,
            "legend.frameon": False,
            "text.usetex": False,
        }
        with matplotlib.rc_context(style):  # type: ignore[arg-type]
            return plot(*args, **kwargs)

    return wrapped


def canvas(height: float, width: float = 8) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def literal(label: object, most: int = 40) -> str:
    """Shorten a label, and keep Matplotlib from reading its dollar signs as mathematics."""
    text = " ".join(str(label).split())
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")
