"""A continuous population in which a census knows more and more of the variables."""

import numpy as np
import pandas as pd

from ..classical.unit_level.nested_error import nested_error
from ..dirichlet.constraints.kinds import Mean
from .designs import Population, SimpleRandom
from .estimators import GCDP, Estimator
from .runner import Scenario, sampled

KNOWN = 5, 10, 20, 40, 80
_AREAS = 25
_SIZE = 500
_SAMPLED = 20  # in each area
# The sd of a variable's area means, over its sd within areas. With much more, 80 means would be out
# of the reach of 500 units, and the exact posterior would not exist.
_BETWEEN = 0.08
_NAMES = [f"x{number}" for number in range(1, max(KNOWN) + 1)]


def _population(generator: np.random.Generator) -> Population:
    """Every variable matters, each a little less than the last, and the first is curved."""
    area = np.repeat(np.arange(_AREAS), _SIZE)
    x = generator.standard_normal((len(area), len(_NAMES)))
    x += generator.normal(0, _BETWEEN, (_AREAS, len(_NAMES)))[area]
    slopes = np.arange(1, len(_NAMES) + 1) ** -0.25 / 2
    y = x @ slopes + x[:, 0] ** 2 / 4 + generator.normal(0, 0.2, _AREAS)[area]
    y += generator.standard_normal(len(area))
    return Population(pd.DataFrame(x, columns=_NAMES).assign(area=area, y=y), "y", "area")


def _methods(names: list[str]) -> dict[str, Estimator]:
    formula = "y ~ " + " + ".join(names)
    given: dict = {"y": "y", "area": "area", "size": "N", "constraints": list(map(Mean, names))}
    return {
        "eblup-unit": lambda sample, areas: nested_error(formula, sample, "area", areas, "N"),
        "gcdp": GCDP(**given, epsilon=1, num_samples=100, also=["wdp"]),
        "gcdp-auto": GCDP(**given, num_samples=256),
    }


def scenarios() -> list[Scenario]:
    design = SimpleRandom(_SAMPLED)
    return [sampled(f"p={p}", _population, design, _methods(_NAMES[:p])) for p in KNOWN]
