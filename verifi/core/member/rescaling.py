"""For `federaser`, a member scales a short training to the norms of an earlier update.

The member does that itself, before it adds the tracer and records the update, so it can still attest it.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..layout import Layout, Vector, norm
from .tracer import STRENGTH

LARGEST_GAIN = 10
"""No tensor is scaled up or down by more. Where there is no proof, the norms come from the server."""


def tensor_norms(vector: Vector, layout: Layout) -> tuple[float, ...]:
    """Of the trainable tensors. The vector may lack the others."""
    return tuple(map(norm, _tensors(vector, layout)))


def without_tracer(norms: Sequence[float], layout: Layout) -> list[float]:
    """The norms before tracing. Tracer and update are nearly orthogonal, so their squares add up."""
    per_weight = STRENGTH**2 / (1 + STRENGTH**2) * sum(each**2 for each in norms) / layout.weights
    pairs = zip(norms, layout.layers, strict=False)
    return [math.sqrt(max(0, each**2 - per_weight * layer.size)) for each, layer in pairs]


def scale_to(norms: Sequence[float], update: Vector, layout: Layout) -> None:
    """In place. Buffers stay as they are, and so does a tensor that has not moved."""
    for wanted, values in zip(norms, _tensors(update, layout), strict=True):
        if 0 < (now := norm(values)) < math.inf:
            values *= min(max(wanted / now, 1 / LARGEST_GAIN), LARGEST_GAIN)


def _tensors(vector: Vector, layout: Layout) -> list[Vector]:
    ends = np.cumsum([layer.size for layer in layout.layers if layer.role == "weight"])
    return np.split(vector, ends)[:-1]
