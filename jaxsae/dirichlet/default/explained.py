"""What the link learnt, as parameters and in words."""

import numpy as np
import pandas as pd

from ...arrays import Floats
from .area_terms import scale_of
from .link import Link, group_posterior
from .model import AreaModel, Solved

_MASS_LEVELS = 0.025, 0.5, 0.975
PREFIX = "explained_by_"
_WORDS = {
    "known_values": "the known values",
    "context": "their context",
    "map": "the map",
    "covariates": "the covariates",
}


def _variances(link: Link, model: AreaModel) -> dict[str, float]:
    """The expected variance, across areas, of each part of the link."""
    design = model.design
    width = design.targets.shape[1]
    # An area with few unsampled units has far targets, but they make little of its mean.
    known = np.zeros(design.targets.shape)
    for place, (means, scaled) in enumerate(zip(model.known, model.scales, strict=True)):
        known[:, place] = means.mean / (scaled.unit or np.inf)
    columns = np.hstack([known - known.mean(axis=0), design.terms.values])
    roots = link.error_roots[:, :, 1:] * np.sqrt(link.weights * link.error_variance)[:, None, None]
    roots = np.concatenate(roots)
    coefficients = link.coefficients[:, 1:]
    second_moments = (coefficients.T * link.weights) @ coefficients + roots.T @ roots
    products = second_moments * (columns.T @ columns) / len(columns)

    found = {"known_values": products[:width, :width].sum()} if width else {}
    for number, block in enumerate(model.blocks):
        own = width + np.flatnonzero(design.terms.block == number)
        found[block.name] = products[np.ix_(own, own)].sum()
    if (grouping := design.terms.grouping) is not None:
        residual = link.means.column - link.coefficients @ link.means.regressors.T
        effects, variance = group_posterior(residual, link.ratios, link.means, grouping)
        by_point = effects[:, grouping.level].var(axis=1)
        by_point += link.error_variance * variance[:, grouping.level].mean(axis=1)
        found[model.blocks[int(grouping.block)].name] = link.weights @ by_point
    return found | {"areas": link.weights @ (link.ratios.area * link.error_variance)}


def _covariate_coefficients(link: Link, model: AreaModel) -> dict[str, float]:
    effects = (link.weights @ link.coefficients)[1 + model.width :]
    found = {}
    for number, block in enumerate(model.blocks):
        if block.units is not None:
            own = effects[model.design.terms.block == number] / scale_of(block.columns)
            found = {
                name: value / unit
                for (name, unit), value in zip(block.units.items(), own, strict=True)
            }
    return found


def _weighted_quantiles(values: Floats, weights: Floats) -> Floats:
    order = np.argsort(values)
    return np.interp(_MASS_LEVELS, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def params_of(solved: Solved) -> pd.Series:
    link = solved.fit.link
    model = solved.problem.model
    unit = solved.problem.scaled.unit
    lower, mass, upper = _weighted_quantiles(
        (1 + link.ratios.cluster) / link.ratios.area, link.weights
    )
    error_variance = link.weights * link.error_variance * unit**2
    params = {"mass": mass, "mass_lower": lower, "mass_upper": upper}
    params |= {"sigma2_v": error_variance @ link.ratios.area, "sigma2_e": error_variance.sum()}
    if model.sample.cluster is not None:
        params["sigma2_c"] = error_variance @ link.ratios.cluster
    params |= {name: unit * value for name, value in _covariate_coefficients(link, model).items()}
    variances = _variances(link, model)
    params |= {PREFIX + name: part / sum(variances.values()) for name, part in variances.items()}
    return pd.Series(np.array(list(params.values())), list(params))


def in_words(params: pd.Series, name: str) -> str | None:
    """Say how much each part explains, if there is any but the areas' own."""
    shares = {
        key.removeprefix(PREFIX): share for key, share in params.items() if key.startswith(PREFIX)
    }
    own = shares.pop("areas")
    if not shares:
        return None
    parts = [f"{_WORDS.get(part, repr(part))} {share:.0%}" for part, share in shares.items()]
    listed = " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)
    return (
        f"Of the differences between areas in {name}, these explain about so much: {listed}. The "
        f"other {own:.0%} is each area's own."
    )
