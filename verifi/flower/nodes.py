"""Admits and polls an app's nodes, and shows its strategy only those that may train."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterable, Sequence, Set

from flwr.app import Message

from ..core.config import Config
from ..core.coordinator.coordinator import Coordinator
from ..core.errors import UsageError
from ..core.messages import MemberStatus
from ..server.admission import Admission
from ..server.dispatcher import Dispatcher
from ..server.state import ServerState

log = logging.getLogger(__name__)

_PATIENCE = 0.5
"""A strategy that still asks for nodes after this many seconds is waiting for some."""
_FAILURES_BY_CHANCE = 2
_QUIET_ROUNDS = 3
"""A member that has had no message for so many rounds is polled."""


class Nodes:
    """Polls by rounds and not by the clock, and says why a node cannot join.

    An app without the mod only raises some error of its own when it is greeted.
    """

    coordinator: Coordinator

    def __init__(self, state: ServerState, dispatcher: Dispatcher, config: Config) -> None:
        self.state, self.dispatcher = state, dispatcher
        self.admission = Admission(
            state, dispatcher, config, math.inf, has_task=True, on_failure=self._count_failure
        )
        self._failures: Counter[int] = Counter()
        self._causes: dict[int, str] = {}
        self._waited_for: set[int] = set()
        self._heard_in: dict[str, int] = {}

    def _count_failure(self, node_id: int, failure: str) -> None:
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

    def visible(self, number: int, cohort: Sequence[str], *, waits_for_offline: bool) -> "VisibleNodes":
        """Only the app's own training waits for members that are switched off, and no case does."""
        is_case = self.state.has_open_case() or self.state.repair() is not None
        return VisibleNodes(self, number, cohort, waits_for_offline and not is_case)

    def heard_from(self, status: MemberStatus) -> None:
        self._heard_in[status.name] = self.state.position().latest
        self.coordinator.heard_from(status)

    def poll_quiet_members(self, cohort: Set[str]) -> None:
        """No more than there are in the cohort, so that polls stay cheap beside training."""
        latest = self.state.position().latest
        since = {name: self._heard_in.setdefault(name, latest) for name in self.dispatcher.connected - cohort}
        quiet = sorted((when, name) for name, when in since.items() if when <= latest - _QUIET_ROUNDS)
        self.poll(name for _, name in quiet[: len(cohort)])

    def poll(self, names: Iterable[str]) -> None:
        """Without waiting for the answers."""
        nodes, poll = self.dispatcher.nodes, self.coordinator.poll()
        for name in sorted(nodes.keys() & set(names)):
            if not self.dispatcher.awaits_reply_of(name):
                self.dispatcher.post(nodes[name], poll, None, lambda *_: None, name)


class VisibleNodes:
    """Shows a strategy the members that it may sample in one round, and says how many will not come."""

    def __init__(self, nodes: Nodes, number: int, cohort: Sequence[str], waits_for_offline: bool) -> None:
        self._state, self._dispatcher, self._nodes = nodes.state, nodes.dispatcher, nodes
        self._number, self._cohort, self._waits_for_offline = number, set(cohort), waits_for_offline
        self._first_asked: float | None = None
        self._shown: dict[int, str] = {}
        self.grid, self.remind = nodes.dispatcher.grid, nodes.dispatcher.remind

    def names(self) -> dict[int, str]:
        """By node, in the grid's order. Nodes and notices may have come and gone since the round began."""
        eligible = {*self._cohort, *self._state.members_in(self._number)} & set(self._state.current_members())
        bound = {self._dispatcher.nodes[name]: name for name in eligible & self._dispatcher.present}
        names = {node: bound[node] for node in self.grid.get_node_ids() if node in bound}
        self._shown |= names
        return names

    def not_coming(self) -> int:
        state = self._state
        offline = set(state.current_members()) - self._dispatcher.connected if self._waits_for_offline else ()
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

    def by_name(self, messages: Iterable[Message]) -> dict[str, Message]:
        """Without those for nodes that the strategy was not shown, such as a leaver's."""
        addressed: dict[str, Message] = {}
        for message in list(messages):
            if (name := self._shown.get(message.metadata.dst_node_id)) in addressed:
                raise UsageError(
                    f"The strategy sends {name} two messages in one round.", "VeriFi needs one at most."
                )
            if name:
                addressed[name] = message
        return addressed
