"""Loads and reads a module's tensors, however its `forward` treats them."""

from typing import Any

import torch
from torch import Tensor, nn

from ..core.layout import Arrays, digest_of_tensors
from .module_layout import ModuleLayout, copy_into, raw_arrays, to_numpy


class ModuleState(ModuleLayout):
    """Reads and writes a module's state dict, and keeps one member's work from reaching the next."""

    def __init__(self, module: nn.Module, device: torch.device) -> None:
        super().__init__(module, device)
        if self.base:
            self.layout = self.layout.model_copy(update={"base": digest_of_tensors(raw_arrays(self.base))})
        self._tables: list[tuple[Any, dict[str, Any]]] = [
            (table, dict(table.items()))
            for part in module.modules()
            for table in (part._parameters, part._buffers)
        ]
        self._attributes = [(part, dict(vars(part))) for part in module.modules()]
        saved = {id(tensor) for tensor in self.tensors.values()}
        self._unsaved = {
            name: (tensor, tensor.clone())
            for name, tensor in _plain_tensors(module).items()
            if id(tensor) not in saved
        }

    def write(self, arrays: Arrays) -> None:
        # `forward` may have assigned a buffer anew, which also parts it from the layers that share it.
        for table, originals in self._tables:
            for name, tensor in originals.items():
                if table[name] is not tensor:
                    table[name] = tensor
        for name, tensor in self.tensors.items():
            copy_into(tensor, arrays[name])

    def arrays(self) -> Arrays:
        tensors = self.current()
        self.require_same_shapes(tensors)
        return {name: to_numpy(tensor) for name, tensor in tensors.items()}

    def reset_unsaved(self) -> None:
        """Put back the attributes and buffers that no state dict holds, as they were when it was built."""
        for part, attributes in self._attributes:
            mode = {"training": part.training} if "training" in attributes else {}
            vars(part).clear()
            vars(part).update(attributes | mode)
        for table, originals in self._tables:
            for name in [name for name in table.keys() if name not in originals]:  # noqa: SIM118
                del table[name]
        for tensor, values in self._unsaved.values():
            if not torch.equal(tensor, values):
                tensor.detach_().copy_(values)

    def unsaved_changes(self) -> list[str]:
        """The tensors outside the state dict that have changed since `reset_unsaved` and `write`."""
        now = _plain_tensors(self._module)
        return [
            name
            for name, (_, values) in self._unsaved.items()
            if name in now and not torch.equal(now[name].to(values), values)
        ]


def _plain_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Buffers and tensor attributes, except those that are derived from the weights."""
    return {
        f"{prefix}.{name}".removeprefix("."): value
        for prefix, part in module.named_modules()
        for name, value in (*part._buffers.items(), *vars(part).items())
        if isinstance(value, Tensor) and not value.requires_grad and value.layout == torch.strided
    }
