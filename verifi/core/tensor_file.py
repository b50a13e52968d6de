"""The safetensors format, without the library's copies of every tensor, which a large model cannot afford.

A model's name is the digest of this file, so its bytes must never change. A test holds them to the library's.
"""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# In the order in which the format stores them, which keeps every tensor aligned.
_CODES = {
    **{"uint64": "U64", "int64": "I64", "float64": "F64", "complex64": "C64", "float32": "F32"},
    **{"uint32": "U32", "int32": "I32", "float16": "F16", "uint16": "U16", "int16": "I16"},
    **{"int8": "I8", "uint8": "U8", "bool": "BOOL"},
}
_TYPES = {code: np.dtype(name).newbyteorder("<") for name, code in _CODES.items()}
_RANKS = {name: rank for rank, name in enumerate(_CODES)}
_PART_VALUES = 1 << 19


@dataclass(frozen=True)
class Computed:
    """Stands for a float32 vector that is made as it is stored, in parts that fit the processor's cache."""

    size: int
    part: Callable[[slice], NDArray[np.float32]]
    dtype = np.dtype("<f4")

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, part: slice) -> NDArray[np.float32]:
        return self.part(slice(*part.indices(self.size)))


Storable = Mapping[str, NDArray[Any] | Computed]


def file_parts(arrays: Storable) -> list[bytes | memoryview]:
    """The header, and then each tensor's own memory."""
    return list(size_and_parts(arrays)[1])


def size_and_parts(arrays: Storable) -> tuple[int, Iterator[bytes | memoryview]]:
    """The file's size in bytes, and its parts as they are needed."""
    tensors = {
        name: each if isinstance(each, Computed) else np.asarray(each) for name, each in arrays.items()
    }
    kinds = {name: values.dtype.name for name, values in tensors.items()}
    if odd := [name for name in tensors if kinds[name] not in _CODES]:
        raise TypeError(f"The array {odd[0]!r} is of type {kinds[odd[0]]}, which cannot be stored.")
    entries, parts, end = {}, [], 0
    for name in sorted(tensors, key=lambda name: (_RANKS[kinds[name]], name)):
        code, values = _CODES[kinds[name]], tensors[name]
        entries[name] = {
            "dtype": code,
            "shape": values.shape,
            "data_offsets": (end, end := end + values.size * values.dtype.itemsize),
        }
        parts.append(_bytes_of(values, _TYPES[code]))
    header = json.dumps(entries, ensure_ascii=False, separators=(",", ":")).encode()
    header += b" " * (-len(header) % 8)
    header = len(header).to_bytes(8, "little") + header
    return len(header) + end, itertools.chain([header], *parts)


def _bytes_of(values: NDArray[Any] | Computed, kind: np.dtype[Any]) -> Iterator[memoryview]:
    parts = (values[start : start + _PART_VALUES] for start in range(0, values.size, _PART_VALUES))
    for part in parts if isinstance(values, Computed) else [values]:
        yield np.asarray(part, kind, order="C").reshape(-1).view(np.uint8).data


def tensors_in(content: NDArray[np.uint8]) -> dict[str, NDArray[Any]]:
    """Views of a file that we wrote, and whose checksum is right. Other people's go through the library."""
    start = 8 + int.from_bytes(content[:8].tobytes(), "little")
    entries, data = json.loads(content[8:start].tobytes()), content[start:]
    return {
        name: data[slice(*entry["data_offsets"])].view(_TYPES[entry["dtype"]]).reshape(entry["shape"])
        for name, entry in entries.items()
    }
