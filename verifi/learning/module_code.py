"""Tells what code a module runs beside PyTorch's layers, which decides what may be done with it."""

from collections.abc import Iterator

from torch import nn
from torch.jit import ScriptModule

_KNOWN = "torch.nn.modules.", "torchvision.models.resnet", "torchvision.models.densenet", "verifi."
_HARMLESS = "__init__", "__dict__", "__weakref__"


def is_compiled(module: nn.Module) -> bool:
    return any(isinstance(part, ScriptModule) or hasattr(part, "_orig_mod") for part in module.modules())


def can_be_copied(module: nn.Module) -> bool:
    """A copy would lose a tensor's hooks, and its closures would still reach into the original."""
    has_closures = any(getattr(each, "__closure__", None) for each in _attached_code(module))
    return not (has_closures or _has_tensor_hooks(module))


def only_launches_kernels(module: nn.Module) -> bool:
    """Whether its forward and backward passes are known to do nothing on the host."""
    if is_compiled(module) or _has_tensor_hooks(module) or list(_attached_code(module)):
        return False
    parts = list(module.modules())
    return not any(map(_uses_host, parts)) and all(map(_adds_no_code, set(map(type, parts))))


def _uses_host(part: nn.Module) -> bool:
    """These read a count there, or keep state of their own."""
    return (
        isinstance(part, nn.RNNBase | nn.Embedding | nn.EmbeddingBag) or vars(part).get("momentum", 0) is None
    )


def _adds_no_code(kind: type) -> bool:
    """A class of the user's own may only put layers together."""
    own = (each for each in kind.__mro__[:-1] if not each.__module__.startswith(_KNOWN))
    members = (member for each in own for name, member in vars(each).items() if name not in _HARMLESS)
    return not any(callable(member) or hasattr(member, "__get__") for member in members)


def _attached_code(module: nn.Module) -> Iterator[object]:
    """Its layers' hooks, and the functions among their attributes."""
    for part in module.modules():
        for name, value in vars(part).items():
            values = value.values() if name.endswith("_hooks") and isinstance(value, dict) else [value]
            yield from (each for each in values if callable(each) and not isinstance(each, type))


def _has_tensor_hooks(module: nn.Module) -> bool:
    return any(each._backward_hooks or each._post_accumulate_grad_hooks for each in module.parameters())
