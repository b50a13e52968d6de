"""A small convolution with its pooling and ReLU, as one operation.

On a CPU, PyTorch spends most of LeNet-5's time here: its kernels are tuned for many channels, and its
backward pass works through the seven values in eight that pooling and ReLU threw away.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, max_pool2d

from ...core.layout import Vector
from . import pooled_conv_kernels as kernels
from .pooled_conv_kernels import LANES, SIDE


class PooledConv(nn.Conv2d):
    """A faster `relu(max_pool2d(conv2d(images), 2))` for 5 x 5 filters, with `Conv2d`'s state dict."""

    def __init__(self, channels: int, filters: int, margin: int = 0) -> None:
        super().__init__(channels, filters, SIDE, padding=margin)
        self.margin = margin

    def forward(self, images: Tensor) -> Tensor:
        operation: Any = _Fused.apply if self._suits_kernels(images) else _plain
        pooled: Tensor = operation(images, self.weight, self.bias, self.margin)
        return pooled

    def _suits_kernels(self, images: Tensor) -> bool:
        """They check no bounds, so anything unusual is left for PyTorch to compute or to refuse."""
        return (
            all(each.is_cpu and each.dtype == torch.float32 for each in (images, self.weight))
            and images.ndim == 4
            and images.shape[1] == self.weight.shape[1]
            and min(images.shape[2:]) + 2 * self.margin > SIDE
            and len(self.weight) <= LANES
        )


def _plain(images: Tensor, weight: Tensor, bias: Tensor, margin: int) -> Tensor:
    return max_pool2d(conv2d(images, weight, bias, padding=margin), 2).relu()


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, images: Tensor, weight: Tensor, bias: Tensor, margin: int) -> Tensor:
        samples, channels, height, width = images.shape
        filters = len(weight)
        padded = _zeros(samples, height + 2 * margin, width + 2 * margin, channels)
        _inside(padded, margin)[...] = _channels_last(images)
        weights, biases = _zeros(SIDE, SIDE, channels, LANES), _zeros(LANES)
        weights[..., :filters] = _channels_last(weight).transpose(1, 2, 3, 0)
        biases[:filters] = bias.detach().numpy()
        shape = samples, (padded.shape[1] - SIDE + 1) // 2, (padded.shape[2] - SIDE + 1) // 2, filters
        pooled, winners = _empty(*shape), _empty(*shape)
        kernels.forward(padded, weights, biases, pooled, winners)
        context.save_for_backward(images, weight, bias)
        context.kept = padded, winners, margin
        return _channels_first(pooled)

    @staticmethod
    def backward(context: Any, grads: Tensor) -> tuple[Tensor | None, ...]:
        images, weight, bias = inputs = context.saved_tensors
        padded, winners, margin = context.kept
        if torch.is_grad_enabled():
            # These gradients will be differentiated in turn, which the kernels cannot do.
            wanted = [each for each in inputs if each.requires_grad]
            pooled = _plain(images, weight, bias, margin)
            found = iter(torch.autograd.grad(pooled, wanted, grads, create_graph=True))
            return *(next(found) if each.requires_grad else None for each in inputs), None
        filters, run = len(weight), SIDE * weight.shape[1]
        weights, weight_grads = (_zeros(filters, SIDE, LANES * math.ceil(run / LANES)) for _ in range(2))
        weights[..., :run] = _channels_last(weight).reshape(filters, SIDE, run)
        image_grads = _zeros(*padded.shape) if images.requires_grad else None
        bias_grads, incoming = _empty(filters), _empty(*winners.shape)
        incoming[...] = _channels_last(grads)
        kernels.backward(padded, weights, winners, incoming, weight_grads, bias_grads, image_grads)
        return (
            None if image_grads is None else _channels_first(_inside(image_grads, margin)),
            _channels_first(weight_grads[..., :run].reshape(filters, SIDE, SIDE, -1)).contiguous(),
            torch.from_numpy(bias_grads),
            None,
        )


def _empty(*shape: int) -> Vector:
    """Starting on a cache line, and followed by the spare values that the kernels need."""
    size = math.prod(shape)
    values: Vector = torch.empty(size + LANES, dtype=torch.float32, device="cpu").numpy()
    return values[:size].reshape(shape)


def _zeros(*shape: int) -> Vector:
    values = _empty(*shape)
    values.fill(0)
    return values


def _inside(padded: Vector, margin: int) -> Vector:
    return padded[:, margin : padded.shape[1] - margin, margin : padded.shape[2] - margin]


def _channels_last(tensor: Tensor) -> Vector:
    values: Vector = tensor.detach().numpy().transpose(0, 2, 3, 1)
    return values


def _channels_first(values: Vector) -> Tensor:
    return torch.from_numpy(values.transpose(0, 3, 1, 2))
