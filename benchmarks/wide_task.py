"""A residual network on scikit-learn's digits, with as many million weights as $VERIFI_MILLIONS says."""

import math
import os

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import verifi

LAYERS = 6


class Wide(nn.Module):
    """It grows in width, which is the harder case for the tracer's test."""

    def __init__(self, weights: float) -> None:
        super().__init__()
        width = math.ceil(math.sqrt(weights / LAYERS))
        self.first, self.last = nn.Linear(64, width), nn.Linear(width, 10)
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(LAYERS))

    def forward(self, images: Tensor) -> Tensor:
        hidden = self.first(images)
        for layer in self.layers:
            hidden = hidden + layer(hidden.relu()) / LAYERS
        logits: Tensor = self.last(hidden)
        return logits


class WideTask(verifi.TorchTask):
    def __init__(self, partition: int | None) -> None:
        super().__init__(Wide(1e6 * float(os.environ["VERIFI_MILLIONS"])))
        images, labels = (torch.tensor(each)[partition or 0 :: 56] for each in load_digits(return_X_y=True))
        self.images, self.labels = images.float() / 16, labels

    def train(self, round_number: int) -> int:
        self.module.zero_grad()
        cross_entropy(self.module(self.images), self.labels).backward()
        torch.optim.SGD(self.module.parameters(), lr=0.002).step()
        return len(self.labels)

    @torch.no_grad()
    def evaluate(self) -> tuple[int, dict[str, float]]:
        return len(self.labels), {"loss": float(cross_entropy(self.module(self.images), self.labels))}
