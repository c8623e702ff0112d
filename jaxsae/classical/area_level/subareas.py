"""The Fay-Herriot model for areas within groups, with an effect of each (Torabi and Rao, 2014)."""

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...inputs.doubts import first_status
from ...inputs.models.regression import AreaLevelData
from ...inputs.table import Key
from ...results.deferred import Deferred
from ...results.model import ModelResult
from .block_fitting import BlockFitting, check_blocks
from .blocks import Indices
from .likelihood import doubt_zero_variance


def _covariance(theta: Floats, width: int) -> Floats:
    group, area = theta
    return group + area * np.eye(width)


def _layouts(group: Indices) -> list[Indices]:
    """Stack the groups that hold equally many areas."""
    members = pd.Series(np.arange(len(group))).groupby(group).agg(list)
    return [np.array(list(alike)) for _, alike in members.groupby(members.map(len))]


def grouped_fay_herriot(
    given: AreaLevelData, y: Floats, psi: Floats, group: Key, method: str
) -> tuple[ModelResult, Floats]:
    """Return the result, and each area's variance given the data and the parameters."""
    codes, _ = given.areas.groups(group)
    check_blocks(given, codes, "group")
    fitting = BlockFitting(
        given=given,
        y=y,
        psi=psi,
        layouts=_layouts(codes),
        covariance=_covariance,
        names=("sigma2_group", "sigma2_v"),
        sampling_correlation=np.eye,
        restricted=method == "reml",
        shared_by="group",
    )
    if not fitting.fit.theta[1]:
        doubt_zero_variance(given.areas)
    result = ModelResult(
        method=f"two-level Fay-Herriot ({method.upper()})",
        _areas=given.areas,
        n=given.sample_sizes(None),
        estimate=fitting.estimate,
        sd=np.sqrt(fitting.fit.mse) * fitting.unit,
        status=first_status(given.areas),
        notes=given.areas.table.notes,
        _errors=Deferred(fitting.errors),
        _columns={"direct": given.y},
        **fitting.fields(np.arange(len(y))),
    )
    return result, fitting.fit.g1 * fitting.unit**2
