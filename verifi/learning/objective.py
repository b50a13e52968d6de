"""What the built-in task minimises, and the metrics that go with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

Loss = Callable[[Any, Tensor], Tensor]

_DISTANCES = {
    *(nn.MSELoss, nn.L1Loss, nn.HuberLoss, nn.SmoothL1Loss),
    *(functional.mse_loss, functional.l1_loss, functional.huber_loss, functional.smooth_l1_loss),
}
_OF_CLASSES = {nn.CrossEntropyLoss, nn.NLLLoss, functional.cross_entropy, functional.nll_loss}
_BINARY = {nn.BCEWithLogitsLoss, functional.binary_cross_entropy_with_logits}


def tensor_in(outputs: Any) -> Any:
    """The logits of a model that wraps them, as those of `transformers` do. Anything else is left alone."""
    if isinstance(outputs, Mapping):
        return outputs.get("logits", outputs)
    return getattr(outputs, "logits", outputs)


def logits_in(outputs: Any) -> Any:
    """A column for each class. One logit z is the pair (0, z), whose cross-entropy is the binary one."""
    logits = tensor_in(outputs)
    if isinstance(logits, Tensor) and logits.shape[1:] in ((), (1,)):
        return functional.pad(logits.reshape(-1, 1), (1, 0))
    return logits


@dataclass(frozen=True)
class Objective:
    """Scores a model's outputs: by cross-entropy, by a table's squared error, or by the user's loss."""

    own_loss: Loss | None = None
    label_spread: float | None = None
    """In a regression on tables. The error is measured in it, so that no learning rate depends on units."""

    @property
    def is_cross_entropy(self) -> bool:
        return self.own_loss is None and self.label_spread is None

    def loss(self, outputs: Any, targets: Tensor) -> Tensor:
        if self.is_cross_entropy:
            return functional.cross_entropy(logits_in(outputs), targets)
        if self._is_among(_OF_CLASSES):
            outputs = tensor_in(outputs)
            targets = targets.flatten() if outputs.ndim == 2 and targets.shape[1:] == (1,) else targets
        if self._is_among(_DISTANCES | _BINARY) or self.own_loss is None:
            outputs = _widened(tensor_in(outputs))
            # These would broadcast a column of outputs against a row of targets.
            targets = targets.to(outputs.dtype).reshape(outputs.shape)
        if self.own_loss is None:
            return torch.square((outputs - targets) / self.label_spread).mean()
        return self.own_loss(outputs, targets).mean()

    def errors(self, outputs: Any, targets: Tensor, classes: int | None) -> list[Tensor]:
        """A batch's sums for `metrics`, if the loss shows what the outputs mean. See `class_count`."""
        values = tensor_in(outputs)
        if self._is_regression():
            errors = _widened(values).reshape(targets.shape) - targets
            return [errors.abs().sum(), errors.square().sum()]
        if self._is_among(_BINARY):
            return [((values.reshape(targets.shape) > 0) != (targets > 0.5)).sum()]
        return [(values.argmax(1) != targets).sum()] if has_class_columns(values, classes) else []

    def metrics(self, errors: list[float], targets: Tensor) -> dict[str, float]:
        """From the sums over all of these targets."""
        count = targets.numel()
        if not self._is_regression():
            return {"accuracy": (count - errors[0]) / count} if errors else {}
        squared, variance = errors[1] / count, float(targets.double().var(0, correction=0).mean())
        explained = {"r2": 1 - squared / variance} if variance else {}
        return {"mae": errors[0] / count, "rmse": squared**0.5, **explained}

    def _is_regression(self) -> bool:
        return self.label_spread is not None or self._is_among(_DISTANCES)

    def _is_among(self, losses: set[Any]) -> bool:
        return any(self.own_loss is each or type(self.own_loss) is each for each in losses)


def class_count(targets: Tensor) -> int | None:
    """How many columns of logits these targets need, if they can be class indices."""
    are_classes = targets.ndim == 1 and not targets.is_floating_point() and int(targets.min()) >= 0
    return max(1, int(targets.max())) + 1 if are_classes else None


def has_class_columns(outputs: Any, classes: int | None) -> bool:
    return (
        classes is not None
        and isinstance(outputs, Tensor)
        and outputs.ndim == 2
        and outputs.shape[1] >= classes
    )


def _widened(outputs: Tensor) -> Tensor:
    """Half precision would round the targets too."""
    return outputs.to(torch.promote_types(outputs.dtype, torch.float32))
