"""A model's columns in the census, and whether they look like the survey's."""

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import InputError, listing
from ..doubts import doubt_input
from ..labels import factorize
from ..models.formula import categorical
from ..models.regression import UnitData
from ..plausible import doubt_far_values
from ..shares import level_key
from ..survey import Areas
from ..table import Table
from .reading import Indices, Tally

_SURE = 5  # standard errors between two means, beyond which they surely differ
_WORTH_A_NOTE = 0.25  # and the gap between them, in sds
_DOUBTFUL = 1.0
_OTHER_UNITS = 20  # a ratio of sds that no sampling explains, unless the column is mostly zeros


class Predictors:
    """Codes each piece of a census as the sample was coded, and tallies it by area."""

    def __init__(self, data: UnitData) -> None:
        self.data = data
        sample = data.survey.sample
        self.numbers, self.labels = data.formula.variables(sample)
        self._levels = {name: categorical(sample.column(name)).categories for name in self.labels}
        self._unseen = {name: set(levels) for name, levels in self._levels.items()}
        self._centre = data.columns.mean(axis=0)
        self._tally = Tally(1 + 2 * len(self._centre))

    def _coded(self, piece: Table, name: str) -> pd.Categorical:
        known = self._levels[name]
        places = {level_key(level): place for place, level in enumerate(known)}
        exact = {str(level): place for place, level in enumerate(known)}
        codes, levels = factorize(piece.column(name))
        found = np.array([exact.get(str(x), places.get(level_key(x), -1)) for x in levels])
        if new := [level for level, place in zip(levels, found, strict=True) if place < 0]:
            raise InputError(
                f"{name!r} in population has {listing(new)}, which no sampled unit has, so the "
                f"model cannot predict there. The sample has {listing(known)}. Join each new level "
                "to one of those, or correct its spelling."
            )
        self._unseen[name] -= set(known[found])
        return pd.Categorical.from_codes(found[codes], known)

    def is_complete(self, piece: Table) -> np.ndarray:
        gaps = [np.isnan(piece.numbers(name)) for name in self.numbers]
        return ~np.any([*gaps, *map(piece.is_missing, self.labels)], axis=0)

    def of(self, piece: Table, areas: Indices) -> Floats:
        """Return the piece's model columns, on the covariates' basis."""
        return self.columns(piece, areas) @ self.data.covariates.basis

    def columns(self, piece: Table, areas: Indices) -> Floats:
        coded = {name: self._coded(piece, name) for name in self.labels}
        for name in self.numbers:
            piece.numbers(name)  # refuses text, which would otherwise be taken for categories
        columns = self.data.formula.matrix(piece, coded, self.data.coding).values
        centred = (columns - self._centre).T
        self._tally.add(areas, [np.ones(len(piece)), *centred, *centred**2])
        return columns

    def compare(self, areas: Areas, order: Indices, sampled: Indices) -> pd.DataFrame:
        """Set the survey's means beside the census's, and mark any doubt in ``areas``.

        ``order`` has each area's number in the pieces, and ``sampled`` each sampled one's place.
        """
        survey = self.data.survey
        for name, unseen in self._unseen.items():
            if unseen:
                areas.table.note(
                    f"{name!r} is {listing(sorted(unseen, key=str))} in the sample, but never in "
                    "population. Check that both tables code it alike."
                )
        counts, sums, squares = np.split(
            self._tally.sums[order], [1, 1 + len(self._centre)], axis=1
        )
        weights = np.ones(len(survey.codes)) if survey.weights is None else survey.weights
        shares = weights / weights.sum()
        area_shares = survey.totals(shares)
        means = self._centre + sums / counts
        survey_mean = shares @ self.data.columns
        survey_sd = np.sqrt(shares @ (self.data.columns - survey_mean) ** 2)
        # The census's areas are weighted as the survey weights them, so that only x can differ.
        expected = area_shares @ means[sampled]
        variance = area_shares @ (squares / counts)[sampled] - (expected - self._centre) ** 2
        census_sd = np.sqrt(np.maximum(variance, 0))
        table = pd.DataFrame(
            {
                "column": self.data.covariates.names,
                "survey_mean": survey_mean,
                "census_mean": self._centre + sums.sum(axis=0) / counts.sum(),
                "expected_mean": expected,
                "survey_sd": survey_sd,
                "census_sd": census_sd,
            }
        )
        table = table[np.ptp(self.data.columns, axis=0) > 0]
        error = table[["survey_sd", "census_sd"]].max(axis=1) * np.sqrt(shares @ shares)
        table["z"] = (table.survey_mean - table.expected_mean) / error
        for place, row in table.iterrows():
            doubt_far_values(areas, row.column, means[:, place], self.data.columns[:, place])
            _doubt_unlike(areas, row, is_sparse=np.mean(self.data.columns[:, place] != 0) < 0.1)
        return table.reset_index(drop=True)


def _doubt_unlike(areas: Areas, row: pd.Series, is_sparse: bool) -> None:
    gap = abs(row.survey_mean - row.expected_mean) / row.survey_sd if abs(row.z) > _SURE else 0
    in_scale = 1 / _OTHER_UNITS < row.census_sd / row.survey_sd < _OTHER_UNITS
    in_other_units = not in_scale and (gap > 0 or not is_sparse)
    why = (
        f"{row.column!r} has a mean of {row.survey_mean:.4g} and an sd of {row.survey_sd:.4g} "
        f"in the sample, but {row.expected_mean:.4g} and {row.census_sd:.4g} in the same areas "
        "of population. Check that both measure it alike, or leave it out of the model."
    )
    if gap > _DOUBTFUL or in_other_units:
        doubt_input(areas, True, f"{row.column} differs in the census", why)
    elif gap > _WORTH_A_NOTE:
        areas.table.note(why)
