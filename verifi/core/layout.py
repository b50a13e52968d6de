"""A model travels and is stored as one float32 vector. Its layout says which entries are which tensor."""

import hashlib
import itertools
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from .errors import DataError
from .record import Digest, Record
from .tensor_file import file_parts

Vector = NDArray[np.float32]
Arrays = dict[str, NDArray[Any]]

SMALLEST_VARIANCE = 1e-8
_BLOCK_VALUES = 1 << 15
_EXACT_NORM_VALUES = 1 << 20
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
    """The parameters in the vector that nothing may change."""
    norms: dict[str, float | None] | None = None
    """The momentum of each BatchNorm layer, under the prefix of its `NORM_BUFFERS`. None if not known."""
    base: Digest | None = None
    """The digest of the frozen weights that are outside the vector. Each side loads those itself."""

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

    def difference_from(self, other: "Layout") -> str | None:
        """In words: the first way in which this model is not the other one."""
        own, theirs = ({layer.name: layer for layer in each.layers} for each in (self, other))
        if odd := sorted(own.keys() ^ theirs.keys()):
            return f"it {'also has' if odd[0] in own else 'lacks'} {odd[0]!r}"
        for name, layer in own.items():
            if layer.shape != theirs[name].shape:
                return f"its {name!r} has the shape {layer.shape}, not {theirs[name].shape}"
        if not self.has_tensors_of(other):
            return "its tensors have other types, roles, ties or another order"
        return other_base(self.base, other.base)

    def named(self, vector: Vector) -> dict[str, Vector]:
        return {layer.name: values for layer, values in self.views(vector)}

    def views(self, vector: Vector) -> Iterator[tuple[Layer, Vector]]:
        """Each layer with its part of the vector, shaped and not copied."""
        start = 0
        for layer in self.layers:
            yield layer, vector[start : start + layer.size].reshape(layer.shape)
            start += layer.size

    @cached_property
    def unfrozen_size(self) -> int:
        return sum(part.stop - part.start for part in self._unfrozen_parts)

    def without_frozen(self, vector: Vector) -> Vector:
        """What must travel to a receiver that has the frozen weights."""
        return np.concatenate([vector[part] for part in self._unfrozen_parts])

    def with_frozen(self, unfrozen: Vector, source: Vector | None = None) -> Vector:
        """The inverse of `without_frozen`, with the frozen weights of a model or, for an update, zeros."""
        whole, start = np.zeros(self.size, np.float32) if source is None else source.copy(), 0
        for part in self._unfrozen_parts:
            whole[part] = unfrozen[start : (start := start + part.stop - part.start)]
        return whole

    def frozen_digest(self, vector: Vector) -> str:
        tensors = self.named(vector)
        return digest_of_tensors({name: tensors[name] for name in self.frozen})

    @cached_property
    def _unfrozen_parts(self) -> list[slice]:
        frozen, ends = set(self.frozen), itertools.accumulate(layer.size for layer in self.layers)
        pairs = zip(self.layers, ends, strict=True)
        return [slice(end - layer.size, end) for layer, end in pairs if layer.name not in frozen]

    def without_buffers(self, vector: Vector) -> Vector:
        """An update to a running statistic holds that statistic, and so everyone who trained before."""
        return np.concatenate([vector[: self.weights], np.zeros_like(vector[self.weights :])])

    def repaired(self, vector: Vector, *, copy: bool = True) -> Vector:
        """After any arithmetic, integers are whole and within their type, and variances positive."""
        result = vector.astype(np.float32, copy=copy)
        for layer, values in self.views(result):
            if layer.role == "integer":
                np.rint(values, out=values)
                np.clip(values, *_WHOLE_RANGES.get(layer.dtype, (None, None)), out=values)
            elif layer.role == "variance":
                np.maximum(values, SMALLEST_VARIANCE, out=values)
        return result

    def file_parts(self, vector: Vector) -> list[bytes | memoryview]:
        """A file that `load_state_dict` accepts, in pieces, most of which are the vector's own memory."""
        state = {layer.name: values.astype(layer.dtype, copy=False) for layer, values in self.views(vector)}
        return file_parts(state | {alias: state[name] for alias, name in self.aliases.items()})

    def digest(self, vector: Vector) -> str:
        """A model's name: the SHA-256 of its safetensors file."""
        digest = hashlib.sha256()
        for part in self.file_parts(vector):
            digest.update(part)
        return digest.hexdigest()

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
        return self.joined(state)

    def joined(self, arrays: Mapping[str, NDArray[Any]]) -> Vector:
        """The inverse of `named`."""
        vector = np.empty(self.size, np.float32)
        with np.errstate(over="ignore"):
            for layer, values in self.views(vector):
                values[...] = arrays[layer.name]
        return vector


