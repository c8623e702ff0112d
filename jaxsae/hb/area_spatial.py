"""The hierarchical Fay-Herriot model with effects that neighbours share."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ..arrays import Floats
from . import models


def _spatial_patterns(links: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Return the eigenvectors and eigenvalues of the spatial effects' covariance.

    As Freni-Sterrantino, Ventrucci and Rue (2018) advise, each connected part of the map sums to
    zero and is scaled on its own, and an island has an independent effect.
    """
    count, part = connected_components(links)
    patterns = []
    spectrum = []
    for number in range(count):
        members = np.flatnonzero(part == number)
        vectors = np.ones((1, 1))
        variances = np.ones(1)
        if len(members) > 1:
            own = links[np.ix_(members, members)]
            precisions, vectors = np.linalg.eigh(np.diag(own.sum(axis=1)) - 1.0 * own)
            vectors = vectors[:, 1:]  # the first is the constant
            variances = 1 / precisions[1:]
            variances /= np.exp(np.mean(np.log(vectors**2 @ variances)))
        patterns.append(np.zeros((len(links), len(variances))))
        patterns[-1][members] = vectors
        spectrum.append(variances)
    return np.hstack(patterns), np.concatenate(spectrum)


def spatial_data(areas: models.AreaData, links: NDArray[np.bool_]) -> models.SpatialData:
    patterns, spectrum = _spatial_patterns(links)
    weights = areas.precision / (1 + areas.typical / 2 * areas.precision)
    rough = patterns.T @ (weights * areas.y) / weights.mean()
    return models.SpatialData(areas, patterns, spectrum, rough)
