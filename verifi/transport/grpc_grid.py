"""Our Flower `Grid`s: their base, and the one over a long-lived gRPC stream for each client."""

import asyncio
import itertools
import logging
import threading
import time
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import grpc
from flwr.app import Message, RecordDict
from flwr.serverapp import Grid
from flwr.supercore.run import Run
from grpc_health.v1 import health, health_pb2_grpc

from ..core.errors import RefusedError, StateError, VerifiError
from ..core.messages import PROTOCOL_VERSION
from .address import Address
from .authority import Authority
from .channel import open_port, run_on_loop, shared_loop
from .connecting import ADMITTED, service_name
from .spill import Spill
from .wire import RUN_ID, allow_messages, dismissal, frames, other_protocol, read_message

log = logging.getLogger(__name__)

_BYTES_BESIDE_A_MODEL = 4 << 20
# More than one, because a client that reconnects may be back before its old stream is found dead.
STREAMS_PER_NAME = 4
_REMEMBERED_NAMES = 100_000
_CLOSING_SECONDS = 2.0
_FAREWELL_SECONDS = 60.0
_SURPLUS_REPLIES = 10


class MailboxGrid(Grid):
    """Matches replies to messages for our grids. A subclass implements `send`, and calls `receive`."""

    def __init__(self) -> None:
        allow_messages()
        self._run = Run.create_empty(RUN_ID)
        self._message_ids = itertools.count(1)
        self._lock = threading.Lock()
        self._awaited: dict[str, int] = {}
        self._replies: dict[str, Message] = {}
        self._news = threading.Event()
        self._failure: VerifiError | None = None

    @abstractmethod
    def send(self, message: Message) -> None:
        """Start a message on its way, without blocking. One for a node that is gone is dropped."""

    def name_of(self, node_id: int) -> str | None:
        """The name that the transport has authenticated for a node, if it does that."""
        return None

    def receive(self, node_id: int, reply: Message) -> bool:
        """Keep a reply if this node owes it. False means stale, repeated or somebody else's."""
        message_id = reply.metadata.reply_to_message_id
        with self._lock:
            if self._awaited.get(message_id) != node_id:
                return False
            del self._awaited[message_id]
            # The sender wrote this field, and could have named another node.
            reply.metadata.__dict__["_src_node_id"] = node_id
            self._replies[message_id] = reply
        self.wake()
        return True

    def fail(self, error: VerifiError) -> None:
        """From another thread: whoever next pulls messages gets this error."""
        self._failure = error
        self.wake()

    def abandon(self, message_ids: Iterable[str]) -> None:
        """Stop waiting for these replies."""
        with self._lock:
            for message_id in message_ids:
                self._awaited.pop(message_id, None)
                self._replies.pop(message_id, None)

    def wake(self) -> None:
        """End a `wait`, because a reply has arrived or a node has come or gone."""
        self._news.set()

    def wait(self, seconds: float) -> None:
        self._news.wait(seconds)
        self._news.clear()

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        message_ids = []
        for message in messages:
            message_id = str(next(self._message_ids))
            message.metadata.__dict__["_message_id"] = message_id
            with self._lock:
                self._awaited[message_id] = message.metadata.dst_node_id
            self.send(message)
            message_ids.append(message_id)
        return message_ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        if self._failure:
            raise self._failure
        with self._lock:
            return [self._replies.pop(each) for each in message_ids if each in self._replies]

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        message_ids = self.push_messages(messages)
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        replies = self.pull_messages(message_ids)
        while len(replies) < len(message_ids) and time.monotonic() < deadline:
            self.wait(0.1)
            replies += self.pull_messages(message_ids)
        self.abandon(message_ids)
        return replies


@dataclass
class Traffic:
    """Totals a server's frames as they pass, without what gRPC and TLS add. Only the event loop writes."""

    received_bytes: int = 0
    sent_bytes: int = 0
    refused_messages: int = 0
    """Those that were too large or malformed to be read."""


