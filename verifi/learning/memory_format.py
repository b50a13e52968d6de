"""Trains a convolutional model on images in the channels-last format, which is faster on a CPU."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


class ChannelsLast:
    """Runs a module on channels-last images. Its weights keep their format, so nothing else notices."""

    def __init__(self, module: nn.Module, outputs_of: Callable[[Tensor], Any]) -> None:
        self._outputs_of = outputs_of
        forwards = (getattr(type(part).forward, "__module__", "") for part in module.modules())
        self._may_view = not all(name.startswith("torch.nn.") for name in forwards)

    def __call__(self, images: Tensor) -> Any:
        mode: AbstractContextManager[object] = _ViewsThatMayCopy() if self._may_view else nullcontext()
        with mode:
            # With one channel, only `empty_like` gives the strides by which a convolution knows the format.
            return self._outputs_of(torch.empty_like(images, memory_format=torch.channels_last).copy_(images))


class _ViewsThatMayCopy(TorchFunctionMode):
    """Many models flatten their maps with `view`, which this format does not allow."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.view and not args[0].is_contiguous():
            with suppress(RuntimeError):
                return function(*args, **kwargs or {})
            args = args[0].contiguous(), *args[1:]
        return function(*args, **kwargs or {})


def could_gain(module: nn.Module, inputs: Tensor) -> bool:
    is_plain = not any(
        isinstance(part, torch.jit.ScriptModule) or hasattr(part, "_orig_mod") for part in module.modules()
    )
    return inputs.ndim == 4 and is_plain and any(isinstance(part, nn.Conv2d) for part in module.modules())
