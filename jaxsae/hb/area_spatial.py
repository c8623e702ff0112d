"""From the areas' neighbours to what the sampler needs for BYM2 effects.

As Freni-Sterrantino, Ventrucci and Rue (2018) advise, each connected part of the map sums to zero
and is scaled on its own, and an island has an independent effect.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh, splu

from ..arrays import Floats
from ..inputs.maps.proximity import read_links
from ..inputs.survey import Areas
from .models.normal_effects import Normals
from .models.spatial_effects import Map, Remainder

_SMALL_MAP = 200  # areas; up to here, a full matrix of patterns is the quicker
_PATTERNS = 32  # of each large part
_MOST_VARIANCES = 4096  # a larger part is scaled by an even sample of its areas' variances
_AT_ONCE = 256


class _Part(NamedTuple):
    scale: float  # on its Laplacian, so that its variances have a geometric mean of 1
    log_precision: float  # the sum over all its patterns
    patterns: Floats  # those that are sampled one by one
    spectrum: Floats


def _part(links: sparse.csr_array, wants_all: bool) -> _Part:
    size = links.shape[0]
    if size == 1:
        return _Part(1.0, 0.0, np.ones((1, int(wants_all))), np.ones(int(wants_all)))
    laplacian = sparse.csc_array(sparse.diags_array(links.sum(axis=1)) - links)
    # With one area held at 0 the Laplacian can be inverted. Centring then frees that area again.
    held = splu(laplacian[1:, 1:], permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    chosen = np.linspace(0, size - 1, min(size, _MOST_VARIANCES)).round().astype(int)
    variances = []
    for areas in np.array_split(chosen, -(-len(chosen) // _AT_ONCE)):
        pushes = ((np.arange(size)[:, None] == areas) - 1 / size)[1:]
        variances += list(np.sum(pushes * held.solve(pushes), axis=0))
    scale = np.exp(np.mean(np.log(variances)))
    log_precision = (
        np.log(size) + np.log(np.abs(held.U.diagonal())).sum() + (size - 1) * np.log(scale)
    )

    values, vectors = np.zeros(1), np.ones((size, 1))
    if wants_all:
        values, vectors = np.linalg.eigh(laplacian.toarray())
    elif size > 2 * _PATTERNS:
        values, vectors = eigsh(laplacian, _PATTERNS + 1, sigma=-1e-6, v0=np.cos(np.arange(size)))
    varying = np.argsort(values)[1:]  # the first is the constant
    return _Part(scale, log_precision, vectors[:, varying], 1 / (scale * values[varying]))


def read_map(proximity: object, areas: Areas, residuals: Floats, precision: Floats) -> Map:
    """The data's residuals from the regression, and their precision, only centre the sampler."""
    links = read_links(proximity, areas)
    is_small = len(areas) <= _SMALL_MAP
    _, part = connected_components(links)
    sizes = np.bincount(part)
    members = np.split(np.argsort(part, kind="stable"), np.cumsum(sizes)[:-1])
    parts = [_part(links[own][:, own], is_small) for own in members]
    patterns = sparse.block_diag([one.patterns for one in parts]).toarray()
    patterns = patterns[np.argsort(np.concatenate(members))]
    spectrum = np.concatenate([one.spectrum for one in parts])
    shown = precision * residuals / precision.mean()
    layout = Map(patterns, spectrum, shown @ patterns)
    if is_small:
        return layout

    first, second = sparse.triu(links).nonzero()
    pair_precision = np.array([one.scale for one in parts])[part[first]]
    share = np.where(sizes > 1, 1 / sizes, 0)[part]
    count = len(areas) - np.sum(sizes > 1) - len(spectrum)
    trace = 2 * pair_precision.sum() + np.sum(sizes == 1) - np.sum(1 / spectrum)
    remainder = Remainder(
        first=first,
        second=second,
        pair_precision=pair_precision,
        part=part,
        share=share,
        rough=shown - share * np.bincount(part, shown)[part] - patterns @ layout.rough,
        variance=float(count / trace),
        patterns=float(count),
        log_precision=float(sum(one.log_precision for one in parts) + np.log(spectrum).sum()),
    )
    return layout._replace(remainder=remainder)


def map_for(proximity: object, areas: Areas, near: Normals, sigma2: float) -> Map | None:
    """For a model that has this normal approximation, with about this variance between areas."""
    if proximity is None:
        return None
    precision = np.asarray(near.precision / (1 + sigma2 / 2 * near.precision))
    columns = np.column_stack([near.x, near.y])
    products = near.within + columns.T * precision @ columns
    beta = np.linalg.solve(products[:-1, :-1], products[:-1, -1])
    return read_map(proximity, areas, np.asarray(near.y - near.x @ beta), precision)
