"""Trains and evaluates a model on a device."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.jit import ScriptModule
from torch.nn.functional import cross_entropy
from torch.overrides import TorchFunctionMode

from ..core.config import TrainingConfig
from ..core.errors import ConfigError
from ..core.layout import Arrays, Vector, digest_of_tensors
from ..core.progress import raise_if_cancelled
from ..core.seeds import repeatable
from ..data.samples import Samples
from .descent import Descent
from .objective import Objective, logits_in
from .torch_task import KEEP_TENSORS, ModuleState, UnsavedState

# Inputs in one batch when no gradient is needed: small enough to stay in the processor's cache.
_INFERENCE_VALUES = 200_000
_BATCH_VALUES = 100_000
# A GPU has no such cache to fit, and small batches leave it idle.
_GPU_BATCH_FACTOR = 8
# Rounding may change which of two equal values a pooling takes. A model that misreads the format is far off.
_SAME_GRADIENT = 0.05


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
        self.tries_channels_last = False
        self._training_outputs: Callable[[Tensor], Any] = self.outputs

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
        if self.tries_channels_last:
            self._try_channels_last(samples)
        batches = [batch for _ in range(settings.epochs) for batch in _shuffled(len(samples), settings)]
        descent = self.descent(settings)
        self.module.train()
        for batch in batches[: math.ceil(share * len(batches))]:
            outputs = self._training_outputs(augmented(samples.inputs(batch), settings.augment))
            descent.step(self.objective.loss(outputs, samples.labels[batch].to(self.device)))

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
        with torch.no_grad():
            batches = self._inference_batches(samples)
            return torch.cat([self.batch_logits(samples.inputs(batch)).cpu() for batch in batches])

    def evaluate(self, samples: Samples) -> dict[str, float]:
        """The loss that training minimises, and the metrics that go with it."""
        if self.objective.is_cross_entropy:
            return self.score(samples)._asdict()
        total, predictions = 0.0, []
        with torch.no_grad():
            for batch in self._inference_batches(samples):
                outputs, targets = self.outputs(samples.inputs(batch)), samples.labels[batch].to(self.device)
                total += len(batch) * float(self.objective.loss(outputs, targets))
                predictions.append(self.objective.predictions(outputs, targets))
        known = [each.cpu() for each in predictions if each is not None]
        has_all = len(known) == len(predictions)
        metrics = self.objective.metrics(torch.cat(known), samples.labels) if has_all else {}
        return {"loss": total / len(samples), **metrics}

    def score(self, samples: Samples) -> Score:
        logits = self.logits(samples)
        correct = int((logits.argmax(1) == samples.labels).sum())
        return Score(correct / len(samples), float(cross_entropy(logits, samples.labels)))

    def _try_channels_last(self, samples: Samples) -> None:
        """Images in that format are faster on a CPU. The weights keep theirs, so nothing else notices.

        It is tried once, leaving no trace, and kept only if the model's gradient is the same.
        """
        self.tries_channels_last, threads = False, torch.get_num_threads()
        positions = torch.arange(4) % len(samples)
        with repeatable(0, threads):
            inputs, labels = samples.inputs(positions), samples.labels[positions]
        parts = list(self.module.modules())
        compiled = [each for each in parts if isinstance(each, ScriptModule) or hasattr(each, "_orig_mod")]
        if inputs.ndim != 4 or compiled or not any(isinstance(part, nn.Conv2d) for part in parts):
            return
        forwards = (getattr(type(part).forward, "__module__", "") for part in parts)
        model, may_view = self.vector(), not all(name.startswith("torch.nn.") for name in forwards)

        def faster(images: Tensor) -> Any:
            with _ViewsThatMayCopy() if may_view else nullcontext():
                # With one channel, only `empty_like` gives the strides that tell a convolution the format.
                return self.outputs(torch.empty_like(images, memory_format=torch.channels_last).copy_(images))

        def gradient_by(outputs_of: Callable[[Tensor], Any]) -> Tensor:
            try:
                # Dropout would draw its masks in another order.
                with repeatable(0, threads), predicting(self):
                    return gradient(self.objective.loss(outputs_of(inputs.clone()), labels), self.parameters)
            finally:
                self.load_afresh(model)

        with suppress(Exception):
            usual, other = gradient_by(self.outputs), gradient_by(faster)
            if (usual - other).norm() <= _SAME_GRADIENT * usual.norm():
                self._training_outputs = faster

    def _inference_batches(self, samples: Samples) -> Iterator[Tensor]:
        positions = torch.arange(len(samples))
        size = max(8, _INFERENCE_VALUES // samples.inputs(positions[:1]).numel())
        self.module.eval()
        for batch in positions.split(size * (1 if self.device.type == "cpu" else _GPU_BATCH_FACTOR)):
            raise_if_cancelled()
            yield batch
            self.between_batches()


class _ViewsThatMayCopy(TorchFunctionMode):
    """Many models flatten their maps with `view`, which channels-last does not allow."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.view and not args[0].is_contiguous():
            with suppress(RuntimeError):
                return function(*args, **kwargs or {})
            args = args[0].contiguous(), *args[1:]
        return function(*args, **kwargs or {})


def augmented(images: Tensor, how: str) -> Tensor:
    """Each image gets its own random shift and mirror image. A shift repeats the edge's pixels."""
    if how == "none":
        return images
    if images.ndim != 4:
        raise ConfigError(
            f"training.augment needs images, and these inputs have the shape {tuple(images.shape[1:])}.",
            "Set it to none, or give each image the shape (channels, height, width).",
        )
    count, _, height, width = images.shape
    rows, columns = (_positions(count, side, side // 8 if "crop" in how else 0) for side in (height, width))
    if "flip" in how:
        columns = torch.where(torch.rand(count, 1) < 0.5, columns.flip(1), columns)
    shifted = images.gather(2, rows[:, None, :, None].expand_as(images))
    return shifted.gather(3, columns[:, None, None, :].expand_as(images))


def _positions(count: int, side: int, reach: int) -> Tensor:
    return (torch.arange(side) + torch.randint(-reach, reach + 1, (count, 1))).clamp(0, side - 1)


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


def batches(samples: Samples) -> list[Tensor]:
    """Every position, in order, in batches whose activations fit in memory."""
    positions = torch.arange(len(samples))
    return list(positions.split(max(4, _BATCH_VALUES // samples.inputs(positions[:1]).numel())))


def some_of(samples: Samples, most: int) -> Samples:
    return samples.subset(torch.randperm(len(samples))[:most])


def gradient(value: Tensor, parameters: list[Tensor], *, differentiable: bool = False) -> Tensor:
    """As one vector, with zeros for the parameters that the value does not depend on."""
    parts = torch.autograd.grad(
        value, parameters, create_graph=differentiable, retain_graph=True, materialize_grads=True
    )
    return torch.cat([part.reshape(-1) for part in parts])
