"""Each known variable's mean in every area. What is known only in part is drawn.

Such a variable's own means come from the same program, given the variables before it, and are
then conditioned on what is known: a value in some areas, limits, an estimate, or a total.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...indicators.contract import possible_range
from ...sampling import noise
from ..scaling import Scaled
from .area_terms import Block, context_block, in_use, quantile_block
from .conditioning import conditioned
from .identities import combination_of
from .model import AreaModel, KnownMeans
from .variables import Reach, Variable

_STREAM = 1


def _is_exact(variable: Variable) -> bool:
    return bool(np.all(variable.limits[0].low == variable.limits[0].high))


def _says_something(variable: Variable, model: AreaModel) -> bool:
    """A quantile that is the same everywhere does not tell the areas apart."""
    drawn = model.sample.unsampled > 0
    stated = any((part.is_stated[part.group] & drawn).any() for part in variable.limits)
    if stated or any(np.nanmax(known) > np.nanmin(known) for known in variable.quantiles):
        return True
    if variable.quantiles:
        name = variable.name.removesuffix(", as a share,")
        model.sample.areas.table.note(f"{name} is the same in every area, so it tells none apart.")
    return False


def _possible(variable: Variable, model: AreaModel) -> tuple[float, float]:
    """The variable's range, in its standard units."""
    least, most = variable.values.min(), variable.values.max()
    for name in variable.columns & model.sample.numbers.keys():
        standard, shift, unit = Scaled.of(model.sample.numbers[name])
        if np.allclose(standard, variable.values):
            low, high = possible_range(model.sample.numbers[name])
            return (low - shift) / unit, (high - shift) / unit
    has_two_values = np.all((variable.values == least) | (variable.values == most))
    return (least, most) if has_two_values else (-np.inf, np.inf)


def _unconditioned(variable: Variable, model: AreaModel, stream: tuple[int, ...]) -> Floats:
    found = combination_of(variable.values, "", model)
    if found is not None and found.is_certain:
        return found.draws(model)
    possible = _possible(variable, model)
    if not variable.quantiles:
        return model.solve(variable.values, stream).means(possible)
    told = replace(model, blocks=in_use([*model.blocks, quantile_block(variable.quantiles)]))
    draws = told.solve(variable.values, stream).means(possible)
    if (lacking := np.isnan(variable.quantiles).any(axis=0)).any():
        draws[:, lacking] = model.solve(variable.values, stream).means(possible)[:, lacking]
    return draws


def _known_means(variable: Variable, draws: Floats, model: AreaModel, reach: Reach) -> KnownMeans:
    low, high = model.sample.whole_range(variable.values, _possible(variable, model))
    keys = noise.keys(model.seed, _STREAM, len(model.known), 1, count=len(variable.limits))
    found = conditioned(draws, variable.limits, low, high, keys)
    for limits, misses in found.misses:
        for area in reach.too_far(misses[limits.group]):
            miss = misses[limits.group[area]] * variable.unit
            reach.blame("At best, given what else is known", f"{limits.name} misses by {miss:.4g}")
    kept = found.draws[: model.settings.draws]
    mean = np.where(found.low == found.high, found.low, kept.mean(axis=0))
    uncertain = np.flatnonzero(found.low < found.high)
    departures = found.draws[:, uncertain] - mean[uncertain]
    return KnownMeans(variable, mean, uncertain, departures, found.low, found.high, found.is_far)


def _exactly(variable: Variable, model: AreaModel, reach: Reach) -> KnownMeans:
    """Any total must still agree with the areas' own values."""
    mean = variable.limits[0].low
    if any(limits.spans_areas for limits in variable.limits):
        _known_means(variable, mean[None], model, reach)
    nowhere = np.zeros(len(mean), bool)
    return KnownMeans(
        variable, mean, np.zeros(0, np.intp), np.zeros((model.draws, 0)), mean, mean, nowhere
    )


def _stated_for_all(variable: Variable) -> list[Floats]:
    """Estimates and quantiles that every area has. They come from outside the sample."""
    own = [part for part in variable.limits if part.sd.any() and not part.spans_areas]
    found = [*(limits.low for limits in own), *variable.quantiles]
    return [values for values in found if np.isfinite(values).all()]


def with_known_means(
    bare: AreaModel, variables: Sequence[Variable], reach: Reach, last: str
) -> AreaModel:
    """Add the variables to a model that has none. One that is the column ``last`` is drawn last."""
    count = len(bare.sample.areas)
    exact = [_exactly(variable, bare, reach) for variable in variables if _is_exact(variable)]
    partial = [v for v in variables if not _is_exact(v) and _says_something(v, bare)]
    # The commonest of a variable's levels goes last, since it is what the others leave.
    partial.sort(key=lambda variable: (last in variable.columns, -variable.values.max()))

    def blocks(context: Sequence[Floats]) -> list[Block]:
        return in_use([context_block(context, count), *bare.blocks])

    context = [known.mean for known in exact]
    model = replace(bare, known=exact, width=len(exact) + len(partial), blocks=blocks(context))
    for variable in partial:
        draws = _unconditioned(variable, model, (_STREAM, len(model.known)))
        model = replace(model, known=[*model.known, _known_means(variable, draws, model, reach)])
    reach.settle()
    context += [values for known in model.known for values in _stated_for_all(known.variable)]
    return replace(model, blocks=blocks(context)) if len(context) > len(exact) else model
