"""Tasks, replies and vectors as Flower records. Whatever is read here is untrusted."""

import io
import math
import re
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, RecordDict
from numpy.typing import NDArray
from pydantic import ValidationError

from ..core.errors import ProtocolError
from ..core.layout import Vector
from ..core.messages import PROTOCOL_VERSION
from ..core.record import Record, first_fault

R = TypeVar("R", bound=Record)

# NumPy's own reader uses `ast`, which on Python 3.11.7 fails now and then if two threads use it at once.
_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00(?P<length>..)\{'descr': '(?P<type>[<>|][b-zA-Z]\d{0,4})', "
    rb"'fortran_order': (?P<fortran>True|False), 'shape': \((?P<shape>[\d, ]*)\), \} *\n",
    re.DOTALL,
)

LARGE_BYTES = 1 << 20

_NUMPY = "numpy.ndarray"
_LONGEST_HEADER = 1 << 14
# Flower's own error codes count up from 0.
_REJECTED = 400


def to_arrays(vector: Vector) -> ArrayRecord:
    """One flat array, since stock Flower spends separate requests on each."""
    return ArrayRecord({"flat": Array(str(vector.dtype), vector.shape, _NUMPY, b"".join(_npy_parts(vector)))})


class NpyView:
    """Stands for the bytes of a vector's .npy file, without a copy of the vector. Only our grids take it."""

    def __init__(self, vector: Vector) -> None:
        self.vector = np.ascontiguousarray(vector).view()
        self.vector.flags.writeable = False

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def __getitem__(self, part: slice) -> bytes:
        header, values = self._parts
        return header[part] + values[max(0, part.start - len(header)) : max(0, part.stop - len(header))]

    def __bytes__(self) -> bytes:
        return b"".join(self._parts)

    def __reduce__(self) -> tuple[type["NpyView"], tuple[Vector]]:
        return NpyView, (self.vector,)

    @cached_property
    def _parts(self) -> tuple[bytes, memoryview]:
        return _npy_parts(self.vector)


def to_view(vector: Vector) -> ArrayRecord:
    """As `to_arrays`, but a large vector is not copied, and so must not change until it has been sent."""
    if vector.nbytes < LARGE_BYTES or vector.dtype != np.float32 or vector.ndim != 1:
        return to_arrays(vector)
    record = ArrayRecord({"flat": Array("float32", vector.shape, _NUMPY, b"")})
    record["flat"].data = cast(bytes, NpyView(vector))
    return record


def with_plain_bytes(message: Message) -> Message:
    """For Flower's own runtimes, which take no views."""
    for record in array_records(message).values():
        for array in record.values():
            array.data = bytes(array.data)
    return message


def _npy_parts(vector: Vector) -> tuple[bytes, memoryview]:
    values, header = np.ascontiguousarray(vector), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(values))
    return header.getvalue(), values.reshape(-1).view(np.uint8).data


def from_arrays(arrays: ArrayRecord | None, size: int | None = None) -> Vector:
    """A read-only view of the vector, after checking its name, type and shape."""
    if arrays is None or list(arrays) != ["flat"]:
        names = [name[:40] for name in arrays or ()][:5]
        raise ProtocolError(f"It must hold one array named 'flat', and holds {names}.")
    data: bytes | NpyView = arrays["flat"].data
    if isinstance(data, NpyView):
        if size not in (None, len(data.vector)):
            raise ProtocolError(f"Its array has the shape {data.vector.shape}, not ({size},).")
        return data.vector
    shape, _, dtype, start = _header_of(data)
    if dtype != np.dtype("<f4"):
        raise ProtocolError(f"Its array is of type {dtype!s:.40}, not float32.")
    if len(shape) != 1 or size not in (None, shape[0]):
        raise ProtocolError(f"Its array has the shape {shape!s:.60}, not ({size},).")
    return _values_in(data, start, dtype, shape[0])


def view_of(array: Array) -> NDArray[Any]:
    """A read-only view of any array of real numbers."""
    shape, is_fortran, dtype, start = _header_of(array.data)
    if dtype.kind not in "fiub" or min(shape, default=0) < 0:
        raise ProtocolError(f"Its array is of type {dtype!s:.40} and shape {shape!s:.60}.")
    return _values_in(array.data, start, dtype, math.prod(shape)).reshape(
        shape, order="F" if is_fortran else "C"
    )


def _header_of(data: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    """With where the values begin. `np.load` would allocate whatever the header claims."""
    found = _HEADER.match(data[:_LONGEST_HEADER])
    try:
        if not found or found.end() != found.end("length") + int.from_bytes(found["length"], "little"):
            raise ValueError
        shape = tuple(map(int, found["shape"].replace(b",", b" ").split()))
        return shape, found["fortran"] == b"True", np.dtype(found["type"].decode()), found.end()
    except (ValueError, TypeError) as error:
        raise ProtocolError("Its array is not in NumPy's format.") from error


def _values_in(data: bytes, start: int, dtype: np.dtype[Any], count: int) -> NDArray[Any]:
    if len(data) - start != dtype.itemsize * count:
        raise ProtocolError(f"Its array has {len(data) - start} bytes, not {dtype.itemsize * count}.")
    return np.frombuffer(data, dtype, offset=start)


def array_records(message: Message) -> dict[str, ArrayRecord]:
    """Flower's own views of a message are reference cycles, which keep its arrays until a rare collection."""
    records = message.content.items() if message.has_content() else ()
    return {name: record for name, record in records if isinstance(record, ArrayRecord)}


def pack(record: Record, arrays: ArrayRecord | None = None) -> RecordDict:
    fields = ConfigRecord({"version": PROTOCOL_VERSION, "json": record.model_dump_json()})
    content = RecordDict({"verifi": fields})
    if arrays is not None:
        content["arrays"] = arrays
    return content


def rejection_of(message: Message, reason: str) -> Message:
    """The error reply to a task that would be rejected again. After any other, the task is sent again."""
    return Message(Error(_REJECTED, reason), reply_to=message)


def is_rejection(reply: Message) -> bool:
    return reply.has_error() and reply.error.code == _REJECTED


def unpack(message: Message, kind: type[R]) -> tuple[R, ArrayRecord | None]:
    if message.has_error():
        raise ProtocolError(f"It reported an error: {message.error.reason!r:.500}")
    fields = message.content.get("verifi")
    if not isinstance(fields, ConfigRecord) or not isinstance(text := fields.get("json"), str):
        raise ProtocolError("It is not a VeriFi message.")
    if fields.get("version") != PROTOCOL_VERSION:
        raise ProtocolError(
            f"It uses protocol {fields.get('version')!r:.20}, and this release uses {PROTOCOL_VERSION}.",
            "Run the same release of VeriFi on both sides.",
        )
    if odd := sorted(set(message.content) - {"verifi", "arrays"}):
        raise ProtocolError(f"It holds an unknown record, {odd[0]!r:.40}.")
    try:
        return kind.model_validate_json(text), array_records(message).get("arrays")
    except ValidationError as error:
        raise ProtocolError(f"It is malformed ({first_fault(error)}).") from error
