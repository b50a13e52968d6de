"""Every random choice derives from the seed and a few labels, so that none depends on another."""

import hashlib
import heapq
from collections.abc import Iterable


def derive_bytes(*labels: object) -> bytes:
    """32 bytes that depend on the labels and nothing else."""
    return hashlib.sha256("\0".join(str(label) for label in labels).encode()).digest()


def derive_seed(*labels: object) -> int:
    """A seed that NumPy and PyTorch both accept."""
    return int.from_bytes(derive_bytes(*labels)[:8], "big") >> 1


def first_model_seed(seed: int) -> int:
    return derive_seed(seed, "first model")


def sample_cohort(seed: int, round_number: int, members: Iterable[str], size: int) -> list[str]:
    """The members with the lowest hashes, in name order. Removing one displaces nobody else."""
    return sorted(heapq.nsmallest(size, members, key=lambda name: derive_bytes(seed, round_number, name)))
