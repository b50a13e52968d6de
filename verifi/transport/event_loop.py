"""The one background event loop on which all of a process's gRPC runs.

grpc.aio has one completion queue for the whole process, and two loops race to read it.
"""

import asyncio
import concurrent.futures
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_STOP_POLL_SECONDS = 0.1
_CLEAN_UP_SECONDS = 5

_lock = threading.Lock()
_loop: asyncio.AbstractEventLoop | None = None


class StoppedError(Exception):
    """Tells the caller of `run` that its stop event was set before the work was done."""


def shared_loop() -> asyncio.AbstractEventLoop:
    global _loop
    with _lock:
        if _loop is None:
            _loop = asyncio.new_event_loop()
            threading.Thread(target=_loop.run_forever, name="verifi-grpc", daemon=True).start()
        return _loop


def run(work: Coroutine[Any, Any, _Result], stop: threading.Event | None = None) -> _Result:
    """Wait for a coroutine. On `stop` or Ctrl-C, cancel it and let it clean up."""
    ended = threading.Event()

    async def tracked() -> _Result:
        try:
            return await work
        finally:
            ended.set()

    future = asyncio.run_coroutine_threadsafe(tracked(), shared_loop())
    try:
        while not concurrent.futures.wait([future], _STOP_POLL_SECONDS).done:
            if stop is not None and stop.is_set():
                raise StoppedError
        return future.result()
    finally:
        if future.cancel():
            ended.wait(_CLEAN_UP_SECONDS)
