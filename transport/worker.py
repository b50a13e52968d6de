"""A thread that runs one link's blocking calls in order, and can be interrupted."""

import asyncio
import ctypes
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_UNWIND_SECONDS = 3.0
# A call that takes longer, or hangs, gives up its turn and goes on.
_TURN_SECONDS = 0.2


class _Interrupt(BaseException):
    """Unwinds a worker as KeyboardInterrupt does the main thread."""


class Worker:
    """Unlike an executor's thread, it does not make the process wait for a long call at exit."""

    def __init__(self, name: str, turns: asyncio.Semaphore) -> None:
        self._turns = turns
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        self._unfinished: Future[Any] | None = None
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    async def call(self, function: Callable[[], _Result]) -> _Result:
        future: Future[_Result] = Future()
        outcome = asyncio.wrap_future(future)
        try:
            async with self._turns:
                self._unfinished = future
                self._calls.put((function, future))
                await asyncio.wait([outcome], timeout=_TURN_SECONDS)
            result = await outcome
        finally:
            outcome.cancel()
        self._unfinished = None
        return result

    def _serve(self) -> None:
        with suppress(_Interrupt):
            while self._run_next():
                pass

    def _run_next(self) -> bool:
        call = self._calls.get()
        if call is None:
            return False
        function, future = call
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(function())
            except Exception as error:
                future.set_exception(error)
        return True

    @staticmethod
    def end_all(workers: Sequence["Worker"]) -> None:
        """Interrupt what runs: a thread that is inside PyTorch when Python exits aborts the process."""
        for worker in workers:
            running = worker._unfinished is not None and worker._unfinished.running()
            if running and worker._thread.ident is not None:
                thread_id = ctypes.c_ulong(worker._thread.ident)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread_id, ctypes.py_object(_Interrupt))
            worker._calls.put(None)
        deadline = time.monotonic() + _UNWIND_SECONDS
        for worker in workers:
            worker._thread.join(max(0, deadline - time.monotonic()))
