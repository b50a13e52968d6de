"""Trains and evaluates a model on a device."""

import math
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.optim.sgd import sgd
from torch.utils.hooks import RemovableHandle

from ..core.cancellation import raise_if_cancelled
from ..core.config import TrainingConfig
from ..core.layout import Vector
from .module_state import ModuleState
from .samples import Samples

# Inputs in one batch when no gradient is needed: small enough to stay in the processor's cache.
_INFERENCE_VALUES = 200_000
# A GPU has no such cache to fit, and small batches leave it idle.
_GPU_BATCH_FACTOR = 8

global_state = threading.RLock()
"""Guards the random generators and the numbers of threads, which the whole process shares."""


@contextmanager
def repeatable(seed: int, threads: int = 1) -> Iterator[None]:
    """Lock and seed the global random generators, and set PyTorch's number of threads, for this block."""
    with global_state:
        raise_if_cancelled()
        generator_state, threads_before = torch.get_rng_state(), torch.get_num_threads()
        numpy_state, python_state = np.random.get_state(), random.getstate()
        torch.default_generator.manual_seed(seed)
        np.random.seed(divmod(seed % 2**64, 2**32))
        random.seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed_all(seed)
        if torch.backends.mps.is_available():
            torch.mps.manual_seed(seed)
        torch.set_num_threads(threads)
        try:
            yield
            # Work that never checked must not store its result: another run may have the folder by now.
            raise_if_cancelled()
        finally:
            torch.set_rng_state(generator_state)
            np.random.set_state(numpy_state)
            random.setstate(python_state)
            torch.set_num_threads(threads_before)


def cancelling_between_layers() -> RemovableHandle:
    """Within this block every module checks for cancellation, which also ends loops that are not ours."""
    return register_module_forward_pre_hook(lambda *_: raise_if_cancelled())


class Score(NamedTuple):
    """How well a model does on some samples."""

    accuracy: float
    loss: float


class Descent:
    """Takes steps of SGD with momentum. `torch.optim.SGD` would take seconds to import its compiler."""

    def __init__(self, parameters: list[Tensor], settings: TrainingConfig) -> None:
        self._parameters = parameters
        self._settings = settings
        self._velocities = [torch.zeros_like(parameter) for parameter in parameters]

    def step(self, loss: Tensor) -> None:
        raise_if_cancelled()
        for parameter in self._parameters:
            parameter.grad = None
        loss.backward()
        for parameter in self._parameters:
            if parameter.grad is not None and parameter.grad.is_sparse:
                parameter.grad = parameter.grad.to_dense()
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
    """Trains and evaluates a module, with one set of weights at a time. Use it inside `repeatable`."""

    def __init__(self, module: nn.Module, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        self.module = module
        self.state = ModuleState(module, self.device)
        self.layout = self.state.layout
        self.parameters = [tensor for tensor in self.state.tensors if tensor.requires_grad]

    def load(self, vector: Vector) -> None:
        self.state.write(vector)

    def load_afresh(self, vector: Vector) -> None:
        """As a new module would be after loading these weights: with no trace of earlier work."""
        self.state.reset_unsaved()
        self.load(vector)

    def vector(self) -> Vector:
        return self.state.read()

    def train(self, samples: Samples, settings: TrainingConfig, share: float = 1) -> None:
        """One round of local training, or only the first steps: `share` is the fraction to take."""
        batches = [batch for _ in range(settings.epochs) for batch in _shuffled(len(samples), settings)]
        descent = Descent(self.parameters, settings)
        self.module.train()
        for batch in batches[: math.ceil(share * len(batches))]:
            outputs = self.module(samples.inputs(batch).to(self.device))
            descent.step(cross_entropy(outputs, samples.labels[batch].to(self.device)))

    def logits(self, samples: Samples, between_batches: Callable[[], None] | None = None) -> Tensor:
        """The model's outputs for every sample, on the CPU."""
        positions = torch.arange(len(samples))
        batch_size = max(8, _INFERENCE_VALUES // samples.inputs(positions[:1]).numel())
        outputs = []
        self.module.eval()
        for batch in positions.split(batch_size * (1 if self.device.type == "cpu" else _GPU_BATCH_FACTOR)):
            raise_if_cancelled()
            with torch.no_grad():
                outputs.append(self.module(samples.inputs(batch).to(self.device)).float().cpu())
            if between_batches:
                between_batches()
        return torch.cat(outputs)

    def score(self, samples: Samples, between_batches: Callable[[], None] | None = None) -> Score:
        logits = self.logits(samples, between_batches)
        correct = int((logits.argmax(1) == samples.labels).sum())
        return Score(correct / len(samples), float(cross_entropy(logits, samples.labels)))


def _shuffled(count: int, settings: TrainingConfig) -> list[Tensor]:
    batches = list(torch.randperm(count).split(settings.batch_size))
    # BatchNorm cannot normalise one sample, and a lone sample's gradient is mostly noise.
    if len(batches[-1]) == 1:
        lone = batches.pop()
        batches.append(torch.cat([batches.pop() if batches else lone, lone]))
    return batches


_BATCH_VALUES = 100_000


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


def gradient(value: Tensor, parameters: list[Tensor], *, differentiable: bool = False) -> Tensor:
    """As one vector, with zeros for the parameters that the value does not depend on."""
    parts = torch.autograd.grad(
        value, parameters, create_graph=differentiable, retain_graph=True, materialize_grads=True
    )
    return torch.cat([part.reshape(-1) for part in parts])