def other_base(own: str | None, agreed: str | None) -> str | None:
    digests = f"{(own or 'none')[:16]}, not {(agreed or 'none')[:16]}"
    return None if own == agreed else f"its base, the frozen weights, is another ({digests})"


def digest_of_tensors(tensors: Mapping[str, NDArray[Any]]) -> str:
    """The SHA-256 of each tensor's name, type, shape and bytes, in the order of the names."""
    digest = hashlib.sha256()
    for name in sorted(tensors):
        values = np.asarray(tensors[name], order="C")
        digest.update(f"{name}\0{values.dtype.name}\0{list(values.shape)}\0".encode())
        digest.update(values.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def blocks(size: int, length: int = _BLOCK_VALUES) -> Iterator[slice]:
    """Parts of a vector that fit in the processor's cache, so that no temporary array is a model's size."""
    return (slice(start, min(size, start + length)) for start in range(0, size, length))


def dot(first: NDArray[np.floating], second: NDArray[np.floating]) -> float:
    """In float64, and without BLAS, whose sums depend on its thread count."""
    return float(np.einsum("i,i", first.ravel(), second.ravel(), dtype=np.float64))


def norm(values: NDArray[np.floating]) -> float:
    return math.sqrt(dot(values, values))


def rough_norm(vector: Vector) -> float:
    """Three times as quick for a large vector, and right to about six digits."""
    if len(vector) > _EXACT_NORM_VALUES:
        with np.errstate(over="ignore", invalid="ignore"):
            squares = sum(float(np.einsum("i,i", vector[part], vector[part])) for part in blocks(len(vector)))
        # Beyond these, float32 may have overflowed or underflowed.
        if 1e-20 < squares < math.inf:
            return math.sqrt(squares)
        if vector.min() == vector.max() == 0:
            return 0.0
    return norm(vector)


class Column(Record):
    """Describes one input column of a table."""

    name: str
    kind: Literal["number", "category", "empty"]
    """An empty column takes the kind that other members have, and otherwise counts as numbers."""


ColumnScale = tuple[Annotated[float, Field(ge=-1e102, le=1e102)], Annotated[float, Field(gt=0, le=1e102)]]


class Schema(Record):
    """Describes every member's samples as the model sees them. Its only statistics are coarse scales."""

    kind: Literal["images", "audio", "table", "tensors", "task"]
    """Of a user's own task nothing more is known."""
    shape: tuple[int, ...]
    """One sample: (channels, height, width) for images and spectrograms."""
    classes: tuple[str, ...]
    """Empty unless the labels are classes."""
    value_range: tuple[float, float] | None = None
    """The inputs that stand for black and for white, where there are such."""
    label: str | None = None
    """A table's label column."""
    columns: tuple[Column, ...] = ()
    """A table's other columns."""
    label_scale: tuple[float, Annotated[float, Field(gt=0)]] | None = None
    """In a regression on tables: the label's centre and spread, coarsely rounded."""
    scales: dict[str, ColumnScale] | None = Field(None, exclude_if=lambda value: value is None)
    """The same of a table's columns of numbers, but for those in `data.scales`.

    None in a federation that began in format 1, where each member scales by its own rows.
    """


TASK_SCHEMA = Schema(kind="task", shape=(), classes=())
