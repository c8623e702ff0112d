"""Which of the sample's effects each unit of the census has."""

import numpy as np
import pandas as pd

from ...inputs.census.units import NONE, SortedCensus
from ...inputs.clustering import Clustering
from ...inputs.labels import label_key
from ..unit_level.two_fold import Indices
from .fitting import Groups


class CensusGrouping:
    def __init__(self, clustering: Clustering, census: SortedCensus) -> None:
        self._sampled_area = np.append(clustering.area_number, NONE)[census.sampled_area]
        labels = census.cluster_labels or []
        exact = {label: place for place, label in enumerate(labels)}
        loose = {label_key(label): place for place, label in enumerate(labels)}
        places = [exact.get(x, loose.get(label_key(x), NONE)) for x in clustering.labels]
        found = np.array(places, np.intp)
        self._width = len(labels) + 1
        self._in_census = np.flatnonzero(found != NONE)
        self._keys = pd.Index(clustering.home[self._in_census] * self._width + found[found != NONE])
        self.is_met = np.zeros(len(clustering.home) + 1, bool)  # by sampled cluster, and NONE

    def of(self, area: Indices, cluster: Indices) -> tuple[Groups, Indices]:
        """Return the groups among some units or cells, and the one that each is in."""
        pairs, group = np.unique(area * self._width + cluster, return_inverse=True)
        area, cluster = np.divmod(pairs, self._width)
        sampled_area = self._sampled_area[area]
        places = self._keys.get_indexer(sampled_area * self._width + cluster)
        sampled_cluster = np.append(self._in_census, NONE)[places]
        self.is_met[sampled_cluster] = True
        return Groups(np.unique(area, return_inverse=True)[1], sampled_area, sampled_cluster), group
