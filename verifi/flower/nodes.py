"""Admits and polls an app's nodes, and shows its strategy only those that may train."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence, Set
from contextlib import ExitStack
from itertools import product
from operator import attrgetter
from typing import Any
from weakref import WeakKeyDictionary

from flwr.app import Message, MessageType
from flwr.serverapp import Grid
from flwr.serverapp.grid.grid import NodeInfo  # type: ignore[attr-defined]
from flwr.serverapp.strategy import Strategy

from ..core.errors import UsageError
from ..core.messages import MemberStatus
from ..server.admission import Admission
from ..server.driver import ServerDriver
from .treatment import nested

log = logging.getLogger(__name__)

_PATIENCE = 0.5
"""A strategy that still asks for nodes after this many seconds is waiting for some."""
_FAILURES_BY_CHANCE = 2
_QUIET_ROUNDS = 3
"""A member that has had no message for so many rounds is polled."""
# An app that trains in phases has a run for each, and a reply that is late for one comes in the next.
_late_on: WeakKeyDictionary[Grid, dict[str, str | None]] = WeakKeyDictionary()


class Nodes:
    """Polls by rounds and not by the clock, and says why a node cannot join.

    An app without the mod only raises some error of its own when it is greeted.
    """

    def __init__(self, driver: ServerDriver, grid: Grid) -> None:
        driver.connect(grid)
        self.driver, self.state, self.dispatcher = driver, driver.state, driver.dispatcher
        self.dispatcher.late = _late_on.setdefault(grid, {})
        # A mod never sees a type of message for which the app has no function.
        self.dispatcher.message_type = MessageType.TRAIN
        self.admission = Admission(
            self.state, self.dispatcher, driver.config, math.inf, has_task=True, on_failure=self._on_failure
        )
        self._failures: Counter[int] = Counter()
        self._causes: dict[int, str] = {}
        self._waited_for: set[int] = set()
        self._heard_in: dict[str, int] = {}

    def _on_failure(self, node_id: int, failure: str) -> None:
        self._failures[node_id] += 1
        if self._failures[node_id] == _FAILURES_BY_CHANCE + 1:
            needs = "verifi_mod, as the first of its mods"
            if "No train function registered" in failure:
                needs = "a plain @app.train(), even an empty one, for VeriFi's messages to reach verifi_mod"
            cause = f"It answers VeriFi's greeting with an error, {failure}. Its ClientApp needs {needs}."
            self._causes[node_id] = cause
            log.warning("Node %d cannot take part. %s", node_id, cause)

    def turned_away(self) -> dict[int, str]:
        """The nodes that are connected and cannot take part, with the cause."""
        causes, bound = self._causes | self.dispatcher.refusals, set(self.dispatcher.nodes.values())
        connected = set(self.dispatcher.grid.get_node_ids()) if causes else set()
        return {node: why for node, why in causes.items() if node in connected - bound}

    def admit_newcomers(self) -> None:
        """Each node is waited for once, so that the strategy sees it as soon as it would without VeriFi."""
        dispatcher = self.dispatcher
        deadline, pauses = time.monotonic() + dispatcher.timeout, dispatcher.pauses()
        dispatcher.receive()
        while dispatcher.joining - self._waited_for - self._causes.keys() and time.monotonic() < deadline:
            dispatcher.receive(wait=next(pauses))
        self._waited_for |= dispatcher.joining

    def require_room_for(self, wanted: int) -> None:
        """Before the first round, nobody should wait for nodes that are there already and cannot join."""
        causes = {} if self.state.position().latest else self.turned_away()
        if causes and len(self.dispatcher.nodes) + len(causes) >= wanted:
            node_id, cause = next(iter(causes.items()))
            others = f" and {len(causes) - 1} more" if len(causes) > 1 else ""
            raise UsageError(f"Training cannot start without node {node_id}{others}. {cause}")

    def heard_from(self, status: MemberStatus) -> None:
        self._heard_in[status.name] = self.state.position().latest
        self.driver.coordinator.heard_from(status)

    def poll_quiet_members(self, cohort: Set[str]) -> None:
        """No more than there are in the cohort, so that polls stay cheap beside training."""
        latest = self.state.position().latest
        since = {name: self._heard_in.setdefault(name, latest) for name in self.dispatcher.connected - cohort}
        quiet = sorted((when, name) for name, when in since.items() if when <= latest - _QUIET_ROUNDS)
        self.poll(name for _, name in quiet[: len(cohort)])

    def poll(self, names: Iterable[str]) -> None:
        """Without waiting for the answers."""
        nodes, poll = self.dispatcher.nodes, self.driver.coordinator.poll()
        for name in sorted(nodes.keys() & set(names)):
            if not self.dispatcher.awaits_reply_of(name):
                self.dispatcher.post(nodes[name], poll, None, lambda *_: None, name)


class VisibleNodes(Grid):
    """Shows a strategy the members that it may sample in one round, and says how many will not come."""

    run: Any = property(attrgetter("_grid.run"))
    set_run: Any = property(attrgetter("_grid.set_run"))
    create_message: Any = property(attrgetter("_grid.create_message"))
    pull_messages: Any = property(attrgetter("_grid.pull_messages"))

    def __init__(self, nodes: Nodes, number: int, cohort: Sequence[str], *, is_own_training: bool) -> None:
        self._nodes, self._state, self.dispatcher = nodes, nodes.state, nodes.dispatcher
        self._grid, self._number, self._cohort = nodes.dispatcher.grid, number, set(cohort)
        # Only the app's own training waits for members that are switched off, and no case does.
        is_case = self._state.has_open_case() or self._state.repair() is not None
        self._waits_for_offline = is_own_training and not is_case
        self._first_asked: float | None = None
        self._shown: dict[int, str] = {}
        self._wanted = 0

    def names(self) -> dict[int, str]:
        """By node, in the grid's order. Nodes and notices may have come and gone since the round began."""
        eligible = {*self._cohort, *self._state.members_in(self._number)} & set(self._state.current_members())
        bound = {self.dispatcher.nodes[name]: name for name in eligible & self.dispatcher.present}
        names = {node: bound[node] for node in self._grid.get_node_ids() if node in bound}
        self._shown |= names
        return names

    def not_coming(self) -> int:
        state = self._state
        offline = set(state.current_members()) - self.dispatcher.connected if self._waits_for_offline else ()
        unfit = self._nodes.turned_away() if state.position().latest else ()
        return state.ever_joined() - len(self.names()) - len(offline) + len(unfit)

    def lowered(self, minimum: int) -> int:
        """A strategy's minimum number of nodes, without those that will not come."""
        visible = len(self.names())
        return minimum if visible >= minimum else max(visible, minimum - self.not_coming())

    def is_waiting(self, wanted: int) -> bool:
        """Whether the strategy, which asks for nodes just now, has done so for a while. If so, admit any."""
        self._first_asked = self._first_asked or time.monotonic()
        if time.monotonic() < self._first_asked + _PATIENCE:
            return False
        self._nodes.admit_newcomers()
        self._nodes.require_room_for(wanted)
        return True

    def ask(self, configure: Callable[[Grid], Any], strategy: object, least: str) -> dict[str, Message]:
        """The strategy's messages, without those for nodes that it was not shown, such as a leaver's.

        Meanwhile its minimums, of which `least` names one, leave out the nodes that will not come.
        """
        with ExitStack() as restoring:
            for each, key in product(nested(strategy), (least, "min_available_nodes")):
                if isinstance(each, Strategy) and isinstance(minimum := vars(each).get(key), int):
                    self._wanted = max(self._wanted, lowered := self.lowered(minimum))
                    if lowered != minimum:
                        restoring.callback(setattr, each, key, minimum)
                        setattr(each, key, lowered)
            messages = list(configure(self))
        addressed: dict[str, Message] = {}
        for message in messages:
            if (name := self._shown.get(message.metadata.dst_node_id)) in addressed:
                raise UsageError(
                    f"The strategy sends {name} two messages in one round.", "VeriFi needs one at most."
                )
            if name:
                addressed[name] = message
        return addressed

    def get_node_ids(self) -> list[int]:
        """A strategy that waits gets a placeholder for each node that will not come."""
        placeholders = self.not_coming() if self.is_waiting(self._wanted) else 0
        # Flower's own ids are random 64-bit numbers.
        return [*self.names(), *range(2**63 - placeholders, 2**63)]

    def get_nodes(self) -> list[NodeInfo]:
        ids, known = self.get_node_ids(), {each.node_id: each for each in self._grid.get_nodes()}
        return [known.get(node) or NodeInfo(node_id=node) for node in ids]

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(self._to_members(messages))

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return self._grid.send_and_receive(self._to_members(messages), timeout=timeout)

    def _to_members(self, messages: Iterable[Message]) -> list[Message]:
        members = self.names()
        return [message for message in messages if message.metadata.dst_node_id in members]
