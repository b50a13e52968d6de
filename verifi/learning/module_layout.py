"""Sorts a module's tensors into those that travel, with their roles, and those that stay."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..core.errors import ConfigError
from ..core.layout import NORM_BUFFERS, Arrays, Layer, Layout

_KEEP_TENSORS = "Register every buffer in `__init__`, with the shape that it will keep."
_WHOLE_TYPES: dict[torch.dtype, Any] = {
    torch.int64: "int64",
    torch.int32: "int32",
    torch.int16: "int32",
    torch.int8: "int32",
    torch.uint8: "uint8",
    torch.bool: "bool",
}
_NUMPY_FLOATS = (torch.float16, torch.float32, torch.float64)


class ModuleLayout:
    """Finds the layout of a module's state dict. It first moves the module to a device."""

    def __init__(
        self,
        module: nn.Module,
        device: torch.device,
        *,
        omits_frozen: bool = False,
        omits_buffers: bool = False,
    ) -> None:
        _make_trainable(module)
        move(module, device)
        self._module = module
        state = _tensors_of(module)
        frozen = {id(parameter) for parameter in module.parameters() if not parameter.requires_grad}

        def stays(tensor: Tensor) -> bool:
            if tensor.requires_grad or id(tensor) in frozen:
                return omits_frozen and not tensor.requires_grad
            # No difference can be taken of a mask that holds an infinity.
            is_plain = tensor.layout == torch.strided and not tensor.is_quantized
            return omits_buffers or not (is_plain and bool(tensor.isfinite().all()))

        self.base = {name: tensor for name, tensor in state.items() if stays(tensor)}
        travelling = {name: tensor for name, tensor in state.items() if name not in self.base}
        self._names = set(state)
        self._norms = _norms_of(module, travelling)
        momenta = {prefix: part.momentum for prefix, part in self._norms.items()}
        self.layout = _layout_of(travelling, frozen, momenta)
        self.tensors = {layer.name: state[layer.name] for layer in self.layout.layers}

    def current(self) -> dict[str, Tensor]:
        """What travels, as it is now: `forward` may have assigned a buffer anew, under any of its names."""
        state = _tensors_of(self._module)
        if odd := sorted(state.keys() ^ self._names):
            raise ConfigError(f"The model adds or removes {odd[0]!r} as it runs.", _KEEP_TENSORS)
        for alias, name in self.layout.aliases.items():
            if state[name] is self.tensors[name]:
                state[name] = state[alias]
        return {name: state[name] for name in self.tensors}

    def require_same_shapes(self, tensors: Mapping[str, Tensor]) -> None:
        for layer in self.layout.layers:
            if (shape := tuple(tensors[layer.name].shape)) != layer.shape:
                raise ConfigError(
                    f"The model's {layer.name!r} changes its shape from {layer.shape} to {shape} as it runs.",
                    _KEEP_TENSORS,
                )

    def norms_with_other_momentum(self) -> set[str]:
        momenta = self.layout.norms or {}
        return {prefix for prefix, part in self._norms.items() if part.momentum != momenta[prefix]}


def to_numpy(tensor: Tensor) -> NDArray[Any]:
    """On a CPU, usually not a copy."""
    tensor = tensor.detach()
    is_foreign = tensor.is_floating_point() and tensor.dtype not in _NUMPY_FLOATS
    return (tensor.float() if is_foreign else tensor).cpu().numpy()


def copy_into(tensor: Tensor, values: NDArray[Any]) -> None:
    if not tensor.is_leaf:
        tensor.detach_()
    if tensor.is_cpu and tensor.dtype == torch.float32:
        np.copyto(tensor.detach().numpy(), values)
        # Autocast and compiled modules cache what they derive from a weight until its version changes.
        torch.autograd.graph.increment_version(tensor)
    else:
        tensor.detach().copy_(torch.tensor(values))


