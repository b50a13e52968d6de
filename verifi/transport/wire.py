"""What travels: tasks, replies and vectors as Flower messages, and those as the frames of a stream.

Whatever is read here is untrusted. On a stream, a message is its parts (see `split`). The first frame
declares the size of every part, so the receiver can refuse before it holds anything. It also carries the
start of the first part, so a message without arrays is usually one frame. Each later frame is a slice of one.
"""

import asyncio
import io
import math
import re
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Literal, TypeVar, cast

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, RecordDict
from flwr.app.message.message import make_message
from flwr.common.constant import ErrorCode
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.proto.message_pb2 import Message as ProtoMessage
from flwr.supercore.task_identity import TaskIdentity
from google.protobuf.message import DecodeError
from numpy.typing import NDArray
from pydantic import ValidationError

from ..core.errors import ProtocolError, RefusedError
from ..core.layout import Vector
from ..core.messages import PROTOCOL_VERSION
from ..core.record import Record, first_fault, printable
from .spill import Spill

R = TypeVar("R", bound=Record)

# NumPy's own reader uses `ast`, which on Python 3.11.7 fails now and then if two threads use it at once.
_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00(?P<length>..)\{'descr': '(?P<type>[<>|][b-zA-Z]\d{0,4})', "
    rb"'fortran_order': (?P<fortran>True|False), 'shape': \((?P<shape>[\d, ]*)\), \} *\n",
    re.DOTALL,
)

CHUNK_BYTES = 1 << 20
RUN_ID = 1

_FLOAT32 = np.dtype("<f4")
# An array's bytes are a .npy file, as in Flower, or else only its values.
_NUMPY, _BARE = "numpy.ndarray", "verifi.float32"
_LONGEST_HEADER = 1 << 14
# Flower's own error codes count up from 0.
_REJECTED = 400
_SERVER_NODE_ID = 1
_MAX_PARTS = 10_000
_MESSAGE, _DISMISSAL = b"M", b"D"
_QUICK_PARSE_BYTES = 64 * 1024
_MISMATCH = "A message's chunks do not match the sizes that it declared."


def to_arrays(vector: Vector) -> ArrayRecord:
    """One flat array, since stock Flower spends separate requests on each."""
    values, header = np.ascontiguousarray(vector), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(values))
    data = b"".join([header.getvalue(), values.reshape(-1).view(np.uint8).data])
    return ArrayRecord({"flat": Array(str(vector.dtype), vector.shape, _NUMPY, data)})


def to_view(vector: Vector) -> ArrayRecord:
    """For `from_arrays` only. The vector is not copied, and so must not change until it has been sent."""
    if vector.dtype != _FLOAT32 or vector.ndim != 1:
        return to_arrays(vector)
    record = ArrayRecord({"flat": Array("float32", vector.shape, _BARE, b"")})
    record["flat"].data = cast(bytes, np.ascontiguousarray(vector).view(np.uint8).data.toreadonly())
    return record


def with_plain_bytes(message: Message) -> Message:
    """For Flower's own runtimes, which take no views."""
    for record in array_records(message).values():
        for array in record.values():
            array.data = bytes(array.data)
    return message


def from_arrays(arrays: ArrayRecord | None, size: int | None = None) -> Vector:
    """A read-only view of the vector, after checking its name, type and shape."""
    if arrays is None or list(arrays) != ["flat"]:
        names = [name[:40] for name in arrays or ()][:5]
        raise ProtocolError(f"It must hold one array named 'flat', and holds {names}.")
    array = arrays["flat"]
    is_bare = array.stype == _BARE and len(array.data) % _FLOAT32.itemsize == 0
    vector = np.frombuffer(array.data, _FLOAT32) if is_bare else view_of(array)
    if vector.dtype != _FLOAT32:
        raise ProtocolError(f"Its array is of type {vector.dtype}, not float32.")
    if vector.ndim != 1 or size not in (None, len(vector)):
        raise ProtocolError(f"Its array has the shape {vector.shape!s:.60}, not ({size},).")
    return vector


