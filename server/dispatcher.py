"""Talks to clients by name over any Flower `Grid`. Nodes come and go; names stay."""

import logging
import sched
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress
from functools import partial
from itertools import repeat
from math import inf
from typing import NamedTuple

from flwr.app import DEFAULT_TTL, ArrayRecord, Message
from flwr.serverapp import Grid

from ..core.coordinator.actions import ReplyHandler, Send
from ..core.errors import ProtocolError
from ..core.layout import Layout, Vector
from ..core.messages import AnyServerTask, Attest, Farewell, MemberStatus, Reply, TaskMessage, Weigh, Work
from ..core.record import few_of
from ..transport.grpc_grid import MailboxGrid
from ..transport.wire import from_arrays, is_rejection, pack, to_view, unpack, with_plain_bytes
from .activity import BRIEF_SECONDS, Activity, Awaiting

log = logging.getLogger(__name__)

REMINDER_SECONDS = 10
RECONNECT_SECONDS = 30
"""A client that is running finds a restarted server well within this."""
_QUICK_RETRIES = 3
_MOST_MISSED_WORK = 3
_LONGEST_PAUSE = 30
# A SuperNode reckons a message's age by its own clock.
_CLOCK_SKEW = 300

OnEnd = Callable[[str | None], None]
"""Called after a reply, or with the error that came in its place."""


class Stopped(Exception):
    """Ends a server that was asked to stop. Whatever was not committed is done again at the next start."""


class _Pending(NamedTuple):
    node_id: int
    name: str | None
    task: AnyServerTask
    handle: ReplyHandler | None
    """None discards the reply."""
    on_end: OnEnd

    @property
    def owes_update(self) -> str | None:
        return self.name if isinstance(self.task, Work) else None


def pause_after(failures: int) -> float:
    """Seconds before a task is sent again: none at first, and then more and more."""
    doublings = failures - _QUICK_RETRIES - 1
    return 0 if doublings < 0 else min(2.0 ** min(doublings, 10), _LONGEST_PAUSE)


