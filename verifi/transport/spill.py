"""Where large replies wait: in nameless files, which cost no memory and outlive no crash."""

import asyncio
import mmap
import tempfile
import weakref
from collections.abc import AsyncIterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from ..storage.files import cannot_write


class Spill:
    """Uses a file again if a reply comes soon after it is free: overwriting takes a third of the time.

    It lives on the event loop.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.spare_seconds = 2.0
        """No longer, since a spare file still holds somebody's update."""
        self._spares: list[tuple[IO[bytes], asyncio.TimerHandle]] = []

    async def take(self, chunks: AsyncIterator[bytes], size: int) -> memoryview:
        """A read-only view of the chunks. Their file is free once nothing refers to that memory."""
        try:
            with ExitStack() as on_failure:
                file = on_failure.enter_context(self._free_file())
                async for chunk in chunks:
                    file.write(chunk)
                file.flush()
                mapped = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ)
                on_failure.pop_all()
        except OSError as error:
            raise cannot_write(self._folder, error) from error
        weakref.finalize(mapped, asyncio.get_running_loop().call_soon_threadsafe, self._keep, file)
        return memoryview(mapped)

    def close(self) -> None:
        self.spare_seconds = 0
        while self._spares:
            self._free_file().close()

    def _free_file(self) -> IO[bytes]:
        if not self._spares:
            return tempfile.TemporaryFile(dir=self._folder)
        file, expiry = self._spares.pop()
        expiry.cancel()
        file.seek(0)
        return file

    def _keep(self, file: IO[bytes]) -> None:
        expiry = asyncio.get_running_loop().call_later(self.spare_seconds, self._close_oldest)
        self._spares.append((file, expiry))

    def _close_oldest(self) -> None:
        self._spares.pop(0)[0].close()
