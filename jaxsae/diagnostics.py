"""Rank-normalised split R-hat, effective sample size and Monte Carlo error.

These follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Draws are (chain, draw, area).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from .arrays import Floats

MOST_RHAT = 1.05  # above this, chains are taken to disagree


class Diagnostics(NamedTuple):
    ess: Floats
    rhat: Floats
    mcse: Floats


def by_area(draws: Floats) -> Floats:
    """Return (..., area) draws as (area, draw), along which NumPy reduces several times faster."""
    return np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)


def _split(draws: Floats) -> Floats:
    """Return the halves of the chains as (area, half, draw)."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    return np.ascontiguousarray(halves.transpose(2, 0, 1))


@lru_cache(maxsize=8)
def _scores_by_rank(count: int) -> Floats:
    """Blom's normal scores, at every half of a rank."""
    return ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))


def _normal_scores(halves: Floats) -> Floats:
    count = halves[0].size
    order = halves.reshape(-1, count).argsort(axis=1)
    order = (order + count * np.arange(len(halves))[:, None]).ravel()
    ordered = halves.ravel()[order]
    # A run of tied draws shares the mean of its first and last places.
    is_first = np.empty(len(order), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    is_first[::count] = True
    firsts = np.flatnonzero(is_first)
    lengths = np.diff(firsts, append=len(order))
    scores = np.empty(len(order))
    scores[order] = _scores_by_rank(count)[2 * (firsts % count) + lengths - 1].repeat(lengths)
    return scores.reshape(halves.shape)


def _rhat(halves: Floats) -> Floats:
    length = halves.shape[2]
    within = halves.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(halves.mean(axis=2).var(axis=1, ddof=1) / within + (length - 1) / length)


def _ess(halves: Floats) -> Floats:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    areas, chains, length = halves.shape
    means = halves.mean(axis=2, keepdims=True)
    size = fft.next_fast_len(2 * length)
    spectrum = fft.rfft(halves - means, size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, size)[:, :length] / length
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / total
    rho[:, 0] = 1
    count = max((length - 1) // 2, 1)
    pairs = rho[:, : 2 * count].reshape(areas, count, 2).sum(axis=2)
    stop = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), count - 1)
    counted = np.arange(count) < stop[:, None]
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1) * counted, axis=1) - 1
    time += np.maximum(rho[np.arange(areas), 2 * stop], 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def bulk_ess(draws: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return _ess(_normal_scores(_split(draws)))


def diagnose(draws: Floats, resolution: float = 0.0) -> Diagnostics:
    """Judge each area. Draws that all agree to ``resolution`` are exact, and count in full."""
    chains, length, areas = draws.shape
    results = np.full((3, areas), np.nan)
    step = max(1, 2**17 // (chains * length))
    for first in range(0, areas if length >= 4 else 0, step):
        halves = _split(draws[..., first : first + step])
        with np.errstate(divide="ignore", invalid="ignore"):
            folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
            scores = _normal_scores(np.concatenate([halves, folded]))
            rhat = np.fmax(*_rhat(scores).reshape(2, -1))
            centred = halves - halves.mean(axis=(1, 2), keepdims=True)
            ess, ess_of_mean = _ess(np.concatenate([scores[: len(halves)], centred])).reshape(2, -1)
            sd = by_area(draws[..., first : first + step]).std(axis=1, ddof=1)
            results[:, first : first + step] = ess, rhat, sd / np.sqrt(ess_of_mean)
    spread = np.ptp(by_area(draws), axis=1)
    results[:, spread <= resolution] = [[chains * length], [1], [0]]
    results[:, ~np.isfinite(spread)] = np.nan
    return Diagnostics(*results)
