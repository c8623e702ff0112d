"""The ``--benchmark`` flags: which of a fit's quantities they are for, and adjusting those."""

from dataclasses import replace

import numpy as np

from ..errors import InputError, listing, require_choice
from ..results.benchmarking import read_benchmark
from ..results.result import Result
from ..results.several import Results
from . import flags
from .flags import Given

_WAYS = "ratio", "difference"  # --benchmark-by takes these too, as --benchmark-method does
_MEAN = "mean"
_OTHER_SCALE = 2  # a figure that is off by this factor is of something else


def _arguments(options: Given) -> Given:
    by = [text for text in options.get("benchmark_by", ()) if text not in _WAYS]
    ways = [text for text in options.get("benchmark_by", ()) if text in _WAYS]
    figures = {name: options.get(f"benchmark_{name}") for name in ("total", "mean", "sd")}
    return {name: text and flags.number_or_name(text) for name, text in figures.items()} | {
        "method": options.get("benchmark_method", ways[0] if ways else "ratio"),
        "by": flags.one_or_list(by) if by else None,
        "size": None,
    }


def _meant(quantities: dict[str, Result], arguments: Given) -> list[str]:
    """The one quantity that the figures could be of. A mean and its total count as one."""
    levels = {}
    for name, fit in quantities.items():
        if fit._quantity.adds is not None:
            benchmark = read_benchmark(fit, **arguments)
            level = np.sum(benchmark.weights @ fit.estimate)
            if level and 1 / _OTHER_SCALE < benchmark.targets.sum() / level < _OTHER_SCALE:
                levels[name] = level
    if not levels or not np.allclose(list(levels.values()), min(levels.values()), 1e-3, 0):
        raise InputError(
            f"Say what the benchmark is of, with --benchmark-indicator: {listing(quantities)}."
        )
    return list(levels)


def benchmarked(fits: Results[Result], options: Given) -> Results[Result]:
    if not options.keys() & {"benchmark_mean", "benchmark_total"}:
        return fits
    (outcome, fit), *others = fits.items()
    if others:
        raise InputError("A benchmark takes one outcome.")
    arguments = _arguments(options)
    quantities = {_MEAN: fit, **fit.indicators}
    chosen = options.get("benchmark_indicator")
    chosen = chosen or (_meant(quantities, arguments) if fit.indicators else [_MEAN])
    for name in chosen:
        require_choice("benchmark_indicator", name, quantities)
        quantities[name] = quantities[name].benchmark(**arguments)
        if len(chosen) < len(quantities):
            quantities[name].notes.append(f"Only {listing(chosen)} was benchmarked.")
    mean = quantities.pop(_MEAN)
    return Results({outcome: replace(mean, indicators=quantities)})
