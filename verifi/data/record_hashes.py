"""A hash of each record of a data set, by which a withdrawal tells how many have gone."""

import hashlib
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .features import Features
from .repeatability import reseed
from .samples import Samples

Hashes = NDArray[np.int64]

_BATCH = 16


def contents_of(samples: Samples, rows: Tensor) -> Iterator[bytes]:
    """The records as they were read, whatever other records there are."""
    if isinstance(samples.fetch, Features):
        return samples.fetch.content(rows)
    return (_bytes_of(each) for each in samples.fetch(rows))


def record_hashes(samples: Samples, key: bytes, *, may_be_random: bool) -> Hashes | None:
    """In rising order, and None if no two readings agree. It changes the global random generators.

    A Dataset that `may_be_random` augments its samples, so each is read under the same seed.
    """

    def hashed(positions: Tensor) -> Iterator[bytes]:
        for batch in positions.split(1 if may_be_random else _BATCH):
            if may_be_random:
                reseed(0)
            for label, content in zip(
                samples.labels[batch], contents_of(samples, samples.rows[batch]), strict=True
            ):
                yield hashlib.blake2b(key + _bytes_of(label) + content, digest_size=8).digest()

    positions = torch.arange(len(samples))
    hashes = list(hashed(positions))
    if may_be_random and list(hashed(positions[:_BATCH])) != hashes[:_BATCH]:
        return None
    return np.sort(np.frombuffer(b"".join(hashes), "<i8"))


def _bytes_of(tensor: Tensor) -> bytes:
    # NumPy has no bfloat16.
    return tensor.contiguous().reshape(-1).view(torch.uint8).numpy().tobytes()
