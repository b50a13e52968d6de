"""The coordinate-wise trimmed mean (Yin et al., 2018)."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..core.evidence.chain import cut_of
from .rule import ClientUpdate, Rule, stacked


class TrimmedMean(Rule):
    """Averages each coordinate without its largest and smallest values."""

    name = "trimmed-mean"
    provable = is_exact = True

    @property
    def trim(self) -> float:
        return self.settings.trim

    @property
    def smallest_cohort(self) -> int:
        # In a smaller cohort nothing would be trimmed, and the rule would silently be an average.
        return math.ceil(1 / self.settings.trim) if self.settings.trim else 1

    def combine(self, updates: Sequence[ClientUpdate]) -> NDArray[np.float64]:
        return trimmed_mean(updates, self.settings.trim)


def trimmed_mean(updates: Sequence[ClientUpdate], trim: float) -> NDArray[np.float64]:
    cut = cut_of(trim, len(updates))
    kept = np.sort(stacked(updates), axis=0)[cut : len(updates) - cut]
    return np.asarray(kept.mean(axis=0, dtype=np.float64))