class Dispatcher:
    """Sends tasks and takes replies, and is the coordinator's `Presence`.

    Every handler runs inside `receive`, and so outside any transaction.
    """

    on_node: Callable[[int], None]
    """Hears of each new node."""
    on_status: Callable[[MemberStatus], None]
    layout: Layout | None = None
    message_type: str | None = None
    """Flower's, for every task. By default each kind of task has its own."""

    def __init__(
        self,
        grid: Grid,
        timeout: float,
        stop: threading.Event,
        clock: Callable[[], float],
        activity: Activity,
    ) -> None:
        self.grid = grid
        self.timeout = timeout
        self.nodes: dict[str, int] = {}
        self.absent: set[str] = set()
        self.has_worked: set[str] = set()
        """Who has answered a training task since its last poll was due."""
        self.refusals: dict[int, str] = {}
        """Why each node was sent away, for as long as it stays connected."""
        self.late: dict[str, str | None] = {}
        """The messages that nobody waits for any more, each with the member that owes an update for it."""
        self._has_frozen: set[str] = set()
        self._stop = stop
        self._clock = clock
        self._activity = activity
        self._timers = sched.scheduler()
        self._seen: set[int] = set()
        self._pending: dict[str, _Pending] = {}
        self._failing: dict[str, str] = {}
        """The kind of task on which a client failed for a whole deadline. It then gets one try each time."""
        self._missed_work: Counter[str] = Counter()
        self._last_reminder = ("", 0.0)

    @property
    def connected(self) -> Set[str]:
        return self.nodes.keys()

    @property
    def present(self) -> set[str]:
        return self.nodes.keys() - self.absent

    @property
    def joining(self) -> set[int]:
        """The nodes that owe their answer to a greeting or a welcome."""
        return {each.node_id for each in self._pending.values() if each.handle and not each.name}

    def bind(self, name: str, node_id: int, *, has_frozen: bool = False) -> None:
        """A member that `has_frozen` weights is sent models without them."""
        if self.nodes.get(name, node_id) != node_id:
            self.refuse(self.nodes[name], f"{name} has connected again from elsewhere, with the same state.")
        self.nodes[name] = node_id
        self._has_frozen.add(name) if has_frozen else self._has_frozen.discard(name)
        self.absent.discard(name)
        self._failing.pop(name, None)
        self._missed_work.pop(name, None)

    def too_slow(self) -> set[str]:
        return {name for name, missed in self._missed_work.items() if missed >= _MOST_MISSED_WORK}

    def refuse(self, node_id: int, why: str) -> None:
        """Whatever the node answers to that, it is told only once."""
        self.refusals[node_id] = why
        self.nodes = {name: node for name, node in self.nodes.items() if node != node_id}
        self._abandon(lambda pending: pending.node_id == node_id)
        self.post(node_id, Farewell(refusal=why), None, None)

    def post(
        self,
        node_id: int,
        task: AnyServerTask,
        arrays: ArrayRecord | None,
        handle: ReplyHandler | None,
        name: str | None = None,
        on_end: OnEnd = lambda _: None,
    ) -> None:
        """Send without waiting. With a `name`, only a reply in that name is handled."""
        # No deadline limits joining, which may read a large data set.
        lifetime = max(self.timeout + _CLOCK_SKEW, 0 if name else DEFAULT_TTL)
        kind = self.message_type or task.category
        message = Message(pack(TaskMessage(task=task), arrays), node_id, kind, ttl=lifetime)
        if not isinstance(self.grid, MailboxGrid):
            message = with_plain_bytes(message)
        if message_id := next(iter(self.grid.push_messages([message])), None):
            self._pending[message_id] = _Pending(node_id, name, task, handle, on_end)
        else:
            on_end("Flower did not take the message")

    def send(self, action: Send) -> None:
        """Send and wait until the deadline, sending again after an error or to a client that reconnects."""
        tasks = action.tasks
        encoded: dict[tuple[int, bool], ArrayRecord] = {}
        waiting, answered, what = tasks.keys() - self.absent, set(), action.purpose
        sent_to: dict[str, int] = {}
        failures: Counter[str] = Counter()
        again_at: dict[str, float] = {}
        began, pauses = self._clock(), self.pauses()
        brief_until, is_long = time.monotonic() + BRIEF_SECONDS, False

        def on_end(name: str, failure: str | None) -> None:
            was_failing = self._failing.get(name) == tasks[name][0].kind
            if failure is None:
                waiting.discard(name)
                answered.add(name)
                if was_failing:
                    del self._failing[name]
                return
            log.warning("%s sent an error instead of its answer for %s: %s.", name, what, failure)
            failures[name] += 1
            again_at[name] = time.monotonic() + pause_after(failures[name])
            if was_failing:
                waiting.discard(name)
                self.absent.add(name)

        while waiting and self._clock() < began + self.timeout:
            reachable, is_late = waiting & self.nodes.keys(), self._clock() > began + RECONNECT_SECONDS
            if action.unless_offline and is_late and not (reachable or self.joining):
                break
            for name in sorted(reachable):
                if sent_to.get(name) != self.nodes[name] or again_at.get(name, inf) <= time.monotonic():
                    again_at.pop(name, None)
                    sent_to[name], (task, vector) = self.nodes[name], tasks[name]
                    omits = name in self._has_frozen and not isinstance(task, Attest | Weigh)
                    arrays = None if vector is None else self._encoded(vector, omits, encoded)
                    self.post(sent_to[name], task, arrays, action.receive, name, partial(on_end, name))
            if time.monotonic() >= brief_until:
                self._activity.waits(
                    Awaiting(purpose=what, names=tuple(sorted(waiting))), at_once=not is_long
                )
                is_long = True
            self.receive(wait=next(pauses))
            if waiting and self._clock() > began + REMINDER_SECONDS:
                self.remind(f"Waiting for {few_of(waiting)}: {what}.")
        if is_long:
            self._activity.stops_waiting()
        if waiting:
            waited = min(self.timeout, round(self._clock() - began, 1))
            log.warning("No answer from %s within %g s: %s.", few_of(waiting), waited, what)
        self._abandon(lambda pending: pending.handle == action.receive)
        self._failing |= {name: tasks[name][0].kind for name in waiting if failures[name]}
        self.absent |= waiting
        for name in sent_to:
            if isinstance(tasks[name][0], Work):
                self._missed_work[name] = 0 if name in answered else self._missed_work[name] + 1
        action.unanswered = tasks.keys() - answered

    def pauses(self) -> Iterator[float]:
        """Seconds between looks for a reply. Flower's own grids cannot wake us, so those start short."""
        if not isinstance(self.grid, MailboxGrid):
            yield from (0, 0.01, 0.02, 0.05, 0.1)
        yield from repeat(0.2)

    def awaits_reply_of(self, name: str) -> bool:
        return any(each.name == name and each.handle for each in self._pending.values())

    def awaits_late_update(self, name: str) -> bool:
        return name in (*self.late.values(), *(each.owes_update for each in self._pending.values()))

    def drop_when_they_come(self, late: Mapping[str, str | None]) -> None:
        if isinstance(self.grid, MailboxGrid):
            self.grid.abandon(late)
        else:
            # A SuperLink keeps a reply until it is pulled. It ends every message with one, if only an error.
            self.late |= late

    def drain(self) -> None:
        """Wait for every reply, on a grid that never loses one."""
        self.receive()
        while self._pending:
            self.receive(wait=0.2)

    def remind(self, text: str) -> None:
        """Say what the server is waiting for: soon when that is news, and then now and again."""
        said, when = self._last_reminder
        if time.monotonic() > when + (REMINDER_SECONDS if text == said else 2):
            self._last_reminder = text, time.monotonic()
            log.info("%s", text)

    def receive(self, wait: float = 0) -> None:
        """Wait for news, then notice new nodes and handle every reply that has come."""
        if wait and isinstance(self.grid, MailboxGrid):
            self.grid.wait(wait)
        elif wait:
            self._stop.wait(wait)
        if self._stop.is_set():
            raise Stopped
        present = set(self.grid.get_node_ids())
        asked = [*self._pending, *self.late]
        replies = deque(self.grid.pull_messages(asked) if asked else ())
        # Each is let go before the next is read: a spilled one takes memory from then on.
        while replies:
            self._handle(replies.popleft())
        if gone := self._seen - present:
            self.nodes = {name: node for name, node in self.nodes.items() if node not in gone}
            self.refusals = {node: why for node, why in self.refusals.items() if node not in gone}
            self._abandon(lambda pending: pending.node_id in gone)
        for node_id in sorted(present - self._seen):
            self.on_node(node_id)
        self._seen = present
        self._timers.run(blocking=False)

    def call_later(self, seconds: float, function: Callable[[], None]) -> None:
        """Between replies."""
        self._timers.enter(seconds, 0, function)

    def _encoded(
        self, vector: Vector, may_omit: bool, known: dict[tuple[int, bool], ArrayRecord]
    ) -> ArrayRecord:
        """A model that goes to many clients is encoded once."""
        layout = self.layout if may_omit else None
        omits = layout is not None and len(vector) == layout.size > layout.unfrozen_size
        if (id(vector), omits) not in known:
            known[id(vector), omits] = to_view(layout.without_frozen(vector) if layout and omits else vector)
        return known[id(vector), omits]

    def _handle(self, message: Message) -> None:
        self.late.pop(message.metadata.reply_to_message_id, None)
        pending = self._pending.pop(message.metadata.reply_to_message_id, None)
        if pending is None or pending.handle is None:
            return
        if message.has_error() and not is_rejection(message):
            pending.on_end(f"{message.error.reason!r:.300}")
            return
        sender = pending.name or f"node {pending.node_id}"
        self.absent.discard(sender)
        try:
            reply, arrays = unpack(message, Reply)
            if pending.name not in (None, reply.status.name):
                raise ProtocolError(f"It is in the name of {reply.status.name}.")
            try:
                vector = None if arrays is None else from_arrays(arrays)
            except ProtocolError:
                # The handler must still learn that this client has answered.
                with suppress(ProtocolError):
                    pending.handle(reply, None)
                raise
            layout = self.layout
            if vector is not None and layout and len(vector) == layout.unfrozen_size < layout.size:
                vector = layout.with_frozen(vector)
            pending.handle(reply, vector)
            if pending.name:
                self.on_status(reply.status)
                if isinstance(pending.task, Work):
                    self.has_worked.add(pending.name)
        except ProtocolError as error:
            log.warning("Rejected a reply from %s. %s", sender, error)
            if isinstance(pending.task, Work) and not is_rejection(message):
                self._activity.rejected_update()
            if not pending.name:
                self.refuse(pending.node_id, f"The server rejected this client's reply. {error}")
        pending.on_end(None)

    def _abandon(self, is_over: Callable[[_Pending], bool]) -> None:
        over = [key for key, pending in self._pending.items() if is_over(pending)]
        self.drop_when_they_come({key: self._pending.pop(key).owes_update for key in over})
