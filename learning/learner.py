"""A model on a device, with the few things that everyone does to it."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim.sgd import sgd

from ..protocol.config import TrainingConfig
from ..protocol.errors import ConfigError
from ..protocol.layout import Layer, Layout, Vector
from .samples import Samples

# Inputs in one batch when no gradient is needed: small enough to stay in the processor's cache.
_INFERENCE_VALUES = 200_000

_global_state = threading.RLock()


@contextmanager
def repeatable(seed: int, threads: int = 1) -> Iterator[None]:
    """Own PyTorch's global generator and thread count, which dropout and initialisers depend on."""
    with _global_state:
        generator_state, threads_before = torch.get_rng_state(), torch.get_num_threads()
        torch.default_generator.manual_seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed_all(seed)
        if torch.backends.mps.is_available():
            torch.mps.manual_seed(seed)
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_rng_state(generator_state)
            torch.set_num_threads(threads_before)


class Score(NamedTuple):
    accuracy: float
    loss: float


class Descent:
    """SGD with momentum. `torch.optim.SGD` does the same, but takes seconds to import its compiler."""

    def __init__(self, parameters: list[Tensor], settings: TrainingConfig) -> None:
        self._parameters = parameters
        self._settings = settings
        self._velocities = [torch.zeros_like(parameter) for parameter in parameters]

    def step(self, loss: Tensor) -> None:
        for parameter in self._parameters:
            parameter.grad = None
        loss.backward()
        if self._settings.clip_norm:
            nn.utils.clip_grad_norm_(self._parameters, self._settings.clip_norm)
        with torch.no_grad():
            sgd(
                self._parameters,
                [torch.zeros_like(each) if each.grad is None else each.grad for each in self._parameters],
                list(self._velocities),
                fused=True,
                lr=self._settings.learning_rate,
                momentum=self._settings.momentum,
                weight_decay=self._settings.weight_decay,
                dampening=0,
                nesterov=False,
                maximize=False,
            )


class Learner:
    """Holds one model's weights at a time. Use it inside `repeatable`."""

    def __init__(self, module: nn.Module, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        self.module = module.to(self.device)
        state = self.module.state_dict(keep_vars=True)
        self.layout = _layout_of(state)
        self._tensors = [state[layer.name] for layer in self.layout.layers]
        self.parameters = [tensor for tensor in self._tensors if tensor.requires_grad]

    def load(self, vector: Vector) -> None:
        with torch.no_grad():
            for tensor, (_, values) in zip(self._tensors, self.layout.views(vector), strict=True):
                tensor.copy_(torch.tensor(values))

    def vector(self) -> Vector:
        return np.concatenate([tensor.detach().float().cpu().numpy().ravel() for tensor in self._tensors])

    def train(self, samples: Samples, settings: TrainingConfig, share: float = 1) -> None:
        """One round of local training, or the first `share` of its steps."""
        batches = [batch for _ in range(settings.epochs) for batch in _shuffled(len(samples), settings)]
        descent = Descent(self.parameters, settings)
        self.module.train()
        for batch in batches[: math.ceil(share * len(batches))]:
            outputs = self.module(samples.inputs(batch).to(self.device))
            descent.step(cross_entropy(outputs, samples.labels[batch].to(self.device)))

    def logits(self, samples: Samples) -> Tensor:
        """The model's outputs for every sample, on the CPU."""
        positions = torch.arange(len(samples))
        batch_size = max(8, _INFERENCE_VALUES // samples.inputs(positions[:1]).numel())
        self.module.eval()
        with torch.no_grad():
            batches = (samples.inputs(batch).to(self.device) for batch in positions.split(batch_size))
            return torch.cat([self.module(batch).float().cpu() for batch in batches])

    def score(self, samples: Samples) -> Score:
        logits = self.logits(samples)
        correct = int((logits.argmax(1) == samples.labels).sum())
        return Score(correct / len(samples), float(cross_entropy(logits, samples.labels)))


def _shuffled(count: int, settings: TrainingConfig) -> list[Tensor]:
    batches = list(torch.randperm(count).split(settings.batch_size))
    # BatchNorm cannot normalise one sample, and a lone sample's gradient is mostly noise.
    if len(batches[-1]) == 1:
        lone = batches.pop()
        batches.append(torch.cat([batches.pop() if batches else lone, lone]))
    return batches


def _layout_of(state: dict[str, Any]) -> Layout:
    layers: list[Layer] = []
    aliases: dict[str, str] = {}
    names: dict[int, str] = {}
    for name, tensor in state.items():
        if names.setdefault(id(tensor), name) != name:
            aliases[name] = names[id(tensor)]
            continue
        dtype: Any = str(getattr(tensor, "dtype", type(tensor).__name__)).removeprefix("torch.")
        if dtype not in ("float32", "int64", "int32", "uint8", "bool"):
            raise ConfigError(f"The model's {name!r} is of type {dtype}.", "Convert it with `model.float()`.")
        layers.append(Layer(name=name, shape=tuple(tensor.shape), role=_role_of(name, tensor), dtype=dtype))
    layout = Layout(layers=tuple(sorted(layers, key=lambda layer: layer.role != "weight")), aliases=aliases)
    if not layout.weights:
        raise ConfigError("The model has no trainable weights.", "Let some parameters require gradients.")
    return layout


def _role_of(name: str, tensor: Tensor) -> Literal["weight", "buffer", "variance", "integer"]:
    if tensor.requires_grad:
        return "weight"
    if not tensor.is_floating_point():
        return "integer"
    return "variance" if name.endswith("running_var") else "buffer"
