"""Reshaping a prior so that it suits one area's targets."""

from collections.abc import Callable

import numpy as np

from .area import AreaGeometry
from .centre import interior_weights, rate_slope
from .rows import Floats

# A category whose share is known needs about this much mass, or almost no proposal reaches it.
_LEAST_CATEGORY_MASS = 1.5


def _category_factor(
    area: AreaGeometry, alpha: Floats, prior: Floats
) -> Callable[[Floats], Floats]:
    """Top up the prior in categories that have too little mass.

    A site's leverage is about one over the mass of the smallest category that it is in, counting
    those that only several margins together define.
    """
    features, centre = area.reduced.features, area.centre[:, None]
    least, most = features.min(axis=1, keepdims=True), features.max(axis=1, keepdims=True)
    binary = np.all((features == least) | (features == most), axis=1) & (
        area.reduced.low == area.reduced.high
    )
    z = (features - centre)[binary]
    inverses = [np.linalg.pinv(z * part @ z.T, 1e-12, hermitian=True) for part in (alpha, prior)]

    def factor(features: Floats) -> Floats:
        z = features[binary] - centre[binary]
        whole, borrowed = (np.sum(inverse @ z * z, axis=0) for inverse in inverses)
        return 1 + np.maximum(_LEAST_CATEGORY_MASS - 1 / np.maximum(whole, 1e-9), 0) * np.abs(
            borrowed
        )

    return factor if binary.any() else lambda _: np.ones(1)


def leaned(area: AreaGeometry, prior: Floats) -> tuple[AreaGeometry, Floats]:
    """Tilt the ``prior`` part of alpha exponentially, until it meets the targets itself.

    Returns the geometry under the new alpha, and the tilted part as shares.
    """
    features = area.reduced.features
    z = area.rows(features)[: area.tilted]
    shares = interior_weights(prior, z)
    if shares is None or not len(z):
        return area, prior / prior.sum()
    usable = shares > 1e-200
    terms = np.vstack([z, np.ones(len(prior))])[:, usable]
    *tilt, constant = np.linalg.lstsq(
        terms.T, np.log(shares[usable] / prior[usable] * prior.sum())
    )[0]
    direction = tilt @ area.matrix[: area.tilted]
    constant -= direction @ area.centre

    local, tilted = (
        np.maximum(area.reduced.alpha - prior, 0),
        prior.sum() * np.maximum(shares, 1e-200),
    )
    top_up = _category_factor(area, local + tilted, tilted)
    tilted = tilted * top_up(features)
    slope = rate_slope(local + tilted, z)
    return area._replace(
        slope=slope,
        least_rate=float((1 + slope @ z).min()),
        lean=lambda x: np.exp(np.clip(direction @ x + constant, -50, 30)) * top_up(x),
        mass_factor=tilted.sum() / prior.sum(),
    ), shares
