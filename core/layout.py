"""A model travels and is stored as one float32 vector. Its layout says which entries are which tensor."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from pydantic import Field

from .errors import DataError
from .record import Record

Vector = NDArray[np.float32]
Arrays = dict[str, NDArray[Any]]

SMALLEST_VARIANCE = 1e-8
NORM_BUFFERS = ("running_mean", "running_var", "num_batches_tracked")

# The furthest values of each type that a float32 holds.
_WHOLE_RANGES = {
    "bool": (0, 1),
    "uint8": (0, 255),
    "int32": (-(2**31), 2**31 - 2**7),
    "int64": (-(2**63), 2**63 - 2**39),
}


class Layer(Record):
    """Describes one tensor of a model."""

    name: str
    shape: tuple[int, ...]
    role: Literal["weight", "buffer", "variance", "integer"]
    """Only a weight is trained, traced and corrected."""
    dtype: Literal["float32", "int64", "int32", "uint8", "bool"] = "float32"

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Layout(Record):
    """Converts between a model's named tensors and its vector."""

    layers: tuple[Layer, ...]
    """Weights come first, so that `vector[:layout.weights]` is what training moves."""
    aliases: dict[str, str] = Field(default_factory=dict)
    """Further names of tied tensors, which the vector holds once."""
    frozen: tuple[str, ...] = ()
    """The parameters that nothing may change."""
    norms: dict[str, float | None] | None = None
    """The momentum of each BatchNorm layer, under the prefix of its `NORM_BUFFERS`. None if not known."""

    @cached_property
    def size(self) -> int:
        return sum(layer.size for layer in self.layers)

    @cached_property
    def weights(self) -> int:
        return sum(layer.size for layer in self.layers if layer.role == "weight")

    @cached_property
    def weight_names(self) -> tuple[str, ...]:
        return tuple(layer.name for layer in self.layers if layer.role == "weight")

    @cached_property
    def buffers(self) -> tuple[str, ...]:
        """The layers that may change, and that carry no tracer."""
        frozen = set(self.frozen)
        return tuple(each.name for each in self.layers if each.role != "weight" and each.name not in frozen)

    @cached_property
    def statistics(self) -> tuple[str, ...]:
        """The buffers of the BatchNorm layers."""
        return tuple(prefix + name for prefix in self.norms or () for name in NORM_BUFFERS)

    def has_tensors_of(self, other: "Layout") -> bool:
        return (self.layers, self.aliases) == (other.layers, other.aliases)

    def named(self, vector: Vector) -> dict[str, Vector]:
        return {layer.name: values for layer, values in self.views(vector)}

    def views(self, vector: Vector) -> Iterator[tuple[Layer, Vector]]:
        """Each layer with its part of the vector, shaped and not copied."""
        start = 0
        for layer in self.layers:
            yield layer, vector[start : start + layer.size].reshape(layer.shape)
            start += layer.size

    def without_buffers(self, vector: Vector) -> Vector:
        """An update to a running statistic holds that statistic, and so everyone who trained before."""
        return np.concatenate([vector[: self.weights], np.zeros_like(vector[self.weights :])])

    def repaired(self, vector: Vector) -> Vector:
        """After any arithmetic, integers are whole and within their type, and variances positive."""
        result = vector.astype(np.float32)
        for layer, values in self.views(result):
            if layer.role == "integer":
                np.rint(values, out=values)
                np.clip(values, *_WHOLE_RANGES.get(layer.dtype, (None, None)), out=values)
            elif layer.role == "variance":
                np.maximum(values, SMALLEST_VARIANCE, out=values)
        return result

    def to_safetensors(self, vector: Vector) -> bytes:
        """A file that `load_state_dict` accepts."""
        state = {layer.name: values.astype(layer.dtype, copy=False) for layer, values in self.views(vector)}
        return safetensors.numpy.save(state | {alias: state[name] for alias, name in self.aliases.items()})

    def digest(self, vector: Vector) -> str:
        """A model's name: the SHA-256 of its safetensors file."""
        return hashlib.sha256(self.to_safetensors(vector)).hexdigest()

    def flatten(self, state: Mapping[str, NDArray[Any]], source: str) -> Vector:
        """The vector of a state dict that has exactly this layout."""
        fix = "Use a model of this federation's architecture."
        shapes = {layer.name: layer.shape for layer in self.layers}
        shapes |= {alias: shapes[name] for alias, name in self.aliases.items()}
        if odd := sorted(shapes.keys() ^ state.keys()):
            fault = "lacks the tensor" if odd[0] in shapes else "has an unknown tensor"
            raise DataError(f"{source} {fault} {odd[0]!r}.", fix)
        for name, shape in shapes.items():
            if state[name].shape != shape:
                raise DataError(f"In {source}, {name!r} has the shape {state[name].shape}, not {shape}.", fix)
        for alias, name in self.aliases.items():
            if not np.array_equal(state[alias], state[name], equal_nan=True):
                raise DataError(f"In {source}, the tied tensors {alias!r} and {name!r} differ.", fix)
        with np.errstate(over="ignore"):
            return np.concatenate([state[layer.name].astype(np.float32).ravel() for layer in self.layers])


def dot(first: NDArray[np.floating], second: NDArray[np.floating]) -> float:
    """In float64, and without BLAS, whose sums depend on its thread count."""
    return float(np.einsum("i,i", first.ravel(), second.ravel(), dtype=np.float64))


def norm(values: NDArray[np.floating]) -> float:
    return math.sqrt(dot(values, values))


class Column(Record):
    """Describes one input column of a table."""

    name: str
    kind: Literal["number", "category", "empty"]
    """An empty column takes the kind that other members have, and otherwise counts as numbers."""


class Schema(Record):
    """Describes every member's samples as the model sees them. It holds no statistic of anyone's data."""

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
