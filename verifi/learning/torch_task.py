"""The base of a task whose model is a PyTorch module."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ..core.layout import Arrays, Layout
from .devices import pick_device, spread
from .module_layout import ModuleLayout, copy_into, move, raw_arrays, to_numpy
from .task import Task, chosen_device


class TorchTask(Task):
    """Lets a subclass train `self.module` on `self.device` in a loop of its own.

    Parameters that require gradients travel, and so do buffers. The other parameters are the base.
    """

    def __init__(self, module: nn.Module, *, freeze_buffers: bool = False) -> None:
        """With `freeze_buffers`, the buffers belong to the base too. Keep BatchNorm in eval mode then."""
        if not isinstance(module, nn.Module):
            raise TypeError(f"a TorchTask takes a torch.nn.Module, not a {type(module).__name__}")
        self.device: torch.device = pick_device(spread(*chosen_device.get()))
        self.module: Any = module
        self._freezes_buffers = freeze_buffers
        move(module, self.device)

    def get_arrays(self) -> Arrays:
        return {name: to_numpy(tensor) for name, tensor in self._tensors.current().items()}

    def set_arrays(self, arrays: Arrays) -> None:
        state = self.module.state_dict(keep_vars=True)
        # A buffer that `forward` assigns anew is no longer shared with its other names.
        tied = {alias: name for alias, name in self._tensors.layout.aliases.items() if name in arrays}
        for name, values in arrays.items():
            copy_into(state[name], values)
        for alias, name in tied.items():
            if state[alias] is not state[name]:
                copy_into(state[alias], arrays[name])

    def get_frozen(self) -> Mapping[str, NDArray[Any]]:
        self._frozen_sums = self._sums()
        return raw_arrays(self._tensors.base)

    @cached_property
    def _tensors(self) -> ModuleLayout:
        """Only at the first use, since a subclass may still freeze or wrap the module in its `__init__`."""
        if not hasattr(self, "_freezes_buffers"):
            raise TypeError("its `__init__` must call `super().__init__(module)`")
        return ModuleLayout(self.module, self.device, omits_frozen=True, omits_buffers=self._freezes_buffers)

    def _layout_of(self, arrays: Arrays) -> Layout:
        own = self._tensors.layout
        if {layer.name: layer.shape for layer in own.layers} == {n: a.shape for n, a in arrays.items()}:
            return own
        return super()._layout_of(arrays)

    def _copies_arrays(self) -> bool:
        return type(self).set_arrays is TorchTask.set_arrays

    def _irregular_norms(self) -> set[str]:
        return self._tensors.norms_with_other_momentum()

    def _changed_frozen(self) -> list[str]:
        before = getattr(self, "_frozen_sums", {})
        now = self._sums() if before else {}
        return [name for name in before if now.get(name) != before[name]]

    def _sums(self) -> dict[str, str]:
        """Far quicker than a digest, and enough to catch a mistake. As text, a NaN equals itself."""
        state: dict[str, Tensor] = self.module.state_dict()
        floats = [name for name in self._tensors.base if name in state and state[name].is_floating_point()]
        return {name: repr(state[name].sum(dtype=torch.float32).item()) for name in floats}
