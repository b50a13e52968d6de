"""A hash of each record of a data set, by which a withdrawal tells how many have gone."""

import hashlib
import itertools
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.seeds import reseed
from .features import Features
from .samples import Samples

Hashes = NDArray[np.int64]

_BATCH = 16


def contents_of(samples: Samples, *, may_be_random: bool = False) -> Iterator[bytes]:
    """The records as they were read, which for a table says more than its scaled and clipped inputs do."""
    fetch = samples.fetch
    for rows in samples.rows.split(1 if may_be_random else _BATCH):
        if may_be_random:
            reseed(0)
        if isinstance(fetch, Features):
            yield from (fetch.numbers[row].tobytes() + fetch.codes[row].tobytes() for row in rows.tolist())
        else:
            yield from map(_bytes_of, fetch(rows))


def record_hashes(samples: Samples, key: bytes, *, may_be_random: bool) -> Hashes | None:
    """In rising order, and None if no two readings agree. It changes the global random generators.

    A Dataset that `may_be_random` augments its samples, so each is read under the same seed.
    """

    def hashed() -> Iterator[bytes]:
        records = contents_of(samples, may_be_random=may_be_random)
        for label, record in zip(samples.labels, records, strict=True):
            yield hashlib.blake2b(key + _bytes_of(label) + record, digest_size=8).digest()

    hashes = list(hashed())
    if may_be_random and list(itertools.islice(hashed(), _BATCH)) != hashes[:_BATCH]:
        return None
    return np.sort(np.frombuffer(b"".join(hashes), "<i8"))


def _bytes_of(tensor: Tensor) -> bytes:
    # NumPy has no bfloat16.
    return tensor.contiguous().reshape(-1).view(torch.uint8).numpy().tobytes()
