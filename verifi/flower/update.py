"""Turns the model that an app has trained into an update, and the traced update into a model again."""

import math

import numpy as np
from flwr.app import Array, ArrayRecord

from ..core.layout import Layout, Vector, norm
from .arrays import app_views, read_arrays, rounded_at_random, vector_of


class OutgoingUpdate:
    """Keeps an update and the arrays that carry it equal, to the last bit, since the member attests it."""

    def __init__(
        self, arrays: ArrayRecord, received: Vector, layout: Layout, clipping_norm: float | None
    ) -> None:
        self.arrays = arrays
        self._trained, self._received, self._layout = read_arrays(arrays), received, layout
        with np.errstate(over="ignore", invalid="ignore"):
            self.vector = vector_of(self._trained, layout) - received
        changes = layout.named(self.vector)
        self._untrained = {name for name in layout.weight_names if not changes[name].any()}
        self._largest_norm = math.inf if clipping_norm is None else self._room_within(clipping_norm)
        self._untraced = self.vector[: layout.weights].copy()

    def finish(self, update: Vector, seed: int) -> None:
        """Make the arrays of the traced update, and change it in place to what they hold."""
        weights = update[: self._layout.weights]
        if np.array_equal(weights, self._untraced):
            return
        changes, received = (app_views(each, self._layout) for each in (update, self._received))
        # Nothing would train the noise out of a frozen layer again.
        for name in self._untrained:
            changes[name][...] = 0
        if self._largest_norm < math.inf and (size := norm(weights)) > self._largest_norm:
            weights *= self._largest_norm / size
        arrays, generator = dict(self.arrays), np.random.default_rng(seed)
        for name in set(self._layout.weight_names) - self._untrained:
            traced, kind = np.asarray(received[name] + changes[name]), self._trained[name].dtype
            # An app may return whole numbers where the model has floats.
            kind = kind if kind.kind == "f" else traced.dtype
            is_half = kind == np.float16
            values = rounded_at_random(traced, generator) if is_half else traced.astype(kind, copy=False)
            np.subtract(values.astype(np.float32, copy=False), received[name], out=changes[name])
            arrays[name] = Array(values)
        self.arrays = ArrayRecord(arrays)

    def _room_within(self, clipping_norm: float) -> float:
        """The tracer must not break the bound that a clipping mod has kept. Buffers count towards it."""
        weights, buffers = map(norm, np.split(self.vector, [self._layout.weights]))
        return max(weights, math.sqrt(max(0, clipping_norm**2 - buffers**2)))
