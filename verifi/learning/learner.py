"""Trains and evaluates a model on a device."""

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ..core.config import TrainingConfig
from ..core.errors import ConfigError
from ..core.layout import Arrays, Vector, digest_of_tensors
from ..data.samples import Samples
from .backprop import Backprop
from .descent import Descent
from .feed import Feed, augmented
from .objective import Objective, class_count, logits_in
from .torch_task import KEEP_TENSORS, ModuleState, UnsavedState


class Score(NamedTuple):
    """How well a model does on some samples."""

    accuracy: float
    loss: float


class Learner:
    """Trains and evaluates a module, with one set of weights at a time. Use it inside `repeatable`."""

    def __init__(self, module: nn.Module, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        self.module = module
        self.state = ModuleState(module, self.device)
        self.unsaved = UnsavedState(module, self.state.tensors.values())
        base = self.state.base_arrays()
        self.layout = self.state.layout.model_copy(update={"base": digest_of_tensors(base) if base else None})
        self.parameters = [tensor for tensor in self.state.tensors.values() if tensor.requires_grad]
        self.rounds_weights = any(torch.finfo(each.dtype).bits < 32 for each in self.parameters)
        self.objective = Objective()
        self.own_optimizer: Callable[[float], torch.optim.Optimizer] | None = None
        """From the learning rate that the settings give a round."""
        self.between_batches: Callable[[], None] = lambda: None
        """Called during an evaluation, which may take minutes."""
        self.feed = Feed(module, self.device)
        # A cycle would keep the model in memory until a rare collection.
        self.backprop = Backprop(weakref.proxy(self))

    def load(self, vector: Vector) -> None:
        self.unsaved.reattach()
        self.state.write(self.layout.named(vector))

    def load_afresh(self, vector: Vector) -> None:
        """As a new module would be after loading these weights: with no trace of earlier work."""
        self.unsaved.reset()
        self.load(vector)

    def vector(self) -> Vector:
        return self.layout.joined(self.arrays())

    def arrays(self) -> Arrays:
        arrays = self.state.read()
        for layer in self.layout.layers:
            if (shape := arrays[layer.name].shape) != layer.shape:
                raise ConfigError(
                    f"The model's {layer.name!r} changes its shape from {layer.shape} to {shape} as it runs.",
                    KEEP_TENSORS,
                )
        return arrays

    def train(self, samples: Samples, settings: TrainingConfig, share: float = 1) -> None:
        """One round of local training, or only the first steps: `share` is the fraction to take."""
        with self.backprop.training(samples, settings) as backward:
            batches = [batch for _ in range(settings.epochs) for batch in _shuffled(len(samples), settings)]
            descent = self.descent(settings)
            for inputs, labels in self.feed.batches(samples, batches[: math.ceil(share * len(batches))]):
                backward(augmented(inputs, settings.augment), labels)
                descent.follow_gradients()

    def give_up_memory(self) -> bool:
        """Free what is kept on the device only for speed. False if there was nothing."""
        return self.feed.give_up_memory() | self.backprop.give_up_memory()

    def descent(self, settings: TrainingConfig) -> Descent:
        own = self.own_optimizer(settings.learning_rate) if self.own_optimizer else None
        return Descent(self.parameters, settings, own)

    def outputs(self, inputs: Tensor) -> Any:
        """Whatever the module returns for a batch, which is given its device and its precision."""
        precision = self.parameters[0].dtype if inputs.is_floating_point() else None
        return self.module(inputs.to(self.device, precision))

    def batch_logits(self, inputs: Tensor) -> Tensor:
        logits: Tensor = logits_in(self.outputs(inputs))
        return logits.float()

    def logits(self, samples: Samples) -> Tensor:
        """A classifier's outputs for every sample, on the CPU."""
        return self.of_logits(samples, lambda logits, _: logits)

    def of_logits(self, samples: Samples, figures: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """What a function of logits and labels gives for every sample. Only that is brought to the CPU."""
        return self._gathered(samples, lambda inputs, labels: figures(self.batch_logits(inputs), labels))

    def evaluate(self, samples: Samples) -> dict[str, float]:
        """The loss that training minimises, and the metrics that go with it."""
        objective = self.objective
        if objective.is_cross_entropy:
            return self.score(samples)._asdict()
        classes = class_count(samples.labels)

        def sums(inputs: Tensor, targets: Tensor) -> Tensor:
            outputs = self.outputs(inputs)
            loss = len(inputs) * objective.loss(outputs, targets).float()
            return torch.stack(
                [loss, *(each.float() for each in objective.errors(outputs, targets, classes))]
            )[None]

        loss, *errors = self._gathered(samples, sums).double().sum(0).tolist()
        return {"loss": loss / len(samples), **objective.metrics(errors, samples.labels)}

    def score(self, samples: Samples) -> Score:
        def figures(logits: Tensor, labels: Tensor) -> Tensor:
            is_right = (logits.argmax(1) == labels).float()
            return torch.stack([is_right, cross_entropy(logits, labels, reduction="none")], 1)

        return Score(*(self.of_logits(samples, figures).double().sum(0) / len(samples)).tolist())

    @torch.no_grad()
    def _gathered(self, samples: Samples, work: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        self.module.eval()
        parts = []
        for part in self.feed.map(samples, lambda inputs, labels, _: work(inputs, labels)):
            parts.append(part)
            self.between_batches()
        return torch.cat(parts).cpu()


def _shuffled(count: int, settings: TrainingConfig) -> list[Tensor]:
    batches = list(torch.randperm(count).split(settings.batch_size))
    # BatchNorm cannot normalise one sample, and a lone sample's gradient is mostly noise.
    if len(batches[-1]) == 1:
        lone = batches.pop()
        batches.append(torch.cat([batches.pop() if batches else lone, lone]))
    return batches


@contextmanager
def predicting(learner: Learner) -> Iterator[None]:
    """Gradients with dropout off and BatchNorm's statistics fixed: those of the model that is measured."""
    learner.module.eval()
    cudnn_before = torch.backends.cudnn.enabled
    # cuDNN refuses to differentiate a recurrent layer outside training.
    if any(isinstance(part, nn.RNNBase) for part in learner.module.modules()):
        torch.backends.cudnn.enabled = False
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.backends.cudnn.enabled = cudnn_before


def some_of(samples: Samples, most: int) -> Samples:
    return samples.subset(torch.randperm(len(samples))[:most])


def gradient(value: Tensor, parameters: list[Tensor], *, differentiable: bool = False) -> Tensor:
    """As one vector, with zeros for the parameters that the value does not depend on."""
    parts = torch.autograd.grad(
        value, parameters, create_graph=differentiable, retain_graph=True, materialize_grads=True
    )
    return torch.cat([part.reshape(-1) for part in parts])
