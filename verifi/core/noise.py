"""Standard normal values from a key, which are the same in every release."""

import functools
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from .layout import blocks

_LEVELS = 1 << 16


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


@functools.cache
def _normal_quantiles() -> NDArray[np.float32]:
    """A SuperNode makes these for every message, so the upper half mirrors the lower."""
    levels = (np.arange(_LEVELS // 2) + 0.5) / _LEVELS
    lower = np.fromiter(map(NormalDist().inv_cdf, levels.tolist()), np.float32)
    return np.concatenate([lower, -lower[::-1]])
