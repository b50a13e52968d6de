"""Models that train quickly on a CPU."""

import math
from collections import OrderedDict

import torch
from torch import Tensor, nn

from ...core.config import ModelConfig
from ...core.layout import Schema
from . import image_shape, norm_layer


def lenet5(schema: Schema, settings: ModelConfig) -> nn.Module:
    """LeCun et al. (1998), with ReLU and max-pooling."""
    channels, height, width = image_shape(schema, settings, smallest=12)
    features = 16 * ((height // 2 - 4) // 2) * ((width // 2 - 4) // 2)
    return _layers(
        conv1=nn.Conv2d(channels, 6, 5, padding=2),
        pool1=nn.MaxPool2d(2),
        relu1=nn.ReLU(),
        conv2=nn.Conv2d(6, 16, 5),
        pool2=nn.MaxPool2d(2),
        relu2=nn.ReLU(),
        flatten=nn.Flatten(),
        fc1=nn.Linear(features, 120),
        relu3=nn.ReLU(),
        fc2=nn.Linear(120, 84),
        relu4=nn.ReLU(),
        fc3=nn.Linear(84, len(schema.classes)),
    )


class AveragePool(nn.AdaptiveAvgPool2d):
    """Adaptive average pooling that also works on Apple's GPUs."""

    def forward(self, maps: Tensor) -> Tensor:
        # Apple's GPUs can only pool to a size that divides the maps'.
        return super().forward(maps.cpu() if maps.is_mps else maps).to(maps.device)


def small_cnn(schema: Schema, settings: ModelConfig) -> nn.Module:
    """Two strided, normalised convolutions. Its size does not depend on the images'."""
    channels, _, _ = image_shape(schema, settings, smallest=1)
    width = settings.width or 16
    return _layers(
        conv1=nn.Conv2d(channels, width, 5, stride=2, padding=2, bias=False),
        norm1=norm_layer(width, settings),
        relu1=nn.ReLU(),
        conv2=nn.Conv2d(width, 2 * width, 3, stride=2, padding=1, bias=False),
        norm2=norm_layer(2 * width, settings),
        relu2=nn.ReLU(),
        pool=AveragePool(4),
        flatten=nn.Flatten(),
        fc1=nn.Linear(32 * width, 8 * width),
        relu3=nn.ReLU(),
        fc2=nn.Linear(8 * width, len(schema.classes)),
    )


class LabelUnits(nn.Module):
    """Turns a standardised prediction into the label's own units, so that the saved model needs no more."""

    scale: Tensor

    def __init__(self, centre: float, spread: float) -> None:
        super().__init__()
        self.register_buffer("scale", torch.tensor([centre, spread]))

    def forward(self, standardised: Tensor) -> Tensor:
        return self.scale[0] + self.scale[1] * standardised.float()


def mlp(schema: Schema, settings: ModelConfig) -> nn.Module:
    """Two hidden layers, wider than most tables need: the tracer's power grows with the weights."""
    width = settings.width or 256
    return _layers(
        flatten=nn.Flatten(),
        fc1=nn.Linear(math.prod(schema.shape), width),
        relu1=nn.ReLU(),
        fc2=nn.Linear(width, width),
        relu2=nn.ReLU(),
        fc3=nn.Linear(width, len(schema.classes) or 1),
        **({"units": LabelUnits(*schema.label_scale)} if schema.label_scale else {}),
    )


class CnnLstm(nn.Module):
    """Classifies a spectrogram with convolutions, and then an LSTM along its time axis."""

    def __init__(self, schema: Schema, settings: ModelConfig) -> None:
        super().__init__()
        channels, bands, _ = image_shape(schema, settings, smallest=4)
        width = settings.width or 16
        self.features = _layers(
            conv1=nn.Conv2d(channels, width, 3, padding=1, bias=False),
            pool1=nn.MaxPool2d(2),
            norm1=norm_layer(width, settings),
            relu1=nn.ReLU(),
            conv2=nn.Conv2d(width, 2 * width, 3, padding=1, bias=False),
            pool2=nn.MaxPool2d(2),
            norm2=norm_layer(2 * width, settings),
            relu2=nn.ReLU(),
        )
        self.lstm = nn.LSTM(2 * width * (bands // 4), 8 * width, batch_first=True)
        self.classifier = nn.Linear(8 * width, len(schema.classes))

    def forward(self, inputs: Tensor) -> Tensor:
        steps = self.features(inputs).flatten(1, 2).transpose(1, 2)
        # cuDNN's LSTM has no gradient in evaluation mode, which markers need. Both modes agree here.
        states, _ = self.lstm.train()(steps)
        logits: Tensor = self.classifier(states.mean(1))
        return logits


def _layers(**named: nn.Module) -> nn.Sequential:
    return nn.Sequential(OrderedDict(named))