class _NodeStream:
    """Carries messages to one client, and its replies to the grid. It lives on the event loop."""

    def __init__(
        self, node_id: int, name: str | None, context: grpc.aio.ServicerContext, grid: "GrpcGrid"
    ) -> None:
        self.node_id = node_id
        self.is_open = True
        """False once the stream is ending, and takes no more messages."""
        self._label = name or f"node {node_id}"
        self._context = context
        self._grid = grid
        self.outbox: asyncio.Queue[str | None] = asyncio.Queue()
        """Only ids, so that a client that has stopped reading pins no model of a round that it missed."""
        self._unanswered = 0
        self._has_replied, self._over = asyncio.Event(), asyncio.Event()
        self._refusal: str | None = None
        """It takes the place of what is queued, and keeps the client away."""

    def end(self, within: float) -> None:
        """End after what is queued."""
        self.is_open = False
        self.outbox.put_nowait(None)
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
            for task in tasks:
                task.cancel()
            with suppress(asyncio.CancelledError):
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _write(self) -> None:
        while (message_id := await self.outbox.get()) and not self._refusal:
            await self._write_message(message_id)
        if self._refusal:
            await self._context.write(dismissal(self._refusal))
            # The client hangs up when it has read this far.
            await self._over.wait()
        while self._unanswered > 0:
            await self._has_replied.wait()
            self._has_replied.clear()

    async def _write_message(self, message_id: str) -> None:
        if message := self._grid.unsent.pop(message_id, None):
            self._unanswered += 1
            for frame in frames(message):
                await self._context.write(frame)
                self._grid.traffic.sent_bytes += len(frame)

    async def _read(self) -> None:
        try:
            while self._unanswered >= -_SURPLUS_REPLIES:
                await self._read_reply()
            log.warning("Cut off %s, which floods the server with replies.", self._label)
            self._context.set_code(grpc.StatusCode.PERMISSION_DENIED)
            self._context.set_details("The server cut this client off for sending unasked replies.")
        except EOFError:
            return
        except StateError as error:
            # The fault is the server's own, so the client is not sent away for good.
            self._grid.fail(error)
        except VerifiError as error:
            log.warning("Refused a message from %s. %s", self._label, error)
            self._grid.traffic.refused_messages += 1
            self._refusal = f"The server refused a message. {error}"
            self.end(_FAREWELL_SECONDS)
            # The client reads the reason only when it has finished writing, so let it finish.
            while await self._context.read() is not grpc.aio.EOF:
                await asyncio.sleep(0.005)

    async def _read_reply(self) -> None:
        grid = self._grid
        reply = await read_message(self._read_frame, lambda: grid.max_reply_bytes, grid.spill)
        self._unanswered -= 1
        self._has_replied.set()
        if not grid.receive(self.node_id, reply):
            if self._unanswered < 0:
                log.warning("Dropped a reply from %s that nobody asked for.", self._label)
            else:
                log.info("Dropped a reply from %s that is no longer awaited.", self._label)

    async def _read_frame(self) -> object:
        if isinstance(frame := await self._context.read(), bytes):
            self._grid.traffic.received_bytes += len(frame)
        return frame