def view_of(array: Array) -> NDArray[Any]:
    """A read-only view of any array of real numbers. `np.load` would allocate whatever the header claims."""
    data = array.data
    found = _HEADER.match(data[:_LONGEST_HEADER])
    try:
        if not found or found.end() != found.end("length") + int.from_bytes(found["length"], "little"):
            raise ValueError
        shape = tuple(map(int, found["shape"].replace(b",", b" ").split()))
        dtype = np.dtype(found["type"].decode())
        if dtype.kind not in "fiub":
            raise ProtocolError(f"Its array is of type {dtype!s:.40}, not one of real numbers.")
        if (held := len(data) - found.end()) != dtype.itemsize * math.prod(shape):
            raise ProtocolError(f"Its array has {held} bytes, not those of the shape {shape!s:.60}.")
        order: Literal["F", "C"] = "F" if found["fortran"] == b"True" else "C"
        return np.frombuffer(data, dtype, offset=found.end()).reshape(shape, order=order)
    except (ValueError, TypeError) as error:
        raise ProtocolError("Its array is not in NumPy's format.") from error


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


def unpack(message: Message, kind: type[R]) -> tuple[R, ArrayRecord | None]:
    if message.has_error():
        raise ProtocolError(f"It reported an error: {message.error.reason!r:.500}")
    fields = message.content.get("verifi")
    if not isinstance(fields, ConfigRecord) or not isinstance(text := fields.get("json"), str):
        raise ProtocolError("It is not a VeriFi message.")
    if fields.get("version") != PROTOCOL_VERSION:
        raise other_protocol(fields.get("version"))
    if odd := sorted(set(message.content) - {"verifi", "arrays"}):
        raise ProtocolError(f"It holds an unknown record, {odd[0]!r:.40}.")
    try:
        return kind.model_validate_json(text), array_records(message).get("arrays")
    except ValidationError as error:
        raise ProtocolError(f"It is malformed ({first_fault(error)}).") from error


def other_protocol(version: object) -> ProtocolError:
    """Either side may get to read it, and so it names neither."""
    return ProtocolError(
        f"One side uses protocol {version!r:.20}, and the other protocol {PROTOCOL_VERSION}.",
        "Upgrade VeriFi on the older one: the server and its members must run the same release.",
    )


def rejection_of(message: Message, reason: str) -> Message:
    """The error reply to a task that would be rejected again. After any other, the task is sent again."""
    return Message(Error(_REJECTED, reason), reply_to=message)


def is_rejection(reply: Message) -> bool:
    return reply.has_error() and reply.error.code == _REJECTED


def error_reply(message: Message, reason: str) -> Message:
    return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)


def failure_reply(message: Message, error: Exception) -> Message:
    # Only the type: an exception's text may quote the client's data or paths.
    return error_reply(message, f"The client failed with {type(error).__name__}.")


def with_content(message: Message, content: RecordDict) -> Message:
    """The same message to whoever replies to it. The original may be shared, and stays as it is."""
    return make_message(message.metadata, content=content)


def allow_messages() -> None:
    """Outside Flower's own runtimes, a `Message` cannot be made until the process has an identity."""
    try:
        _ = TaskIdentity.run_id
    except RuntimeError:
        TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = RUN_ID, _SERVER_NODE_ID, 1


def split(message: Message) -> list[bytes]:
    """The message without its arrays' bytes, then those bytes, uncopied: a cohort shares one model."""
    if not message.has_content():
        return [message_to_proto(message).SerializeToString()]
    without_bytes = RecordDict(dict(message.content))
    for name, record in array_records(message).items():
        without_bytes[name] = ArrayRecord(
            {key: Array(array.dtype, array.shape, array.stype, b"") for key, array in record.items()}
        )
    head = message_to_proto(with_content(message, without_bytes)).SerializeToString()
    return [head, *(array.data for array in _arrays(message))]


