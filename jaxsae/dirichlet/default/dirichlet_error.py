"""The error that remains: a Dirichlet-weighted mean of an area's reweighted residuals.

Six atoms keep the first eleven moments of any law, so a draw costs six gamma numbers, however
many units there are.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Floats, Indices, in_batches, namespace, share_of, sums
from ...matrices import eigen
from ...sampling import noise
from .weights import WeightedSites, Weights

ATOMS = 6
# Residuals are first gathered on a grid, in sds. It is fine near 0, and reaches far into the tails.
_GRID_POINTS = 64
_GRID_END = 5.5
_GRID = np.sinh(np.linspace(-_GRID_END, _GRID_END, _GRID_POINTS))
_NO_MORE_ATOMS = 1e-6


class Atoms(NamedTuple):
    """Each area's law of residuals, with mean 0 and variance 1. Arrays are (atom, area)."""

    places: Floats
    masses: Floats


def _on_the_grid(values: Floats, weights: Weights, sites: WeightedSites) -> Floats:
    """Return (area, point) masses. Each value is split between the two points around it."""
    xp = namespace(values)
    areas = len(weights.borrowed)
    position = (xp.arcsinh(values) + _GRID_END) * (_GRID_POINTS - 1) / (2 * _GRID_END)
    position = xp.clip(position, 0, _GRID_POINTS - 1.001)
    nearness = 1 - xp.abs(position[sites.donors.unit, None] - np.arange(_GRID_POINTS))
    borrowed = weights.borrowed @ xp.maximum(nearness, 0).astype(weights.borrowed.dtype)

    below = position.astype(int)
    above_share = position - below
    cell = sites.design.units.area * _GRID_POINTS + below
    own = sums(cell, weights.own * (1 - above_share), areas * _GRID_POINTS)
    own += sums(cell + 1, weights.own * above_share, areas * _GRID_POINTS)
    return borrowed + own.reshape(areas, _GRID_POINTS)


def atoms_of(residuals: Floats, pool: Floats, weights: Weights, sites: WeightedSites) -> Atoms:
    """Gauss quadrature for each area's law of the residuals, by Lanczos's recurrence."""
    xp = namespace(residuals)
    masses = _on_the_grid(residuals / xp.sqrt(pool @ residuals**2 + TINY), weights, sites)
    masses = masses / masses.sum(axis=1, keepdims=True)
    centred = _GRID - (masses @ _GRID)[:, None]
    z = centred / xp.sqrt((masses * centred**2).sum(axis=1, keepdims=True) + TINY)

    now = xp.sqrt(masses)
    before = 0 * now
    norm = before[:, :1]
    diagonal = []
    beside = []
    for _ in range(ATOMS):
        diagonal.append((z * now**2).sum(axis=1, keepdims=True))
        after = (z - diagonal[-1]) * now - norm * before
        norm = xp.sqrt((after**2).sum(axis=1, keepdims=True))
        norm = xp.where(norm > _NO_MORE_ATOMS, norm, 0)
        beside.append(norm)
        before, now = now, share_of(after, norm)
    upper = xp.stack(beside, axis=1) * np.eye(ATOMS, k=1)
    jacobi = xp.stack(diagonal, axis=1) * np.eye(ATOMS) + upper + upper.mT
    places, vectors = eigen(jacobi)
    return Atoms(places.T, vectors[:, 0].T ** 2)


def dirichlet_errors(
    two_keys: Floats, draws: Indices, atoms: Atoms, concentration: Floats
) -> Floats:
    """Return (draw, area) Dirichlet-weighted means of the atoms, with mean 0 and variance 1."""
    xp = namespace(atoms)
    shapes = (concentration * atoms.masses).ravel()
    places = (atoms.places * xp.sqrt(concentration + 1)).astype(np.float32)

    def draw(numbers: Indices) -> Floats:
        gammas = noise.gammas(two_keys, numbers, shapes).reshape(len(numbers), *places.shape)
        return xp.einsum("dka,ka->da", gammas, places) / xp.einsum("dka->da", gammas)

    return in_batches(draw, draws, len(shapes))
