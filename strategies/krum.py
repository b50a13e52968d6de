"""Krum (Blanchard et al., 2017): the update closest to its n - f - 2 nearest neighbours."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ..core.coordinator.proposal import Aggregate
from ..core.layout import Vector
from .rule import ClientUpdate, Rule


def krum_ranking(updates: Sequence[ClientUpdate], faulty: int) -> NDArray[np.intp]:
    """Positions from the best score to the worst. A tie goes to the earlier name."""
    vectors = [update.vector for update in updates]
    distances = np.zeros((len(vectors), len(vectors)))
    for first, second in itertools.combinations(range(len(vectors)), 2):
        # In float32, rounding outweighs the differences between small updates.
        difference = np.subtract(vectors[first], vectors[second], dtype=np.float64)
        distances[first, second] = distances[second, first] = np.square(difference).sum()
    neighbours = max(1, len(vectors) - faulty - 2)
    return np.argsort(np.sort(distances)[:, 1 : neighbours + 1].sum(axis=1), kind="stable")


class Krum(Rule):
    """Picks the one update that lies closest to the others."""

    name = "krum"
    provable = True

    @property
    def smallest_cohort(self) -> int:
        return 2 * self.settings.faulty + 3

    def combine(self, updates: Sequence[ClientUpdate]) -> Vector:
        return self._chosen(updates).vector

    def used(self, updates: Sequence[ClientUpdate]) -> Sequence[ClientUpdate]:
        return [self._chosen(updates)]

    def aggregate(self, updates: Sequence[ClientUpdate]) -> Aggregate:
        """They are ranked once."""
        return super().aggregate(self.used(updates) if self.provable else updates)

    def shares(self, updates: Sequence[ClientUpdate]) -> Iterator[tuple[str, Vector]]:
        chosen = self._chosen(updates)
        yield chosen.name, self.scaled(chosen.vector)

    def _chosen(self, updates: Sequence[ClientUpdate]) -> ClientUpdate:
        return updates[int(krum_ranking(updates, self.settings.faulty)[0])]
