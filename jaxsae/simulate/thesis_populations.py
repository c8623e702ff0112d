"""Synthetic populations built to match the thesis's printed tables.

Its results depend on the one population that it drew, so these follow its models and are then
adjusted to its sizes, means, variances and correlations.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import least_squares

from ..arrays import Floats

# Size, correlation, then mean and variance of y and of x: Tables 5.1, 5.3, 5.6 and 5.8.
TABLES = {
    1: [
        (105, 0.889, 309.346, 4.399, 154.647, 0.758),
        (107, 0.888, 295.961, 4.909, 148.017, 0.830),
        (98, 0.857, 287.690, 4.316, 143.842, 0.789),
        (95, 0.880, 299.846, 4.735, 149.860, 0.964),
    ],
    2: [
        (104, 0.387, 302.538, 181.901, 151.130, 3.309),
        (103, 0.281, 297.253, 223.010, 149.431, 4.988),
        (87, 0.185, 301.970, 180.662, 151.163, 3.061),
        (97, 0.304, 296.779, 149.390, 147.554, 4.700),
    ],
    3: [
        (1035, 0.887, 63.545, 643.380, 4.264, 4.55),
        (985, 0.911, 61.813, 640.772, 4.076, 3.86),
        (963, 0.953, 54.177, 724.074, 3.559, 3.61),
        (990, 0.924, 71.920, 566.131, 4.881, 4.43),
    ],
    4: [
        (103, -0.712, 21.758, 4132.352, 4.507, 4.50),
        (97, -0.816, 3.151, 19268.120, 4.377, 7.05),
        (119, -0.618, 31.435, 3027.268, 3.859, 3.61),
        (106, -0.708, 12.854, 28263.258, 4.531, 5.58),
    ],
}
# Size, and the means of y, x1 and x2. Table 5.10 swaps the last two in its area rows: only this
# way round do they average to its totals, and to the model's 1/3 and 1/5.
BINARY = [
    (257, 0.576, 0.331, 0.237),
    (256, 0.535, 0.312, 0.184),
    (230, 0.670, 0.348, 0.217),
    (245, 0.490, 0.359, 0.220),
]
# Table 5.13: y's correlations with x1 and x2, mean and variance of y and x1, and the mean of x2.
ACROSS = [
    (0.214, 0.574, 111.384, 80.322, 4.798, 4.609, 0.637),
    (0.225, 0.558, 114.326, 81.327, 6.940, 6.223, 0.713),
    (0.464, 0.484, 116.374, 86.631, 8.936, 8.566, 0.703),
]
# Table 6.1: size, means of health, exercise and age, variance of age, and health's correlations.
HEALTH = {
    "Anoka": (291, 0.567, 0.811, 52.405, 248.973, 0.180, -0.177),
    "Dakota": (381, 0.651, 0.840, 53.738, 248.699, 0.251, -0.119),
    "Hennepin": (1135, 0.620, 0.841, 56.226, 280.034, 0.200, -0.157),
    "Ramsey": (529, 0.590, 0.854, 56.841, 263.380, 0.233, -0.246),
}

_CURVES: dict[int, Callable[[Floats, Floats], Floats]] = {
    3: lambda x, noise: 20 + 12 * x - 1.5 * (x - 5) ** 2 + 0.5 * noise,
    4: lambda x, noise: 60 - 8 * (x - 4) ** 2 + x * noise,
}


def _matched(
    values: Floats,
    mean: float,
    variance: float,
    others: Sequence[Floats] = (),
    correlations: Sequence[float] = (),
) -> Floats:
    """Keep what ``others`` do not explain of the values, and give them these moments."""
    known = np.array([stats.zscore(other, ddof=1) for other in others]).reshape(-1, len(values)).T
    residual = stats.zscore(values - known @ np.linalg.lstsq(known, values)[0], ddof=1)
    slopes = np.linalg.solve(known.T @ known / (len(values) - 1), np.array(correlations, float))
    return mean + np.sqrt(variance) * (
        known @ slopes + np.sqrt(1 - slopes @ correlations) * residual
    )


def _ones(count: int, ones: float, generator: np.random.Generator) -> Floats:
    return generator.permutation(np.arange(count) < round(ones)) * 1.0


def _continuous(model: int, row: tuple, generator: np.random.Generator) -> dict[str, Floats]:
    size, correlation, y_mean, y_variance, x_mean, x_variance = row
    x, y = generator.standard_normal((2, size))
    if model in _CURVES:
        # Bend x's distribution, not the curve, until the moments fit.
        scores = stats.norm.ppf((np.arange(size) + 0.5) / size)
        noise = y
        start = stats.gamma(4).ppf(stats.norm.cdf(scores))
        powers = np.vander(scores / 2, 6)

        def bent(terms: Floats) -> tuple[Floats, Floats]:
            x = _matched(start * np.exp(powers @ terms), x_mean, x_variance)
            return x, _CURVES[model](x, noise)

        def misses(terms: Floats) -> Floats:
            x, y = bent(terms)
            gaps = (
                (y.mean() - y_mean) / y_variance**0.5,
                np.log(y.var(ddof=1) / y_variance),
                np.corrcoef(x, y)[0, 1] - correlation,
            )
            return np.append(gaps, 0.003 * terms)

        x, y = bent(least_squares(misses, np.zeros(6)).x)
    x = _matched(x, x_mean, x_variance)
    return {"x": x, "y": _matched(y, y_mean, y_variance, [x], [correlation])}


def _binary(row: tuple, generator: np.random.Generator) -> dict[str, Floats]:
    size, y_mean, *means = row
    x1, x2 = (_ones(size, size * mean, generator) for mean in means)
    # Cutting the latent variable where the mean fits takes the place of the area's effect.
    latent = 2 * x1 - 4 * x2 + generator.logistic(size=size)
    return {"x1": x1, "x2": x2, "y": 1.0 * (stats.rankdata(-latent) <= round(size * y_mean))}


def _across(row: tuple, generator: np.random.Generator) -> dict[str, Floats]:
    *correlations, y_mean, y_variance, x_mean, x_variance, share = row
    x1 = _matched(generator.gamma(x_mean, size=300), x_mean, x_variance)
    x2 = _ones(300, 300 * share, generator)
    return {
        "x1": x1,
        "x2": x2,
        "y": _matched(generator.standard_normal(300), y_mean, y_variance, [x1, x2], correlations),
    }


def _health(row: tuple, generator: np.random.Generator) -> dict[str, Floats]:
    size, well, active, age_mean, age_variance, with_exercise, with_age = row
    healthy = round(size * well)
    both = round(
        size * (well * active + with_exercise * np.sqrt(well * (1 - well) * active * (1 - active)))
    )
    health = 1.0 * (np.arange(size) < healthy)
    exercise = np.append(
        _ones(healthy, both, generator), _ones(size - healthy, size * active - both, generator)
    )
    # The survey records whole years, so sampled units coincide at times, and the WDP interval
    # counts distinct units. Rounding the running total keeps the mean, and adds 1/6 of variance.
    shape = generator.beta(2.2, 2.4, size)
    age = _matched(shape, age_mean, age_variance - 1 / 6, [health], [with_age])
    age = np.diff(np.round(np.cumsum(age)), prepend=0)
    return {"exercise": exercise, "age": age, "health": health}


def thesis_population(model: int | str) -> pd.DataFrame:
    """Return Model 1 to 6 of chapter 5, or ``"health"`` for the stand-in for chapter 6's."""
    generator = np.random.default_rng(0)
    if model == "health":
        parts = {county: _health(row, generator) for county, row in HEALTH.items()}
        return pd.concat(
            [pd.DataFrame({"county": county} | part) for county, part in parts.items()],
            ignore_index=True,
        )
    if model in (5, 6):
        areas = [
            (_binary if model == 5 else _across)(row, generator)
            for row in (BINARY if model == 5 else ACROSS)
        ]
    else:
        areas = [_continuous(int(model), row, generator) for row in TABLES[int(model)]]
    return pd.concat(
        [pd.DataFrame({"area": number} | part) for number, part in enumerate(areas, 1)],
        ignore_index=True,
    )
