"""Holds a round's updates until all are in, in little memory."""

import io
import mmap
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.layout import Vector
from ..core.store import ClientUpdate, Updates
from .files import cannot_write

IN_MEMORY_BYTES = 16 << 20
_CAN_RELEASE = hasattr(mmap, "MADV_DONTNEED")


class Spool(Updates, AbstractContextManager["Spool", None]):
    """Keeps updates so that they can be folded in name order.

    Beyond a few megabytes they go to a file that has no name, and so outlives no crash. A large update is
    mapped from there, or from the file in which it arrived, and takes memory only while it is in use.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=str(folder))  # noqa: SIM115
        self._reading = threading.Lock()
        self._entries: list[tuple[str, float, int, Callable[[], Vector]]] = []

    def __exit__(self, *_: object) -> None:
        self._entries.clear()
        with suppress(OSError):  # On a full disk, closing fails to flush what is no longer needed.
            self._file.close()

    def add(self, update: ClientUpdate) -> None:
        vector = update.vector
        mapped = getattr(vector.base, "obj", None)
        if isinstance(mapped, mmap.mmap) and _CAN_RELEASE and not vector.flags.writeable:
            read = partial(_released_after_use, mapped, vector)
            mapped.madvise(mmap.MADV_DONTNEED)
        else:
            read = partial(self._read, self._write(vector), vector.nbytes)
        self._entries.append((update.name, update.weight, update.samples, read))
        self._entries.sort(key=lambda entry: entry[0])

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        name, weight, samples, read = self._entries[index]
        return ClientUpdate(name, read(), weight, samples)

    def _write(self, vector: Vector) -> int:
        try:
            start = self._file.seek(0, io.SEEK_END)
            if vector.nbytes >= IN_MEMORY_BYTES:
                self._file.rollover()
                start = self._file.seek(start + -start % mmap.ALLOCATIONGRANULARITY)
            self._file.write(vector.data)
            self._file.flush()
        except OSError as error:
            raise cannot_write(self._folder, error) from error
        return start

    def _read(self, start: int, size: int) -> Vector:
        if size >= IN_MEMORY_BYTES:
            mapped = mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_READ, offset=start)
            return np.frombuffer(mapped, np.float32)
        with self._reading:
            self._file.seek(start)
            return np.frombuffer(self._file.read(size), np.float32)


def _released_after_use(mapped: mmap.mmap, vector: Vector) -> Vector:
    """Whoever still reads it after that gets its pages back from the file."""
    view = vector.view()
    weakref.finalize(view, mapped.madvise, mmap.MADV_DONTNEED)
    return view
