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
_SAMPLED = (14, 6, 22, 9, 4, 17, 0, 11, 30, 8, 3, 12)


def demo_data() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a sample of adults in twelve invented counties, and what a census knows of each.

    The second table also has ``true_income``, which a real census would not.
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
