"""A model's figure for all areas together, beside that of the survey's design.

Each area's sample is too small to test a model, but the whole sample is not. A gap shows weights
or cluster sizes that go with the outcome, a census that does not fit the survey, or a wrong model.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from ..arrays import Floats, Indices
from ..inputs.design import SurveyDesign
from .checks import Check
from .storage import storable

_FAR = 3.5  # standard errors, which chance passes once in two thousand fits
_LEAST_UNITS = 5


@storable("overall")
class Overall(NamedTuple):
    model: float
    design: float
    p_value: float

    @classmethod
    def of(cls, estimate: Floats, area: Indices, y: Floats, design: SurveyDesign) -> "Overall":
        """Both figures weight the areas as the sample does, so that only what is within differs."""
        gaps = y - estimate[area]
        shares = np.where(np.isnan(gaps), 0, design.weights)
        shares = shares / (shares.sum() or 1)
        gaps = np.nan_to_num(gaps)
        gap = shares @ gaps
        totals = np.bincount(design.unit, shares * (gaps - gap))
        units = len(totals)
        # Where y is constant, the design has no error to judge a gap by.
        if units < _LEAST_UNITS or not np.ptp(y) or totals @ totals <= (1e-9 * y.std()) ** 2:
            return cls(shares @ y - gap, shares @ y, np.nan)
        error = np.sqrt(totals @ totals * units / (units - 1))
        return cls(shares @ y - gap, shares @ y, 2 * stdtr(units - 1, -abs(gap) / error))

    @property
    def is_far(self) -> bool:
        return bool(self.p_value < 2 * ndtr(-_FAR))

    @property
    def sentence(self) -> str:
        return (
            f"Over the whole sample the model gives {self.model:.5g}, but the survey's design "
            f"gives {self.design:.5g}, which is too far for chance. Check the weights, whether the "
            "sizes of clusters go with the outcome, and that the census measures what the survey "
            "does."
        )

    def check(self) -> Check:
        meaning = (
            f"The model's overall figure, {self.model:.5g}, less the design's, {self.design:.5g}. "
            "It should be near 0."
        )
        return Check("overall figure", self.model - self.design, self.p_value, meaning)
