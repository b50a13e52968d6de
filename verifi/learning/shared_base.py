"""Lets the tasks of one process share one copy of their base, which is then hashed only once."""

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
        self._digest: str | None = None

    def adopt(self, base: Mapping[str, Any], read: Callable[[], Arrays]) -> tuple[str | None, int]:
        """A task's base's digest, and the bytes that it adds to the process. An equal copy is let go."""
        if not base:
            return None, 0
        if base.keys() == self._base.keys() and all(_shared(base[name], self._base[name]) for name in base):
            return self._digest, 0
        digest = digest_of_tensors(arrays := read())
        if self._base:
            return digest, sum(values.nbytes for values in arrays.values())
        self._base, self._digest = base, digest
        return digest, 0


def _shared(own: Any, known: Any) -> bool:
    """Whether they are one in memory. A tensor with the same bits is made so, which an array cannot be."""
    if isinstance(own, np.ndarray) or isinstance(known, np.ndarray):
        return type(own) is type(known) and own.__array_interface__ == known.__array_interface__
    if own is known:
        return True
    import torch

    kinds = {(type(each), each.dtype, each.shape, each.device, each.layout) for each in (own, known)}
    if len(kinds) > 1 or own.layout != torch.strided or own.is_quantized:
        return False
    if is_equal := torch.equal(*(each.detach().reshape(-1).view(torch.uint8) for each in (own, known))):
        own.data = known.data
    return is_equal
