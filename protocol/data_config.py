"""What is learned: the settings for data and model, and the schema that a federation agrees on."""

from typing import Literal

from pydantic import Field

from .record import Record, Settings


class DataConfig(Settings):
    source: str = "digits"
    """Which reader to use."""
    path: str | None = None
    """Where the data is on this machine."""
    partition: Literal["iid", "dirichlet"] = "iid"
    """How one data set is split among clients."""
    alpha: float = Field(0.5, gt=0)
    """Concentration of the Dirichlet split: the smaller, the more skewed."""
    limit: int | None = Field(None, ge=1)
    """Use only this many training samples, drawn by the seed."""
    test_limit: int | None = Field(None, ge=1)
    """Use only this many test samples, drawn by the seed."""
    holdout: float = Field(0.2, ge=0, lt=1)
    """The share of a client's samples that is held out when its data has no test set."""


class ModelConfig(Settings):
    name: str = "lenet5"
    """An installed model."""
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
