"""Sketches: a few random projections of a vector, which are linear in it and bound its norm.

docs/proof.md derives the bounds.
"""

import functools
import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from ..layout import blocks

Sketch = NDArray[np.float64]

PRIVATE_SIZE, PRIVATE_FACTOR = 32, 8
"""A vector's norm exceeds this factor times its sketch's RMS with a probability of at most 2^-36."""
PUBLIC_SIZE, PUBLIC_FACTOR = 128, 6
"""At most 2^-115, since a server can try challenges offline."""

_LEVELS = 1 << 16
_BLOCK_VALUES = 1 << 18


def normal_stream(key: bytes, count: int) -> NDArray[np.float32]:
    """Standard normal values that only those who know the key can know.

    Stored keys must give the same values in every release, which NumPy's generators do not
    promise. So this is an AES key stream, read as 16-bit ranks among the normal quantiles.
    """
    values = np.empty(count, np.float32)
    for part, block in normal_blocks(key, count):
        values[part] = block
    return values


def normal_blocks(key: bytes, count: int) -> Iterator[tuple[slice, NDArray[np.float32]]]:
    """The same values, a few at a time."""
    stream = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()
    for part in blocks(count):
        ranks = np.frombuffer(stream.update(bytes(2 * (part.stop - part.start))), "<u2")
        yield part, _normal_quantiles().take(ranks, mode="wrap")


def sketch(vector: NDArray[np.floating], key: bytes, size: int) -> Sketch:
    """g'Vh for `size` pairs of random vectors, V being the vector folded into a square matrix."""
    side = math.isqrt(max(0, len(vector) - 1)) + 1
    left, right = normal_stream(key, 2 * side * size).astype(np.float64).reshape(2, side, size)
    result, rows = np.zeros(size), max(1, _BLOCK_VALUES // side)
    # In blocks, so that a large model is never copied whole into float64.
    for start in range(0, side, rows):
        block = np.empty(min(rows, side - start) * side)
        values = vector[start * side :][: len(block)]
        block[: len(values)], block[len(values) :] = values, 0
        result += (block.reshape(-1, side) @ right * left[start : start + rows]).sum(axis=0)
    return result


def rms(values: Sketch) -> float:
    """An estimate of the sketched vector's norm."""
    return math.hypot(*values) / math.sqrt(len(values))


@functools.cache
def _normal_quantiles() -> NDArray[np.float32]:
    """A SuperNode makes these for every message, so the upper half mirrors the lower."""
    levels = (np.arange(_LEVELS // 2) + 0.5) / _LEVELS
    lower = np.fromiter(map(NormalDist().inv_cdf, levels.tolist()), np.float32)
    return np.concatenate([lower, -lower[::-1]])
