"""FedAvg (McMahan et al., 2017): the weighted mean of the updates."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ..core.layout import Vector, blocks
from ..storage.spool import IN_MEMORY_BYTES
from .rule import ClientUpdate, Rule

# A larger update is mapped, so that reading it again for each part costs nothing.
_PART_VALUES = IN_MEMORY_BYTES // 4


class FedAvg(Rule):
    """Averages the updates, so that each client's contribution is exact."""

    name = "fedavg"
    exact_shares = True
    provable = True

    def combine(self, updates: Sequence[ClientUpdate]) -> NDArray[np.float64]:
        return _mean(updates, slice(None), np.empty(len(updates[0].vector)))

    def step(self, updates: Sequence[ClientUpdate]) -> Vector:
        """The same numbers, without a large model's worth of float64."""
        size, kind = len(updates[0].vector), type(self)
        if size <= _PART_VALUES or (kind.combine, kind.scaled) != (FedAvg.combine, Rule.scaled):
            return super().step(updates)
        step, total = np.empty(size, np.float32), np.empty(_PART_VALUES)
        for start in range(0, size, _PART_VALUES):
            part = slice(start, start + _PART_VALUES)
            np.multiply(_mean(updates, part, total[: size - start]), self.settings.server_lr, out=step[part])
        return step

    def shares(self, updates: Sequence[ClientUpdate]) -> Iterator[tuple[str, Vector]]:
        weight = sum(update.weight for update in updates)
        for update in updates:
            yield update.name, self.scaled(update.vector * (update.weight / weight))


def _mean(updates: Sequence[ClientUpdate], part: slice, total: NDArray[np.float64]) -> NDArray[np.float64]:
    """One update at a time, so that memory does not grow with the cohort."""
    total.fill(0)
    weight = 0.0
    for update in updates:
        values = update.vector[part]
        for block in blocks(len(total)):
            total[block] += np.multiply(values[block], update.weight, dtype=np.float64)
        weight += update.weight
    total /= weight
    return total
