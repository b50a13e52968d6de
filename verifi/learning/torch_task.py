"""The base of a task whose model is a PyTorch module."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from numpy.typing import NDArray
from torch import nn

from ..core.layout import Arrays
from .devices import pick_device
from .module_state import ModuleState, move
from .task import Task, chosen_device


class TorchTask(Task):
    """Lets a subclass train `self.module` on `self.device` in a loop of its own.

    Parameters that require gradients travel, and so do buffers. The other parameters are the base.
    """

    def __init__(self, module: nn.Module, *, freeze_buffers: bool = False) -> None:
        """With `freeze_buffers`, the buffers belong to the base too. Keep BatchNorm in eval mode then."""
        if not isinstance(module, nn.Module):
            raise TypeError(f"a TorchTask takes a torch.nn.Module, not a {type(module).__name__}")
        self.device: torch.device = pick_device(*chosen_device.get())
        self.module: Any = module
        self._freezes_buffers = freeze_buffers
        move(module, self.device)

    def get_arrays(self) -> Arrays:
        return self._module_state.read()

    def set_arrays(self, arrays: Arrays) -> None:
        self._module_state.write(arrays)

    def get_frozen(self) -> Mapping[str, NDArray[Any]]:
        return self._module_state.base_arrays()

    @cached_property
    def _module_state(self) -> ModuleState:
        """Only at the first use, since a subclass may still freeze or wrap the module in its `__init__`."""
        if not hasattr(self, "_freezes_buffers"):
            raise TypeError("its `__init__` must call `super().__init__(module)`")
        return ModuleState(self.module, self.device, omits_frozen=True, omits_buffers=self._freezes_buffers)