def raw_arrays(tensors: Mapping[str, Tensor]) -> Arrays:
    """For a digest. Floats that NumPy lacks are given as their bytes."""
    arrays = {}
    for name, tensor in tensors.items():
        plain = (tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense()).cpu()
        if plain.is_floating_point() and plain.dtype not in _NUMPY_FLOATS:
            plain = plain.contiguous().unsqueeze(-1).view(torch.uint8)
        arrays[name] = (torch.view_as_real(plain) if plain.is_complex() else plain).numpy()
    return arrays


def move(module: nn.Module, device: torch.device) -> None:
    """`module.to` alone would give each layer a copy of its own of a buffer that they share."""
    places = [
        (part._buffers, name, buffer) for part in module.modules() for name, buffer in part._buffers.items()
    ]
    module.to(device)
    moved: dict[int, Tensor | None] = {}
    for table, name, buffer in places:
        if moved.setdefault(id(buffer), table[name]) is not table[name]:
            table[name] = moved[id(buffer)]


def _tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """Without any extra state that is no tensor."""
    return {
        name: each for name, each in module.state_dict(keep_vars=True).items() if isinstance(each, Tensor)
    }


def _make_trainable(module: nn.Module) -> None:
    for name, tensor in (*module.named_parameters(), *module.named_buffers()):
        if nn.parameter.is_lazy(tensor):
            raise ConfigError(
                f"The model's {name!r} is lazy, and has no shape yet.",
                "Call the model once on a batch before you pass it, or give the layer its input size.",
            )
        # The copy of a scripted module is computed from the original, which would get all the gradients.
        if not tensor.is_leaf:
            tensor.detach_().requires_grad_(name in dict(module.named_parameters()))


def _layout_of(state: dict[str, Tensor], frozen: set[int], norms: dict[str, float | None]) -> Layout:
    layers: list[Layer] = []
    aliases: dict[str, str] = {}
    names: dict[int, str] = {}
    for name, tensor in state.items():
        if names.setdefault(id(tensor), name) != name:
            aliases[name] = names[id(tensor)]
            continue
        dtype: Any = "float32" if tensor.is_floating_point() else _WHOLE_TYPES.get(tensor.dtype)
        if dtype is None:
            raise ConfigError(
                f"The model's {name!r} is of type {str(tensor.dtype).removeprefix('torch.')}.",
                "Keep it in real numbers, or make it a buffer that is not persistent.",
            )
        layers.append(Layer(name=name, shape=tuple(tensor.shape), role=_role_of(name, tensor), dtype=dtype))
    layout = Layout(
        layers=tuple(sorted(layers, key=lambda layer: layer.role != "weight")),
        aliases=aliases,
        frozen=tuple(name for key, name in names.items() if key in frozen),
        norms=norms,
    )
    if not layout.weights:
        raise ConfigError("The model has no trainable weights.", "Let some parameters require gradients.")
    return layout


def _role_of(name: str, tensor: Tensor) -> Literal["weight", "buffer", "variance", "integer"]:
    if tensor.requires_grad:
        return "weight"
    if not tensor.is_floating_point():
        return "integer"
    return "variance" if name.endswith("running_var") else "buffer"


def _norms_of(module: nn.Module, state: dict[str, Any]) -> dict[str, _BatchNorm]:
    """Only PyTorch's own BatchNorm, with buffers of its own, is known to follow its formula."""
    owners = Counter(id(buffer) for part in module.modules() for _, buffer in part._buffers.items())
    names = {id(tensor): name for name, tensor in reversed(state.items())}
    norms: dict[str, _BatchNorm] = {}
    known_forwards = _BatchNorm.forward, nn.SyncBatchNorm.forward
    for part in module.modules():
        if isinstance(part, _BatchNorm) and type(part).forward in known_forwards:
            keys = [id(getattr(part, name)) for name in NORM_BUFFERS]
            prefix = names.get(keys[0], "").removesuffix(NORM_BUFFERS[0])
            expected = [(prefix + name, 1) for name in NORM_BUFFERS]
            if [(names.get(key), owners[key]) for key in keys] == expected:
                norms[prefix] = part
    return norms
