"""Holds a round's checked updates until all are in, so that they can be folded in name order."""

import io
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..storage.files import cannot_write
from ..strategies.updates import Contribution

IN_MEMORY_BYTES = 16 << 20


class Spool(Sequence[Contribution]):
    """Beyond a few megabytes, updates go to a file that has no name and so outlives no crash."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=str(folder))  # noqa: SIM115
        self._entries: list[tuple[str, float, int, int, int]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # On a full disk, closing fails to flush what is no longer needed.
            self._file.close()

    def add(self, update: Contribution) -> None:
        try:
            start = self._file.seek(0, io.SEEK_END)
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
        self._file.seek(start)
        return Contribution(name, np.frombuffer(self._file.read(size), np.float32), weight, samples)
