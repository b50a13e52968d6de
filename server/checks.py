"""An update is checked whole before any of it is used."""

import numpy as np
from flwr.app import ArrayRecord

from ..protocol.errors import ProtocolError
from ..protocol.layout import Layout, Vector, length_of
from ..protocol.messages import Update, Work
from ..protocol.wire import from_arrays

LONGEST_UPDATE = 1000
"""In lengths of the model's weights. No training goes that far in a round."""


def checked_update(
    update: Update, arrays: ArrayRecord | None, task: Work, layout: Layout, scale: float
) -> Vector:
    """The update's vector. `scale` is the length of the model's weights."""
    if (update.round, update.generation) != (task.round, task.generation):
        raise ProtocolError(
            f"It is for round {update.round} of generation {update.generation}, "
            f"not round {task.round} of generation {task.generation}."
        )
    vector = from_arrays(arrays, layout.size)
    if not np.isfinite(vector).all():
        raise ProtocolError("It holds a NaN or an infinity.")
    if (ratio := length_of(vector[: layout.weights]) / max(1, scale)) > LONGEST_UPDATE:
        raise ProtocolError(
            f"It is {ratio:.3g} times as long as the model, and the limit is {LONGEST_UPDATE}."
        )
    return vector
