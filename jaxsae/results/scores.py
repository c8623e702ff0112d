"""Choosing among Bayesian fits of the same data: leave-one-out scores, and Bayes factors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError

_MOST_ERROR = 0.5  # in a log marginal likelihood; beyond it, the error itself cannot be trusted


class Scores(NamedTuple):
    data: Floats
    pointwise: Floats  # the log density of each observation, given the others
    doubtful_points: int
    log_evidence: float
    evidence_error: float


def score_table(scores: Mapping[str, Scores]) -> pd.DataFrame:
    first = next(iter(scores.values())).data
    if not all(s.data.shape == first.shape and np.allclose(s.data, first) for s in scores.values()):
        raise InputError(
            "These fits are not of the same observations, so no score can compare them."
        )
    best = max(scores.values(), key=lambda one: one.pointwise.sum())
    rows = []
    for name, one in scores.items():
        gaps = one.pointwise - best.pointwise
        is_usable = one.evidence_error < _MOST_ERROR
        rows.append(
            {
                "method": name,
                "elpd_loo": one.pointwise.sum(),
                "elpd_difference": gaps.sum(),
                "difference_sd": gaps.std() * np.sqrt(len(gaps)),
                "doubtful_points": one.doubtful_points,
                "log_evidence": one.log_evidence if is_usable else np.nan,
                "evidence_mcse": one.evidence_error,
            }
        )
    table = pd.DataFrame(rows).sort_values("elpd_loo", ascending=False, ignore_index=True)
    factors = np.exp(table.log_evidence - table.log_evidence.max())
    return table.assign(bayes_factor=factors if factors.count() > 1 else np.nan)
