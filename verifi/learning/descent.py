"""Steps of the optimiser that the settings name, or of the user's own."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.adamw import adamw
from torch.optim.sgd import sgd

from ..core.cancellation import raise_if_cancelled
from ..core.config import TrainingConfig

MakeOptimizer = Callable[[list[Tensor]], Optimizer]


class Descent:
    """Takes steps of SGD with momentum, or of AdamW. `torch.optim`'s classes take seconds to load."""

    def __init__(
        self, parameters: list[Tensor], settings: TrainingConfig, own: Optimizer | None = None
    ) -> None:
        self._parameters = parameters
        self._settings = settings
        self._own = own
        self._velocities = [torch.zeros_like(each) for each in parameters if not own]
        is_adamw = settings.optimizer == "adamw" and not own
        self._squares = [torch.zeros_like(each) for each in parameters if is_adamw]
        self._steps = [torch.zeros((), device=each.device) for each in parameters if is_adamw]

    def step(self, loss: Tensor) -> None:
        raise_if_cancelled()
        for parameter in self._parameters:
            parameter.grad = None
        loss.backward()
        if not isinstance(self._own, torch.optim.SparseAdam):
            for parameter in self._parameters:
                if parameter.grad is not None and parameter.grad.is_sparse:
                    parameter.grad = parameter.grad.to_dense()
        if self._settings.clip_norm:
            nn.utils.clip_grad_norm_(self._parameters, self._settings.clip_norm)
        if self._own:
            self._own.step()
            return
        with torch.no_grad():
            grads = [torch.zeros_like(each) if each.grad is None else each.grad for each in self._parameters]
            self._adamw(grads) if self._squares else self._sgd(grads)

    def _sgd(self, grads: list[Tensor]) -> None:
        sgd(
            self._parameters,
            grads,
            list(self._velocities),
            fused=True,
            lr=self._settings.learning_rate,
            momentum=self._settings.momentum,
            weight_decay=self._settings.weight_decay,
            dampening=0,
            nesterov=False,
            maximize=False,
        )

    def _adamw(self, grads: list[Tensor]) -> None:
        adamw(
            self._parameters,
            grads,
            self._velocities,
            self._squares,
            [],
            self._steps,
            fused=True,
            lr=self._settings.learning_rate,
            beta1=self._settings.momentum,
            beta2=0.999,
            eps=1e-8,
            weight_decay=self._settings.weight_decay,
            amsgrad=False,
            maximize=False,
        )
