"""Differentiating a model as it predicts, a cache-sized batch at a time."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .learner import Learner
from .samples import Samples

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
