"""The tracer: secret noise in every update, after the random canaries of Andrew et al. (2023).

Training hardly moves weights along a random direction, so a round's noise stays in the model for
as long as that round's update does.
"""

import hmac
import math
from collections.abc import Iterable
from typing import NamedTuple

from ..layout import Vector, rough_norm
from ..noise import normal_blocks, normal_stream

STRENGTH = 0.5
"""The tracer's norm, as a fraction of the update's."""


class Trace(NamedTuple):
    """Records one update, so that its tracer can be looked for later."""

    round: int
    amplitude: float
    marking: bool
    proven: bool = False
    """Whether the model that it was an update to had a proof."""


class Tracer:
    """Makes one member's secret noise, and adds it to updates."""

    def __init__(self, key: bytes, weights: int) -> None:
        self._key = key
        self.weights = weights

    def noise(self, label: int | str) -> Vector:
        """Standard normal values that only the key's holder can know."""
        return normal_stream(self._key_for(label), self.weights)

    def add_to(self, update: Vector, round_number: int) -> float:
        """Trace an update's trainable weights in place, and return the amplitude to record."""
        trainable = update[: self.weights]
        amplitude = STRENGTH * rough_norm(trainable) / math.sqrt(self.weights)
        for part, noise in self._noise_in_blocks(round_number):
            noise *= amplitude
            trainable[part] += noise
        return amplitude

    def _noise_in_blocks(self, label: int) -> Iterable[tuple[slice, Vector]]:
        return normal_blocks(self._key_for(label), self.weights)

    def _key_for(self, label: int | str) -> bytes:
        return hmac.digest(self._key, f"tracer {label}".encode(), "sha256")
