"""Counts what passes between a server and its clients."""

from dataclasses import dataclass

from .framing import Stream


@dataclass
class Traffic:
    """Totals a process's messages, without what gRPC and TLS add. Only the event loop writes to it."""

    received_bytes: int = 0
    sent_bytes: int = 0
    refused_messages: int = 0
    """Those that were too large or malformed to be read."""


class CountedStream:
    """Adds a stream's frames to the totals as they pass, so that a slow transfer shows while it lasts."""

    def __init__(self, stream: Stream, traffic: Traffic) -> None:
        self._stream = stream
        self._traffic = traffic

    async def read(self) -> bytes:
        frame = await self._stream.read()
        # The end of the stream is an object of gRPC's.
        if isinstance(frame, bytes):
            self._traffic.received_bytes += len(frame)
        return frame

    async def write(self, frame: bytes, /) -> None:
        await self._stream.write(frame)
        self._traffic.sent_bytes += len(frame)
