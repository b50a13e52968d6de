"""The check of Gao et al., "VeriFi: Towards Verifiable Federated Unlearning": did the mark fade?

Marks also fade when the server does nothing, so passing is no proof of unlearning.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .marker import Marker


def passes(
    marker: "Marker", threshold: float, unmarked: float, marked: float, later: Sequence[float]
) -> bool:
    """The mark took hold, faded by the threshold in some later model, and never came back."""
    faded = _faded(marker, threshold, unmarked, marked, later)
    return any(faded) and all(faded[faded.index(True) :])


def stays(marker: "Marker", threshold: float, unmarked: float, marked: float, later: Sequence[float]) -> bool:
    """A planted mark took hold, and the last model still has it."""
    faded = _faded(marker, threshold, unmarked, marked, later)
    return marker.plants and bool(faded) and not faded[-1]


def _faded(
    marker: "Marker", threshold: float, unmarked: float, marked: float, later: Sequence[float]
) -> list[bool]:
    """One answer for each later model, or none at all if the figures are no evidence either way."""
    if not all(map(math.isfinite, (unmarked, marked, *later))) or not marker.took_hold(unmarked, marked):
        return []
    direction = 1 if marker.forgetting == "raises" else -1
    required = threshold * marker.change(unmarked, marked)
    return [direction * (value - marked) >= required for value in later]
