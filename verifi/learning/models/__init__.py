"""The installed models, each built from the federation's schema, and the parts that they share."""

import math
from collections.abc import Callable

from torch import nn

from ...configuration.plugins import Registry
from ...core.config import ModelConfig
from ...core.errors import ConfigError
from ...core.layout import Schema

MODELS: Registry[Callable[[Schema, ModelConfig], nn.Module]] = Registry(
    "model",
    "verifi.models",
    {
        "lenet5": "verifi.learning.models.small:lenet5",
        "small-cnn": "verifi.learning.models.small:small_cnn",
        "mlp": "verifi.learning.models.small:mlp",
        "cnn-lstm": "verifi.learning.models.small:CnnLstm",
        "resnet18": "verifi.learning.models.deep:resnet18",
        "densenet121": "verifi.learning.models.deep:densenet121",
    },
)


def build_model(schema: Schema, settings: ModelConfig) -> nn.Module:
    """A fresh model. Its weights are drawn from PyTorch's global generator."""
    build = MODELS[settings.name]
    if len(schema.classes) < 2 and not schema.label_scale:
        raise ConfigError(
            f"A classifier needs two classes or more, and the data has {list(schema.classes)}.",
            "List all the federation's classes in data.classes.",
        )
    return build(schema, settings)


def image_shape(schema: Schema, settings: ModelConfig, smallest: int) -> tuple[int, int, int]:
    """Channels, height and width, if the samples are images that this model can take."""
    if len(schema.shape) != 3 or min(schema.shape[1:]) < smallest:
        raise ConfigError(
            f"The model {settings.name} needs images or spectrograms of at least {smallest} x {smallest}, "
            f"but the data is {schema.kind} of shape {schema.shape}.",
            "Choose another model.name: mlp takes any shape.",
        )
    return schema.shape[0], schema.shape[1], schema.shape[2]


def norm_layer(channels: int, settings: ModelConfig) -> nn.Module:
    if settings.norm == "batch":
        return nn.BatchNorm2d(channels)
    # Up to 32 groups (Wu and He, 2018), of several channels each so that 1 x 1 maps still have a variance.
    return nn.GroupNorm(math.gcd(32, channels // 4) if channels % 4 == 0 else 1, channels)
