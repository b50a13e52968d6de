"""Bulyan (El Mhamdi et al., 2018), in Flower's form.

Of the n - 2f updates with the best Krum scores, each coordinate averages the n - 4f values
nearest to their median.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .krum import krum_ranking
from .median import middle_of
from .rule import ClientUpdate, Rule, stacked


class Bulyan(Rule):
    """Selects updates as Krum does, and averages them around their median."""

    name = "bulyan"

    @property
    def smallest_cohort(self) -> int:
        return 4 * self.settings.faulty + 3

    def combine(self, updates: Sequence[ClientUpdate]) -> NDArray[np.float64]:
        faulty = self.settings.faulty
        selected = stacked(updates)[krum_ranking(updates, faulty)[: max(1, len(updates) - 2 * faulty)]]
        distances = np.abs(selected - middle_of(np.sort(selected, axis=0)))
        nearest = np.argsort(distances, axis=0, kind="stable")[: max(1, len(updates) - 4 * faulty)]
        return np.asarray(np.take_along_axis(selected, nearest, axis=0).mean(axis=0, dtype=np.float64))
