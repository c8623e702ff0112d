"""A made-up household survey, for trying the package out."""

import numpy as np
import pandas as pd

_NAMES = (
    "Alder",
    "Birch",
    "Cedar",
    "Elm",
    "Fir",
    "Hazel",
    "Juniper",
    "Larch",
    "Maple",
    "Oak",
    "Rowan",
    "Willow",
)
_REGIONS = "Upper", "High", "Lower", "Far"
_SAMPLED = (14, 6, 22, 9, 4, 17, 0, 11, 30, 8, 3, 12)


def demo_data() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make up a survey of adults in twelve counties, and what a census knows of each.

    Returns:
        The sample, and the table of areas. That also has ``true_income``, which a real census would
        not.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
    """
    generator = np.random.default_rng(2024)
    sizes = generator.integers(2_000, 9_000, len(_NAMES))
    county = np.repeat(np.arange(len(_NAMES)), sizes)
    age = np.round(18 + 62 * generator.beta(generator.uniform(1.7, 2.6, len(sizes))[county], 2.4))
    degree = generator.random(len(county)) < generator.uniform(0.2, 0.5, len(sizes))[county]
    log_income = (
        10.2 + 0.012 * (age - 45) + 0.45 * degree + generator.normal(0, 0.08, len(sizes))[county]
    )
    income = np.round(generator.lognormal(log_income, 0.3), -1)
    people = pd.DataFrame(
        {"county": np.array(_NAMES)[county], "income": income, "age": age, "degree": degree * 1}
    )

    means = people.groupby("county").mean().round(3)
    areas = means.rename(columns={"income": "true_income"}).assign(N=sizes).reset_index()
    starts = np.cumsum(sizes) - sizes
    rows = np.concatenate([start + np.arange(n) for start, n in zip(starts, _SAMPLED, strict=True)])
    return people.iloc[rows].reset_index(drop=True), areas


def demo_census() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make up a household survey, and a census of the same households, for a poverty map.

    Returns:
        The sample, and the census of 48 counties in four regions. The census also has each
        household's ``true_income``, which a real one would not.

    Example:
        >>> import jaxsae
        >>> sample, census = jaxsae.demo_census()
        >>> census.groupby("region").county.nunique().tolist()
        [12, 12, 12, 12]
    """
    generator = np.random.default_rng(2025)
    names = np.array([f"{side} {name}" for side in _REGIONS for name in _NAMES])
    sizes = generator.integers(300, 1500, len(names))
    county = np.repeat(np.arange(len(names)), sizes)
    count = len(county)
    # Prosperity falls off with the distance from a capital, so that the map has a pattern.
    remoteness = np.hypot(*(_cells() - (2, 1.5)).T) / 6
    urban = generator.random(count) < np.clip(0.85 - 0.7 * remoteness, 0.05, 1)[county]
    schooling = generator.binomial(18, 0.55 + 0.1 * urban - 0.15 * remoteness[county])
    members = 1 + generator.poisson(2.6 - 0.8 * urban)
    log_income = 8.9 + 0.09 * schooling + 0.25 * urban - 0.05 * members
    log_income += generator.normal(0, 0.1, len(names))[county] + generator.normal(0, 0.4, count)
    census = pd.DataFrame(
        {
            "household": np.arange(1, count + 1),
            "region": np.array(_REGIONS)[county // len(_NAMES)],
            "county": names[county],
            "urban": urban * 1,
            "schooling": schooling,
            "members": members,
            "true_income": np.round(np.exp(log_income), -1),
        }
    )
    n = np.resize(_SAMPLED, len(names)) * 2
    starts = np.cumsum(sizes) - sizes
    rows = np.concatenate([start + np.arange(k) for start, k in zip(starts, n, strict=True)])
    sample = census.iloc[rows].rename(columns={"true_income": "income"})
    return sample.reset_index(drop=True), census


def _cells() -> np.ndarray:
    """Each county's column and row on the map, where a region is a block of four by three."""
    region, place = np.divmod(np.arange(len(_REGIONS) * len(_NAMES)), len(_NAMES))
    return np.column_stack([4 * (region % 2) + place % 4, 3 * (1 - region // 2) + place // 4])


def demo_map() -> dict[str, object]:
    """Make up a map of the counties of ``demo_census``.

    Returns:
        The content of a GeoJSON file.

    Example:
        >>> import jaxsae
        >>> shapes = jaxsae.demo_map()
    """
    generator = np.random.default_rng(7)
    corners = np.stack(np.meshgrid(np.arange(9.0), np.arange(7.0), indexing="ij"), axis=-1)
    corners = np.round(corners + generator.uniform(-0.28, 0.28, corners.shape), 3)
    names = [f"{side} {name}" for side in _REGIONS for name in _NAMES]
    features = []
    for name, (i, j) in zip(names, _cells(), strict=True):
        ring = corners[[i, i + 1, i + 1, i, i], [j, j, j + 1, j + 1, j]].tolist()
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {"county": name}, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}
