"""A Flower `Grid` over one long-lived gRPC stream per client. Every stream is a new node."""

import asyncio
import itertools
import logging
import threading
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

import grpc
from flwr.app import Message
from grpc_health.v1 import health, health_pb2_grpc

from ..core.errors import RefusedError, StateError, VerifiError
from . import event_loop
from .address import Address
from .authority import Authority
from .channel import open_port
from .flower import MailboxGrid
from .framing import ADMITTED, SERVICE, dismissal, read_message, write_message
from .traffic import CountedStream, Traffic

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")
DEFAULT_MAX_REPLY_BYTES = 4 << 20
# More than one, because a client that reconnects may be back before its old stream is found dead.
STREAMS_PER_NAME = 4
_REMEMBERED_NAMES = 100_000
_CLOSING_SECONDS = 2.0
_FAREWELL_SECONDS = 60.0
_SURPLUS_REPLIES = 10


class _NodeStream:
    """Carries messages to one client, and its replies to the grid. It lives on the event loop."""

    def __init__(
        self,
        node_id: int,
        name: str | None,
        context: grpc.aio.ServicerContext,
        grid: "GrpcGrid",
        read: Callable[[], Awaitable[Message | None]],
    ) -> None:
        self.node_id = node_id
        self.name = name
        self.is_open = True
        """False once the stream is ending, and takes no more messages."""
        self._label = name or f"node {node_id}"
        self._context = context
        self._grid = grid
        self._read_message = read
        self._outbox: dict[str, Message] = {}
        self._news = asyncio.Event()
        self._unanswered = 0
        self._reason: str | None = None
        self._over = asyncio.Event()

    def enqueue(self, message: Message) -> None:
        if self.is_open and self._grid.is_awaited(message.metadata.message_id):
            self._outbox[message.metadata.message_id] = message
            self._news.set()

    def drop_abandoned(self) -> None:
        """A client that has stopped reading must not pin the model of every round that it missed."""
        if self._outbox:
            self._outbox = {key: each for key, each in self._outbox.items() if self._grid.is_awaited(key)}

    def end(self, reason: str | None, within: float = _FAREWELL_SECONDS) -> None:
        """End after what is queued. With a reason the client stays away; without, it comes back."""
        self._reason = self._reason or reason
        self.is_open = False
        self._news.set()
        self._grid.wake()
        asyncio.get_running_loop().call_later(within, self._over.set)

    async def serve(self) -> None:
        tasks = [asyncio.create_task(each) for each in (self._write(), self._read(), self._over.wait())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                # gRPC has several ways to say that the client has gone.
                with suppress(grpc.aio.BaseError, asyncio.InvalidStateError):
                    task.result()
        finally:
            self.is_open = False
            self._outbox.clear()
            for task in tasks:
                task.cancel()
            with suppress(asyncio.CancelledError):
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _write(self) -> None:
        while self.is_open or self._outbox:
            if self._outbox:
                await self._write_next()
            else:
                await self._wait_for_news()
        if self._reason is not None:
            await self._context.write(dismissal(self._reason))
            # The client hangs up when it has read this far.
            await self._over.wait()
        while self._unanswered > 0:
            await self._wait_for_news()

    async def _write_next(self) -> None:
        message = self._outbox.pop(next(iter(self._outbox)))
        if self._grid.is_awaited(message.metadata.message_id):
            self._unanswered += 1
            await write_message(CountedStream(self._context, self._grid.traffic), message)

    async def _wait_for_news(self) -> None:
        await self._news.wait()
        self._news.clear()

    async def _read(self) -> None:
        try:
            while await self._read_reply():
                if self._unanswered < -_SURPLUS_REPLIES:
                    log.warning("Cut off %s, which floods the server with replies.", self._label)
                    self._context.set_code(grpc.StatusCode.PERMISSION_DENIED)
                    self._context.set_details("The server cut this client off for sending unasked replies.")
                    return
        except StateError as error:
            # The fault is the server's own, so the client is not sent away for good.
            self._grid.fail(error)
        except VerifiError as error:
            log.warning("Refused a message from %s. %s", self._label, error)
            self._grid.traffic.refused_messages += 1
            self._outbox.clear()
            self.end(f"The server refused a message. {error}")
            # The client reads the reason only when it has finished writing, so let it finish.
            while await self._context.read() is not grpc.aio.EOF:
                await asyncio.sleep(0.005)

    async def _read_reply(self) -> bool:
        reply = await self._read_message()
        if reply is None:
            return False
        self._unanswered -= 1
        self._news.set()
        if not self._grid.receive(self.node_id, reply):
            if self._unanswered < 0:
                log.warning("Dropped a reply from %s that nobody asked for.", self._label)
            else:
                log.info("Dropped a reply from %s that is no longer awaited.", self._label)
        return True


class GrpcGrid(MailboxGrid):
    """Connects a server to its clients. It listens inside a `with` block, with TLS if it has an authority."""

    def __init__(
        self,
        listen: Address,
        authority: Authority | None,
        *,
        spill_folder: Path | None = None,
        traffic: Traffic | None = None,
    ) -> None:
        """Large replies wait in `spill_folder`, if there is one, and not in memory."""
        super().__init__()
        self.address = listen
        self.traffic = traffic or Traffic()
        self._authority = authority
        self._max_reply_bytes = DEFAULT_MAX_REPLY_BYTES
        self._spill_folder = spill_folder
        self._loop = event_loop.shared_loop()
        self._node_ids = itertools.count(2)
        self._streams_lock = threading.Lock()
        self._streams: dict[int, _NodeStream] = {}
        self._streams_per_name: Counter[str | None] = Counter()
        self._names: dict[int, str | None] = {}
        self._closing = False

    def __enter__(self) -> Self:
        event_loop.run(self._start())
        return self

    def __exit__(self, *_: object) -> None:
        event_loop.run(self._stop())

    def limit_replies(self, n_bytes: int) -> None:
        self._max_reply_bytes = n_bytes

    def get_node_ids(self) -> list[int]:
        with self._streams_lock:
            return [node_id for node_id, stream in self._streams.items() if stream.is_open]

    def name_of(self, node_id: int) -> str | None:
        """Never None under TLS, even after the stream ends: hanging up must not make a node anonymous."""
        return None if self._authority is None else self._names.get(node_id, "")

    def send(self, message: Message) -> None:
        if stream := self._streams.get(message.metadata.dst_node_id):
            self._loop.call_soon_threadsafe(stream.enqueue, message)

    def abandon(self, message_ids: Iterable[str]) -> None:
        message_ids = list(message_ids)
        node_ids = {self._awaited.get(message_id, 0) for message_id in message_ids}
        super().abandon(message_ids)
        for node_id in node_ids:
            if stream := self._streams.get(node_id):
                self._loop.call_soon_threadsafe(stream.drop_abandoned)

    async def _start(self) -> None:
        identity = self._authority.server if self._authority else None
        self._server, self.address = open_port(self.address, identity)
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        methods = {"Exchange": grpc.stream_stream_rpc_method_handler(self._exchange)}
        if self._authority is not None:
            methods["Enrol"] = grpc.unary_unary_rpc_method_handler(self._enrol)
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE, methods)])
        await self._server.start()

    async def _stop(self) -> None:
        self._closing = True
        await self._health.enter_graceful_shutdown()
        with self._streams_lock:
            streams = list(self._streams.values())
        for stream in streams:
            stream.end(None, within=_CLOSING_SECONDS)
        await self._server.stop(grace=_CLOSING_SECONDS + 1)

    async def _enrol(self, request: bytes, context: grpc.aio.ServicerContext) -> bytes:
        certificate = await self._consult(context, lambda authority, shown: authority.redeem(shown, request))
        return certificate.encode()

    async def _exchange(self, _: object, context: grpc.aio.ServicerContext) -> None:
        name = await self._consult(context, Authority.member_name) if self._authority else None
        if self._closing:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "the server is stopping")
        if name is not None and self._streams_per_name[name] >= STREAMS_PER_NAME:
            await context.abort(grpc.StatusCode.UNAVAILABLE, f"{name} has too many connections open")
        counted = CountedStream(context, self.traffic)
        read = partial(read_message, counted, lambda: self._max_reply_bytes, self._spill_folder)
        stream = _NodeStream(next(self._node_ids), name, context, self, read)
        self._add(stream)
        try:
            with suppress(grpc.aio.InternalError):
                await context.send_initial_metadata(((ADMITTED, "yes"),))
                await stream.serve()
        finally:
            self._remove(stream)

    async def _consult(
        self, context: grpc.aio.ServicerContext, question: Callable[[Authority, str], _Result]
    ) -> _Result:
        """Ask the authority about the caller's certificate, and end the call if it objects."""
        assert self._authority is not None
        shown = context.auth_context()["x509_pem_cert"][0].decode()
        try:
            return await asyncio.to_thread(question, self._authority, shown)
        except RefusedError as error:
            log.warning("Refused a connection from %s. %s", context.peer(), error.cause)
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, str(error))
            raise
        except StateError as error:
            log.error("%s", error)
            await context.abort(grpc.StatusCode.UNAVAILABLE, "the server cannot use its list of members")
            raise

    def _add(self, stream: _NodeStream) -> None:
        self._names[stream.node_id] = stream.name
        expired = stream.node_id - _REMEMBERED_NAMES
        if expired not in self._streams:
            self._names.pop(expired, None)
        self._streams_per_name[stream.name] += 1
        with self._streams_lock:
            self._streams[stream.node_id] = stream
        self.wake()

    def _remove(self, stream: _NodeStream) -> None:
        self._streams_per_name[stream.name] -= 1
        with self._streams_lock:
            self._streams.pop(stream.node_id, None)
        self.wake()
