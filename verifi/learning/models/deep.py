"""torchvision's ResNet-18 and DenseNet-121, under its own layer names so that its weights fit."""

from torch import nn
from torchvision import models

from ...core.config import ModelConfig
from ...core.layout import Schema
from . import image_shape, norm_layer


def resnet18(schema: Schema, settings: ModelConfig) -> nn.Module:
    """He et al. (2016). On small images the usual stem would throw most of the image away."""
    channels, height, width = image_shape(schema, settings, smallest=8)
    model: nn.Module = models.resnet18(num_classes=len(schema.classes))
    if settings.stem == "small" or (settings.stem == "auto" and min(height, width) < 64):
        model.conv1 = nn.Conv2d(channels, 64, 3, padding=1, bias=False)
        model.maxpool = nn.Identity()
    elif channels != 3:
        model.conv1 = nn.Conv2d(channels, 64, 7, stride=2, padding=3, bias=False)
    return _normalised(model, settings)


def densenet121(schema: Schema, settings: ModelConfig) -> nn.Module:
    """Huang et al. (2017)."""
    channels, _, _ = image_shape(schema, settings, smallest=32)
    model: nn.Module = models.densenet121(num_classes=len(schema.classes))
    if channels != 3:
        model.set_submodule("features.conv0", nn.Conv2d(channels, 64, 7, stride=2, padding=3, bias=False))
    return _normalised(model, settings)


def _normalised(model: nn.Module, settings: ModelConfig) -> nn.Module:
    for name, layer in list(model.named_modules()):
        if isinstance(layer, nn.BatchNorm2d):
            model.set_submodule(name, norm_layer(layer.num_features, settings))
    return model
