"""Lets the tasks of one process share one copy of their base."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..core.layout import Arrays, digest_of_tensors


class SharedBase:
    """Keeps the first task's base: a module's tensors, or any other task's arrays."""

    def __init__(self) -> None:
        self.modules: dict[object, Any] = {}
        """As `TorchTask` has had a function make them. Tasks get copies, so these are never trained."""
        self._base: Mapping[str, Any] = {}
        self._hashed: tuple[object, str | None] = None, None

    def adopt(
        self, base: Mapping[str, Any], read: Callable[[], Arrays], checksums: Mapping[str, int]
    ) -> tuple[str | None, int]:
        """A task's base's digest, and the bytes that it adds to the process.

        A module's is hashed again only if it is not what was hashed before. Other arrays always are.
        """
        if not base:
            return None, 0
        known = self._base = self._base or base
        is_equal = base.keys() == known.keys() and all(_is_equal(base[name], known[name]) for name in base)
        size = sum(_bytes_left(base[name], known[name] if is_equal else None) for name in base)
        # A task's own code may have written into what it shares.
        stamp = checksums, [getattr(each, "_version", None) for each in known.values()]
        if is_equal and checksums.keys() == base.keys() and self._hashed[0] == stamp:
            return self._hashed[1], size
        digest = digest_of_tensors(read())
        if is_equal:
            self._hashed = stamp, digest
        return digest, size


def _is_equal(own: Any, known: Any) -> bool:
    """Tensors by their bits, and arrays by their place in memory."""
    if own is known:
        return True
    if isinstance(own, np.ndarray) or isinstance(known, np.ndarray):
        return type(own) is type(known) and own.__array_interface__ == known.__array_interface__
    import torch

    kinds = {(type(each), each.dtype, each.shape, each.device, each.layout) for each in (own, known)}
    if len(kinds) > 1 or own.layout != torch.strided or own.is_quantized:
        return False
    return torch.equal(*(each.detach().reshape(-1).view(torch.uint8) for each in (own, known)))


def _bytes_left(own: Any, equal: Any) -> int:
    """A parameter gives its memory up for its equal's. A buffer does not, since layers write into those."""
    if isinstance(own, np.ndarray):
        return own.nbytes if equal is None else 0
    import torch

    if equal is None or not (own is equal or isinstance(own, torch.nn.Parameter)):
        return int(own.numel() * own.element_size())
    own.data = equal.data
    return 0
