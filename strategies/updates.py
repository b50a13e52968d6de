"""Checked updates, between the Flower messages that strategies take and the vectors that they work on."""

import io
import mmap
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict

from ..core.layout import Vector
from ..storage.files import cannot_write
from ..transport.flower import allow_messages
from ..transport.wire import from_arrays, to_arrays

IN_MEMORY_BYTES = 16 << 20


class ClientUpdate(NamedTuple):
    """Holds one client's update in one round."""

    name: str
    vector: Vector
    weight: float = 1
    samples: int = 1

    def as_reply(self) -> Message:
        """In the form that Flower's own strategies read."""
        allow_messages()
        content = RecordDict(
            {
                "arrays": to_arrays(self.vector),
                "metrics": MetricRecord({"num-examples": self.weight}),
                "sender": ConfigRecord({"name": self.name, "samples": self.samples}),
            }
        )
        return Message(content, dst_node_id=0, message_type="train")


class Replies(Sequence[Message]):
    """Presents updates as Flower's interface wants them. Our own strategies reach through to the updates."""

    def __init__(self, updates: Sequence[ClientUpdate]) -> None:
        self.updates = updates

    def __len__(self) -> int:
        return len(self.updates)

    def __getitem__(self, index: Any) -> Any:
        return Replies(self.updates[index]) if isinstance(index, slice) else self.updates[index].as_reply()


def updates_in(replies: Iterable[Message]) -> Sequence[ClientUpdate]:
    if isinstance(replies, Replies):
        return replies.updates
    contents: list[Any] = [reply.content for reply in replies]
    return [
        ClientUpdate(
            content["sender"]["name"],
            from_arrays(content["arrays"]),
            content["metrics"]["num-examples"],
            content["sender"]["samples"],
        )
        for content in contents
    ]


class Spool(Sequence[ClientUpdate]):
    """Holds a round's updates until all are in, so that they can be folded in name order.

    Beyond a few megabytes they go to a file that has no name, and so outlives no crash.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=str(folder))  # noqa: SIM115
        self._entries: list[tuple[str, float, int, int, int]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # On a full disk, closing fails to flush what is no longer needed.
            self._file.close()

    def add(self, update: ClientUpdate) -> None:
        try:
            start = self._file.seek(0, io.SEEK_END)
            if update.vector.nbytes >= IN_MEMORY_BYTES:
                self._file.rollover()
                start = self._file.seek(start + -start % mmap.ALLOCATIONGRANULARITY)
            self._file.write(update.vector.data)
            self._file.flush()
        except OSError as error:
            raise cannot_write(self._folder, error) from error
        self._entries.append((update.name, update.weight, update.samples, start, update.vector.nbytes))
        self._entries.sort()

    def names(self) -> list[str]:
        return [name for name, *_ in self._entries]

    def clear(self) -> None:
        self._entries.clear()

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        name, weight, samples, start, size = self._entries[index]
        if size >= IN_MEMORY_BYTES:
            # It takes memory only where it is read, and only for as long as the caller keeps it.
            mapped = mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_READ, offset=start)
            return ClientUpdate(name, np.frombuffer(mapped, np.float32), weight, samples)
        self._file.seek(start)
        return ClientUpdate(name, np.frombuffer(self._file.read(size), np.float32), weight, samples)
