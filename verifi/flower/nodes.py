"""Admits an app's nodes, and shows its strategy only those that may train."""

import logging
import random
import time
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from typing import Any

from flwr.app import Message
from flwr.serverapp import Grid

from ..core.errors import UsageError
from ..server.admission import Admission
from ..server.dispatcher import Dispatcher
from ..server.state import ServerState

log = logging.getLogger(__name__)

_PATIENCE = 0.5
"""A strategy that still asks for nodes after this many seconds is waiting for some."""
_FAILURES_BY_CHANCE = 2


class AppAdmission(Admission):
    """Also says why a node cannot join, since an app without the mod only raises some error of its own."""

    def __init__(self, state: ServerState, dispatcher: Dispatcher, *arguments: Any, **options: Any) -> None:
        super().__init__(state, dispatcher, *arguments, **options)
        self._failures: Counter[int] = Counter()
        self._causes: dict[int, str] = {}
        self._waited_for: set[int] = set()

    def report_failure(self, node_id: int, failure: str) -> None:
        self._failures[node_id] += 1
        if self._failures[node_id] == _FAILURES_BY_CHANCE + 1:
            self._causes[node_id] = (
                f"It answers VeriFi's greeting with an error, {failure}. Its ClientApp needs verifi_mod, "
                "as the first of its mods."
            )
            log.warning("Node %d cannot take part. %s", node_id, self._causes[node_id])

    def turned_away(self) -> dict[int, str]:
        """The nodes that are connected and cannot take part, with the cause."""
        causes, bound = self._causes | self._dispatcher.refusals, set(self._dispatcher.nodes.values())
        connected = set(self._dispatcher.grid.get_node_ids()) if causes else set()
        return {node: why for node, why in causes.items() if node in connected - bound}

    def admit_newcomers(self) -> None:
        """Each node is waited for once, so that the strategy sees it as soon as it would without VeriFi."""
        dispatcher = self._dispatcher
        deadline, pauses = time.monotonic() + dispatcher.timeout, dispatcher.pauses()
        dispatcher.receive()
        while dispatcher.joining - self._waited_for - self._causes.keys() and time.monotonic() < deadline:
            dispatcher.receive(wait=next(pauses))
        self._waited_for |= dispatcher.joining

    def require_room_for(self, wanted: int) -> None:
        """Before the first round, nobody should wait for nodes that are there already and cannot join."""
        causes = self.turned_away()
        if (
            causes
            and not self._state.position().latest
            and len(self._dispatcher.nodes) + len(causes) >= wanted
        ):
            node_id, cause = next(iter(causes.items()))
            others = f" and {len(causes) - 1} more" if len(causes) > 1 else ""
            raise UsageError(f"Training cannot start without node {node_id}{others}. {cause}")


class VisibleNodes:
    """Shows a strategy the members that may be sampled in one round, and keeps it from waiting for others.

    A strategy that waits for more nodes than are left gets a placeholder for each that will not come.
    """

    def __init__(
        self,
        state: ServerState,
        dispatcher: Dispatcher,
        admission: AppAdmission,
        number: int,
        cohort: Sequence[str],
    ) -> None:
        self._state, self._dispatcher, self._admission = state, dispatcher, admission
        self._number, self._cohort = number, set(cohort)
        self._first_asked: float | None = None

    def names(self) -> dict[int, str]:
        """By node. A notice or a new member may have come since the round began."""
        eligible = {*self._cohort, *self._state.members_in(self._number)} & set(self._state.current_members())
        return {self._dispatcher.nodes[name]: name for name in sorted(eligible & self._dispatcher.present)}

    def not_coming(self) -> int:
        """A case never waits for members that are switched off. Training does, as it would without VeriFi."""
        state, dispatcher = self._state, self._dispatcher
        offline = set(state.current_members()) - dispatcher.connected
        is_case = state.has_open_case() or state.repair() is not None
        unfit = len(self._admission.turned_away()) if state.position().latest else 0
        return state.ever_joined() - len(self.names()) - (0 if is_case else len(offline)) + unfit

    def count_for(self, wanted: int) -> int:
        """The number of nodes to show a strategy that is known to want so many, or is seen to wait."""
        self._first_asked = self._first_asked or time.monotonic()
        is_waiting = time.monotonic() > self._first_asked + _PATIENCE
        if is_waiting:
            self._admission.admit_newcomers()
            self._admission.require_room_for(wanted)
        visible = len(self.names())
        return visible + self.not_coming() if is_waiting or visible < wanted else visible

    def remind(self, text: str) -> None:
        self._dispatcher.remind(text)

    def readdressed(self, messages: Iterable[Message]) -> dict[str, Message]:
        """By name. A message for a node that is not visible goes to any member that has none."""
        names, addressed, stray = self.names(), {}, []
        for message in messages:
            if (name := names.get(message.metadata.dst_node_id)) is None:
                stray.append(message)
            elif name in addressed:
                raise UsageError(
                    f"The strategy sends {name} two messages in one round.", "VeriFi needs one at most."
                )
            else:
                addressed[name] = message
        spare = [node for node, name in names.items() if name not in addressed]
        for node, message in zip(random.sample(spare, min(len(spare), len(stray))), stray, strict=False):
            about = message.metadata
            addressed[names[node]] = Message(
                message.content, node, about.message_type, ttl=about.ttl, group_id=about.group_id
            )
        return addressed


class MembersGrid(Grid):
    """Presents the visible nodes as the grid that a strategy expects."""

    def __init__(self, grid: Grid, nodes: VisibleNodes, wanted: int) -> None:
        self._grid, self._nodes, self._wanted = grid, nodes, wanted

    def get_node_ids(self) -> list[int]:
        count, names = self._nodes.count_for(self._wanted), self._nodes.names()
        connected = list(self._grid.get_node_ids())
        visible = [node for node in connected if node in names]
        # Flower's own ids are random 64-bit numbers, and those of a test are small.
        return visible + [2**63 - place for place in range(1, 1 + count - len(names))]

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(_only_to(self._nodes.names().keys(), messages))

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self._grid.pull_messages(message_ids)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return self._grid.send_and_receive(_only_to(self._nodes.names().keys(), messages), timeout=timeout)

    def create_message(self, *arguments: Any, **options: Any) -> Message:
        return self._grid.create_message(*arguments, **options)

    def set_run(self, run: Any) -> None:
        self._grid.set_run(run)

    @property
    def run(self) -> Any:
        return self._grid.run


def _only_to(nodes: Set[int], messages: Iterable[Message]) -> list[Message]:
    return [message for message in messages if message.metadata.dst_node_id in nodes]
