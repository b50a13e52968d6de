"""FedAvg (McMahan et al., 2017): the weighted mean of the updates."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ..core.layout import Vector, blocks
from .rule import Rule
from .updates import ClientUpdate


class FedAvg(Rule):
    """Averages the updates, so that each client's contribution is exact."""

    name = "fedavg"
    exact_shares = True
    provable = True

    def combine(self, updates: Sequence[ClientUpdate]) -> NDArray[np.float64]:
        # One update at a time, so that memory does not grow with the cohort.
        total, weight = np.zeros(updates[0].vector.shape), 0.0
        for update in updates:
            for part in blocks(len(total)):
                total[part] += np.multiply(update.vector[part], update.weight, dtype=np.float64)
            weight += update.weight
        total /= weight
        return total

    def shares(self, updates: Sequence[ClientUpdate]) -> Iterator[tuple[str, Vector]]:
        weight = sum(update.weight for update in updates)
        for update in updates:
            yield update.name, self.scaled(update.vector * (update.weight / weight))
