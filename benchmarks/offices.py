"""An office's regular runs at full size, beside a tenth of it."""

import numpy as np
import pandas as pd
from common import floor, markdown, timed

import jaxsae


def panel(areas, years=10):
    generator = np.random.default_rng(0)
    effects = generator.normal(0, 0.7, (areas, years))
    for year in range(1, years):
        effects[:, year] += 0.5 * effects[:, year - 1]
    table = pd.DataFrame(generator.standard_normal((areas * years, 2)), columns=["x1", "x2"])
    table["area"], table["year"] = np.divmod(table.index, years)
    table["psi"] = generator.lognormal(-0.5, 0.5, len(table))
    table["y"] = table.x1 + table.x2 + (effects + generator.standard_normal((areas, 1))).ravel()
    table["y"] += generator.normal(0, table.psi**0.5)
    return lambda: jaxsae.rao_yu("y ~ x1 + x2", table, "area", "year", "psi", 0.3)


def replicated(rows, replicates=80):
    generator = np.random.default_rng(0)
    weight = generator.uniform(20, 200, rows)
    factors = generator.choice([0.293, 1, 1, 1.707], (replicates, rows))
    table = pd.DataFrame({f"w{r + 1}": weight * factor for r, factor in enumerate(factors)})
    table = table.assign(w=weight, area=generator.integers(rows // 400, size=rows))
    table["y"] = generator.lognormal(10, 1, rows)
    return lambda: jaxsae.direct(table, "y", "area", "w", replicate_weights="w", replication="sdr")


def row(name, make, size):
    tenth, whole = (min(timed(work)[0] for _ in range(3)) for work in map(make, (size // 10, size)))
    return {"Fit": name, "Seconds": whole, "Floors": whole * floor(), "Over a tenth": whole / tenth}


if __name__ == "__main__":
    print(f"The floor is {floor():,.0f} draws a second.")
    cases = [
        ("rao_yu, 3,143 areas by 10 years", panel, 3143),
        ("direct, 1,000,000 rows with 80 replicates", replicated, 1_000_000),
    ]
    markdown(row(*case) for case in cases)
