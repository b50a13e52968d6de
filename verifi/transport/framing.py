"""How Flower messages travel on a gRPC stream.

A message is its parts (see `flower.split`). The first frame declares the size of every part, so the
receiver can refuse before it holds anything. It also carries the start of the first part, so a message
without arrays is usually one frame. Each later frame is a slice of one part.
"""

import asyncio
import mmap
import struct
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Protocol, cast

import grpc
import numpy as np
from flwr.app import Message

from ..core.errors import ProtocolError, RefusedError
from ..storage.files import cannot_write
from .channel import CHUNK_BYTES
from .flower import join, split

SERVICE = "verifi.v1.Federation"
EXCHANGE = f"/{SERVICE}/Exchange"
ENROL = f"/{SERVICE}/Enrol"
ADMITTED = "verifi-admitted"

_MAX_PARTS = 10_000
_MESSAGE, _DISMISSAL = b"M", b"D"
_QUICK_PARSE_BYTES = 64 * 1024


class Stream(Protocol):
    """Carries frames in both directions. Either end of a gRPC stream is one."""

    async def read(self) -> bytes: ...

    async def write(self, frame: bytes, /) -> None: ...


def frames(message: Message) -> Iterator[bytes]:
    head, *arrays = parts = split(message)
    yield struct.pack(f"!cI{len(parts)}Q", _MESSAGE, len(parts), *map(len, parts)) + head[:CHUNK_BYTES]
    for part in (head[CHUNK_BYTES:], *arrays):
        for start in range(0, len(part), CHUNK_BYTES):
            yield bytes(part[start : start + CHUNK_BYTES])


def dismissal(reason: str) -> bytes:
    """A frame and not a gRPC status, because a status overtakes the messages sent before it."""
    return _DISMISSAL + reason.encode(errors="replace")


async def write_message(stream: Stream, message: Message) -> None:
    for frame in frames(message):
        await stream.write(frame)


async def read_message(
    stream: Stream, limit: Callable[[], int], spill_folder: Path | None = None
) -> Message | None:
    """The next message, or None at the stream's end. A dismissal raises RefusedError.

    The limit is asked for when a message starts, because it may change while we wait for one.
    With a `spill_folder`, arrays of several chunks go to disk as they come.
    """
    frame = await stream.read()
    if frame is grpc.aio.EOF:
        return None
    if frame.startswith(_DISMISSAL):
        raise RefusedError(printable(frame[1:].decode(errors="replace")))
    sizes, start = _parse_first_frame(frame)
    if sum(sizes) > limit():
        raise ProtocolError(f"A message of {sum(sizes):,} bytes is above the limit of {limit():,}.")
    try:
        parts = [await _gather(_chunks(stream, sizes[0], start))]
        for size in sizes[1:]:
            chunks = _chunks(stream, size)
            if spill_folder and size > CHUNK_BYTES:
                parts.append(await _spill(chunks, spill_folder))
            else:
                parts.append(await (_fill(chunks, size) if size > CHUNK_BYTES else _gather(chunks)))
    except EOFError:
        return None
    return join(parts) if sizes[0] <= _QUICK_PARSE_BYTES else await asyncio.to_thread(join, parts)


def _parse_first_frame(frame: bytes) -> tuple[tuple[int, ...], bytes]:
    with suppress(struct.error):
        kind, count = struct.unpack_from("!cI", frame)
        if kind == _MESSAGE and 0 < count <= _MAX_PARTS:
            sizes = struct.Struct(f"!cI{count}Q")
            return sizes.unpack_from(frame)[2:], frame[sizes.size :]
    raise ProtocolError("The bytes are not the start of a message.")


async def _chunks(stream: Stream, size: int, start: bytes = b"") -> AsyncIterator[bytes]:
    if start:
        yield start
    missing = size - len(start)
    while missing > 0:
        chunk = await stream.read()
        if chunk is grpc.aio.EOF:
            raise EOFError
        # Full chunks only: otherwise a sender could keep us busy with a frame for every byte.
        if len(chunk) != min(missing, CHUNK_BYTES):
            break
        yield chunk
        missing -= len(chunk)
    if missing:
        raise ProtocolError("A message's chunks do not match the sizes that it declared.")


async def _gather(chunks: AsyncIterator[bytes]) -> bytes:
    return b"".join([chunk async for chunk in chunks])


async def _fill(chunks: AsyncIterator[bytes], size: int) -> bytes:
    """A read-only view of NumPy's memory, which the system provides only as it is filled."""
    content, end = np.empty(size, np.uint8).data, 0
    async for chunk in chunks:
        content[end : (end := end + len(chunk))] = chunk
    return cast(bytes, content.toreadonly())


def printable(text: str) -> str:
    """The other side's words, made safe for a terminal."""
    return "".join(each if each.isprintable() else " " for each in text[:1000])


async def _spill(chunks: AsyncIterator[bytes], folder: Path) -> bytes:
    """Keep an array on disk, so that replies that arrive together cost no memory.

    Returns a read-only view of a file that has no name, and that goes when the view does.
    """
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            async for chunk in chunks:
                file.write(chunk)
            file.flush()
            return cast(bytes, memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)))
    except OSError as error:
        raise cannot_write(folder, error) from error
