"""Turns a model's movement into a filter that brings faint noise out from under what training did.

Training moves a layer mostly along a few directions. Damping those leaves the many in which the
clients' tracers are nearly all there is.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# Without a floor, rounding errors in directions that nobody moved would be amplified into evidence.
_FLOOR = 1e-3
_DECOY_SIZE = 0.01


class Whitened(NamedTuple):
    filter: Tensor
    level: float
    """The q that was used or, for a vector, its root mean square."""
    response: float
    """By how much <filter, noise> grows when one unit of standard normal noise is added."""


def whiten(movement: Tensor, decoys: Sequence[Tensor], least_level: float = 0) -> Whitened:
    """For one layer that has moved. The response is measured by adding small decoys of known size."""
    layer = _as_matrix(movement.double())
    plain, level = _filter(layer, least_level)
    size = _DECOY_SIZE * level / (math.sqrt(layer.shape[1]) if len(layer) > 1 else 1)
    responses = [
        float(((_filter(layer + size * decoy, least_level)[0] - plain) * decoy).sum()) / size
        for decoy in (_as_matrix(each.double()) for each in decoys)
    ]
    flat = plain if _is_wide(movement) else plain.T
    return Whitened(flat.reshape(movement.shape).float(), level, sum(responses) / len(responses))


def _is_wide(layer: Tensor) -> bool:
    return layer.ndim < 2 or len(layer) ** 2 <= layer.numel()


def _as_matrix(layer: Tensor) -> Tensor:
    """Outputs by inputs, turned so that rows are the shorter side."""
    matrix = layer.reshape(len(layer) if layer.ndim > 1 else 1, -1)
    return matrix if _is_wide(layer) else matrix.T


def _filter(matrix: Tensor, least_level: float) -> tuple[Tensor, float]:
    """Each singular value x becomes x / (x² + q²), times the longer side, q being their lower quartile."""
    rows, columns = matrix.shape
    if rows == 1:
        mean_square = max(float(matrix.square().mean()), least_level**2)
        return matrix / mean_square, math.sqrt(mean_square)
    # (D Dᵀ + q²)⁻¹ D does that without singular vectors, on the shorter side only.
    gram = matrix @ matrix.T
    values = torch.linalg.eigvalsh(gram).clamp(min=0).sqrt()
    quartile = max(float(values.quantile(0.25)), _FLOOR * float(values[-1]), least_level)
    gram.diagonal().add_(quartile**2)
    return columns * torch.linalg.inv(gram) @ matrix, quartile
