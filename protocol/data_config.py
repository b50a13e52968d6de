"""What is learned: the settings for data and model, and the schema that a federation agrees on."""

from typing import Annotated, Literal

from pydantic import Field

from .record import Record, Settings

# YAML reads the classes `[0, 1]` as numbers.
Word = Annotated[str, Field(coerce_numbers_to_str=True, min_length=1)]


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
    classes: tuple[Word, ...] | None = None
    """The federation's classes, in the order of the model's outputs. By default, those in the data."""
    limit: int | None = Field(None, ge=1)
    """Use only this many training samples, drawn by the seed."""
    test_limit: int | None = Field(None, ge=1)
    """Use only this many test samples, drawn by the seed."""
    holdout: float = Field(0.2, ge=0, lt=1)
    """The share of a client's samples that is held out when its data has no test set."""
    image_size: int = Field(32, ge=8, le=1024)
    """Image files are scaled to this height and width."""
    grey: bool = False
    """Read image files as one channel instead of three."""
    sample_rate: int = Field(16_000, ge=4_000, le=96_000)
    """Sound files are resampled to this many samples a second."""
    seconds: float = Field(1, ge=0.5, le=60)
    """The length of a clip. A shorter one is padded, and a longer one cut to its loudest stretch."""
    label: Word | None = None
    """A table's label column. By default the last."""
    ignore: tuple[Word, ...] = ()
    """Columns to leave out, such as names and record numbers."""
    categories: tuple[Word, ...] = ()
    """Columns that hold categories, even where those look like numbers."""
    scales: dict[Word, tuple[float, Annotated[float, Field(gt=0)]]] = Field(default_factory=dict)
    """Centre and spread for columns of numbers. Each client scales the others by its own rows."""
    encoding: str | None = None
    """The code page of tables that are not Unicode, such as cp1251."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of tables whose numbers do not reveal it."""


class ModelConfig(Settings):
    name: str = "lenet5"
    """An installed model."""
    norm: Literal["batch", "group"] = "batch"
    """The normalisation layers, in models that have them."""
    width: int | None = Field(None, ge=1, le=8192)
    """Hidden units of `mlp` (256), or filters in the first layer of `small-cnn` and `cnn-lstm` (16)."""
    stem: Literal["auto", "small", "large"] = "auto"
    """`resnet18`: the large stem shrinks images fourfold at once. `auto` uses it from 64 pixels."""
    weights: str | None = None
    """A safetensors file on the server to start from."""


class Column(Record):
    name: str
    kind: Literal["number", "category", "empty"]
    """An empty column takes the kind that other members have, and otherwise counts as numbers."""


class Schema(Record):
    """What every member's samples look like to the model. It holds no statistic of anyone's data."""

    kind: Literal["images", "audio", "table", "tensors"]
    shape: tuple[int, ...]
    """One sample: (channels, height, width) for images and spectrograms."""
    classes: tuple[str, ...]
    value_range: tuple[float, float] | None = None
    """The inputs that stand for black and for white, where there are such."""
    label: str | None = None
    """A table's label column."""
    columns: tuple[Column, ...] = ()
    """A table's other columns."""
