"""Shared data, small surveys, and comparisons in Monte Carlo standard errors."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsae
from jaxsae.diagnostics import diagnose

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
ERRORS = 4.5  # how many standard errors a random result may be off by


def shared_path(name):
    if not (SHARED / name).exists():
        (pytest.fail if os.environ.get("JAXSAE_NEEDS_SHARED") else pytest.skip)(
            f"needs ../shared/{name}"
        )
    return SHARED / name


def _shared(folder, name):
    return pd.read_csv(shared_path(f"{folder}/{name}.csv"))


def data(name):
    return _shared("data", name)


def reference(name):
    return _shared("reference", name)


def corn():
    names = {
        "CountyIndex": "County",
        "PopnSegments": "N",
        "MeanCornPixPerSeg": "CornPix",
        "MeanSoyBeansPixPerSeg": "SoyBeansPix",
    }
    return data("cornsoybean"), data("cornsoybeanmeans").rename(columns=names)


def milk():
    return data("milk").assign(psi=lambda table: table.SD**2)


def survey(seed=0, n=(5, 5, 5, 5), effect=0.5):
    """A linear population: y = 1 + 2x + area effect + noise, and a category g."""
    generator, area = np.random.default_rng(seed), np.repeat(np.arange(len(n)), n)
    x, labels = generator.standard_normal(len(area)), np.array([f"a{j}" for j in range(len(n))])
    y = (
        1
        + 2 * x
        + effect * generator.standard_normal(len(n))[area]
        + generator.standard_normal(len(x))
    )
    sample = pd.DataFrame(
        {
            "area": labels[area],
            "x": x,
            "y": y,
            "g": np.resize(list("pqr"), len(x)),
            "w": generator.uniform(5, 15, len(x)),
        }
    )
    return sample, pd.DataFrame(
        {"area": labels, "x": np.linspace(-0.3, 0.3, len(n)), "N": 100 + 10 * np.array(n)}
    )


def small_poverty_map(mesh):
    """An exact indicator and a simulated one, with their sds."""
    census = survey(n=(60,) * 6)[0].assign(y=lambda table: np.exp(table.y / 3))
    gini = {"gini": jaxsae.indicators.Gini()}
    options = {"indicators": gini, "replicates": 8, "simulations": 8, "mesh": mesh}
    fit = jaxsae.ebp("y ~ x", census[::5], "area", census, **options)
    return np.array([fit.estimate, fit.sd, fit["gini"].estimate, fit["gini"].sd])


def moments(draws):
    """The mean and variance of (chain, draw, area) draws, and their Monte Carlo errors."""
    draws = np.asarray(draws, float)
    squares = (draws - draws.mean(axis=(0, 1))) ** 2
    found = np.array([draws.mean(axis=(0, 1)), squares.mean(axis=(0, 1))])
    return found, np.array([diagnose(draws).mcse, diagnose(squares).mcse])


def errors_off(draws, mean, sd):
    found, error = moments(draws)
    return np.abs((found - np.array([mean, np.square(sd)]).reshape(2, -1)) / error).max()


def assert_exact(draws, mean, sd):
    assert errors_off(draws, mean, sd) < ERRORS


def assert_same_law(draws, others):
    (first, first_error), (second, second_error) = moments(draws), moments(others)
    assert np.abs((first - second) / np.hypot(first_error, second_error)).max() < ERRORS


def assert_level(values, expected):
    """The mean of independent rows is as expected."""
    values = np.asarray(values)
    assert np.all(
        np.abs(values.mean(axis=0) - expected) < ERRORS * values.std(axis=0) / np.sqrt(len(values))
    )