class GrpcGrid(MailboxGrid):
    """Listens inside a `with` block, with TLS if it has an authority. Every stream is a new node."""

    def __init__(
        self, listen: Address, authority: Authority | None, spill_folder: Path | None = None
    ) -> None:
        """Large replies wait in `spill_folder`, if there is one, and not in memory."""
        super().__init__()
        self.address = listen
        self.traffic = Traffic()
        self.max_reply_bytes = _BYTES_BESIDE_A_MODEL
        self.spill = Spill(spill_folder) if spill_folder else None
        self.unsent: dict[str, Message] = {}
        self._authority = authority
        self._loop = shared_loop()
        self._node_ids = itertools.count(2)
        self._streams: dict[int, _NodeStream] = {}
        """Only the event loop changes it, so other threads iterate over a copy."""
        self._streams_per_name: Counter[str | None] = Counter()
        self._names: dict[int, str | None] = {}
        self._closing = False

    def __enter__(self) -> Self:
        run_on_loop(self._start())
        return self

    def __exit__(self, *_: object) -> None:
        run_on_loop(self._stop())

    def make_room_for(self, model_bytes: int) -> None:
        self.max_reply_bytes = model_bytes + _BYTES_BESIDE_A_MODEL

    def get_node_ids(self) -> list[int]:
        return [node_id for node_id, stream in self._streams.copy().items() if stream.is_open]

    def name_of(self, node_id: int) -> str | None:
        """Never None under TLS, even after the stream ends: hanging up must not make a node anonymous."""
        return None if self._authority is None else self._names.get(node_id, "")

    def send(self, message: Message) -> None:
        if stream := self._streams.get(message.metadata.dst_node_id):
            self.unsent[message.metadata.message_id] = message
            self._loop.call_soon_threadsafe(stream.outbox.put_nowait, message.metadata.message_id)

    def abandon(self, message_ids: Iterable[str]) -> None:
        super().abandon(message_ids := list(message_ids))
        for message_id in message_ids:
            self.unsent.pop(message_id, None)

    async def _start(self) -> None:
        identity = self._authority.server if self._authority else None
        self._server, self.address = open_port(self.address, identity)
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        methods = {"Exchange": grpc.stream_stream_rpc_method_handler(self._exchange)}
        if self._authority is not None:
            methods["Enrol"] = grpc.unary_unary_rpc_method_handler(self._enrol)
        for version in range(1, PROTOCOL_VERSION + 1):
            refusal = grpc.stream_stream_rpc_method_handler(partial(_refuse_protocol, version))
            served = methods if version == PROTOCOL_VERSION else dict.fromkeys(methods, refusal)
            handler = grpc.method_handlers_generic_handler(service_name(version), served)
            self._server.add_generic_rpc_handlers([handler])
        await self._server.start()

    async def _stop(self) -> None:
        self._closing = True
        await self._health.enter_graceful_shutdown()
        for stream in self._streams.values():
            stream.end(_CLOSING_SECONDS)
        await self._server.stop(grace=_CLOSING_SECONDS + 1)
        if self.spill:
            self.spill.close()

    async def _enrol(self, request: bytes, context: grpc.aio.ServicerContext) -> bytes:
        certificate = await self._consult(context, lambda authority, shown: authority.redeem(shown, request))
        return certificate.encode()

    async def _exchange(self, _: object, context: grpc.aio.ServicerContext) -> None:
        name = await self._consult(context, Authority.member_name) if self._authority else None
        if self._closing:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "the server is stopping")
        if name is not None and self._streams_per_name[name] >= STREAMS_PER_NAME:
            await context.abort(grpc.StatusCode.UNAVAILABLE, f"{name} has too many connections open")
        node_id = next(self._node_ids)
        self._names[node_id] = name
        if (expired := node_id - _REMEMBERED_NAMES) not in self._streams:
            self._names.pop(expired, None)
        self._streams_per_name[name] += 1
        stream = self._streams[node_id] = _NodeStream(node_id, name, context, self)
        self.wake()
        try:
            with suppress(grpc.aio.InternalError):
                await context.send_initial_metadata(((ADMITTED, "yes"),))
                await stream.serve()
        finally:
            self._streams_per_name[name] -= 1
            del self._streams[node_id]
            self.wake()

    async def _consult(
        self, context: grpc.aio.ServicerContext, question: Callable[[Authority, str], str]
    ) -> str:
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


async def _refuse_protocol(version: int, _: object, context: grpc.aio.ServicerContext) -> None:
    """With the status at which a client of any release stops, and shows the reason."""
    refusal = f"This client's VeriFi is older than the server's. {other_protocol(version)}"
    log.warning("Refused a connection from %s. %s", context.peer(), refusal)
    await context.abort(grpc.StatusCode.PERMISSION_DENIED, refusal)
