"""Talks to clients by name over any Flower `Grid`. Nodes come and go; names stay."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Protocol

from flwr.app import ArrayRecord, Message
from flwr.serverapp import Grid

from ..protocol.errors import ProtocolError
from ..protocol.messages import AnyTask, Farewell, Reply, Request, Standing
from ..protocol.record import few_of
from ..protocol.wire import pack, unpack
from ..transport.flower import MailboxGrid

log = logging.getLogger(__name__)

REMINDER_SECONDS = 10

Handler = Callable[[Reply, ArrayRecord | None], None]
"""Takes a reply, or rejects it by raising `ProtocolError`."""
Errand = tuple[AnyTask, ArrayRecord | None]


class Stopped(Exception):
    """The server was asked to stop. Whatever was not committed is done again at the next start."""


class Listener(Protocol):
    def node_arrived(self, node_id: int) -> None: ...

    def heard_from(self, standing: Standing) -> None: ...

    def between_replies(self) -> None: ...


class _Pending(NamedTuple):
    node_id: int
    name: str | None
    handle: Handler
    on_end: Callable[[], None]


class Exchange:
    """Single-threaded: every handler runs inside `pump`, and so outside any transaction."""

    listener: Listener

    def __init__(self, grid: Grid, timeout: float, stop: threading.Event, clock: Callable[[], float]) -> None:
        self.grid = grid
        self.timeout = timeout
        self.nodes: dict[str, int] = {}
        self.absent: set[str] = set()
        """Who missed a deadline and has not been heard from since. Nobody waits for them again."""
        self._stop = stop
        self._clock = clock
        self._seen: set[int] = set()
        self._pending: dict[str, _Pending] = {}
        self._last_reminder = ("", 0.0)

    def bind(self, name: str, node_id: int) -> None:
        if self.nodes.get(name, node_id) != node_id:
            self.refuse(self.nodes[name], f"{name} has connected again from elsewhere.")
        self.nodes[name] = node_id
        self.absent.discard(name)

    def refuse(self, node_id: int, why: str) -> None:
        self.nodes = {name: node for name, node in self.nodes.items() if node != node_id}
        self._abandon(key for key, pending in self._pending.items() if pending.node_id == node_id)
        self.post(node_id, Farewell(refusal=why), None, lambda *_: None)

    def post(
        self,
        node_id: int,
        task: AnyTask,
        arrays: ArrayRecord | None,
        handle: Handler,
        name: str | None = None,
        on_end: Callable[[], None] = lambda: None,
    ) -> str | None:
        """Send without waiting. With a `name`, only a reply in that name is handled."""
        message = Message(pack(Request(task=task), arrays), node_id, task.category)
        message_id = next(iter(self.grid.push_messages([message])), None)
        if message_id:
            self._pending[message_id] = _Pending(node_id, name, handle, on_end)
        return message_id

    def ask(self, errands: Mapping[str, Errand], handle: Handler, what: str) -> set[str]:
        """Send and wait until the deadline, sending again to a client that reconnects.

        Returns who did not answer. A reply that was rejected is an answer.
        """
        waiting = errands.keys() - self.absent
        unanswered = set(errands) - waiting
        sent: dict[str, tuple[int, str | None]] = {}
        began = self._clock()

        def send(name: str, node_id: int) -> None:
            task, arrays = errands[name]
            sent[name] = (
                node_id,
                self.post(node_id, task, arrays, handle, name, lambda: waiting.discard(name)),
            )

        while waiting and self._clock() < began + self.timeout:
            for name in sorted(waiting & self.nodes.keys()):
                if name not in sent or sent[name][0] != self.nodes[name]:
                    send(name, self.nodes[name])
            self.pump(wait=0.2)
            if waiting and self._clock() > began + REMINDER_SECONDS:
                self.remind(f"Waiting for {few_of(waiting)}: {what}.")
        if waiting:
            log.warning("No answer from %s within %g s: %s.", few_of(waiting), self.timeout, what)
        self._abandon(message_id for _, message_id in sent.values() if message_id)
        self.absent |= waiting
        return unanswered | waiting

    def drain(self) -> None:
        """Wait for every reply, on a grid that never loses one."""
        self.pump()
        while self._pending:
            self.pump(wait=0.2)

    def remind(self, text: str) -> None:
        """Say what the server is waiting for: soon when that is news, and then now and again."""
        said, when = self._last_reminder
        if time.monotonic() > when + (REMINDER_SECONDS if text == said else 2):
            self._last_reminder = text, time.monotonic()
            log.info("%s", text)

    def pump(self, wait: float = 0) -> None:
        """Wait for news, then notice new nodes and handle every reply that has come."""
        if wait and isinstance(self.grid, MailboxGrid):
            self.grid.wait(wait)
        elif wait:
            self._stop.wait(wait)
        if self._stop.is_set():
            raise Stopped
        present = set(self.grid.get_node_ids())
        replies = deque(self.grid.pull_messages(list(self._pending)) if self._pending else ())
        # Each is let go before the next is read: a parked one takes memory from then on.
        while replies:
            self._handle(replies.popleft())
        if gone := self._seen - present:
            self.nodes = {name: node for name, node in self.nodes.items() if node not in gone}
            self._abandon(key for key, pending in self._pending.items() if pending.node_id in gone)
        for node_id in sorted(present - self._seen):
            self.listener.node_arrived(node_id)
        self._seen = present
        self.listener.between_replies()

    def _handle(self, message: Message) -> None:
        pending = self._pending.pop(message.metadata.reply_to_message_id, None)
        if pending is None:
            return
        sender = pending.name or f"node {pending.node_id}"
        self.absent.discard(sender)
        try:
            reply, arrays = unpack(message, Reply)
            if pending.name not in (None, reply.standing.name):
                raise ProtocolError(f"It is in the name of {reply.standing.name}.")
            pending.handle(reply, arrays)
            if pending.name:
                self.listener.heard_from(reply.standing)
        except ProtocolError as error:
            log.warning("Rejected a reply from %s. %s", sender, error)
            if not pending.name:
                self.refuse(pending.node_id, f"The server rejected this client's reply. {error}")
        pending.on_end()

    def _abandon(self, message_ids: Iterable[str]) -> None:
        dropped = [key for key in list(message_ids) if self._pending.pop(key, None)]
        if isinstance(self.grid, MailboxGrid):
            self.grid.abandon(dropped)
