"""Variances from strata and clusters, by Taylor linearisation."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...arrays import Floats
from ...inputs.design import Domains, SurveyDesign, pairs
from ...results.deferred import Deferred
from ...results.errors import Errors
from .spread import Spread
from .statistics import Statistic


@dataclass(frozen=True)
class Linearisation:
    design: SurveyDesign
    domains: Domains
    is_poisson: bool  # totals then take the variance of Poisson sampling

    def spread(self, statistic: Statistic, estimate: Floats) -> Spread:
        weights = self.design.weights
        scores = statistic.scores(weights, estimate)
        found = self._between_units(scores)
        if not (self.is_poisson and statistic.is_total):
            return found
        return found._replace(
            variance=self.domains.totals(scores**2 * (1 - 1 / weights)),
            sampled=self.domains.totals(weights - 1) > 0,
            lonely=np.zeros(len(estimate), bool),
            errors=None,
        )

    def _errors(self, scores: Floats) -> Errors:
        """Areas share the errors of the units that they both lie in, and of a stratum's mean."""
        design = self.design
        count = design.unit_count
        factor = (1 - design.fraction) * count / np.maximum(count - 1, 1)
        areas = self.domains.count
        scores = np.nan_to_num(scores)
        by_unit, by_stratum = (
            sparse.csr_array((scores, (self.domains.codes, codes)), (areas, width))
            for codes, width in (
                (design.unit, len(design.stratum_of)),
                (design.stratum_of[design.unit], len(count)),
            )
        )
        of_units = by_unit @ sparse.diags_array(factor[design.stratum_of]) @ by_unit.T
        of_means = sparse.diags_array(-factor / count * (count > 1))
        shared = sparse.hstack([sparse.eye_array(areas), by_stratum])
        return Errors.of(np.zeros(areas), shared, sparse.block_diag([of_units, of_means]))

    def _between_units(self, scores: Floats) -> Spread:
        """Total each area's scores by sampling unit, then by stratum: only the pairs that occur."""
        design = self.design
        areas = self.domains.count
        piece, piece_area, piece_unit = pairs(self.domains.codes, design.unit)
        totals = np.bincount(piece, scores)
        part, part_area, part_stratum = pairs(piece_area, design.stratum_of[piece_unit])
        count = design.unit_count[part_stratum]
        centre = np.bincount(part, totals) / count
        is_lonely = count == 1
        grand_mean = self.domains.totals(scores) / len(design.stratum_of)
        centre[is_lonely] = grand_mean[part_area[is_lonely]]
        squares = np.bincount(part, (totals - centre[part]) ** 2)
        squares += (count - np.bincount(part)) * centre**2  # the units that hold none of the area
        left = 1 - design.fraction[part_stratum]
        terms = squares * left * count / np.maximum(count - 1, 1)
        units = np.bincount(piece_area, minlength=areas)
        return Spread(
            variance=np.bincount(part_area, terms, areas),
            freedom=np.maximum(units - np.bincount(part_area, minlength=areas), 1.0),
            sampled=np.bincount(part_area, left > 0, areas) > 0,
            alone=units == 1,
            lonely=np.bincount(part_area, is_lonely & (left > 0), areas) > 0,
            partial=np.zeros(areas, bool),
            errors=Deferred(self._errors, scores),
        )
