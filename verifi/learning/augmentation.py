"""The usual augmentation of images: a random shift, and a random mirror image."""

import torch
from torch import Tensor

from ..core.errors import ConfigError


def augmented(images: Tensor, how: str) -> Tensor:
    """Each image gets its own draws from the global generator. A shift repeats the edge's pixels."""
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
