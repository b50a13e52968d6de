"""The base of a task whose model is a PyTorch module, and which of that module's tensors travel."""

import copy
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping
from functools import cached_property
from itertools import starmap
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..core.errors import ConfigError
from ..core.layout import NORM_BUFFERS, Arrays, Layer, Layout
from ..core.seeds import derive_seed, repeatable
from .devices import pick_device, upload
from .module_code import can_be_copied
from .task import Place, Task, place_of_task

KEEP_TENSORS = "Register every buffer in `__init__`, with the shape that it will keep."
_NUMPY_FLOATS = (torch.float16, torch.float32, torch.float64)
_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class TorchTask(Task):
    """Lets a subclass train `self.module` on `self.device` in a loop of its own.

    Parameters that require gradients travel, and so do buffers. The other parameters are the base.
    """

    def __init__(self, module: nn.Module | Callable[[], nn.Module], *, freeze_buffers: bool = False) -> None:
        """With `freeze_buffers`, the buffers belong to the base too. Keep BatchNorm in eval mode then.

        A function is called once in a process, and each task gets a copy that shares the frozen parameters.
        """
        place = place_of_task.get(Place())
        self.device: torch.device = pick_device(place.device, place.worker)
        self._shared: list[Tensor] = []
        if callable(module) and not isinstance(module, nn.Module):
            module, self._shared = _copy_of(module, self.device, place.shared.modules)
        self.module: Any = _checked(module)
        self._freezes_buffers = freeze_buffers
        _move(module, self.device)

    def get_arrays(self) -> Arrays:
        return self._module_state.read()

    def set_arrays(self, arrays: Arrays) -> None:
        self._module_state.write(arrays)

    def get_frozen(self) -> Mapping[str, NDArray[Any]]:
        return self._module_state.base_arrays()

    @cached_property
    def _module_state(self) -> "ModuleState":
        """Only at the first use, since a subclass may still freeze or wrap the module in its `__init__`."""
        if not hasattr(self, "_freezes_buffers"):
            raise TypeError("its `__init__` must call `super().__init__(module)`")
        if any(each.requires_grad for each in self._shared):
            raise TypeError("its module's function must leave unfrozen all that is to be trained")
        return ModuleState(self.module, self.device, omits_frozen=True, omits_buffers=self._freezes_buffers)


class ModuleState:
    """Reads and writes a module's state dict, however `forward` treats that. It first moves the module."""

    def __init__(
        self, module: nn.Module, device: torch.device, omits_frozen: bool = False, omits_buffers: bool = False
    ) -> None:
        _make_trainable(module)
        _move(module, device)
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

    def read(self) -> Arrays:
        """What travels, as it is now: `forward` may have assigned a buffer anew, under any of its names."""
        state = _tensors_of(self._module)
        if odd := sorted(state.keys() ^ self._names):
            raise ConfigError(f"The model adds or removes {odd[0]!r} as it runs.", KEEP_TENSORS)
        for alias, name in self.layout.aliases.items():
            if state[name] is self.tensors[name]:
                state[name] = state[alias]
        return _to_numpy({name: state[name] for name in self.tensors})

    def write(self, arrays: Arrays) -> None:
        state = _tensors_of(self._module)
        for name, values in arrays.items():
            _copy_into(state[name], values)
        # A buffer that `forward` assigns anew is no longer shared with its other names.
        for alias, name in self.layout.aliases.items():
            if name in arrays and state[alias] is not state[name]:
                _copy_into(state[alias], arrays[name])

    def base_arrays(self) -> Arrays:
        """For a digest. Floats that NumPy lacks are given as their bytes."""
        arrays = {}
        for name, tensor in self.base.items():
            plain = _dense(tensor).cpu()
            if plain.is_floating_point() and plain.dtype not in _NUMPY_FLOATS:
                plain = plain.contiguous().unsqueeze(-1).view(torch.uint8)
            arrays[name] = plain.numpy()
        return arrays

    def base_sums(self, names: Container[str]) -> dict[str, int]:
        """Of the bits, which is far quicker than a digest, and enough to catch a mistake."""
        sums = {}
        for name, tensor in _tensors_of(self._module).items():
            if name in names and name in self.base:
                bits = (plain := _dense(tensor)).view(_INTEGERS[plain.element_size()])
                sums[name] = bits.sum(dtype=torch.promote_types(bits.dtype, torch.int32))
        return {name: int(total) for name, total in _to_numpy(sums).items()}

    def norms_with_other_momentum(self) -> set[str]:
        momenta = self.layout.norms or {}
        return {prefix for prefix, part in self._norms.items() if part.momentum != momenta[prefix]}


