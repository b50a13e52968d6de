"""The clients' end of the gRPC grid: each client keeps a stream open and answers what arrives."""

import asyncio
import logging
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass

import grpc
from flwr.app import Message

from ..core.errors import VerifiError
from ..core.progress import STOP
from .address import Address
from .channel import run_on_loop
from .connecting import ADMITTED, EXCHANGE, Connector
from .enrolment import Credentials
from .wire import allow_messages, failure_reply, frames, read_message

log = logging.getLogger(__name__)

MAX_TASK_BYTES = 32 << 30
"""A witness is sent four models' worth in a case, and more under a trimmed mean."""
_FLUSH_SECONDS = 30
# One trains while the other waits for the disk. More would only fight over the interpreter.
_CONNECTIONS_AT_WORK = 2
# A task that takes longer, or hangs, gives up its turn and goes on.
_TURN_SECONDS = 0.2
_CANCELLING_SECONDS = 3.0


@dataclass(frozen=True)
class ClientConnection:
    """Says where one client connects to, and how it answers the server."""

    name: str
    address: Address
    credentials: Credentials | None
    """None connects without TLS."""
    handle: Callable[[Message], Message]
    """Blocking, and called on the connection's own thread. A VerifiError ends the connection."""
    finished: Callable[[], bool]
    """Asked after each reply. True ends the connection once the server has that reply."""
    has_news: Callable[[], bool] = lambda: False
    """Asked while idle. A node can only reply, so on True it reconnects to be greeted."""
    on_end: Callable[[], None] = lambda: None
    """Called once it has finished or failed, while other connections may go on."""


class _TaskThread(threading.Thread):
    """Answers one connection's tasks, off the event loop. Unlike an executor, it does not hold up an exit."""

    def __init__(self, connection: ClientConnection, turns: asyncio.Semaphore) -> None:
        super().__init__(name=connection.name, daemon=True)
        self.connection = connection
        self._turns = turns
        self._cancelled = threading.Event()
        self._tasks: queue.SimpleQueue[tuple[Message, Future[Message]] | None] = queue.SimpleQueue()
        self.start()

    async def answer(self, task: Message) -> Message:
        future: Future[Message] = Future()
        reply = asyncio.wrap_future(future)
        try:
            async with self._turns:
                self._tasks.put((task, future))
                await asyncio.wait([reply], timeout=_TURN_SECONDS)
            return await reply
        finally:
            reply.cancel()

    def cancel(self) -> None:
        self._cancelled.set()
        self._tasks.put(None)

    def run(self) -> None:
        STOP.set(self._cancelled)
        while queued := self._tasks.get():
            self._handle_task(*queued)
            del queued  # An idle thread must not keep a model alive.

    def _handle_task(self, task: Message, future: Future[Message]) -> None:
        if not future.set_running_or_notify_cancel():
            return
        try:
            future.set_result(self.connection.handle(task))
        except VerifiError as error:
            future.set_exception(error)
        except Exception as error:
            log.exception("%s failed on a %s message.", self.name, task.metadata.message_type)
            future.set_result(failure_reply(task, error))
        except BaseException as error:
            # A cancellation, which nobody waits for, or the likes of `sys.exit` in a user's code.
            future.set_exception(VerifiError(f"{self.name} was ended by {error!r} during a task."))


def run_connections(
    connections: Sequence[ClientConnection],
    *,
    stop: threading.Event | None = None,
    patience: float | None = None,
    processes: int = 1,
    while_cancelling: Callable[[], AbstractContextManager[object]] = nullcontext,
) -> dict[str, VerifiError]:
    """Serve until every connection has ended or `stop` is set, and return their errors by name.

    A client gives up after `patience` seconds without reaching the server. `processes` is the number
    that do the clients' work. `stop` and Ctrl-C cancel any `handle` that is running, and wait briefly
    for it inside `while_cancelling`. Ctrl-C then raises KeyboardInterrupt as usual.
    """
    allow_messages()
    errors: dict[str, VerifiError] = {}
    turns = asyncio.Semaphore(_CONNECTIONS_AT_WORK * processes)
    threads = [_TaskThread(connection, turns) for connection in connections]

    async def keep(thread: _TaskThread) -> None:
        connection = thread.connection
        identity = connection.credentials.identity if connection.credentials else None
        connector = Connector(connection.address, identity, patience)
        try:
            while not await _exchange(thread, connector):
                pass
        except VerifiError as error:
            errors[connection.name] = error
        connection.on_end()

    async def keep_all() -> None:
        async with asyncio.TaskGroup() as group:
            for thread in threads:
                group.create_task(keep(thread))

    try:
        run_on_loop(keep_all(), stop)
    finally:
        for thread in threads:
            thread.cancel()
        # A thread that is still inside PyTorch when Python exits aborts the process.
        deadline = time.monotonic() + _CANCELLING_SECONDS
        with while_cancelling():
            for thread in threads:
                thread.join(max(0, deadline - time.monotonic()))
    return errors


async def _exchange(thread: _TaskThread, connector: Connector) -> bool:
    """Answer tasks, on one stream after another. True once the client is finished, False if it has news."""
    async with connector.patiently():
        while True:
            async with connector.attempt() as channel:
                stream = channel.stream_stream(EXCHANGE)()
                if ADMITTED in await stream.initial_metadata():
                    connector.connected()
                while (task := await _next_task(stream, thread.connection)) is not None:
                    reply = await thread.answer(task)
                    # A write to a broken stream fails without the cause, which the next read then gives.
                    with suppress(asyncio.InvalidStateError, grpc.aio.AioRpcError):
                        for frame in frames(reply):
                            await stream.write(frame)
                    # An idle connection must not keep two models alive.
                    del task, reply
                    if thread.connection.finished():
                        await _flush(stream)
                        return True
                return False


async def _next_task(stream: grpc.aio.StreamStreamCall, connection: ClientConnection) -> Message | None:
    """None if the client has news first."""
    reading = asyncio.create_task(read_message(stream.read, lambda: MAX_TASK_BYTES))
    try:
        # On the full second, so that a process's idle connections all wake at once.
        while not (await asyncio.wait([reading], timeout=1 - time.monotonic() % 1))[0]:
            if connection.has_news():
                return None
        return reading.result()
    finally:
        reading.cancel()


async def _flush(stream: grpc.aio.StreamStreamCall) -> None:
    """The server ends a stream when it has read to our end of it."""
    with suppress(TimeoutError, grpc.aio.AioRpcError):
        async with asyncio.timeout(_FLUSH_SECONDS):
            await stream.done_writing()
            while await stream.read() is not grpc.aio.EOF:
                pass
