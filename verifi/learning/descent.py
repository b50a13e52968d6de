"""Steps of the optimiser that the settings name, or of the user's own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.adamw import adamw
from torch.optim.sgd import sgd

from ..core.config import TrainingConfig
from ..core.progress import raise_if_cancelled

MakeOptimizer = Callable[[list[Tensor]], Optimizer]
# PyTorch's defaults, which its functions lack.
_SGD: dict[str, Any] = {"dampening": 0, "nesterov": False}
_ADAMW: dict[str, Any] = {"beta2": 0.999, "eps": 1e-8, "amsgrad": False}


class Descent:
    """Takes steps of SGD with momentum, or of AdamW. `torch.optim`'s classes take seconds to load."""

    def __init__(
        self, parameters: list[Tensor], settings: TrainingConfig, own: Optimizer | None = None
    ) -> None:
        self._parameters, self._settings, self._own = parameters, settings, own
        self._may_fuse = not any(each.is_cpu and each.element_size() < 4 for each in parameters)
        is_adamw = settings.optimizer == "adamw" and not own
        # SGD makes its own in the first step.
        self._velocities: list[Any] = [torch.zeros_like(each) if is_adamw else None for each in parameters]
        self._squares = [torch.zeros_like(each) for each in parameters if is_adamw]
        self._steps = [torch.zeros((), device=each.device) for each in parameters if is_adamw]

    def step(self, loss: Tensor) -> None:
        forget_gradients(self._parameters)
        loss.backward()
        self.follow_gradients()

    def follow_gradients(self) -> None:
        """The second half of a step."""
        raise_if_cancelled()
        if not isinstance(self._own, torch.optim.SparseAdam):
            for parameter in self._parameters:
                if parameter.grad is not None and parameter.grad.is_sparse:
                    parameter.grad = parameter.grad.to_dense()
        if self._settings.clip_norm:
            nn.utils.clip_grad_norm_(self._parameters, self._settings.clip_norm)
        self._own.step() if self._own else self._update()

    @torch.no_grad()
    def _update(self) -> None:
        settings, weights = self._settings, self._parameters
        grads = [torch.zeros_like(each) if each.grad is None else each.grad for each in weights]
        options: dict[str, Any] = {"lr": settings.learning_rate, "weight_decay": settings.weight_decay}
        options |= {"fused": True, "maximize": False}
        if self._squares:
            options |= _ADAMW | {"beta1": settings.momentum}
            adamw(weights, grads, self._velocities, self._squares, [], self._steps, **options)
        else:
            # On a CPU, PyTorch 2.8's fused SGD leaves most weights of half precision as they were.
            options["fused"] = self._may_fuse
            sgd(weights, grads, self._velocities, momentum=settings.momentum, **_SGD, **options)


def forget_gradients(parameters: list[Tensor]) -> None:
    for parameter in parameters:
        parameter.grad = None