class UnsavedState:
    """Remembers what no state dict holds of a module, so that one member's work does not reach the next."""

    def __init__(self, module: nn.Module, saved: Iterable[Tensor]) -> None:
        self._module, parts, saved_ids = module, list(module.modules()), set(map(id, saved))
        self._attributes = [(part, dict(vars(part))) for part in parts]
        self._tables: list[tuple[Any, dict[str, Any]]] = [
            (table, dict(table.items())) for part in parts for table in (part._parameters, part._buffers)
        ]
        self._tensors = {
            name: (tensor, tensor.clone())
            for name, tensor in _plain_tensors(module).items()
            if id(tensor) not in saved_ids
        }

    def reattach(self) -> None:
        """`forward` may have assigned a buffer anew, which also parts it from the layers that share it."""
        for table, originals in self._tables:
            for name, tensor in originals.items():
                if table[name] is not tensor:
                    table[name] = tensor

    def reset(self) -> None:
        """Put back the attributes and buffers that no state dict holds, as they were when it was built."""
        for part, attributes in self._attributes:
            mode = {"training": part.training} if "training" in attributes else {}
            vars(part).clear()
            vars(part).update(attributes | mode)
        for table, originals in self._tables:
            for name in [name for name in table.keys() if name not in originals]:  # noqa: SIM118
                del table[name]
        for tensor, values in self._tensors.values():
            if not torch.equal(tensor, values):
                tensor.detach_().copy_(values)

    def changes(self) -> list[str]:
        """The tensors outside the state dict that have changed since `reset`."""
        now = _plain_tensors(self._module)
        return [
            name
            for name, (_, values) in self._tensors.items()
            if name in now and not torch.equal(now[name].to(values), values)
        ]


def _checked(module: object) -> nn.Module:
    if not isinstance(module, nn.Module):
        raise TypeError(f"a TorchTask takes a torch.nn.Module, not a {type(module).__name__}")
    return module


def _copy_of(
    make: Callable[[], nn.Module], device: torch.device, known: dict[object, Any]
) -> tuple[nn.Module, list[Tensor]]:
    """With the parameters that it shares. Only the last original is kept, since each task's lambda is new."""
    if (key := (make, device, torch.initial_seed())) not in known:
        known.clear()
        # What the task draws next must not depend on whether it is the first.
        with repeatable(derive_seed(torch.initial_seed(), "module"), torch.get_num_threads()):
            _move(module := _checked(make()), device)
        if not can_be_copied(module):
            return module, []
        known[key] = module
    shared = [each for each in known[key].parameters() if not each.requires_grad]
    return copy.deepcopy(known[key], {id(each): each for each in shared}), shared


def _dense(tensor: Tensor) -> Tensor:
    plain = tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense()
    return torch.view_as_real(plain) if plain.is_complex() else plain


def _to_numpy(tensors: dict[str, Tensor]) -> Arrays:
    """On a CPU, usually not copies. From a GPU they come in one transfer for each type."""
    arrays: dict[str, Any] = {}
    groups: dict[object, list[str]] = {}
    for name, tensor in tensors.items():
        is_foreign = tensor.is_floating_point() and tensor.dtype not in _NUMPY_FLOATS
        arrays[name] = plain = tensor.detach().float() if is_foreign else tensor.detach()
        if not plain.is_cpu:
            groups.setdefault((plain.device, plain.dtype), []).append(name)
    for names in groups.values():
        parts = [arrays[name] for name in names]
        joined = torch.cat([part.reshape(-1) for part in parts]).cpu()
        for name, values in zip(names, joined.split([part.numel() for part in parts]), strict=True):
            arrays[name] = values.view(arrays[name].shape)
    return {name: tensor.numpy() for name, tensor in arrays.items()}


def _copy_into(tensor: Tensor, values: NDArray[Any]) -> None:
    if not tensor.is_leaf:
        tensor.detach_()
    if tensor.is_cpu and tensor.dtype == torch.float32:
        np.copyto(tensor.detach().numpy(), values)
        # Autocast and compiled modules cache what they derive from a weight until its version changes.
        torch.autograd.graph.increment_version(tensor)
    else:
        tensor.detach().copy_(upload(torch.tensor(values), tensor.device))


def _move(module: nn.Module, device: torch.device) -> None:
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


def _plain_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Buffers and tensor attributes, except those that are derived from the weights."""
    return {
        f"{prefix}.{name}".removeprefix("."): value
        for prefix, part in module.named_modules()
        for name, value in (*part._buffers.items(), *vars(part).items())
        if isinstance(value, Tensor) and not value.requires_grad and value.layout == torch.strided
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
    """A tensor that has several names is a layer under the first."""
    names = {id(tensor): name for name, tensor in reversed(state.items())}
    own = {name: tensor for name, tensor in state.items() if names[id(tensor)] == name}
    layout = Layout(
        layers=tuple(sorted(starmap(_layer_of, own.items()), key=lambda layer: layer.role != "weight")),
        aliases={name: names[id(tensor)] for name, tensor in state.items() if name not in own},
        frozen=tuple(name for name, tensor in own.items() if id(tensor) in frozen),
        norms=norms,
    )
    if not layout.weights:
        raise ConfigError("The model has no trainable weights.", "Let some parameters require gradients.")
    return layout


def _layer_of(name: str, tensor: Tensor) -> Layer:
    shape, kind = tuple(tensor.shape), str(tensor.dtype).removeprefix("torch.")
    if tensor.is_floating_point():
        role: Any = "variance" if name.endswith("running_var") else "buffer"
        return Layer(name=name, shape=shape, role="weight" if tensor.requires_grad else role)
    if kind not in ("bool", "uint8", "int8", "int16", "int32", "int64"):
        fix = "Keep it in real numbers, or make it a buffer that is not persistent."
        raise ConfigError(f"The model's {name!r} is of type {kind}.", fix)
    stored: Any = "int32" if kind in ("int8", "int16") else kind
    return Layer(name=name, shape=shape, role="integer", dtype=stored)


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
