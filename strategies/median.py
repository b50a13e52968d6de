"""The coordinate-wise median (Yin et al., 2018)."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ..core.layout import Vector
from .rule import ClientUpdate, Rule, stacked


def middle_of(ordered: NDArray[np.float32]) -> NDArray[np.float64]:
    """The median of rows whose columns are sorted."""
    count = len(ordered)
    return np.asarray(np.add(ordered[(count - 1) // 2], ordered[count // 2], dtype=np.float64) / 2)


class Median(Rule):
    """Takes the median of each coordinate."""

    name = "median"
    provable = is_exact = True
    trim = 0.5

    def combine(self, updates: Sequence[ClientUpdate]) -> NDArray[np.float64]:
        return middle_of(np.sort(stacked(updates), axis=0))

    def shares(self, updates: Sequence[ClientUpdate]) -> Iterator[tuple[str, Vector]]:
        """The default's result, from one sort: leaving a value out shifts those above it down a place."""
        if len(updates) == 1:
            yield from super().shares(updates)
            return
        ordered = np.sort(stacked(updates), axis=0)
        step = self.scaled(middle_of(ordered))
        places = (len(updates) - 2) // 2, (len(updates) - 1) // 2
        for update in updates:
            middle = [
                np.where(update.vector > ordered[place], ordered[place], ordered[place + 1])
                for place in places
            ]
            yield update.name, step - self.scaled(middle_of(np.stack(middle)))
