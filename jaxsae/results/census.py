"""The result of predicting a census."""

from dataclasses import dataclass

import pandas as pd

from .model import ModelResult
from .storage import storable


@storable("census")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CensusResult(ModelResult):
    """A ``ModelResult`` for the mean, with the other indicators as ``fit[name]``.

    ``comparison`` sets the survey beside the census, with a row for each column of the model.
    Its ``expected_mean`` is the census's in the sampled areas, weighted as the survey weights
    them, and ``z`` is the survey's gap from that in standard errors.

    ``aggregate`` takes any columns of the census, and goes through it again. The groups need not be
    made of whole areas. Once benchmarked or saved, the result can only add its areas up.
    """

    comparison: pd.DataFrame
