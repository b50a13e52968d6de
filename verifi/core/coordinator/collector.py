"""An update is checked whole before any of it is used."""

import math

import numpy as np

from ..errors import ProtocolError
from ..layout import Layout, Vector, rough_norm
from ..messages import Reply, Update, Work

LONGEST_UPDATE = 1000
"""In multiples of the norm of the model's weights. No training goes that far in a round."""
LARGEST_BUFFER_CHANGE = 1e9
"""A buffer may follow raw inputs, whose scale no model foretells. For a variance the limit is the square."""


def checked_update(
    reply: Reply, vector: Vector | None, task: Work, layout: Layout, model: Vector, scale: float
) -> tuple[Update, Vector]:
    """An update to this model, and its vector. `scale` is the norm of the model's weights."""
    update = reply.expect(Update)
    if (update.round, update.generation) != (task.round, task.generation):
        raise ProtocolError(
            f"It is for round {update.round} of generation {update.generation}, "
            f"not round {task.round} of generation {task.generation}."
        )
    if vector is None:
        raise ProtocolError("It must hold one array named 'flat', and holds none.")
    if vector.shape != (layout.size,):
        raise ProtocolError(f"Its array has the shape {vector.shape}, not ({layout.size},).")
    size = rough_norm(vector[: layout.weights])
    if not (math.isfinite(size) and np.isfinite(vector[layout.weights :]).all()):
        raise ProtocolError("It holds a NaN or an infinity.")
    if (ratio := size / max(1, scale)) > LONGEST_UPDATE:
        raise ProtocolError(
            f"It is {ratio:.3g} times as long as the model, and the limit is {LONGEST_UPDATE}.",
            "If that is honest training, scale the targets to about 1, or lower the learning rate.",
        )
    if layout.size > layout.weights:
        _check_untrained(vector, layout, model)
    return update, vector


def _check_untrained(update: Vector, layout: Layout, model: Vector) -> None:
    frozen = set(layout.frozen)
    for (layer, change), (_, values) in zip(layout.views(update), layout.views(model), strict=True):
        if layer.role == "weight" or not change.any():
            continue
        if layer.name in frozen:
            raise ProtocolError(f"It changes the frozen weight {layer.name!r}.")
        usual = LARGEST_BUFFER_CHANGE ** (2 if layer.role == "variance" else 1)
        limit = max(usual, LONGEST_UPDATE * float(np.abs(values).max()))
        if (largest := float(np.abs(change).max())) > limit:
            raise ProtocolError(
                f"It changes the buffer {layer.name!r} by {largest:.3g}, and the limit is {limit:.3g}."
            )
