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
from functools import partial

import grpc
from flwr.app import Message

from ..core.cancellation import CancellableThread
from ..core.errors import VerifiError
from . import event_loop
from .address import Address
from .channel import allow_many_connections
from .connecting import ConnectionLostError, Connector
from .enrolment import Credentials
from .flower import allow_messages, failure_reply
from .framing import ADMITTED, EXCHANGE, read_message, write_message

log = logging.getLogger(__name__)

MAX_TASK_BYTES = 4 << 30
_FLUSH_SECONDS = 30
_NEWS_SECONDS = 1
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


class _HasNews(Exception):
    """Ends an idle stream, so that its client reconnects."""


class _IdleConnections:
    """Lets connections wait for a task or for news. One timer serves all, since a timer each is costly."""

    def __init__(self) -> None:
        self._waiting: dict[asyncio.Future[None], ClientConnection] = {}

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(_NEWS_SECONDS)
            for news, connection in self._waiting.items():
                if not news.done() and connection.has_news():
                    news.set_result(None)

    async def next_task(
        self, stream: grpc.aio.StreamStreamCall, connection: ClientConnection
    ) -> Message | None:
        reading = asyncio.create_task(read_message(stream, lambda: MAX_TASK_BYTES))
        news = asyncio.get_running_loop().create_future()
        self._waiting[news] = connection
        try:
            await asyncio.wait([reading, news], return_when=asyncio.FIRST_COMPLETED)
            if not reading.done():
                raise _HasNews
            return reading.result()
        finally:
            del self._waiting[news]
            reading.cancel()


class _TaskThread(CancellableThread):
    """Answers one connection's tasks, off the event loop. Unlike an executor, it does not hold up an exit."""

    def __init__(self, connection: ClientConnection, turns: asyncio.Semaphore) -> None:
        super().__init__(target=self._serve, name=connection.name, daemon=True)
        self.connection = connection
        self._turns = turns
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
        self.cancelled = True
        self._tasks.put(None)

    def _serve(self) -> None:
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
    allow_many_connections()
    errors: dict[str, VerifiError] = {}
    turns = asyncio.Semaphore(_CONNECTIONS_AT_WORK * processes)
    threads = [_TaskThread(connection, turns) for connection in connections]
    idle = _IdleConnections()

    async def keep(thread: _TaskThread) -> None:
        connection = thread.connection
        identity = connection.credentials.identity if connection.credentials else None
        connector = Connector(connection.address, identity, patience)
        try:
            while True:
                with suppress(_HasNews):
                    return await connector.until_done(partial(_exchange, thread, connector, idle))
        except VerifiError as error:
            errors[connection.name] = error

    async def keep_all() -> None:
        async with asyncio.TaskGroup() as group:
            watching = group.create_task(idle.watch())
            await asyncio.gather(*(group.create_task(keep(thread)) for thread in threads))
            watching.cancel()

    try:
        with suppress(event_loop.StoppedError):
            event_loop.run(keep_all(), stop)
    finally:
        for thread in threads:
            thread.cancel()
        # A thread that is still inside PyTorch when Python exits aborts the process.
        deadline = time.monotonic() + _CANCELLING_SECONDS
        with while_cancelling():
            for thread in threads:
                thread.join(max(0, deadline - time.monotonic()))
    return errors


async def _exchange(
    thread: _TaskThread, connector: Connector, idle: _IdleConnections, channel: grpc.aio.Channel
) -> None:
    stream = channel.stream_stream(EXCHANGE)()
    if ADMITTED in await stream.initial_metadata():
        connector.connected()
    while (task := await idle.next_task(stream, thread.connection)) is not None:
        reply = await thread.answer(task)
        # A write to a broken stream fails without the cause, which the next read then gives.
        with suppress(asyncio.InvalidStateError, grpc.aio.AioRpcError):
            await write_message(stream, reply)
        # An idle connection must not keep two models alive.
        del task, reply
        if thread.connection.finished():
            await _flush(stream)
            return
    raise ConnectionLostError("the server closed the connection")


async def _flush(stream: grpc.aio.StreamStreamCall) -> None:
    """The server ends a stream when it has read to our end of it."""
    with suppress(TimeoutError, grpc.aio.AioRpcError):
        async with asyncio.timeout(_FLUSH_SECONDS):
            await stream.done_writing()
            while await stream.read() is not grpc.aio.EOF:
                pass