def join(parts: Sequence[bytes]) -> Message:
    """The inverse of `split`."""
    try:
        message = message_from_proto(ProtoMessage.FromString(bytes(parts[0])))
    except (DecodeError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise ProtocolError(f"The bytes are not a Flower message: {str(error)[:200]}.") from error
    arrays = _arrays(message)
    if len(arrays) != len(parts) - 1 or message.has_content() == message.has_error():
        raise ProtocolError("The parts do not make up a Flower message.")
    for array, data in zip(arrays, parts[1:], strict=True):
        array.data = data
    return message


def _arrays(message: Message) -> list[Array]:
    records = array_records(message)
    return [array for name in sorted(records) for array in records[name].values()]


def frames(message: Message) -> Iterator[bytes]:
    head, *arrays = parts = split(message)
    yield struct.pack(f"!cI{len(parts)}Q", _MESSAGE, len(parts), *map(len, parts)) + head[:CHUNK_BYTES]
    for part in (head[CHUNK_BYTES:], *arrays):
        for start in range(0, len(part), CHUNK_BYTES):
            yield bytes(part[start : start + CHUNK_BYTES])


def dismissal(reason: str) -> bytes:
    """A frame and not a gRPC status, because a status overtakes the messages sent before it."""
    return _DISMISSAL + reason.encode(errors="replace")


async def read_message(
    read: Callable[[], Awaitable[object]], limit: Callable[[], int], spill: Spill | None = None
) -> Message:
    """The next message. Raises EOFError once `read` gives no more bytes, and RefusedError on a dismissal.

    The limit is asked for when a message starts, because it may change while we wait for one.
    With a `spill`, arrays of several chunks go to disk as they come, and so cost no memory.
    """
    if not isinstance(frame := await read(), bytes):
        raise EOFError
    if frame.startswith(_DISMISSAL):
        raise RefusedError(printable(frame[1:1000].decode(errors="replace")))
    sizes, start = _parse_first_frame(frame)
    if sum(sizes) > limit():
        raise ProtocolError(f"A message of {sum(sizes):,} bytes is above the limit of {limit():,}.")
    if len(start) > sizes[0]:
        raise ProtocolError(_MISMATCH)
    parts = [start + await _read_part(read, sizes[0] - len(start), None)]
    parts += [await _read_part(read, size, spill) for size in sizes[1:]]
    return join(parts) if sizes[0] <= _QUICK_PARSE_BYTES else await asyncio.to_thread(join, parts)


def _parse_first_frame(frame: bytes) -> tuple[tuple[int, ...], bytes]:
    with suppress(struct.error):
        kind, count = struct.unpack_from("!cI", frame)
        if kind == _MESSAGE and 0 < count <= _MAX_PARTS:
            sizes = struct.Struct(f"!cI{count}Q")
            return sizes.unpack_from(frame)[2:], frame[sizes.size :]
    raise ProtocolError("The bytes are not the start of a message.")


async def _read_part(read: Callable[[], Awaitable[object]], size: int, spill: Spill | None) -> bytes:
    """One of several chunks is a read-only view: of memory, or of a nameless file that goes when it does."""

    async def chunks() -> AsyncIterator[bytes]:
        for missing in range(size, 0, -CHUNK_BYTES):
            if not isinstance(chunk := await read(), bytes):
                raise EOFError
            # Full chunks only: otherwise a sender could keep us busy with a frame for every byte.
            if len(chunk) != min(missing, CHUNK_BYTES):
                raise ProtocolError(_MISMATCH)
            yield chunk

    if size <= CHUNK_BYTES:
        return b"".join([chunk async for chunk in chunks()])
    if spill is None:
        # The system provides NumPy's memory only as it is filled.
        content, end = np.empty(size, np.uint8).data, 0
        async for chunk in chunks():
            content[end : (end := end + len(chunk))] = chunk
        return cast(bytes, content.toreadonly())
    return cast(bytes, await spill.take(chunks(), size))
