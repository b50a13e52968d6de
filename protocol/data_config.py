"""What is learned: the settings for data and model, and the schema that a federation agrees on."""

from typing import Literal

from pydantic import Field

from .record import Record, Settings


class DataConfig(Settings):
    source: str = "digits"
    """Which reader to use."""
    path: str | None = None
    """Where the data is on this machine."""
    partition: Literal["iid", "dirichlet", "speaker"] = "iid"
    """How one data set is split among clients."""
    alpha: float = Field(0.5, gt=0)
    """Concentration of the Dirichlet split: the smaller, the more skewed."""
    min_samples: int = Field(4, ge=1)
    """The Dirichlet split gives every client at least this many samples."""
    classes: tuple[str, ...] | None = None
    """The federation's classes, in the order of the model's outputs. By default, those in the data."""
    limit: int | None = Field(None, ge=1)
    """Use only this many training samples, drawn by the seed."""
    test_limit: int | None = Field(None, ge=1)
    """Use only this many test samples, drawn by the seed."""
    holdout: float = Field(0.2, ge=0, lt=1)
    """The share of a client's samples that is held out when its data has no test set."""


class ModelConfig(Settings):
    name: str = "lenet5"
    """An installed model."""
    norm: Literal["batch", "group"] = "batch"
    """The normalisation layers, in models that have them."""
    width: int | None = Field(None, ge=1, le=8192)
    """Hidden units of `mlp`, or filters in the first layer of `small-cnn`, `cnn-lstm` and `resnet18`."""
    weights: str | None = None
    """A safetensors file on the server to start from."""


class Schema(Record):
    """What every member's samples look like to the model. It holds no statistic of anyone's data."""

    kind: Literal["images", "audio", "table", "tensors"]
    shape: tuple[int, ...]
    """One sample: (channels, height, width) for images and spectrograms."""
    classes: tuple[str, ...]
    value_range: tuple[float, float] | None = None
    """The inputs that stand for black and for white, where there are such."""
